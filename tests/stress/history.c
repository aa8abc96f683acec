#include "history.h"
#include "wall_clock.h"

#include <stdio.h>
#include <sys/mman.h>

static size_t size_for(uint32_t capacity)
{
    return sizeof(struct history) + capacity * sizeof(struct op);
}

struct history *history_new(uint32_t capacity)
{
    struct history *history = shared_alloc(size_for(capacity));
    history->capacity = capacity;
    return history;
}

void history_free(struct history *history)
{
    must_eq(munmap(history, size_for(history->capacity)), 0);
}

struct op *op_begin(struct history *history)
{
    op_id id = atomic_fetch_add(&history->length, 1);
    must(id < history->capacity);
    struct op *op = &history->ops[id];
    op->begin_ms = op->commit_ms = wall_clock_ms();
    return op;
}

struct access *op_log(struct op *op, enum access_kind kind, uint32_t key, uint64_t version,
                      op_id tag)
{
    return op_log_until(op, kind, key, version, tag,
                        kind == ACCESS_WRITE ? VERSHM_NO_EXPIRY : VERSHM_KEEP_EXPIRY);
}

struct access *op_log_until(struct op *op, enum access_kind kind, uint32_t key, uint64_t version,
                            op_id tag, int64_t deadline_ms)
{
    uint32_t count = op->access_count;
    must(count < MAX_ACCESSES);
    op->accesses[count] = (struct access){
        .kind = kind, .key = key, .version = version, .tag = tag, .deadline_ms = deadline_ms};
    atomic_store_explicit(&op->access_count, count + 1, memory_order_release);
    return &op->accesses[count];
}

void op_end(struct history *history, struct op *op, enum outcome outcome)
{
    op->end_ms = wall_clock_ms();
    op->outcome = outcome;
    op->end = history->length;
}

op_id op_name(const struct history *history, const struct op *op)
{
    return (op_id)(op - history->ops);
}

uint32_t op_end_time(const struct op *op)
{
    return op->end ? op->end : NEVER;
}

int64_t op_end_ms(const struct op *op)
{
    return op->end ? op->end_ms : VERSHM_NO_EXPIRY - 1;
}

void op_print(const struct history *history, op_id id)
{
    static const char *const outcomes[] = {"no effect", "in doubt", "committed", "declined",
                                           "final"};
    static const char *const kinds[] = {"read",  "expect", "write", "delete",
                                        "stale", "touch",  "lock"};
    const struct op *op = &history->ops[id];
    fprintf(stderr, "op %u, until %d, %" PRId64 " to %" PRId64 " ms, %s:", id, (int)op_end_time(op),
            op->begin_ms, op->end_ms, outcomes[op->outcome]);
    for (const struct access *at = op->accesses; at < op->accesses + op->access_count; at++) {
        fprintf(stderr, " %s(key %u, version %" PRId64 ", tag %d)", kinds[at->kind], at->key,
                (int64_t)at->version, (int)at->tag);
        if (at->deadline_ms != VERSHM_NO_EXPIRY && at->deadline_ms != VERSHM_KEEP_EXPIRY)
            fprintf(stderr, " until %" PRId64 " ms", at->deadline_ms);
    }
    fputc('\n', stderr);
}
