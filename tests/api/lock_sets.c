/* vershm_lock_all(), vershm_lock_any() and advisory names. */
#include "harness/script.h"

enum { ACCOUNTS = 6, WORKERS = 4, JOBS = 200 };

Test(lock_all, takes_every_key_missing_and_repeated_ones_too)
{
    script_begin();
    must_do(A, LOCK_ALL("", EXCLUSIVE, VERSHM_NOWAIT));
    must_do(A, LOCK_ALL("zxwx", EXCLUSIVE, VERSHM_NOWAIT));
    must_meet(B, LOCK_ANY("xz", SHARED), VERSHM_BUSY);
    must_meet(B, TRY_LOCK("w", SHARED), VERSHM_BUSY);
    must_do(B, TRY_LOCK("y", SHARED));
    must_do(A, COMMIT);
    must_do(B, LOCK_ALL("wxyz", EXCLUSIVE, VERSHM_NOWAIT));
    script_end();
}

/* The store's order is secret, so each key has its turn as the one that cannot be had. */
static const char *const obstacles[] = {"x", "y", "z"};

Test(lock_all, holds_nothing_new_after_a_failure)
{
    script_begin();
    for (size_t i = 0; i < COUNT_OF(obstacles); i++) {
        must_do(A, LOCK(obstacles[i], EXCLUSIVE));
        must_meet(B, LOCK_ALL("wxyz", EXCLUSIVE, VERSHM_NOWAIT), VERSHM_BUSY);
        must_meet(C, LOCK_ALL("wxyz", SHARED, 5), VERSHM_TIMEOUT);
        must_do(A, then_end(LOCK_ALL("wxyz", EXCLUSIVE, VERSHM_NOWAIT)));
    }
    script_end();
}

Test(lock_all, keeps_earlier_locks_as_they_were_after_a_failure)
{
    script_begin();
    for (size_t i = 0; i < COUNT_OF(obstacles); i++) {
        must_do(A, LOCK(obstacles[i], EXCLUSIVE));
        must_do(B, LOCK_ALL("rst", SHARED, VERSHM_NOWAIT));
        must_do(B, LOCK("w", EXCLUSIVE));
        must_meet(B, LOCK_ALL("rstwxyz", EXCLUSIVE, VERSHM_NOWAIT), VERSHM_BUSY);
        must_meet(A, TRY_LOCK("w", SHARED), VERSHM_BUSY);
        must_meet(A, TRY_LOCK("s", EXCLUSIVE), VERSHM_BUSY);
        must_do(A, then_end(LOCK_ALL("rst", SHARED, VERSHM_NOWAIT)));
        must_do(B, COMMIT);
    }
    script_end();
}

Test(lock_all, failure_leaves_no_forced_increment_behind)
{
    vershm *db = script_begin();
    for (size_t i = 0; i < COUNT_OF(obstacles); i++) {
        must_do(A, LOCK(obstacles[i], EXCLUSIVE));
        must_meet(B, LOCK_ALL("xyz", VERSHM_PESSIMISTIC_FORCE_INCREMENT, 0), VERSHM_BUSY);
        must_do(A, ABORT);
        must_do(B, COMMIT);
    }
    must_eq(must_hold(db, "x", "10"), 1);
    must_eq(must_hold(db, "y", "20"), 1);
    must_eq(must_hold(db, "z", "30"), 1);
    script_end();
}

Test(lock_all, holds_nothing_new_after_a_conflict)
{
    vershm *db = script_begin();
    for (size_t i = 0; i < COUNT_OF(obstacles); i++) {
        must_do(A, READ(obstacles[i]));
        put_text(db, obstacles[i], "changed");
        must_meet(A, LOCK_ALL("xyz", EXCLUSIVE, VERSHM_FOREVER), VERSHM_CONFLICT);
        must_do(B, then_end(LOCK_ALL("xyz", EXCLUSIVE, VERSHM_NOWAIT)));
        must_do(A, ABORT);
    }
    script_end();
}

static vershm_status note_awaited_letter(const vershm_lock_info *lock, void *letter)
{
    if (lock->waiting && lock->key.size == 1)
        *(char *)letter = *(const char *)lock->key.data;
    return VERSHM_OK;
}

/* Returns false if D got its keys, as it may if it stalls twice. */
static bool times_out_between_keys(vershm *db)
{
    enum { TIMEOUT_MS = 600 };
    must_do(A, LOCK("x", EXCLUSIVE));
    must_do(B, LOCK("y", EXCLUSIVE));
    must_do(C, LOCK("z", EXCLUSIVE));
    actor_ask(D, LOCK_ALL("xyz", EXCLUSIVE, TIMEOUT_MS));
    actor_queues(D);
    /* Each key comes free after half of the timeout: in time only if each had its own. */
    while (!actor_is_done(D)) {
        sleep_ms(TIMEOUT_MS / 2 + SHORT_WAIT_MS);
        char letter = 0;
        must_ok(vershm_list_locks(db, note_awaited_letter, &letter));
        if (letter)
            must_do((role)(letter - 'x'), ABORT);
    }
    bool timed_out = actor_outcome(D)->status != VERSHM_OK;
    must_end_in(D, timed_out ? VERSHM_TIMEOUT : VERSHM_OK);
    for (role who = A; who <= D; who++)
        must_do(who, ABORT);
    return timed_out;
}

Test(lock_all, has_one_timeout_for_all_of_its_keys)
{
    vershm *db = script_begin();
    for (unsigned tries = 1; !times_out_between_keys(db); tries++)
        must_say(tries < 5, "each key has a timeout of its own");
    script_end();
}

static void transfer_under_ordered_locks(unsigned index, void *db)
{
    rng random = rng_new(index);
    for (int round = 0; round < 1000; round++) {
        transfer order = transfer_at_random(&random, ACCOUNTS);
        vershm_bytes keys[] = {number_key(order.from), number_key(rng_below(&random, ACCOUNTS)),
                               number_key(order.to)};
        vershm_txn *txn = begin(db);
        must_ok(vershm_lock_all(txn, keys, COUNT_OF(keys), EXCLUSIVE, VERSHM_FOREVER));
        must_ok(transfer_body(txn, &order));
        must_ok(vershm_commit(txn));
    }
}

Test(lock_all, never_deadlocks_or_conflicts_with_itself)
{
    vershm *db = store_open();
    bank_open(db, ACCOUNTS);
    children_run(WORKERS, transfer_under_ordered_locks, db);
    must_balance(db, ACCOUNTS);
    must_eq(store_stats(db).deadlocks, 0);
    store_finish(db);
}

Test(lock_any, passes_over_missing_keys_and_locks_one_key_alone)
{
    script_begin();
    must_eq(must_do(A, LOCK_ANY("vwzy", EXCLUSIVE))->index, 2);
    must_meet(B, TRY_LOCK("z", SHARED), VERSHM_BUSY);
    must_do(B, LOCK_ALL("vwy", EXCLUSIVE, VERSHM_NOWAIT));
    script_end();
}

Test(lock_any, tells_all_locked_from_none_there)
{
    script_begin();
    must_do(A, PLAIN_DELETE("y"));
    must_do(A, LOCK_ALL("wx", EXCLUSIVE, VERSHM_FOREVER));
    must_meet(B, LOCK_ANY("vxy", EXCLUSIVE), VERSHM_BUSY);
    must_meet(B, LOCK_ANY("vwy", EXCLUSIVE), VERSHM_NOT_FOUND);
    must_meet(B, LOCK_ANY("", EXCLUSIVE), VERSHM_NOT_FOUND);
    script_end();
}

Test(lock_any, shared_mode_joins_sharers_and_skips_exclusive_holders)
{
    script_begin();
    must_do(A, LOCK("x", EXCLUSIVE));
    must_do(A, LOCK("y", SHARED));
    must_eq(must_do(B, LOCK_ANY("xyz", SHARED))->index, 1);
    must_eq(must_do(C, LOCK_ANY("xyz", EXCLUSIVE))->index, 2);
    script_end();
}

Test(lock_any, keys_that_it_passed_over_do_not_fail_the_commit)
{
    script_begin();
    must_do(A, LOCK("x", EXCLUSIVE));
    must_eq(must_do(B, LOCK_ANY("wxy", EXCLUSIVE))->index, 2);
    must_do(A, WRITE("w", "a new job"));
    must_do(A, then_end(ERASE("x")));
    must_do(B, ERASE("y"));
    must_do(B, COMMIT);
    script_end();
}

static void drain_queue(unsigned index, void *db)
{
    (void)index;
    const vershm_bytes *keys = number_keys(JOBS);
    for (;;) {
        size_t job;
        vershm_txn *txn = begin(db);
        vershm_status status = vershm_lock_any(txn, keys, JOBS, EXCLUSIVE, &job);
        if (status == VERSHM_NOT_FOUND || status == VERSHM_BUSY)
            return;
        must_ok(status);
        sleep_us(100);
        must_ok(vershm_txn_delete(txn, keys[job], 1));
        must_ok(vershm_txn_put(txn, number_key(JOBS + job), keys[job], VERSHM_ABSENT));
        must_ok(vershm_commit(txn));
    }
}

Test(lock_any, racing_workers_do_each_job_once)
{
    vershm *db = store_open();
    put_range(db, 0, JOBS, 8);
    children_run(WORKERS, drain_queue, db);
    must_eq(count_records(db, ""), JOBS);
    for (uint64_t job = 0; job < JOBS; job++)
        must_ok(vershm_get(db, number_key(JOBS + job), scratch(), 8, NULL));
    store_finish(db);
}

Test(lock_name, is_shared_or_exclusive_until_the_transaction_ends)
{
    script_begin();
    must_do(A, LOCK_NAME("job", SHARED, VERSHM_NOWAIT));
    must_do(B, LOCK_NAME("job", SHARED, VERSHM_NOWAIT));
    must_meet(C, LOCK_NAME("job", EXCLUSIVE, VERSHM_NOWAIT), VERSHM_BUSY);
    must_meet(C, LOCK_NAME("job", EXCLUSIVE, 5), VERSHM_TIMEOUT);
    must_do(C, LOCK_NAME("another job", EXCLUSIVE, VERSHM_NOWAIT));
    must_queue(A, LOCK_NAME("job", EXCLUSIVE, VERSHM_FOREVER));
    must_do(B, COMMIT);
    must_resume(A);
    must_meet(C, LOCK_NAME("job", SHARED, VERSHM_NOWAIT), VERSHM_BUSY);
    must_do(A, ABORT);
    must_do(C, LOCK_NAME("job", EXCLUSIVE, VERSHM_NOWAIT));
    script_end();
}

Test(lock_name, never_collides_with_a_record_key)
{
    vershm *db = script_begin_waiting(VERSHM_NOWAIT);
    must_do(A, LOCK_NAME("x", EXCLUSIVE, VERSHM_NOWAIT));
    must_do(A, LOCK_NAME("w", EXCLUSIVE, VERSHM_NOWAIT));
    must_do(A, PLAIN_PUT("x", "a"));
    must_do(B, LOCK_ALL("xy", EXCLUSIVE, VERSHM_NOWAIT));
    must_do(A, LOCK_NAME("y", EXCLUSIVE, VERSHM_NOWAIT));
    must_hold(db, "w", NULL);
    must_eq(count_records(db, ""), 3);
    must_do(A, WRITE("w", "a"));
    must_do(A, COMMIT);
    must_eq(must_hold(db, "w", "a"), 1);
    must_eq(store_stats(db).records, 4);
    script_end();
}

Test(lock_name, takes_only_the_two_plain_pessimistic_modes)
{
    script_begin();
    must_meet(A, LOCK_NAME("job", VERSHM_OPTIMISTIC, 0), VERSHM_INVALID);
    must_meet(A, LOCK_NAME("job", VERSHM_OPTIMISTIC_FORCE_INCREMENT, 0), VERSHM_INVALID);
    must_meet(A, LOCK_NAME("job", VERSHM_PESSIMISTIC_FORCE_INCREMENT, 0), VERSHM_INVALID);
    must_do(B, LOCK_NAME("job", EXCLUSIVE, VERSHM_NOWAIT));
    script_end();
}

static void count_under_a_name(unsigned index, void *db)
{
    (void)index;
    for (int round = 0; round < JOBS; round++) {
        vershm_txn *txn = begin(db);
        must_ok(vershm_lock_name(txn, vershm_str("guard"), EXCLUSIVE, VERSHM_FOREVER));
        int64_t count = get_amount(db, number_key(0), NULL);
        sleep_us(1);
        must_ok(put_amount(db, number_key(0), count + 1, VERSHM_ANY));
        vershm_abort(txn);
    }
}

Test(lock_name, guards_unchecked_writes)
{
    vershm *db = store_open();
    must_ok(put_amount(db, number_key(0), 0, VERSHM_ABSENT));
    children_run(WORKERS, count_under_a_name, db);
    must_eq(get_amount(db, number_key(0), NULL), WORKERS * JOBS);
    store_finish(db);
}
