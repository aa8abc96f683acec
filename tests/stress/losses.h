/* The checker's view of one record, and its rules for expiry and eviction. */
#ifndef TESTS_LOSSES_H
#define TESTS_LOSSES_H

#include "checker.h"

/* An access, in the order of its record's states. */
struct event {
    const struct access *access;
    op_id op;
};

/* A deadline that is known to lie within these. */
struct deadline {
    int64_t least_ms;
    int64_t most_ms;
};

struct state {
    uint64_t version; /* For an absence, the version that was deleted. */
    bool absent;
    bool maybe_deleted; /* By an operation in doubt, or one that named no version. */
    bool inserted;      /* Its writer found the record missing. */
    bool updated;       /* Its writer found the state before it. */
    op_id writer;       /* NO_OP for the first absence, and for the work of one in doubt. */
    op_id tag;
    uint32_t earliest; /* It began after `earliest` and before `latest`. */
    uint32_t latest;
    op_id last_reader;
    uint64_t deletes; /* Of those that named no version, how many it has been given to. */
    struct deadline written;
    const struct event *touches;
    size_t touch_count;
};

struct losses {
    const struct history *history;
    const struct event *locks; /* The requests for the record's lock. */
    size_t lock_count;
};

/* The deadline that the state's write gave it. The state before it must be complete. */
struct deadline deadline_written(const struct history *history, const struct state *state,
                                 const struct access *write);

/* Whether the operation may have missed this state because it had expired or been evicted. The
 * state's last reader must be known. */
bool may_be_lost(const struct losses *losses, const struct state *state, op_id id);

/* What is wrong, as to its deadline, with a read that found this state. */
enum anomaly judge_hit(const struct losses *losses, const struct state *state, struct event read);

#endif
