/* A log, in shared memory, of what many processes asked of one store and what they were told.
 *
 * An operation's place in the log is its name, the tag of the values that it writes, and the time
 * at which it began. Its `end` is the first place taken after it returned, so operation a was over
 * before operation b began if a.end <= b.
 *
 * An operation is logged before it is made, in an order that leaves a true log wherever its process
 * is killed. Deadlines are on the wall clock of wall_clock.h, which must never be set back. */
#ifndef TESTS_HISTORY_H
#define TESTS_HISTORY_H

#include "support.h"

typedef uint32_t op_id;
#define NO_OP UINT32_MAX
#define NEVER UINT32_MAX
#define UNKNOWN_VERSION UINT64_MAX
enum { MAX_ACCESSES = 16 };

enum access_kind {
    ACCESS_READ,   /* Saw this version, VERSHM_ABSENT, or UNKNOWN_VERSION: that it exists. */
    ACCESS_EXPECT, /* A read, if the operation commits. */
    ACCESS_WRITE,  /* Makes this version, which may be unknown while the outcome is in doubt. */
    ACCESS_DELETE, /* Removes this version; with UNKNOWN_VERSION, whichever is there. */
    ACCESS_STALE,  /* Was told that the record is not at this version. */
    ACCESS_TOUCH,  /* Gives this version another deadline. */
    ACCESS_LOCK,   /* Asked for a lock, and may have had it until the operation ended. */
};

struct access {
    uint64_t version;
    /* That a write gives, or that a read was shown; VERSHM_KEEP_EXPIRY if it was shown none. A
     * touch's is later by the time that passed before it read the clock. */
    int64_t deadline_ms;
    uint32_t key;
    op_id tag; /* Of the value; NO_OP if the call showed none. */
    enum access_kind kind;
};

enum outcome {
    OUTCOME_NO_EFFECT, /* A plain read, or refused. Its reads count for their own records alone. */
    OUTCOME_IN_DOUBT,  /* Killed in the call that would commit it. */
    OUTCOME_COMMITTED,
    OUTCOME_DECLINED, /* A refusal by vershm_transact(): no writes, but reads as of a commit. */
    OUTCOME_FINAL,    /* A read made after all the writers had gone. */
};

struct op {
    _Atomic uint32_t end; /* 0 until it has returned. */
    _Atomic enum outcome outcome;
    _Atomic uint32_t access_count;
    int64_t begin_ms;
    int64_t commit_ms; /* When it went on to commit what it had read. */
    int64_t end_ms;
    struct access accesses[MAX_ACCESSES];
};

struct history {
    _Atomic uint32_t length;
    uint32_t capacity;
    bool has_losses; /* Records expire, or are evicted. */
    uint32_t evicts; /* VERSHM_EVICT, VERSHM_EVICT_EXPIRING or 0. */
    struct op ops[];
};

struct history *history_new(uint32_t capacity);
void history_free(struct history *history);

struct op *op_begin(struct history *history);
struct access *op_log(struct op *op, enum access_kind kind, uint32_t key, uint64_t version,
                      op_id tag);
/* The same with a deadline. Otherwise a write gives none, and a read was shown none. */
struct access *op_log_until(struct op *op, enum access_kind kind, uint32_t key, uint64_t version,
                            op_id tag, int64_t deadline_ms);
void op_end(struct history *history, struct op *op, enum outcome outcome);

op_id op_name(const struct history *history, const struct op *op);
/* NEVER if its process was killed first. */
uint32_t op_end_time(const struct op *op);
/* On the wall clock; the end of time if its process was killed first. */
int64_t op_end_ms(const struct op *op);
void op_print(const struct history *history, op_id id);

#endif
