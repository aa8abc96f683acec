/* vershm_wait(): sleeping until a record changes, appears or goes. */
#include "harness/script.h"

Test(wait, returns_at_once_if_the_version_is_already_another)
{
    vershm *db = script_begin();
    uint64_t version;
    must_ok(vershm_wait(db, vershm_str("x"), 7, VERSHM_FOREVER, &version));
    must_eq(version, 1);
    must_ok(vershm_wait(db, vershm_str("x"), VERSHM_ABSENT, VERSHM_NOWAIT, NULL));
    must_ok(vershm_wait(db, vershm_str("missing"), 1, VERSHM_FOREVER, &version));
    must_eq(version, VERSHM_ABSENT);
    script_end();
}

Test(wait, times_out_while_nothing_changes)
{
    vershm *db = script_begin();
    must_time_out(vershm_wait(db, vershm_str("x"), 1, VERSHM_NOWAIT, NULL), 0);
    must_time_out(vershm_wait(db, vershm_str("x"), 1, SHORT_WAIT_MS, NULL), SHORT_WAIT_MS);
    must_mention("\"x\"");
    must_time_out(vershm_wait(db, vershm_str("missing"), VERSHM_ABSENT, 5, NULL), 5);
    script_end();
}

static void start_waiting(role who, const char *key, uint64_t known)
{
    actor_ask(who, WAIT(key, known));
    /* The outcome is the same if it is not asleep by now, but the test is weaker. */
    sleep_ms(10);
    must(!actor_is_done(who));
}

Test(wait, ends_at_every_kind_of_write)
{
    const step changes[] = {PLAIN_PUT("x", "10"), PLAIN_ADD_ONE("x"), then_end(WRITE("x", "a")),
                            then_end(LOCK("x", VERSHM_OPTIMISTIC_FORCE_INCREMENT)),
                            then_end(LOCK("x", VERSHM_PESSIMISTIC_FORCE_INCREMENT))};
    script_begin();
    for (uint64_t i = 0; i < COUNT_OF(changes); i++) {
        start_waiting(B, "x", i + 1);
        must_do(A, changes[i]);
        must_eq(must_resume(B)->version, i + 2);
    }
    script_end();
}

Test(wait, one_commit_wakes_all_who_wait_for_a_change_an_insert_or_a_delete)
{
    script_begin();
    start_waiting(B, "x", 1);
    start_waiting(C, "x", 1);
    start_waiting(D, "y", 1);
    start_waiting(E, "new", VERSHM_ABSENT);
    must_do(A, WRITE("x", "a"));
    must_do(A, ERASE("y"));
    must_do(A, then_end(WRITE("new", "a")));
    must_eq(must_resume(B)->version, 2);
    must_eq(must_resume(C)->version, 2);
    must_eq(must_resume(D)->version, VERSHM_ABSENT);
    must_eq(must_resume(E)->version, 1);
    script_end();
}

Test(wait, sleeps_through_locks_aborts_growth_and_other_keys)
{
    vershm *db = script_begin();
    start_waiting(B, "x", 1);
    must_be_asleep(actor_pid(B));
    must_do(A, then_end(LOCK("x", EXCLUSIVE)));
    must_do(A, WRITE("x", "aborted"));
    must_do(A, ABORT);
    put_range(db, 0, 30000, 100);
    must(!actor_is_done(B));
    must_do(A, PLAIN_DELETE("x"));
    must_eq(must_resume(B)->version, VERSHM_ABSENT);
    script_end();
}

Test(wait, killed_or_frozen_waiter_strands_nobody)
{
    vershm *db = script_begin();
    for (role who = A; who <= C; who++)
        start_waiting(who, "x", 1);
    actor_kill(A);
    child_freeze(actor_pid(B));
    put_text(db, "x", "changed");
    must_eq(must_resume(C)->version, 2);
    child_thaw(actor_pid(B));
    must_eq(must_resume(B)->version, 2);
    script_end();
}

static int64_t time_to_wake_ns(vershm *db)
{
    start_waiting(B, "x", put_text(db, "x", "known"));
    int64_t written_ns = now_ns();
    put_text(db, "x", "changed");
    return must_resume(B)->granted_ns - written_ns;
}

Test(wait, is_woken_by_the_writer_and_not_by_a_timer)
{
    must_be_prompt(script_begin(), time_to_wake_ns);
    script_end();
}

enum { VOLLEYS = 2000 };

static void volley(unsigned side, void *db)
{
    for (uint64_t mine = side; mine < VOLLEYS; mine += 2) {
        uint64_t version;
        if (mine > 0) {
            must_ok(vershm_wait(db, vershm_str("ball"), mine - 1, PATIENCE_MS, &version));
            must_eq(version, mine);
        }
        must_ok(vershm_put(db, vershm_str("ball"), vershm_str("hit"), mine, NULL));
    }
}

Test(wait, two_processes_take_turns_without_missing_a_version)
{
    vershm *db = store_open();
    children_run(2, volley, db);
    must_eq(must_hold(db, "ball", "hit"), VOLLEYS);
    store_finish(db);
}

Test(wait, works_on_a_read_only_handle)
{
    vershm *db = script_begin();
    pid_t reader = child_fork();
    if (reader == 0) {
        vershm *view = store_open_read_only();
        uint64_t version;
        must_time_out(vershm_wait(view, vershm_str("y"), 1, 5, NULL), 5);
        must_ok(vershm_wait(view, vershm_str("x"), 1, VERSHM_FOREVER, &version));
        must_eq(version, 2);
        child_exit();
    }
    sleep_ms(SHORT_WAIT_MS);
    must_be_asleep(reader);
    put_text(db, "x", "changed");
    child_join(reader);
    script_end();
}
