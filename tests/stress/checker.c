/* Versions give the order of each record's states, so nothing has to be searched for.
 *
 * A record is linearizable if each state can be given an instant at which it began: in order,
 * within the call that wrote it, before the end of each read of it, and after the start of each
 * read of the state before. The commits are strictly serializable if no cycle forms from real time
 * and from who wrote, read and replaced each state.
 *
 * Three things are known only in part. A call that tells only whether a record exists may have met
 * any such state that fits the call, and is held to what is true of them all. A delete that names
 * no version is such a call, and also needs a state of its own to remove. A killed operation counts
 * as committed once somebody has read one of its values; otherwise it may explain one version that
 * nobody else made, or one absence; or any absence after it, if it named no version. So a sound
 * history is never rejected. For records that go without a delete, see losses.c. */
#include "losses.h"
#include "precedence.h"

#include <stdlib.h>

/* The states that a call may have met. Both are NULL if there is none. */
struct span {
    struct state *first;
    struct state *last;
    op_id op;
};

struct checker {
    struct history *history;
    struct precedence *graph;
    struct verdict verdict;
    /* Of the record in hand. One more state, which never begins, follows the last. */
    struct state *states;
    size_t state_count;
    int64_t spare_writes; /* Those that may have happened, less the versions they explain. */
    struct span *deletes;
    struct losses losses;
};

static void reject(struct checker *checker, enum anomaly anomaly, op_id op)
{
    if (checker->verdict.anomaly == ANOMALY_NONE)
        checker->verdict = (struct verdict){anomaly, op};
}

static struct access *find_access(struct op *op, enum access_kind kind, uint32_t key)
{
    for (struct access *at = op->accesses; at < op->accesses + op->access_count; at++)
        if (at->kind == kind && at->key == key)
            return at;
    return NULL;
}

static bool is_read(const struct access *access)
{
    return access->kind == ACCESS_READ || access->kind == ACCESS_EXPECT;
}

static bool has_place_in_order(const struct op *op)
{
    return op->outcome == OUTCOME_COMMITTED || op->outcome == OUTCOME_DECLINED;
}

/* What one operation was told */

static bool contradicts(const struct access *read, const struct access *other)
{
    if (!is_read(read) || read->key != other->key)
        return false;
    if (other->kind == ACCESS_STALE)
        return read->version == other->version;
    if (!is_read(other))
        return false;
    if (read->version == UNKNOWN_VERSION || other->version == UNKNOWN_VERSION)
        return read->version == VERSHM_ABSENT || other->version == VERSHM_ABSENT;
    return read->version != other->version;
}

static void check_agreement(struct checker *checker, op_id id)
{
    const struct op *op = &checker->history->ops[id];
    for (uint32_t i = 0; has_place_in_order(op) && i < op->access_count; i++)
        for (uint32_t j = 0; j < op->access_count; j++)
            if (contradicts(&op->accesses[i], &op->accesses[j]))
                reject(checker, ANOMALY_CONTRADICTION, id);
}

/* Operations in doubt */

static void credit_writer(struct checker *checker, op_id reader, const struct access *read)
{
    struct history *history = checker->history;
    struct op *writer = read->tag < history->length ? &history->ops[read->tag] : NULL;
    struct access *write = writer ? find_access(writer, ACCESS_WRITE, read->key) : NULL;
    if (!write || writer->outcome == OUTCOME_NO_EFFECT || writer->outcome == OUTCOME_DECLINED) {
        reject(checker, ANOMALY_DIRTY_READ, reader);
        return;
    }
    writer->outcome = OUTCOME_COMMITTED;
    /* The lowest, as a forced increment carries a value on to higher versions. */
    if (op_end_time(writer) == NEVER && read->version < write->version)
        write->version = read->version;
}

static void resolve_doubts(struct checker *checker)
{
    for (op_id id = 0; id < checker->history->length; id++) {
        const struct op *op = &checker->history->ops[id];
        for (const struct access *at = op->accesses; at < op->accesses + op->access_count; at++)
            if (at->kind == ACCESS_READ && at->tag != NO_OP)
                credit_writer(checker, id, at);
    }
}

/* Events */

static bool counts(const struct op *op, const struct access *access)
{
    if (access->kind == ACCESS_STALE)
        return false;
    return access->kind == ACCESS_READ || access->kind == ACCESS_LOCK ||
           op->outcome == OUTCOME_COMMITTED ||
           (op->outcome == OUTCOME_IN_DOUBT && !is_read(access));
}

static int compare_events(const void *left, const void *right)
{
    static const int ranks[] = {[ACCESS_WRITE] = 0, [ACCESS_READ] = 1,   [ACCESS_EXPECT] = 1,
                                [ACCESS_TOUCH] = 2, [ACCESS_DELETE] = 3, [ACCESS_LOCK] = 4};
    const struct access *a = ((const struct event *)left)->access;
    const struct access *b = ((const struct event *)right)->access;
    if (a->key != b->key)
        return a->key < b->key ? -1 : 1;
    if (a->version != b->version)
        return a->version < b->version ? -1 : 1;
    return ranks[a->kind] - ranks[b->kind];
}

static size_t list_events(const struct history *history, struct event *events)
{
    size_t count = 0;
    for (op_id id = 0; id < history->length; id++) {
        const struct op *op = &history->ops[id];
        for (const struct access *at = op->accesses; at < op->accesses + op->access_count; at++)
            if (counts(op, at))
                events[count++] = (struct event){at, id};
    }
    qsort(events, count, sizeof *events, compare_events);
    return count;
}

/* One record's states */

static void add_state(struct checker *checker, uint64_t version, bool absent, op_id writer,
                      op_id tag)
{
    struct state state = {.version = version,
                          .absent = absent,
                          .writer = writer,
                          .tag = tag,
                          .latest = NEVER,
                          .written = {0, VERSHM_NO_EXPIRY}};
    if (writer != NO_OP) {
        state.earliest = writer;
        state.latest = op_end_time(&checker->history->ops[writer]);
    }
    checker->states[checker->state_count++] = state;
}

static void add_commit(struct checker *checker, struct event event)
{
    const struct access *write = event.access;
    const struct state *last = &checker->states[checker->state_count - 1];
    const struct op *op = &checker->history->ops[event.op];
    bool deletes = write->kind == ACCESS_DELETE;
    if (last->version == write->version && last->absent == deletes)
        reject(checker, ANOMALY_VERSION_REUSED, event.op);
    add_state(checker, write->version, deletes, event.op, write->tag);
    if (deletes)
        return;

    struct state *state = &checker->states[checker->state_count - 1];
    for (const struct access *read = op->accesses; read < op->accesses + op->access_count; read++) {
        if (!is_read(read) || read->key != write->key)
            continue;
        if (read->version == VERSHM_ABSENT) {
            state->inserted = true;
        } else if (read->version != UNKNOWN_VERSION) {
            state->updated = true;
            if (last->absent || write->version != read->version + 1)
                reject(checker, ANOMALY_LOST_UPDATE, event.op);
        }
    }
    state->written = deadline_written(checker->history, state, write);
}

static void list_states(struct checker *checker, const struct event *events, size_t count)
{
    op_id unexplained = NO_OP;
    checker->state_count = 0;
    checker->spare_writes = 0;
    checker->losses = (struct losses){.history = checker->history};
    add_state(checker, VERSHM_ABSENT, true, NO_OP, NO_OP);
    for (const struct event *event = events; event < events + count; event++) {
        const struct access *access = event->access;
        struct state *last = &checker->states[checker->state_count - 1];
        bool certain = checker->history->ops[event->op].outcome == OUTCOME_COMMITTED &&
                       access->version != UNKNOWN_VERSION;
        if (is_read(access)) {
            if (access->version != last->version && access->version != UNKNOWN_VERSION) {
                add_state(checker, access->version, false, NO_OP, access->tag);
                checker->spare_writes--;
                unexplained = event->op;
            }
        } else if (access->kind == ACCESS_TOUCH) {
            if (last->version == access->version && last->touch_count++ == 0)
                last->touches = event;
        } else if (access->kind == ACCESS_LOCK) {
            if (checker->losses.lock_count++ == 0)
                checker->losses.locks = event;
        } else if (certain) {
            add_commit(checker, *event);
        } else if (access->kind == ACCESS_DELETE) {
            last->maybe_deleted |= last->version == access->version;
        } else {
            checker->spare_writes++;
        }
    }
    if (checker->spare_writes < 0)
        reject(checker, ANOMALY_DIRTY_READ, unexplained);
    checker->states[checker->state_count] =
        (struct state){.version = UNKNOWN_VERSION, .writer = NO_OP, .latest = NEVER};
}

/* How many states that nobody saw may lie between this one and the next. */
static uint64_t unseen_after(const struct checker *checker, const struct state *state)
{
    if (checker->spare_writes <= 0 || state[1].version <= state->version)
        return 0;
    uint64_t gap = state[1].version - state->version - 1;
    return gap < (uint64_t)checker->spare_writes ? gap : (uint64_t)checker->spare_writes;
}

/* How many deletes that named no version may have come between this state and the next. */
static uint64_t room_for_deletes(const struct checker *checker, const struct state *state)
{
    bool end_is_known = state->absent || state[1].absent || state[1].updated;
    return !end_is_known + unseen_after(checker, state);
}

/* Whether the operation may have found the record missing between this state and the next. */
static bool may_be_absent(const struct checker *checker, const struct state *state, op_id op)
{
    if (state->absent || state->maybe_deleted)
        return true;
    return checker->history->has_losses &&
           (unseen_after(checker, state) || may_be_lost(&checker->losses, state, op));
}

/* One record's reads */

/* States begin in order, so each one's bounds hold for its neighbours too. */
static void spread_bounds(struct checker *checker, op_id any_op)
{
    struct state *states = checker->states;
    for (size_t i = 1; i < checker->state_count; i++)
        if (states[i].earliest < states[i - 1].earliest)
            states[i].earliest = states[i - 1].earliest;
    for (size_t i = checker->state_count - 1; i > 0; i--) {
        if (states[i].latest > states[i + 1].latest)
            states[i].latest = states[i + 1].latest;
        if (states[i].earliest >= states[i].latest)
            reject(checker, ANOMALY_NOT_LINEARIZABLE,
                   states[i].writer == NO_OP ? any_op : states[i].writer);
    }
}

/* The reader saw one of the states from first to last. */
static void place_read(struct checker *checker, op_id reader, struct state *first,
                       struct state *last)
{
    const struct op *op = &checker->history->ops[reader];
    struct state *next = last + 1;
    const struct state *end = checker->states + checker->state_count;
    if (op->outcome == OUTCOME_FINAL && next != end)
        reject(checker, ANOMALY_WRITE_MISSING, reader);
    if (first->latest > op_end_time(op))
        first->latest = op_end_time(op);
    if (next->earliest < reader)
        next->earliest = reader;

    if (!has_place_in_order(op))
        return;
    while (first > checker->states && first->writer == NO_OP)
        first--;
    while (next < end && next->writer == NO_OP)
        next++;
    precedence_add(checker->graph, first->writer, reader);
    precedence_add(checker->graph, reader, next->writer);
}

static void place_hits(struct checker *checker, const struct event *events, size_t count)
{
    struct state *state = checker->states;
    for (const struct event *event = events; event < events + count; event++) {
        const struct access *read = event->access;
        if (!is_read(read) || read->version == VERSHM_ABSENT || read->version == UNKNOWN_VERSION)
            continue;
        while (state->version != read->version)
            state++;
        if (read->tag != NO_OP && state->tag != NO_OP && read->tag != state->tag)
            reject(checker, ANOMALY_DIRTY_READ, event->op);
        enum anomaly anomaly = judge_hit(&checker->losses, state, *event);
        if (anomaly != ANOMALY_NONE)
            reject(checker, anomaly, event->op);
        if (state->last_reader < event->op)
            state->last_reader = event->op;
        place_read(checker, event->op, state, state);
    }
}

/* The first state that may have lasted past this instant. */
static struct state *first_state_at(const struct checker *checker, uint32_t instant)
{
    size_t low = 0;
    for (size_t high = checker->state_count - 1; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (checker->states[middle + 1].latest > instant)
            high = middle;
        else
            low = middle + 1;
    }
    return &checker->states[low];
}

/* For an access that names no version: whether it can have met this state, or an unseen one that
 * directly follows. */
static bool may_meet(const struct checker *checker, struct event event, const struct state *state)
{
    if (event.access->kind == ACCESS_DELETE)
        return room_for_deletes(checker, state) &&
               state->last_reader < op_end_time(&checker->history->ops[event.op]);
    if (event.access->version == VERSHM_ABSENT)
        return may_be_absent(checker, state, event.op);
    return !state->absent || unseen_after(checker, state);
}

static struct span find_span(const struct checker *checker, struct event event)
{
    uint32_t end_time = op_end_time(&checker->history->ops[event.op]);
    const struct state *end = checker->states + checker->state_count;
    struct span span = {.op = event.op};
    for (struct state *state = first_state_at(checker, event.op);
         state < end && state->earliest < end_time; state++) {
        if (may_meet(checker, event, state)) {
            span.first = span.first ? span.first : state;
            span.last = state;
        }
    }
    return span;
}

static void place_read_of_existence(struct checker *checker, struct event event)
{
    struct span span = find_span(checker, event);
    bool final = checker->history->ops[event.op].outcome == OUTCOME_FINAL;
    if (span.first)
        place_read(checker, event.op, span.first, span.last);
    else
        reject(checker, final ? ANOMALY_WRITE_MISSING : ANOMALY_NOT_LINEARIZABLE, event.op);
}

/* One record's deletes that named no version */

static int compare_ends(const void *left, const void *right)
{
    const struct state *a = ((const struct span *)left)->last;
    const struct state *b = ((const struct span *)right)->last;
    return (a > b) - (a < b);
}

/* Whose span ends first chooses first, and takes the earliest state that is left. If that fails, so
 * does every other way to share them out. */
static void give_each_delete_a_state(struct checker *checker, size_t count)
{
    qsort(checker->deletes, count, sizeof *checker->deletes, compare_ends);
    for (const struct span *span = checker->deletes; span < checker->deletes + count; span++) {
        struct state *state = span->first;
        while (state <= span->last && state->deletes == room_for_deletes(checker, state))
            state++;
        if (state <= span->last)
            state->deletes++;
        else
            reject(checker, ANOMALY_NOTHING_DELETED, span->op);
        place_read(checker, span->op, span->first, span->last);
    }
}

static void place_blind_deletes(struct checker *checker, const struct event *events, size_t count)
{
    size_t certain = 0;
    for (const struct event *event = events; event < events + count; event++) {
        if (event->access->kind != ACCESS_DELETE || event->access->version != UNKNOWN_VERSION)
            continue;
        struct span span = find_span(checker, *event);
        for (struct state *state = span.first; state && state <= span.last; state++)
            state->maybe_deleted |= room_for_deletes(checker, state) > 0;
        if (checker->history->ops[event->op].outcome != OUTCOME_COMMITTED)
            continue;
        if (span.first)
            checker->deletes[certain++] = span;
        else
            reject(checker, ANOMALY_NOTHING_DELETED, event->op);
    }
    give_each_delete_a_state(checker, certain);
}

/* The whole */

static void check_record(struct checker *checker, const struct event *events, size_t count)
{
    list_states(checker, events, count);
    op_id previous = NO_OP;
    for (size_t i = 0; i < checker->state_count; i++) {
        op_id writer = checker->states[i].writer;
        precedence_add(checker->graph, previous, writer);
        previous = writer == NO_OP ? previous : writer;
    }

    place_hits(checker, events, count);
    spread_bounds(checker, events->op);
    place_blind_deletes(checker, events, count);
    for (const struct state *state = checker->states + 1;
         state < checker->states + checker->state_count; state++)
        if (state->inserted && !may_be_absent(checker, state - 1, state->writer))
            reject(checker, ANOMALY_LOST_UPDATE, state->writer);
    for (const struct event *event = events; event < events + count; event++) {
        uint64_t version = event->access->version;
        if (is_read(event->access) && (version == VERSHM_ABSENT || version == UNKNOWN_VERSION))
            place_read_of_existence(checker, *event);
    }
    spread_bounds(checker, events->op);
}

struct verdict history_check(struct history *history)
{
    size_t most_events = (size_t)history->length * MAX_ACCESSES;
    struct checker checker = {.history = history, .graph = precedence_new(history)};
    struct event *events = calloc(most_events + 1, sizeof *events);
    checker.states = calloc(most_events + 2, sizeof *checker.states);
    checker.deletes = calloc(most_events + 1, sizeof *checker.deletes);
    must(events && checker.states && checker.deletes);

    resolve_doubts(&checker);
    for (op_id id = 0; id < history->length; id++)
        check_agreement(&checker, id);
    size_t count = list_events(history, events);
    for (size_t first = 0, end = 0; first < count; first = end) {
        while (end < count && events[end].access->key == events[first].access->key)
            end++;
        check_record(&checker, events + first, end - first);
    }
    op_id on_cycle = precedence_find_cycle(checker.graph);
    if (on_cycle != NO_OP)
        reject(&checker, ANOMALY_CYCLE, on_cycle);

    precedence_free(checker.graph);
    free(checker.deletes);
    free(checker.states);
    free(events);
    return checker.verdict;
}
