/* Words in which the checker's tests write their histories. */
#ifndef TESTS_STORY_H
#define TESTS_STORY_H

#include "checker.h"

enum { X, Y, CAPACITY = 16 };

static struct history *history;

static inline struct op *reads(struct op *op, uint32_t key, uint64_t version)
{
    op_log(op, ACCESS_READ, key, version, NO_OP);
    return op;
}

static inline struct op *sees(struct op *op, uint32_t key, uint64_t version,
                              const struct op *writer)
{
    op_log(op, ACCESS_READ, key, version, op_name(history, writer));
    return op;
}

static inline struct op *writes(struct op *op, uint32_t key, uint64_t version)
{
    op_log(op, ACCESS_WRITE, key, version, op_name(history, op));
    return op;
}

static inline struct op *deletes(struct op *op, uint32_t key, uint64_t version)
{
    op_log(reads(op, key, version), ACCESS_DELETE, key, version, NO_OP);
    return op;
}

static inline struct op *begin(void)
{
    return op_begin(history);
}

static inline struct op *commit(struct op *op)
{
    op_end(history, op, OUTCOME_COMMITTED);
    return op;
}

static inline struct op *finish(struct op *op)
{
    op_end(history, op, OUTCOME_NO_EFFECT);
    return op;
}

static inline struct op *dies(struct op *op)
{
    op->outcome = OUTCOME_IN_DOUBT;
    return op;
}

static inline void ends_at(uint32_t key, uint64_t version)
{
    op_end(history, reads(begin(), key, version), OUTCOME_FINAL);
}

static inline struct op *create_both(void)
{
    return commit(writes(writes(begin(), X, 1), Y, 1));
}

#define must_find(expected) must_eq(history_check(history).anomaly, expected)

#endif
