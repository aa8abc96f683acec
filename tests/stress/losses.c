/* When a record may be missing although nobody deleted it, and when it must be.
 *
 * It may be missing once its deadline has passed, or at any time if the store may evict it. It is
 * then gone for good: no later call finds that version, or replaces it. The one exception is that
 * of src/records/expiry.h. A call that only reads may miss an expired record which a write, a touch
 * or a lock that was already under way then brings back.
 *
 * It must be missing to a call that began after its deadline, unless somebody may have it locked.
 */
#include "losses.h"

static const struct deadline unknown = {0, VERSHM_NO_EXPIRY};

static bool overlap(const struct history *history, op_id one, op_id other)
{
    return one < op_end_time(&history->ops[other]) && other < op_end_time(&history->ops[one]);
}

static struct deadline deadline_of_touch(const struct history *history, struct event touch)
{
    const struct op *op = &history->ops[touch.op];
    int64_t least_ms = touch.access->deadline_ms;
    if (least_ms == VERSHM_NO_EXPIRY || op_end_time(op) == NEVER)
        return (struct deadline){least_ms, VERSHM_NO_EXPIRY};
    return (struct deadline){least_ms, least_ms + op->end_ms - op->begin_ms};
}

/* Whether a touch surely came after this instant and before the operation. */
static bool is_touched_between(const struct history *history, const struct state *state,
                               uint32_t instant, op_id id)
{
    for (size_t i = 0; i < state->touch_count; i++) {
        op_id touch = state->touches[i].op;
        if (touch >= instant && op_end_time(&history->ops[touch]) <= id)
            return true;
    }
    return false;
}

/* Spans each deadline that the state may have had during the operation. */
static struct deadline deadline_during(const struct history *history, const struct state *state,
                                       op_id id)
{
    struct deadline span = state->written;
    if (is_touched_between(history, state, 0, id))
        span = (struct deadline){VERSHM_NO_EXPIRY, 0};
    for (size_t i = 0; i < state->touch_count; i++) {
        struct event touch = state->touches[i];
        /* A touch that succeeds has found the record alive by another deadline than its own. */
        if (touch.op == id || touch.op >= op_end_time(&history->ops[id]) ||
            is_touched_between(history, state, op_end_time(&history->ops[touch.op]), id))
            continue;
        struct deadline given = deadline_of_touch(history, touch);
        if (given.least_ms < span.least_ms)
            span.least_ms = given.least_ms;
        if (given.most_ms > span.most_ms)
            span.most_ms = given.most_ms;
    }
    return span;
}

struct deadline deadline_written(const struct history *history, const struct state *state,
                                 const struct access *write)
{
    if (write->deadline_ms != VERSHM_KEEP_EXPIRY)
        return (struct deadline){write->deadline_ms, write->deadline_ms};
    if (state->inserted)
        return (struct deadline){VERSHM_NO_EXPIRY, VERSHM_NO_EXPIRY};
    return state->updated ? deadline_during(history, state - 1, state->writer) : unknown;
}

static bool any_overlaps(const struct history *history, const struct event *events, size_t count,
                         op_id id)
{
    for (size_t i = 0; i < count; i++)
        if (events[i].op != id && overlap(history, events[i].op, id))
            return true;
    return false;
}

static bool only_reads(const struct op *op)
{
    for (const struct access *at = op->accesses; at < op->accesses + op->access_count; at++)
        if (at->kind == ACCESS_WRITE || at->kind == ACCESS_DELETE)
            return op->outcome != OUTCOME_COMMITTED;
    return true;
}

bool may_be_lost(const struct losses *losses, const struct state *state, op_id id)
{
    const struct history *history = losses->history;
    const struct op *op = &history->ops[id];
    struct deadline deadline = deadline_during(history, state, id);
    bool expired = deadline.least_ms <= op_end_ms(op);
    bool found_later = state->last_reader >= op_end_time(op);
    if (!found_later && !state[1].updated)
        return expired || history->evicts == VERSHM_EVICT ||
               (history->evicts && deadline.least_ms != VERSHM_NO_EXPIRY);
    if (!expired || !only_reads(op))
        return false;
    return (!found_later && state[1].writer < op_end_time(op)) ||
           any_overlaps(history, state->touches, state->touch_count, id) ||
           any_overlaps(history, losses->locks, losses->lock_count, id);
}

static bool has_locked(const struct op *op, uint32_t key)
{
    for (const struct access *at = op->accesses; at < op->accesses + op->access_count; at++)
        if (at->kind == ACCESS_LOCK && at->key == key)
            return true;
    return false;
}

enum anomaly judge_hit(const struct losses *losses, const struct state *state, struct event read)
{
    const struct history *history = losses->history;
    const struct op *op = &history->ops[read.op];
    struct deadline deadline = deadline_during(history, state, read.op);
    int64_t shown_ms = read.access->deadline_ms;
    if (shown_ms != VERSHM_KEEP_EXPIRY &&
        (shown_ms < deadline.least_ms || shown_ms > deadline.most_ms))
        return ANOMALY_WRONG_DEADLINE;

    bool validated = op->outcome == OUTCOME_COMMITTED && !has_locked(op, read.access->key);
    if ((validated ? op->commit_ms : op->begin_ms) < deadline.most_ms ||
        any_overlaps(history, losses->locks, losses->lock_count, read.op))
        return ANOMALY_NONE;
    return ANOMALY_OUTLIVED;
}
