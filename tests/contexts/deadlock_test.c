/* Deadlocks among contexts, and links. */
#include "harness/contexts.h"

struct task {
    vershm *context;
    vershm_txn *txn;
    const char *wanted;
    vershm_status status;
};

/* Each is younger than those before it. */
static struct task task_holding(vershm *db, const char *key, vershm_lock_mode mode,
                                const char *wanted)
{
    let_age();
    struct task task = {nonblocking_context(db), .wanted = wanted, .status = VERSHM_PENDING};
    must_ok(ask(task.txn = begin(task.context), key, mode));
    return task;
}

/* Returns whether all have their answer. A winner commits, and a victim is left as it is. */
static bool give_turns(struct task *tasks, size_t count, size_t first)
{
    bool answered = true;
    for (size_t i = 0; i < count; i++) {
        struct task *task = &tasks[(first + i) % count];
        if (task->status != VERSHM_PENDING)
            continue;
        if ((task->status = ask(task->txn, task->wanted, EXCLUSIVE)) == VERSHM_OK)
            must_ok(vershm_commit(task->txn));
        answered &= task->status != VERSHM_PENDING;
    }
    return answered;
}

static void last_must_fall(struct task *tasks, size_t count, size_t first)
{
    await_until(give_turns(tasks, count, first));
    must(strstr(vershm_context_error(tasks[count - 1].context), "deadlock"));
    must(vershm_deadlock_is_broken(tasks[count - 1].context));
    must_give(vershm_commit(tasks[count - 1].txn), VERSHM_DEADLOCK);
    for (size_t i = 0; i < count; i++) {
        must_give(tasks[i].status, i == count - 1 ? VERSHM_DEADLOCK : VERSHM_OK);
        vershm_close(tasks[i].context);
    }
}

Test(deadlock, a_ring_on_one_thread_loses_only_its_youngest_whoever_closes_it)
{
    static const char *const keys[] = {"a", "b", "c", "d"};
    vershm *db = store_open();
    uint64_t rings = 0;
    for (size_t count = 2; count <= COUNT_OF(keys); count++) {
        for (size_t first = 0; first < count; first++) {
            struct task tasks[COUNT_OF(keys)];
            for (size_t i = 0; i < count; i++)
                tasks[i] = task_holding(db, keys[i], EXCLUSIVE, keys[(i + 1) % count]);
            last_must_fall(tasks, count, first);
            must_eq(store_stats(db).deadlocks, ++rings);
        }
    }
    finish_unlocked(db);
}

Test(deadlock, two_upgrades_on_one_thread_have_one_victim)
{
    vershm *db = store_open();
    for (size_t first = 0; first < 2; first++) {
        struct task tasks[2];
        for (size_t i = 0; i < COUNT_OF(tasks); i++)
            tasks[i] = task_holding(db, "key", SHARED, "key");
        last_must_fall(tasks, COUNT_OF(tasks), first);
    }
    must_eq(store_stats(db).deadlocks, 2);
    finish_unlocked(db);
}

Test(deadlock, a_victim_keeps_its_age_in_its_context)
{
    enum { AGE_IS_KEPT_MS = 1000 };
    vershm *db = store_open();
    struct task tasks[2];
    tasks[0] = task_holding(db, "a", EXCLUSIVE, "b");
    tasks[1] = task_holding(db, "b", EXCLUSIVE, "a");
    int64_t began_ms = now_ms();
    await_until(give_turns(tasks, 2, 0));
    must_give(tasks[1].status, VERSHM_DEADLOCK);
    vershm_abort(tasks[1].txn);
    vershm_close(tasks[0].context);

    tasks[0] = task_holding(db, "a", EXCLUSIVE, "b");
    let_age();
    tasks[1].txn = hold(tasks[1].context, "b");
    tasks[1].status = VERSHM_PENDING;
    bool in_time = now_ms() - began_ms < AGE_IS_KEPT_MS;
    await_until(give_turns(tasks, 2, 0));
    must_eq(store_stats(db).deadlocks, 2);
    must(tasks[1].status == VERSHM_OK || !in_time);
    vershm_close(tasks[0].context);
    vershm_close(tasks[1].context);
    finish_unlocked(db);
}

Test(deadlock, a_cancelled_call_is_on_no_cycle)
{
    vershm *db = store_open();
    struct task elder = task_holding(db, "a", EXCLUSIVE, "b");
    struct task younger = task_holding(db, "b", EXCLUSIVE, "a");
    must(!give_turns(&elder, 1, 0));
    vershm_context_cancel(elder.context);
    must_end_in(younger.context, vershm_lock(younger.txn, vershm_str("a"), SHARED, SHORT_WAIT_MS),
                VERSHM_TIMEOUT);
    vershm_close(elder.context);
    vershm_close(younger.context);
    finish_unlocked(db);
}

Test(deadlock, a_provisional_lock_can_close_a_cycle)
{
    vershm *db = store_open();
    struct pair pair = pair_in_order(db);
    struct task elder = task_holding(db, pair.second, EXCLUSIVE, pair.first);
    struct task younger = task_holding(db, "own", SHARED, NULL);
    must_give(ask_for_pair(younger.txn, &pair, PATIENCE_MS), VERSHM_PENDING);
    must(!give_turns(&elder, 1, 0));
    must_end_in(younger.context, ask_for_pair(younger.txn, &pair, PATIENCE_MS), VERSHM_DEADLOCK);
    await_until(give_turns(&elder, 1, 0));
    must_give(elder.status, VERSHM_OK);
    must_eq(count_held(db, "own", SHARED), 0);
    vershm_close(elder.context);
    vershm_close(younger.context);
    finish_unlocked(db);
}

Test(deadlock, a_write_to_the_contexts_own_lock_is_refused_at_once)
{
    vershm *db = store_open();
    vershm *context = nonblocking_context(db);
    vershm_txn *txn = hold(context, LOCKED_KEY);
    must_give(vershm_add(context, vershm_str(LOCKED_KEY), 1, 0, 1, NULL), VERSHM_DEADLOCK);
    must(!vershm_deadlock_is_broken(context));
    must_stay_locked(db);
    must_ok(vershm_commit(txn));
    vershm_close(context);
    finish_unlocked(db);
}

/* Across processes */

enum rival_kind { THREAD, BLOCKING, NONBLOCKING, RIVAL_KINDS };

struct rival {
    vershm *db;
    counter holds;
    counter may_ask;
    vershm_status expected;
};

static void hold_b_then_ask_for_a(unsigned kind, void *context)
{
    struct rival *rival = context;
    vershm *db = kind == THREAD     ? rival->db
                 : kind == BLOCKING ? blocking_context(rival->db)
                                    : nonblocking_context(rival->db);
    let_age();
    vershm_txn *txn = hold(db, "b");
    counter_raise(&rival->holds);
    counter_await(&rival->may_ask, 1);
    must_end_in(db, ask(txn, "a", EXCLUSIVE), rival->expected);
    must_give(vershm_commit(txn), rival->expected);
}

static void deadlock_with(vershm *db, enum rival_kind kind, bool is_elder, bool closes)
{
    struct rival *rival = shared_alloc(sizeof *rival);
    *rival = (struct rival){.db = db, .expected = is_elder ? VERSHM_DEADLOCK : VERSHM_OK};
    struct task own = {0};
    if (is_elder)
        own = task_holding(db, "a", EXCLUSIVE, "b");
    pid_t pid = child_start(hold_b_then_ask_for_a, kind, rival);
    counter_await(&rival->holds, 1);
    if (!is_elder)
        own = task_holding(db, "a", EXCLUSIVE, "b");
    if (!closes)
        must(!give_turns(&own, 1, 0));
    counter_raise(&rival->may_ask);
    if (closes)
        await_queued(db, pid);
    await_until(give_turns(&own, 1, 0));
    must_give(own.status, is_elder ? VERSHM_OK : VERSHM_DEADLOCK);
    child_join_soon(pid);
    vershm_close(own.context);
}

Test(deadlock, a_cycle_across_processes_loses_only_its_youngest)
{
    vershm *db = store_open();
    uint64_t cycles = 0;
    for (enum rival_kind kind = 0; kind < RIVAL_KINDS; kind++) {
        for (unsigned way = 0; way < 4; way++) {
            deadlock_with(db, kind, way / 2, way % 2);
            must_eq(store_stats(db).deadlocks, ++cycles);
        }
    }
    finish_unlocked(db);
}

/* Links */

static void must_be_one_task(vershm *waiter, const char *key)
{
    must_give(vershm_add(waiter, vershm_str(key), 1, 0, 1, NULL), VERSHM_DEADLOCK);
    must(!vershm_deadlock_is_broken(waiter));
}

static void must_be_two_tasks(vershm *waiter, const char *key)
{
    must_give(vershm_add(waiter, vershm_str(key), 1, 0, 1, NULL), VERSHM_PENDING);
    vershm_context_cancel(waiter);
}

Test(links, waiting_for_a_linked_context_is_a_deadlock_until_they_part)
{
    vershm *db = store_open();
    struct task outer = task_holding(db, "outer", EXCLUSIVE, NULL);
    vershm *inner = nonblocking_context(db);
    must_ok(vershm_context_link(inner, outer.context));
    vershm_txn *txn = hold(inner, "inner");
    must_give(ask(txn, "outer", SHARED), VERSHM_DEADLOCK);
    must_be_one_task(inner, "outer");
    must_be_one_task(outer.context, "inner");
    must_eq(count_held(db, NULL, EXCLUSIVE), 2);

    must_ok(vershm_context_link(inner, NULL));
    must_be_two_tasks(inner, "outer");
    must_be_two_tasks(outer.context, "inner");
    must_ok(vershm_commit(txn));
    must_ok(vershm_commit(outer.txn));
    vershm_close(inner);
    vershm_close(outer.context);
    finish_unlocked(db);
}

Test(links, a_chain_is_one_task_and_its_holder_can_leave_it)
{
    vershm *db = store_open();
    struct task first = task_holding(db, "first", EXCLUSIVE, NULL);
    struct task second = task_holding(db, "second", EXCLUSIVE, NULL);
    vershm *third = nonblocking_context(db);
    must_ok(vershm_context_link(second.context, first.context));
    must_ok(vershm_context_link(third, second.context));
    must_be_one_task(third, "first");
    must_ok(vershm_context_link(first.context, NULL));
    must_be_two_tasks(third, "first");
    must_be_one_task(third, "second");

    vershm_close(third);
    third = nonblocking_context(db);
    must_be_two_tasks(third, "second");
    vershm_close(third);
    vershm_close(second.context);
    vershm_close(first.context);
    finish_unlocked(db);
}

/* The task holds "a" through one context, and writes to "b" through another. */
static void deadlock_through_link(vershm *db, bool task_is_elder)
{
    struct task other = {0};
    if (!task_is_elder)
        other = task_holding(db, "b", EXCLUSIVE, "a");
    struct task outer = task_holding(db, "a", EXCLUSIVE, NULL);
    if (task_is_elder)
        other = task_holding(db, "b", EXCLUSIVE, "a");
    vershm *inner = nonblocking_context(db);
    must_ok(vershm_context_link(inner, outer.context));
    must_give(vershm_add(inner, vershm_str("b"), 1, 0, 9, NULL), VERSHM_PENDING);
    must_eq(give_turns(&other, 1, 0), task_is_elder);
    must_end_in(inner, vershm_add(inner, vershm_str("b"), 1, 0, 9, NULL),
                task_is_elder ? VERSHM_OK : VERSHM_DEADLOCK);
    must_eq(vershm_deadlock_is_broken(inner), task_is_elder);
    must_ok(vershm_commit(outer.txn));
    await_until(give_turns(&other, 1, 0));
    must_give(other.status, task_is_elder ? VERSHM_DEADLOCK : VERSHM_OK);
    vershm_close(inner);
    vershm_close(outer.context);
    vershm_close(other.context);
}

Test(links, a_cycle_through_a_link_loses_only_its_youngest)
{
    vershm *db = store_open();
    deadlock_through_link(db, true);
    deadlock_through_link(db, false);
    must_eq(store_stats(db).deadlocks, 2);
    finish_unlocked(db);
}

Test(links, the_holders_pending_call_is_left_be)
{
    vershm *db = store_open();
    vershm_txn *held = hold(db, LOCKED_KEY);
    struct task outer = task_holding(db, "outer", EXCLUSIVE, LOCKED_KEY);
    vershm *inner = nonblocking_context(db);
    must(!give_turns(&outer, 1, 0));
    must_ok(vershm_context_link(inner, outer.context));
    must_eq(count_waiting(db), 1);
    vershm_abort(held);
    await_until(give_turns(&outer, 1, 0));
    must_give(outer.status, VERSHM_OK);
    vershm_close(inner);
    vershm_close(outer.context);
    finish_unlocked(db);
}

Test(links, only_two_contexts_can_be_linked_and_one_without_locks_costs_no_slot)
{
    vershm *db = store_open();
    vershm *reader = store_open_read_only();
    vershm *context = blocking_context(db);
    vershm *reading = blocking_context(reader);
    must_give(vershm_context_link(db, context), VERSHM_INVALID);
    must_give(vershm_context_link(context, db), VERSHM_INVALID);
    must_give(vershm_context_link(NULL, context), VERSHM_INVALID);
    must_give(vershm_context_link(context, context), VERSHM_INVALID);
    must_ok(vershm_context_link(context, reading));
    must_ok(vershm_context_link(context, NULL));
    must_eq(store_stats(db).clients, 0);
    put_text(context, "key", "1");
    must_ok(vershm_context_link(reading, context));
    vershm_close(reader);
    must_ok(vershm_context_link(context, reading));
    vershm_close(reading);
    vershm_close(context);
    finish_unlocked(db);
}
