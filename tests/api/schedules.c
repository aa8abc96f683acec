/* Classic transaction schedules between real processes: the anomalies that the Hermitage suite
 * names, then the behaviour of PostgreSQL's row locks. */
#include "harness/script.h"

Test(anomaly, g0_writes_do_not_interleave)
{
    vershm *db = script_begin();
    must_do(A, WRITE("x", "a"));
    must_do(B, WRITE("x", "b"));
    must_do(B, WRITE("y", "b"));
    must_do(A, WRITE("y", "a"));
    must_do(A, COMMIT);
    must_hold(db, "x", "a");
    must_hold(db, "y", "a");
    must_do(B, COMMIT);
    must_eq(must_hold(db, "x", "b"), 3);
    must_eq(must_hold(db, "y", "b"), 3);
    script_end();
}

Test(anomaly, g0_simultaneous_commits_leave_one_writers_values)
{
    script_begin();
    for (int round = 0; round < 200; round++) {
        must_do(A, WRITE("x", "a"));
        must_do(B, WRITE("y", "b"));
        actor_ask(A, then_end(WRITE("y", "a")));
        actor_ask(B, then_end(WRITE("x", "b")));
        must_resume(A);
        must_resume(B);
        bool a_was_last = must_do(C, PLAIN_GET("x"))->text[0] == 'a';
        must_find(C, PLAIN_GET("y"), a_was_last ? "a" : "b");
    }
    script_end();
}

Test(anomaly, g1a_aborted_write_is_never_seen)
{
    vershm *db = script_begin();
    must_do(A, WRITE("x", "aborted"));
    must_find(B, READ("x"), "10");
    must_find(C, PLAIN_GET("x"), "10");
    must_do(A, ABORT);
    must_find(B, READ("x"), "10");
    must_do(B, COMMIT);
    must_eq(must_hold(db, "x", "10"), 1);
    script_end();
}

Test(anomaly, g1b_intermediate_write_is_never_seen)
{
    vershm *db = script_begin();
    must_do(A, WRITE("x", "draft"));
    must_find(B, PLAIN_GET("x"), "10");
    must_find(C, READ("x"), "10");
    must_do(A, WRITE("x", "final"));
    must_do(A, COMMIT);
    must_find(B, READ("x"), "final");
    must_eq(must_hold(db, "x", "final"), 2);
    script_end();
}

Test(anomaly, g1c_information_does_not_flow_in_a_circle)
{
    vershm *db = script_begin();
    must_do(A, WRITE("x", "a"));
    must_do(B, WRITE("y", "b"));
    must_find(A, READ("y"), "20");
    must_find(B, READ("x"), "10");
    must_do(A, COMMIT);
    must_meet(B, COMMIT, VERSHM_CONFLICT);
    must_hold(db, "x", "a");
    must_hold(db, "y", "20");
    script_end();
}

Test(anomaly, otv_observed_transaction_does_not_vanish)
{
    script_begin();
    must_do(A, WRITE("x", "a"));
    must_do(A, WRITE("y", "a"));
    must_do(B, WRITE("x", "b"));
    must_do(A, COMMIT);
    must_find(C, READ("x"), "a");
    must_do(B, WRITE("y", "b"));
    must_find(C, READ("y"), "a");
    must_do(B, COMMIT);
    must_find(D, PLAIN_GET("x"), "b");
    must_find(D, PLAIN_GET("y"), "b");
    must_meet(C, COMMIT, VERSHM_CONFLICT);
    script_end();
}

Test(anomaly, p4_update_is_not_lost)
{
    vershm *db = script_begin();
    must_find(A, READ("x"), "10");
    must_find(B, READ("x"), "10");
    must_do(A, WRITE("x", "11"));
    must_do(B, WRITE("x", "12"));
    must_do(A, COMMIT);
    must_meet(B, COMMIT, VERSHM_CONFLICT);
    must_eq(must_hold(db, "x", "11"), 2);
    script_end();
}

Test(anomaly, g_single_skewed_reader_cannot_commit)
{
    script_begin();
    must_find(A, READ("x"), "10");
    must_do(B, WRITE("x", "12"));
    must_do(B, WRITE("y", "18"));
    must_do(B, COMMIT);
    must_find(A, READ("y"), "18");
    must_meet(A, COMMIT, VERSHM_CONFLICT);
    script_end();
}

static void prepare_write_skew(void)
{
    for (role who = A; who <= B; who++) {
        must_do(who, READ("x"));
        must_do(who, READ("y"));
    }
    must_do(A, WRITE("x", "a"));
    must_do(B, WRITE("y", "b"));
}

Test(anomaly, g2_item_write_skew_is_refused)
{
    vershm *db = script_begin();
    prepare_write_skew();
    must_do(A, COMMIT);
    must_meet(B, COMMIT, VERSHM_CONFLICT);
    must_hold(db, "x", "a");
    must_hold(db, "y", "20");
    script_end();
}

Test(anomaly, g2_item_simultaneous_commits_do_not_both_succeed)
{
    script_begin();
    for (int round = 0; round < 200; round++) {
        prepare_write_skew();
        actor_ask(A, COMMIT);
        actor_ask(B, COMMIT);
        must_end_in(B, actor_outcome(A)->status == VERSHM_OK ? VERSHM_CONFLICT : VERSHM_OK);
    }
    script_end();
}

Test(anomaly, write_skew_over_missing_keys_is_refused)
{
    vershm *db = script_begin();
    must_find(A, READ("b is on call"), NULL);
    must_find(B, READ("a is on call"), NULL);
    must_do(A, WRITE("a is on call", "yes"));
    must_do(B, WRITE("b is on call", "yes"));
    must_do(A, COMMIT);
    must_meet(B, COMMIT, VERSHM_CONFLICT);
    must_hold(db, "b is on call", NULL);
    script_end();
}

Test(anomaly, unique_key_is_inserted_once)
{
    vershm *db = script_begin();
    must_find(A, READ("new"), NULL);
    must_find(B, READ("new"), NULL);
    must_do(A, WRITE("new", "a"));
    must_do(B, WRITE("new", "b"));
    must_do(A, COMMIT);
    must_meet(B, COMMIT, VERSHM_CONFLICT);
    must_eq(must_hold(db, "new", "a"), 1);
    script_end();
}

Test(row_lock, nowait_is_busy_until_the_exclusive_holder_commits)
{
    script_begin();
    must_do(A, LOCK("x", EXCLUSIVE));
    must_meet(B, TRY_LOCK("x", EXCLUSIVE), VERSHM_BUSY);
    must_do(A, COMMIT);
    must_do(B, TRY_LOCK("x", EXCLUSIVE));
    must_do(B, COMMIT);
    script_end();
}

Test(row_lock, nowait_upgrade_is_busy_until_the_other_sharer_commits)
{
    script_begin();
    must_do(A, LOCK("x", SHARED));
    must_do(B, LOCK("x", SHARED));
    must_meet(B, TRY_LOCK("x", EXCLUSIVE), VERSHM_BUSY);
    must_do(A, COMMIT);
    must_meet(C, TRY_LOCK("x", EXCLUSIVE), VERSHM_BUSY);
    must_do(B, TRY_LOCK("x", EXCLUSIVE));
    must_do(B, COMMIT);
    script_end();
}

static void ask_again_past_a_waiter(vershm_lock_mode held, vershm_lock_mode again)
{
    must_do(A, LOCK("x", held));
    must_queue(B, then_end(LOCK("x", EXCLUSIVE)));
    must_do(A, TRY_LOCK("x", again));
    must_do(A, LOCK("x", again));
    must_be_queued(B);
    must_do(A, COMMIT);
    must_resume(B);
}

Test(row_lock, own_lock_is_granted_again_at_once)
{
    script_begin();
    ask_again_past_a_waiter(EXCLUSIVE, EXCLUSIVE);
    ask_again_past_a_waiter(EXCLUSIVE, SHARED);
    ask_again_past_a_waiter(SHARED, SHARED);
    script_end();
}

Test(row_lock, lone_sharer_upgrades_ahead_of_a_waiter)
{
    script_begin();
    must_do(A, LOCK("x", SHARED));
    must_queue(B, LOCK("x", EXCLUSIVE));
    must_do(A, LOCK("x", EXCLUSIVE));
    must_do(A, WRITE("x", "a"));
    must_do(A, COMMIT);
    must_resume(B);
    must_find(B, READ("x"), "a");
    must_do(B, COMMIT);
    script_end();
}

Test(row_lock, of_two_upgrades_one_is_the_victim)
{
    vershm *db = script_begin();
    must_do(A, LOCK("x", SHARED));
    must_do(B, LOCK("x", SHARED));
    must_queue(A, LOCK("x", EXCLUSIVE));
    must_meet(B, LOCK("x", EXCLUSIVE), VERSHM_DEADLOCK);
    must_resume(A);
    must_do(A, then_end(WRITE("x", "a")));
    must_hold(db, "x", "a");
    script_end();
}

/* Returns false if no cycle formed: a busy machine can stall B until it is passed over. */
static bool resolve_cycle_through_the_queue(void)
{
    must_do(A, LOCK("x", SHARED));
    must_do(C, LOCK("y", EXCLUSIVE));
    must_queue(B, then_end(LOCK("x", EXCLUSIVE)));
    actor_ask(C, then_end(LOCK("x", SHARED)));
    bool formed = actor_queues(C);
    /* C goes ahead of B, so there is no victim. */
    must_do(A, then_end(LOCK("y", EXCLUSIVE)));
    must_resume(B);
    must_resume(C);
    return formed;
}

Test(row_lock, cycle_through_the_queue_resolves)
{
    script_begin();
    await_until(resolve_cycle_through_the_queue());
    script_end();
}

Test(row_lock, skip_locked_gives_each_worker_another_record)
{
    script_begin();
    for (role who = A; who <= C; who++)
        must_eq(must_do(who, LOCK_ANY("xyz", EXCLUSIVE))->index, who);
    must_meet(D, LOCK_ANY("xyz", EXCLUSIVE), VERSHM_BUSY);
    must_do(A, then_end(ERASE("x")));
    must_do(B, ABORT);
    must_eq(must_do(D, LOCK_ANY("xyz", EXCLUSIVE))->index, 1);
    script_end();
}

static void wait_for_a_deleter(step ending, const char *found)
{
    script_begin();
    must_do(A, LOCK("x", EXCLUSIVE));
    must_queue(B, LOCK("x", EXCLUSIVE));
    must_do(A, ERASE("x"));
    must_do(A, ending);
    must_resume(B);
    must_find(B, READ("x"), found);
    must_meet(C, TRY_LOCK("x", SHARED), VERSHM_BUSY);
    must_do(B, COMMIT);
    script_end();
}

Test(row_lock, waiter_finds_the_record_missing_after_a_committed_delete)
{
    wait_for_a_deleter(COMMIT, NULL);
}

Test(row_lock, waiter_finds_the_record_unchanged_after_an_aborted_delete)
{
    wait_for_a_deleter(ABORT, "10");
}

Test(row_lock, plain_get_passes_a_lock_and_plain_put_waits)
{
    vershm *db = script_begin();
    must_do(A, LOCK("x", EXCLUSIVE));
    must_do(A, WRITE("x", "a"));
    must_find(B, PLAIN_GET("x"), "10");
    must_queue(C, PLAIN_PUT("x", "c"));
    must_find(B, PLAIN_GET("x"), "10");
    must_do(A, COMMIT);
    must_resume(C);
    must_eq(must_hold(db, "x", "c"), 3);
    script_end();
}
