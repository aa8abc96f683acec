/* Waiting for a lock: timeouts, sleep, fairness and deadlocks. */
#include "harness/script.h"

/* A waiter that takes longer than this over its turn may be passed over. */
enum { TURN_MS = 100, CLOCK_TICK_MS = 10 };

Test(lock_wait, timeout_names_the_key_and_the_holder_and_spares_the_transaction)
{
    vershm *db = script_begin();
    must_do(A, LOCK("x", EXCLUSIVE));
    vershm_txn *txn = begin(db);
    must_ok(vershm_lock(txn, vershm_str("y"), EXCLUSIVE, VERSHM_NOWAIT));
    txn_put_text(txn, "y", "kept");
    must_time_out(vershm_lock(txn, vershm_str("x"), SHARED, SHORT_WAIT_MS), SHORT_WAIT_MS);
    must_mention("\"x\"");
    must_mention("%d", actor_pid(A));
    must_meet(B, TRY_LOCK("y", SHARED), VERSHM_BUSY);
    must_do(A, then_end(WRITE("x", "a")));
    must_ok(vershm_commit(txn));
    must_hold(db, "y", "kept");
    script_end();
}

static vershm_status commit_both(vershm *db)
{
    vershm_txn *txn = begin(db);
    txn_put_text(txn, "y", "lost");
    txn_put_text(txn, "x", "lost");
    return vershm_commit(txn);
}

Test(lock_wait, writes_and_commits_wait_for_lock_timeout_ms)
{
    vershm *db = script_begin_waiting(SHORT_WAIT_MS);
    vershm_bytes x = vershm_str("x");
    must_do(A, LOCK("x", SHARED));
    must_time_out(vershm_put(db, x, x, VERSHM_ANY, NULL), SHORT_WAIT_MS);
    must_mention("\"x\"");
    must_mention("%d", actor_pid(A));
    must_time_out(vershm_delete(db, x, VERSHM_ANY, NULL), SHORT_WAIT_MS);
    must_time_out(vershm_add(db, x, 1, 0, 100, NULL), SHORT_WAIT_MS);
    must_time_out(commit_both(db), SHORT_WAIT_MS);
    must_eq(must_hold(db, "x", "10"), 1);
    must_eq(must_hold(db, "y", "20"), 1);
    script_end();
}

Test(lock_wait, writes_and_commits_are_busy_when_lock_timeout_ms_is_zero)
{
    vershm *db = script_begin_waiting(VERSHM_NOWAIT);
    must_do(A, LOCK("x", EXCLUSIVE));
    must_meet(B, PLAIN_PUT("x", "b"), VERSHM_BUSY);
    must_meet(B, PLAIN_DELETE("x"), VERSHM_BUSY);
    must_meet(B, PLAIN_ADD_ONE("x"), VERSHM_BUSY);
    must_give(commit_both(db), VERSHM_BUSY);
    must_mention("\"x\"");
    must_mention("%d", actor_pid(A));
    must_hold(db, "y", "20");
    script_end();
}

Test(lock_wait, waiters_sleep)
{
    script_begin();
    must_do(A, LOCK("x", SHARED));
    must_queue(B, then_end(LOCK("x", EXCLUSIVE)));
    must_queue(C, then_end(LOCK("x", SHARED)));
    must_queue(D, PLAIN_PUT("x", "d"));
    for (role who = B; who <= D; who++)
        must_be_asleep(actor_pid(who));
    must_do(A, COMMIT);
    for (role who = B; who <= D; who++)
        must_resume(who);
    script_end();
}

Test(lock_wait, waiter_goes_on_when_the_holder_dies_and_sees_none_of_its_writes)
{
    script_begin();
    for (vershm_lock_mode mode = SHARED; mode <= VERSHM_PESSIMISTIC_FORCE_INCREMENT; mode++) {
        must_do(A, LOCK("x", mode));
        must_do(A, WRITE("x", "never committed"));
        must_queue(B, LOCK("x", EXCLUSIVE));
        actor_kill(A);
        must_resume(B);
        must_eq(must_do(B, READ("x"))->version, 1);
        must_do(B, COMMIT);
    }
    script_end();
}

static int64_t time_from_death_to_grant_ns(vershm *db)
{
    (void)db;
    must_do(A, LOCK("x", EXCLUSIVE));
    must_queue(B, then_end(LOCK("x", EXCLUSIVE)));
    /* From its end and not from the signal, as dying takes a while under a sanitizer. */
    actor_kill(A);
    int64_t died_ns = now_ns();
    return must_resume(B)->granted_ns - died_ns;
}

Test(lock_wait, waiter_goes_on_within_milliseconds_of_the_holders_death)
{
    must_be_prompt(script_begin(), time_from_death_to_grant_ns);
    script_end();
}

static vershm_txn *take_x(vershm *db)
{
    vershm_txn *txn = begin(db);
    must_ok(vershm_lock(txn, vershm_str("x"), EXCLUSIVE, VERSHM_FOREVER));
    return txn;
}

/* For this long a waiter can be passed by a newcomer who finds the lock free. */
enum { HEAD_START_MS = 1 };

/* Returns false if the machine was so slow that a waiter may have been passed over. */
static bool serve_in_order(vershm *db, const role order[], size_t count)
{
    vershm_txn *txn = take_x(db);
    int64_t started_ms = now_ms();
    for (size_t i = 0; i < count; i++)
        must_queue(order[i], then_end(LOCK("x", EXCLUSIVE)));
    sleep_ms(HEAD_START_MS + 1);
    /* The holder asks again before any waiter can have woken, and still comes last. */
    vershm_abort(txn);
    txn = take_x(db);
    int64_t regained_ns = now_ns();
    vershm_abort(txn);
    for (size_t i = 0; i < count; i++)
        must_resume(order[i]);
    if (now_ms() - started_ms >= TURN_MS - CLOCK_TICK_MS)
        return false;
    must_ge(regained_ns, actor_outcome(order[count - 1])->granted_ns);
    for (size_t i = 1; i < count; i++)
        must_ge(actor_outcome(order[i])->granted_ns, actor_outcome(order[i - 1])->granted_ns);
    return true;
}

Test(lock_wait, waiters_are_served_in_order_of_arrival)
{
    static const role orders[][4] = {{B, C, D, E}, {E, D, C, B}, {D, B, E, C}};
    vershm *db = script_begin();
    for (size_t i = 0; i < COUNT_OF(orders); i++)
        await_until(serve_in_order(db, orders[i], COUNT_OF(orders[i])));
    script_end();
}

/* Returns false if C got past B, as it may if a busy machine stalls B. */
static bool hold_back_a_new_sharer(void)
{
    must_do(A, LOCK("x", SHARED));
    must_queue(B, then_end(LOCK("x", EXCLUSIVE)));
    /* B's turn has not come, so the time that passes does not cost it its place. */
    sleep_ms(TURN_MS + SHORT_WAIT_MS);
    actor_ask(C, then_end(LOCK("x", SHARED)));
    bool held_back = actor_queues(C);
    must_do(A, COMMIT);
    return must_resume(B)->granted_ns < must_resume(C)->granted_ns && held_back;
}

Test(lock_wait, new_sharers_do_not_pass_an_exclusive_waiter)
{
    script_begin();
    await_until(hold_back_a_new_sharer());
    script_end();
}

Test(lock_wait, waiting_sharers_go_in_together)
{
    script_begin();
    must_do(A, LOCK("x", EXCLUSIVE));
    for (role who = B; who <= E; who++)
        must_queue(who, LOCK("x", SHARED));
    must_do(A, COMMIT);
    for (role who = B; who <= E; who++)
        must_resume(who);
    script_end();
}

Test(lock_wait, waiter_that_gave_up_holds_nobody_back)
{
    script_begin();
    must_do(A, LOCK("x", SHARED));
    must_meet(B, LOCK_WITHIN("x", EXCLUSIVE, 5), VERSHM_TIMEOUT);
    must_do(C, TRY_LOCK("x", SHARED));
    script_end();
}

Test(lock_wait, frozen_waiter_is_passed_over_and_served_later)
{
    script_begin();
    must_do(A, LOCK("x", EXCLUSIVE));
    must_queue(B, LOCK("x", EXCLUSIVE));
    must_queue(C, LOCK("x", EXCLUSIVE));
    child_freeze(actor_pid(B));
    must_do(A, COMMIT);
    must_resume(C);
    child_thaw(actor_pid(B));
    must_be_queued(B);
    must_do(C, COMMIT);
    must_resume(B);
    script_end();
}

static void hold_briefly(vershm *db, vershm_lock_mode mode)
{
    vershm_txn *txn = begin(db);
    must_ok(vershm_lock(txn, vershm_str("x"), mode, PATIENCE_MS));
    sleep_ms(2);
    must_ok(vershm_commit(txn));
}

static void share_briefly(vershm *db, rng *random)
{
    (void)random;
    hold_briefly(db, SHARED);
}

static void exclude_briefly(vershm *db, rng *random)
{
    (void)random;
    hold_briefly(db, EXCLUSIVE);
}

static void get_through(crowd_round *stream)
{
    vershm *db = store_open_waiting(PATIENCE_MS);
    crowd *holders = crowd_start(db, 4, stream);
    for (int round = 0; round < 5; round++) {
        hold_briefly(db, EXCLUSIVE);
        crowd_await_rounds(holders, 4);
        hold_briefly(db, SHARED);
        put_text(db, "x", "plain writes get their turn too");
        crowd_await_rounds(holders, 4);
    }
    crowd_stop(holders);
    store_finish(db);
}

Test(lock_wait, nobody_starves_behind_a_stream_of_sharers)
{
    get_through(share_briefly);
}

Test(lock_wait, nobody_starves_behind_a_stream_of_exclusive_holders)
{
    get_through(exclude_briefly);
}

Test(deadlock, younger_transaction_is_the_victim)
{
    vershm *db = script_begin();
    must_do(A, LOCK("x", EXCLUSIVE));
    must_do(B, LOCK("y", EXCLUSIVE));
    must_do(B, WRITE("z", "the victim's"));
    must_queue(A, LOCK("y", EXCLUSIVE));
    must(strstr(must_meet(B, LOCK("x", EXCLUSIVE), VERSHM_DEADLOCK)->error, "\"x\""));
    /* The victim's locks go before it ends its transaction. */
    must_resume(A);
    must_do(A, COMMIT);
    must_meet(B, COMMIT, VERSHM_DEADLOCK);
    must_hold(db, "z", "30");
    must_do(B, then_end(LOCK_ALL("xy", EXCLUSIVE, VERSHM_NOWAIT)));
    must_eq(store_stats(db).deadlocks, 1);
    script_end();
}

static const char *const ring[ROLES] = {"v", "w", "x", "y", "z"};

Test(deadlock, chain_is_none_until_it_closes)
{
    script_begin();
    for (role who = A; who < ROLES; who++)
        must_do(who, LOCK(ring[who], who % 2 ? SHARED : EXCLUSIVE));
    for (role who = A; who < E; who++)
        must_queue(who, then_end(LOCK(ring[who + 1], EXCLUSIVE)));
    must_meet(E, TRY_LOCK(ring[A], SHARED), VERSHM_BUSY);
    must_meet(E, LOCK(ring[A], SHARED), VERSHM_DEADLOCK);
    for (role who = A; who < E; who++)
        must_resume(who);
    script_end();
}

static unsigned count_victims(unsigned members)
{
    unsigned victims = 0;
    for (role who = A; who < members; who++) {
        if (actor_outcome(who)->status != VERSHM_OK) {
            must_end_in(who, VERSHM_DEADLOCK);
            victims++;
        }
    }
    return victims;
}

Test(deadlock, cycle_closed_from_all_sides_at_once_has_exactly_one_victim)
{
    enum { ROUNDS = 200 };
    vershm *db = script_begin();
    for (unsigned round = 0; round < ROUNDS; round++) {
        unsigned members = 2 + round % (ROLES - 1);
        for (role who = A; who < members; who++)
            must_do(who, LOCK(ring[who], EXCLUSIVE));
        for (role who = A; who < members; who++)
            actor_ask(who, then_end(LOCK(ring[(who + 1) % members], EXCLUSIVE)));
        must_eq(count_victims(members), 1);
    }
    must_eq(store_stats(db).deadlocks, ROUNDS);
    script_end();
}

Test(deadlock, is_found_through_any_holder_of_a_shared_lock)
{
    script_begin();
    for (role closer = A; closer <= C; closer++) {
        must_do(D, LOCK("y", EXCLUSIVE));
        for (role who = A; who <= C; who++)
            must_do(who, LOCK("x", SHARED));
        must_queue(D, then_end(LOCK("x", EXCLUSIVE)));
        must_meet(closer, LOCK("y", SHARED), VERSHM_DEADLOCK);
        for (role who = A; who <= C; who++)
            must_do(who, ABORT);
        must_resume(D);
    }
    script_end();
}

Test(deadlock, is_found_across_names_and_records)
{
    script_begin();
    must_do(A, LOCK_NAME("x", EXCLUSIVE, VERSHM_FOREVER));
    must_do(B, LOCK("x", EXCLUSIVE));
    must_queue(A, LOCK("x", SHARED));
    must_meet(B, LOCK_NAME("x", SHARED, VERSHM_FOREVER), VERSHM_DEADLOCK);
    must_resume(A);
    script_end();
}

Test(deadlock, is_found_between_commits_that_upgrade)
{
    vershm *db = script_begin();
    must_do(A, LOCK("x", SHARED));
    must_do(B, LOCK("x", SHARED));
    must_do(A, WRITE("x", "a"));
    must_do(B, WRITE("x", "b"));
    must_queue(A, COMMIT);
    must_meet(B, COMMIT, VERSHM_DEADLOCK);
    must_resume(A);
    must_eq(must_hold(db, "x", "a"), 2);
    script_end();
}

Test(deadlock, is_found_through_a_lock_holders_plain_write)
{
    vershm *db = script_begin();
    must_do(A, LOCK("x", EXCLUSIVE));
    must_do(B, LOCK("y", EXCLUSIVE));
    must_queue(A, PLAIN_PUT("y", "a"));
    must_meet(B, LOCK("x", EXCLUSIVE), VERSHM_DEADLOCK);
    must_resume(A);
    must_hold(db, "y", "a");
    script_end();
}

Test(deadlock, wait_that_timed_out_is_no_part_of_a_cycle)
{
    script_begin();
    must_do(A, LOCK("x", EXCLUSIVE));
    must_do(B, LOCK("y", EXCLUSIVE));
    must_meet(A, LOCK_WITHIN("y", EXCLUSIVE, 5), VERSHM_TIMEOUT);
    must_queue(B, LOCK("x", EXCLUSIVE));
    must_do(A, COMMIT);
    must_resume(B);
    script_end();
}

Test(deadlock, is_found_across_one_threads_two_handles)
{
    vershm *holding = script_begin();
    vershm *waiting = store_open_waiting(VERSHM_FOREVER);
    must_do(A, LOCK("y", EXCLUSIVE));
    vershm_txn *txn = begin(holding);
    must_ok(vershm_lock(txn, vershm_str("x"), EXCLUSIVE, VERSHM_NOWAIT));
    must_give(put_amount(waiting, vershm_str("x"), 0, VERSHM_ANY), VERSHM_DEADLOCK);

    must_queue(A, then_end(LOCK("x", EXCLUSIVE)));
    must_give(put_amount(waiting, vershm_str("y"), 0, VERSHM_ANY), VERSHM_DEADLOCK);
    vershm_abort(txn);
    must_resume(A);
    vershm_close(waiting);
    script_end();
}
