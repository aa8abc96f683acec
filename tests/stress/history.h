/* A log, in shared memory, of what many processes asked of one store and what they were told.
 *
 * An operation's place in the log is its name, the tag of the values that it writes, and the time
 * at which it began. Its `end` is the first place taken after it returned, so operation a was over
 * before operation b began if a.end <= b.
 *
 * An operation is logged before it is made, in an order that leaves a true log wherever its process
 * is killed. */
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
};

struct access {
    uint64_t version;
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
    struct access accesses[MAX_ACCESSES];
};

struct history {
    _Atomic uint32_t length;
    uint32_t capacity;
    struct op ops[];
};

struct history *history_new(uint32_t capacity);
void history_free(struct history *history);

struct op *op_begin(struct history *history);
struct access *op_log(struct op *op, enum access_kind kind, uint32_t key, uint64_t version,
                      op_id tag);
void op_end(struct history *history, struct op *op, enum outcome outcome);

op_id op_name(const struct history *history, const struct op *op);
/* NEVER if its process was killed first. */
uint32_t op_end_time(const struct op *op);
void op_print(const struct history *history, op_id id);

#endif
