/* Calls that return VERSHM_PENDING: their place in the queue, their deadline, and giving up. */
#include "harness/contexts.h"

#include <signal.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <unistd.h>

/* Longer than two naps, so a call whose deadline began anew with each repeat would never end. */
enum { BRIEF_MS = 120 };

enum kind {
    LOCK,
    SHARE,
    LOCK_NAME,
    LOCK_ALL,
    UPGRADE,
    PUT,
    ADD,
    TOUCH,
    DELETE,
    DELETE_PREFIX,
    COMMIT_OF_ONE,
    COMMIT_OF_TWO,
    COMMIT_THAT_UPGRADES,
    KINDS
};

/* A call that has to wait for a holder of LOCKED_KEY. */
struct wait {
    enum kind kind;
    int32_t timeout_ms;
    vershm *holder;
    vershm *context;
    vershm_txn *txn;
};

static vershm_status lock_as(enum kind kind, vershm_txn *txn, vershm_lock_mode mode,
                             int32_t timeout_ms)
{
    return (kind == LOCK_NAME ? vershm_lock_name : vershm_lock)(txn, vershm_str(LOCKED_KEY), mode,
                                                                timeout_ms);
}

static bool upgrades(enum kind kind)
{
    return kind == UPGRADE || kind == COMMIT_THAT_UPGRADES;
}

static struct wait prepare_wait(vershm *db, enum kind kind, int32_t timeout_ms)
{
    struct wait wait = {.kind = kind, .timeout_ms = timeout_ms, .holder = blocking_context(db)};
    put_text(db, LOCKED_KEY, "1");
    must_ok(lock_as(kind, begin(wait.holder), upgrades(kind) ? SHARED : EXCLUSIVE, PATIENCE_MS));
    must_ok(vershm_context_open(db, VERSHM_NONBLOCKING, timeout_ms, &wait.context));
    wait.txn = begin(wait.context);
    if (upgrades(kind))
        must_ok(ask(wait.txn, LOCKED_KEY, SHARED));
    if (kind >= COMMIT_OF_ONE)
        txn_put_text(wait.txn, LOCKED_KEY, "2");
    if (kind == COMMIT_OF_TWO)
        txn_put_text(wait.txn, "other", "2");
    return wait;
}

static vershm_status make_call(const struct wait *wait)
{
    vershm_bytes key = vershm_str(LOCKED_KEY);
    vershm_bytes keys[] = {vershm_str("a"), key, vershm_str("b"), vershm_str("c")};
    switch (wait->kind) {
    case LOCK:
    case LOCK_NAME:
    case UPGRADE:
        return lock_as(wait->kind, wait->txn, EXCLUSIVE, wait->timeout_ms);
    case SHARE:
        return vershm_lock(wait->txn, key, SHARED, wait->timeout_ms);
    case LOCK_ALL:
        return vershm_lock_all(wait->txn, keys, COUNT_OF(keys), EXCLUSIVE, wait->timeout_ms);
    case PUT:
        return vershm_put(wait->context, key, vershm_str("2"), VERSHM_ANY, NULL);
    case ADD:
        return vershm_add(wait->context, key, 1, 0, INT64_MAX, NULL);
    case TOUCH:
        return vershm_touch(wait->context, key, VERSHM_ANY, INT32_MAX);
    case DELETE:
        return vershm_delete(wait->context, key, VERSHM_ANY, NULL);
    case DELETE_PREFIX:
        return vershm_delete_prefix(wait->context, key, NULL);
    default:
        return vershm_commit(wait->txn);
    }
}

static void must_have_taken_effect(vershm *db, enum kind kind)
{
    int64_t ttl_ms;
    if (kind < PUT)
        must_eq(count_held(db, LOCKED_KEY, kind == SHARE ? SHARED : EXCLUSIVE), 1);
    else if (kind == TOUCH)
        must(vershm_ttl(db, vershm_str(LOCKED_KEY), &ttl_ms) == VERSHM_OK && ttl_ms <= INT32_MAX);
    else
        must_hold(db, LOCKED_KEY, kind == DELETE || kind == DELETE_PREFIX ? NULL : "2");
    must_eq(count_waiting(db), 0);
}

static void end_wait(const struct wait *wait)
{
    vershm_close(wait->holder);
    vershm_close(wait->context);
}

static void must_let_no_newcomer_in(vershm *db, enum kind kind)
{
    enum { NEWCOMERS = 20 };
    for (unsigned i = 0; i < NEWCOMERS; i++) {
        vershm_txn *txn = begin(db);
        vershm_lock_mode mode = i % 2 && kind != SHARE ? SHARED : EXCLUSIVE;
        must_say(lock_as(kind, txn, mode, VERSHM_NOWAIT) == VERSHM_BUSY, "call %d lost its place",
                 kind);
        vershm_abort(txn);
    }
}

static void must_keep_place(vershm *db, enum kind kind)
{
    enum { REPEATS = 8 }; /* Their naps add up to more than a turn. */
    struct wait wait = prepare_wait(db, kind, PATIENCE_MS);
    must_give(make_call(&wait), VERSHM_PENDING);
    uint64_t lock_waits = store_stats(db).lock_waits;
    for (unsigned i = 0; i < REPEATS; i++) {
        must_give(make_call(&wait), VERSHM_PENDING);
        await_due(wait.context);
    }
    must_give(make_call(&wait), VERSHM_PENDING);
    must_eq(store_stats(db).lock_waits, lock_waits);
    must_eq(count_waiting(db), 1);
    must_hold(db, LOCKED_KEY, "1");

    vershm_close(wait.holder);
    must_let_no_newcomer_in(db, kind);
    must_end_in(wait.context, make_call(&wait), VERSHM_OK);
    must_have_taken_effect(db, kind);
    vershm_close(wait.context);
}

Test(pending, each_kind_of_call_keeps_its_place_against_newcomers)
{
    vershm *db = store_open();
    clock_simulate();
    for (enum kind kind = 0; kind < KINDS; kind++)
        must_keep_place(db, kind);
    clock_resume();
    finish_unlocked(db);
}

Test(pending, each_kind_of_call_keeps_its_deadline)
{
    vershm *db = store_open();
    for (enum kind kind = 0; kind < KINDS; kind++) {
        struct wait wait = prepare_wait(db, kind, BRIEF_MS);
        int64_t called_ms = now_ms();
        must_end_in(wait.context, make_call(&wait), VERSHM_TIMEOUT);
        must_ge(now_ms() - called_ms, BRIEF_MS);
        must(strstr(vershm_context_error(wait.context), "timed out"));
        must_eq(count_waiting(db), 0);
        must_eq(count_held(db, NULL, EXCLUSIVE), !upgrades(kind));
        must_hold(db, LOCKED_KEY, "1");
        must_give(vershm_validate(wait.txn), kind < COMMIT_OF_ONE ? VERSHM_OK : VERSHM_INVALID);
        end_wait(&wait);
    }
    must_eq(store_stats(db).timeouts, KINDS);
    finish_unlocked(db);
}

Test(pending, each_kind_of_call_can_be_cancelled_and_made_anew)
{
    vershm *db = store_open();
    for (enum kind kind = 0; kind < KINDS; kind++) {
        struct wait wait = prepare_wait(db, kind, VERSHM_FOREVER);
        must_give(make_call(&wait), VERSHM_PENDING);
        must(strstr(vershm_context_error(wait.context), LOCKED_KEY));
        vershm_context_cancel(wait.context);
        must_eq(count_waiting(db), 0);
        must_eq(count_held(db, NULL, EXCLUSIVE), !upgrades(kind));
        must_eq(count_held(db, NULL, SHARED), upgrades(kind) ? 2 : 0);
        must(vershm_context_sleep(wait.context, VERSHM_NOWAIT));

        must_give(make_call(&wait), VERSHM_PENDING);
        vershm_close(wait.holder);
        must_end_in(wait.context, make_call(&wait), VERSHM_OK);
        must_have_taken_effect(db, kind);
        vershm_close(wait.context);
    }
    finish_unlocked(db);
}

Test(pending, no_call_that_was_asked_not_to_wait_is_pending)
{
    vershm *db = store_open();
    for (enum kind kind = 0; kind < KINDS; kind++) {
        struct wait wait = prepare_wait(db, kind, VERSHM_NOWAIT);
        must_give(make_call(&wait), VERSHM_BUSY);
        must_eq(count_waiting(db), 0);
        end_wait(&wait);
    }
    finish_unlocked(db);
}

Test(pending, a_blocking_context_sleeps_for_its_own_timeout)
{
    vershm *db = store_open_waiting(VERSHM_FOREVER);
    vershm *context;
    must_ok(vershm_context_open(db, 0, SHORT_WAIT_MS, &context));
    vershm_txn *txn = hold(db, LOCKED_KEY);
    must_give(vershm_add(context, vershm_str(LOCKED_KEY), 1, 0, 1, NULL), VERSHM_TIMEOUT);
    must_give(vershm_wait(context, vershm_str("missing"), VERSHM_ABSENT, 1, NULL), VERSHM_TIMEOUT);
    vershm_abort(txn);
    vershm_close(context);
    finish_unlocked(db);
}

static vershm_status lock_briefly(vershm_txn *txn, void *context)
{
    (void)context;
    return vershm_lock(txn, vershm_str(LOCKED_KEY), EXCLUSIVE, SHORT_WAIT_MS);
}

Test(pending, transact_sleeps_and_leaves_the_context_nonblocking)
{
    vershm *db = store_open();
    vershm *context = nonblocking_context(db);
    vershm_txn *txn = hold(db, LOCKED_KEY);
    must_give(vershm_transact(context, lock_briefly, NULL, NULL), VERSHM_TIMEOUT);
    must_give(ask(begin(context), LOCKED_KEY, EXCLUSIVE), VERSHM_PENDING);
    vershm_abort(txn);
    vershm_close(context);
    finish_unlocked(db);
}

/* The later ones are always repeated first. */
Test(pending, calls_are_served_in_order_of_arrival_not_of_repeating)
{
    enum { WAITERS = 6 };
    vershm *db = store_open();
    vershm *contexts[WAITERS];
    vershm_txn *txns[WAITERS];
    clock_simulate();
    vershm_txn *held = hold(db, LOCKED_KEY);
    for (size_t i = 0; i < WAITERS; i++) {
        txns[i] = hold(contexts[i] = nonblocking_context(db), &"abcdef"[i]);
        must_give(ask(txns[i], LOCKED_KEY, EXCLUSIVE), VERSHM_PENDING);
    }
    /* In its first millisecond a waiter may be overtaken. */
    clock_advance(2);
    vershm_abort(held);

    for (size_t next = 0; next < WAITERS; next++) {
        for (size_t i = WAITERS - 1; i > next; i--)
            must_give(ask(txns[i], LOCKED_KEY, EXCLUSIVE), VERSHM_PENDING);
        must_end_in(contexts[next], ask(txns[next], LOCKED_KEY, EXCLUSIVE), VERSHM_OK);
        vershm_close(contexts[next]);
    }
    clock_resume();
    finish_unlocked(db);
}

Test(pending, a_call_that_is_not_repeated_is_passed_over_and_can_still_succeed)
{
    vershm *db = store_open();
    struct wait wait = prepare_wait(db, LOCK, VERSHM_FOREVER);
    must_give(make_call(&wait), VERSHM_PENDING);
    pid_t later = waiter_start(db);
    vershm_close(wait.holder);
    child_join_soon(later);
    must_eq(count_waiting(db), 1);
    must_end_in(wait.context, make_call(&wait), VERSHM_OK);
    vershm_close(wait.context);
    finish_unlocked(db);
}

/* Each is repeated when it is due, the later ones first. Most nap for far longer than a turn. */
Test(pending, a_crowd_on_one_thread_is_served_one_at_a_time_and_in_order)
{
    enum { TASKS = 200, IDLE_MS = 3000, STEP_MS = 5 };
    vershm *db = store_open();
    vershm *contexts[TASKS];
    vershm_txn *txns[TASKS];
    clock_simulate();
    vershm_txn *held = hold(db, LOCKED_KEY);
    for (size_t i = 0; i < TASKS; i++) {
        txns[i] = begin(contexts[i] = nonblocking_context(db));
        must_give(ask(txns[i], LOCKED_KEY, EXCLUSIVE), VERSHM_PENDING);
    }
    must_eq(count_waiting(db), TASKS);

    int64_t release_ms = now_ms() + IDLE_MS;
    for (size_t served = 0; served < TASKS; clock_advance(STEP_MS)) {
        if (now_ms() >= release_ms) {
            vershm_abort(held);
            held = NULL;
        }
        for (size_t i = TASKS; i-- > served;) {
            if (!vershm_context_sleep(contexts[i], VERSHM_NOWAIT))
                continue;
            vershm_status status = ask(txns[i], LOCKED_KEY, EXCLUSIVE);
            must_give(status, status == VERSHM_OK && !held ? VERSHM_OK : VERSHM_PENDING);
            if (status == VERSHM_OK) {
                must_eq(i, served++);
                held = txns[i];
            }
        }
    }
    clock_resume();
    for (size_t i = 0; i < TASKS; i++)
        vershm_close(contexts[i]);
    finish_unlocked(db);
}

Test(pending, a_commit_that_waited_is_still_validated)
{
    vershm *db = store_open();
    vershm *context = nonblocking_context(db);
    put_text(db, "read", "1");
    vershm_txn *held = hold(db, LOCKED_KEY);
    vershm_txn *txn = begin(context);
    must_ok(ask(txn, "read", VERSHM_OPTIMISTIC));
    txn_put_text(txn, LOCKED_KEY, "never");
    vershm_bytes key = vershm_str(LOCKED_KEY);
    uint64_t version;
    must_give(vershm_commit_versions(txn, &key, 1, &version), VERSHM_PENDING);
    put_text(db, "read", "2");
    vershm_abort(held);
    must_end_in(context, vershm_commit_versions(txn, &key, 1, &version), VERSHM_CONFLICT);
    must_hold(db, LOCKED_KEY, NULL);
    vershm_close(context);
    finish_unlocked(db);
}

Test(pending, the_counts_of_delete_prefix_add_up_and_it_queues_once)
{
    enum { ROWS = 200 };
    vershm *db = store_open();
    vershm *context = nonblocking_context(db);
    put_text(db, LOCKED_KEY, "1");
    vershm_txn *held = hold(db, LOCKED_KEY);
    uint64_t count;
    uint64_t total = 0;
    for (uint64_t round = 0; round < 2; round++) {
        put_rows(db, round * ROWS, ROWS, PAYLOAD_MIN_SIZE);
        must_give(vershm_delete_prefix(context, vershm_str(""), &count), VERSHM_PENDING);
        total += count;
        await_due(context);
    }
    must_eq(store_stats(db).lock_waits, 1);
    vershm_abort(held);
    must_ok(vershm_delete_prefix(context, vershm_str(""), &count));
    must_eq(total + count, 2 * ROWS + 1);
    vershm_close(context);
    finish_unlocked(db);
}

Test(pending, delete_prefix_has_its_whole_timeout_for_each_record)
{
    vershm *db = store_open();
    vershm *holders[] = {blocking_context(db), blocking_context(db)};
    put_text(db, "one", "1");
    put_text(db, "two", "2");
    vershm_txn *held[] = {hold(holders[0], "one"), hold(holders[1], "two")};
    vershm *context;
    must_ok(vershm_context_open(db, VERSHM_NONBLOCKING, BRIEF_MS, &context));
    await_until(vershm_delete_prefix(context, vershm_str(""), NULL) == VERSHM_PENDING);
    int64_t first_deadline_ms = now_ms() + BRIEF_MS;
    await_until(now_ms() > first_deadline_ms);

    vershm_abort(held[strstr(vershm_context_error(context), "\"two\"") != NULL]);
    int64_t freed_ms = now_ms();
    must_end_in(context, vershm_delete_prefix(context, vershm_str(""), NULL), VERSHM_TIMEOUT);
    must_ge(now_ms() - freed_ms, BRIEF_MS);
    must_eq(store_stats(db).records, 1);
    vershm_close(context);
    vershm_close(holders[0]);
    vershm_close(holders[1]);
    finish_unlocked(db);
}

/* vershm_wait() */

static void wait_for_changes(vershm *db, vershm *watched)
{
    vershm_bytes key = vershm_str("key");
    vershm *context = nonblocking_context(watched);
    uint64_t known = put_text(db, "key", "old");
    uint64_t version;
    must_give(vershm_wait(context, key, known, VERSHM_NOWAIT, NULL), VERSHM_TIMEOUT);
    int64_t called_ms = now_ms();
    must_end_in(context, vershm_wait(context, key, known, BRIEF_MS, NULL), VERSHM_TIMEOUT);
    must_ge(now_ms() - called_ms, BRIEF_MS);

    must_give(vershm_wait(context, key, known, VERSHM_FOREVER, NULL), VERSHM_PENDING);
    known = put_text(db, "key", "new");
    await_due(context);
    must_ok(vershm_wait(context, key, known - 1, VERSHM_FOREVER, &version));
    must_eq(version, known);

    must_give(vershm_wait(context, key, known, VERSHM_FOREVER, NULL), VERSHM_PENDING);
    must_ok(vershm_touch(db, key, known, SHORT_WAIT_MS));
    must_end_in(context, vershm_wait(context, key, known, VERSHM_FOREVER, &version), VERSHM_OK);
    must_eq(version, VERSHM_ABSENT);
    vershm_close(context);
}

Test(pending, a_wait_ends_at_its_deadline_a_change_or_an_expiry)
{
    vershm *db = store_open();
    vershm *reader = store_open_read_only();
    wait_for_changes(db, db);
    wait_for_changes(db, reader);
    vershm_close(reader);
    finish_unlocked(db);
}

/* vershm_context_sleep() */

static vershm_status wait_for_ever(vershm *context)
{
    return vershm_wait(context, vershm_str("missing"), VERSHM_ABSENT, VERSHM_FOREVER, NULL);
}

static bool is_cut_short(vershm *context, int32_t timeout_ms)
{
    must_give(wait_for_ever(context), VERSHM_PENDING);
    return !vershm_context_sleep(context, timeout_ms);
}

static void ignore_signal(int number)
{
    (void)number;
}

static void sleep_under_signals(unsigned index, void *db)
{
    (void)index;
    vershm *context = nonblocking_context(db);
    await_until(is_cut_short(context, VERSHM_NOWAIT));
    await_until(is_cut_short(context, 1));
    must(!is_cut_short(context, VERSHM_FOREVER));

    struct sigaction action = {.sa_handler = ignore_signal, .sa_flags = SA_RESTART};
    struct itimerval often = {{.tv_usec = 2000}, {.tv_usec = 2000}};
    must(sigaction(SIGALRM, &action, NULL) == 0 && setitimer(ITIMER_REAL, &often, NULL) == 0);
    await_until(is_cut_short(context, VERSHM_FOREVER));
}

Test(pending, a_sleep_ends_early_for_its_timeout_or_a_signal)
{
    vershm *db = store_open();
    in_child(sleep_under_signals, 0, db);
    finish_unlocked(db);
}

static void poll_pending_calls(unsigned index, void *db)
{
    enum { POLLS = 100 };
    (void)index;
    vershm *locker = nonblocking_context(db);
    vershm *watcher = nonblocking_context(db);
    must_give(ask(begin(locker), LOCKED_KEY, EXCLUSIVE), VERSHM_PENDING);
    must_give(wait_for_ever(watcher), VERSHM_PENDING);
    trace_me();
    for (unsigned i = 0; i < POLLS; i++)
        (void)vershm_context_sleep(i % 2 ? locker : watcher, VERSHM_NOWAIT);
}

Test(pending, polling_makes_no_system_call)
{
    need_ptrace();
    vershm *db = store_open();
    vershm_txn *held = hold(db, LOCKED_KEY);
    pid_t poller = traced_start(poll_pending_calls, 0, db);
    /* Where the clock has no vDSO, reading it is one. A sanitizer makes a few at the exit. */
    unsigned calls = 0;
    for (long call; (call = traced_next_call(poller)) != TRACE_END;)
        calls += call != SYS_clock_gettime;
    must_le(calls, SANITIZED ? 10 : 0);
    vershm_abort(held);
    finish_unlocked(db);
}
