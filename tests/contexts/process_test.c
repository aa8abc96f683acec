/* Contexts across a fork, an exit and a death. */
#include "harness/contexts.h"

#include <stdlib.h>
#include <unistd.h>

struct busy {
    vershm *db;
    vershm *holder;
    vershm *waiter;
    vershm_txn *held;
    vershm_txn *waiting;
};

/* One context holds LOCKED_KEY, and another holds a lock of its own and is queued for that. */
static struct busy get_busy(vershm *db)
{
    struct busy busy = {db, blocking_context(db), nonblocking_context(db), NULL, NULL};
    txn_put_text(busy.held = hold(busy.holder, LOCKED_KEY), LOCKED_KEY, "held");
    busy.waiting = hold(busy.waiter, "waiter's");
    must_give(ask(busy.waiting, LOCKED_KEY, EXCLUSIVE), VERSHM_PENDING);
    return busy;
}

/* Fork */

enum first_act { SLEEP, CANCEL, REPEAT, ABORT, WRITE, CLOSE, CLOSE_HANDLE, EXIT, FIRST_ACTS };

static void go_on_in_child(struct busy *busy, enum first_act act)
{
    if (act == SLEEP)
        must(vershm_context_sleep(busy->waiter, VERSHM_NOWAIT));
    if (act == CANCEL)
        vershm_context_cancel(busy->waiter);
    if (act == REPEAT)
        must_give(ask(busy->waiting, LOCKED_KEY, EXCLUSIVE), VERSHM_INVALID);
    if (act == ABORT)
        vershm_abort(busy->held);
    if (act == CLOSE_HANDLE) {
        vershm_close(busy->db);
        busy->db = store_open();
    }
    if (act == CLOSE || act == CLOSE_HANDLE) {
        vershm_close(busy->holder);
        vershm_close(busy->waiter);
        busy->holder = blocking_context(busy->db);
        busy->waiter = nonblocking_context(busy->db);
    }
    if (act == EXIT)
        exit(EXIT_SUCCESS);

    must_ok(vershm_add(busy->holder, vershm_str("children"), 1, 0, INT64_MAX, NULL));
    must_give(vershm_commit(busy->held), VERSHM_INVALID);
    must_give(try_lock(busy->holder, VERSHM_NOWAIT), VERSHM_BUSY);
    must_give(ask(begin(busy->waiter), "waiter's", SHARED), VERSHM_PENDING);
    vershm_close(busy->holder);
    vershm_close(busy->waiter);
    vershm_close(busy->db);
}

static void fork_while_busy(pid_t (*fork_somehow)(void))
{
    struct busy busy = get_busy(store_open());
    for (enum first_act act = 0; act < FIRST_ACTS; act++) {
        pid_t child = fork_somehow();
        must_ge(child, 0);
        if (child == 0) {
            go_on_in_child(&busy, act);
            child_exit();
        }
        child_join_soon(child);
        must_ok(vershm_reclaim(busy.db));
        must_eq(count_held(busy.db, NULL, EXCLUSIVE), 2);
        must_eq(count_waiting(busy.db), 1);
        must_give(ask(busy.waiting, LOCKED_KEY, EXCLUSIVE), VERSHM_PENDING);
    }
    must_ok(vershm_add(busy.db, vershm_str("children"), 0, EXIT, EXIT, NULL));
    must_ok(vershm_commit(busy.held));
    must_end_in(busy.waiter, ask(busy.waiting, LOCKED_KEY, EXCLUSIVE), VERSHM_OK);
    must_hold(busy.db, LOCKED_KEY, "held");
    must_eq(store_stats(busy.db).recoveries, 0);
    vershm_close(busy.holder);
    vershm_close(busy.waiter);
    finish_unlocked(busy.db);
}

Test(fork, a_child_uses_the_contexts_and_leaves_its_parents_locks_and_place_be)
{
    fork_while_busy(child_fork);
}

static void fork_without_handlers(unsigned index, void *context)
{
    (void)index, (void)context;
    fork_while_busy(_Fork);
}

Test(fork, so_does_one_that_runs_no_fork_handlers)
{
    if (SANITIZED)
        cr_skip_test("a sanitizer needs its fork handlers");
    in_child(fork_without_handlers, 0, NULL);
}

static void wait_as_a_stranger(unsigned index, void *context)
{
    (void)index;
    struct busy *busy = context;
    vershm_txn *txn = begin(busy->waiter);
    must_end_in(busy->waiter, ask(txn, LOCKED_KEY, EXCLUSIVE), VERSHM_OK);
    must_ok(vershm_commit(txn));
}

Test(fork, a_link_does_not_reach_into_the_child)
{
    struct busy busy = get_busy(store_open());
    must_ok(vershm_context_link(busy.waiter, busy.holder));
    pid_t child = child_start(wait_as_a_stranger, 0, &busy);
    await_queued(busy.db, child);
    vershm_close(busy.holder);
    child_join_soon(child);
    vershm_close(busy.waiter);
    finish_unlocked(busy.db);
}

static void *sleep_for_lock(void *context)
{
    must_ok(try_lock(context, PATIENCE_MS));
    return NULL;
}

static void close_context(unsigned index, void *context)
{
    (void)index;
    vershm_close(context);
}

Test(fork, a_child_can_close_a_context_that_another_thread_was_using)
{
    vershm *db = store_open();
    vershm *context = blocking_context(db);
    vershm_txn *held = hold(db, LOCKED_KEY);
    pthread_t thread = thread_start(sleep_for_lock, context);
    await_queued(db, getpid());
    in_child(close_context, 0, context);
    must_eq(count_waiting(db), 1);
    vershm_abort(held);
    thread_join(thread);
    vershm_close(context);
    finish_unlocked(db);
}

/* Exit */

static void exit_while_busy(unsigned leaves_pending, void *context)
{
    (void)context;
    /* Static, or a sanitizer would report a leak. */
    static struct busy busy;
    busy = get_busy(store_open());
    put_text(busy.holder, "key", "written");
    if (!leaves_pending)
        vershm_context_cancel(busy.waiter);
    exit(EXIT_SUCCESS);
}

/* A copy opens only if the store was not marked as in use. */
static void must_have_left_cleanly(void)
{
    copy_file(store_path(), temp_path("copy"));
    vershm *copy = store_open_at(temp_path("copy"), NULL);
    must_hold(copy, "key", "written");
    must_hold(copy, LOCKED_KEY, NULL);
    must_ok(try_lock(copy, VERSHM_NOWAIT));
    finish_unlocked(copy);
}

Test(exit, with_open_transactions_clears_the_in_use_mark)
{
    in_child(exit_while_busy, false, NULL);
    must_have_left_cleanly();
}

Test(exit, with_a_pending_call_clears_the_in_use_mark)
{
    in_child(exit_while_busy, true, NULL);
    must_have_left_cleanly();
}

/* Death */

struct doomed {
    unsigned contexts;
    counter ready;
};

/* Opens the store itself, so that it is known in its own namespace. */
static void hold_many_until_killed(unsigned index, void *context)
{
    (void)index;
    struct doomed *doomed = context;
    vershm *db = store_open();
    get_busy(db);
    for (unsigned i = 0; i < doomed->contexts; i++)
        must_ok(vershm_lock(begin(blocking_context(db)), number_key(i), EXCLUSIVE, VERSHM_NOWAIT));
    counter_raise(&doomed->ready);
    sleep_until_killed();
}

static struct doomed *doomed_with(unsigned contexts)
{
    struct doomed *doomed = shared_alloc(sizeof *doomed);
    doomed->contexts = contexts;
    return doomed;
}

static void must_find_all_free(vershm *db, const struct doomed *doomed)
{
    vershm_txn *txn = hold(db, LOCKED_KEY);
    for (unsigned i = 0; i < doomed->contexts; i++)
        must_ok(vershm_lock(txn, number_key(i), EXCLUSIVE, VERSHM_NOWAIT));
    vershm_abort(txn);
    must_hold(db, LOCKED_KEY, NULL);
    must_ok(vershm_reclaim(db));
    must_eq(store_stats(db).clients, 1);
    must_ge(store_stats(db).recoveries, doomed->contexts + 2);
    finish_unlocked(db);
}

Test(death, frees_the_locks_for_a_sleeper_and_for_a_pending_call)
{
    vershm *db = store_open();
    struct doomed *doomed = doomed_with(1);
    pid_t pid = child_start(hold_many_until_killed, 0, doomed);
    counter_await(&doomed->ready, 1);
    child_freeze(pid);
    must_stay_locked(db);
    pid_t sleeper = waiter_start(db);
    vershm *context = nonblocking_context(db);
    vershm_txn *txn = begin(context);
    must_give(ask(txn, "waiter's", EXCLUSIVE), VERSHM_PENDING);
    child_kill(pid);
    must_end_in(context, ask(txn, "waiter's", EXCLUSIVE), VERSHM_OK);
    vershm_close(context);
    child_join_soon(sleeper);
    must_find_all_free(db, doomed);
}

Test(death, frees_a_lock_for_one_who_never_sleeps_a_whole_nap)
{
    vershm *db = store_open();
    struct doomed *doomed = doomed_with(1);
    pid_t pid = child_start(hold_many_until_killed, 0, doomed);
    counter_await(&doomed->ready, 1);
    vershm *context = nonblocking_context(db);
    vershm_txn *txn = begin(context);
    must_give(ask(txn, "waiter's", EXCLUSIVE), VERSHM_PENDING);
    child_kill(pid);
    await_until((vershm_context_cancel(context), ask(txn, "waiter's", EXCLUSIVE) == VERSHM_OK));
    vershm_close(context);
    must_find_all_free(db, doomed);
}

Test(death, frees_a_lock_for_one_who_skips)
{
    vershm *db = store_open();
    put_text(db, "waiter's", "exists");
    struct doomed *doomed = doomed_with(1);
    pid_t pid = child_start(hold_many_until_killed, 0, doomed);
    counter_await(&doomed->ready, 1);
    vershm_bytes key = vershm_str("waiter's");
    vershm_txn *txn = begin(db);
    must_give(vershm_lock_any(txn, &key, 1, EXCLUSIVE, NULL), VERSHM_BUSY);
    child_kill(pid);
    must_ok(vershm_lock_any(txn, &key, 1, EXCLUSIVE, NULL));
    vershm_abort(txn);
    must_find_all_free(db, doomed);
}

/* From there, only the kernel's marks on the witnesses show a death on overlayfs. It makes no more
 * than 2048 for one thread. */
Test(death, of_thousands_of_contexts_is_seen_from_another_pid_namespace)
{
    need_namespaces();
    struct doomed *doomed = doomed_with(2200);
    vershm_close(store_open());
    struct container container = container_start(hold_many_until_killed, doomed);
    counter_await(&doomed->ready, 1);
    vershm *db = store_open();
    must_stay_locked(db);
    must_eq(store_stats(db).clients, doomed->contexts + 3);
    container_kill(container);
    must_find_all_free(db, doomed);
}
