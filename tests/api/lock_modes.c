/* The five lock modes, and whom each binds. */
#include "harness/script.h"

static const vershm_lock_mode forcing_modes[] = {VERSHM_OPTIMISTIC_FORCE_INCREMENT,
                                                 VERSHM_PESSIMISTIC_FORCE_INCREMENT};

Test(lock_mode, only_pessimistic_modes_exclude_and_only_read_locks_share)
{
    script_begin();
    for (vershm_lock_mode held = 1; held <= VERSHM_PESSIMISTIC_FORCE_INCREMENT; held++) {
        for (vershm_lock_mode asked = 1; asked <= VERSHM_PESSIMISTIC_FORCE_INCREMENT; asked++) {
            bool clash = held >= SHARED && asked >= SHARED && (held > SHARED || asked > SHARED);
            must_do(A, LOCK("x", held));
            must_meet(B, TRY_LOCK("x", asked), clash ? VERSHM_BUSY : VERSHM_OK);
            must_do(B, TRY_LOCK("y", asked));
            must_do(A, ABORT);
            must_do(B, ABORT);
        }
    }
    script_end();
}

Test(lock_mode, optimistic_modes_stop_no_writer_and_are_checked_at_commit)
{
    vershm *db = script_begin();
    for (vershm_lock_mode mode = VERSHM_OPTIMISTIC; mode < SHARED; mode++) {
        must_do(A, LOCK("x", mode));
        must_do(A, WRITE("y", "a"));
        uint64_t version = put_text(db, "x", "changed");
        must_meet(A, COMMIT, VERSHM_CONFLICT);
        must_eq(must_hold(db, "x", "changed"), version);
        must_hold(db, "y", "20");
    }
    script_end();
}

Test(lock_mode, record_that_is_only_read_or_locked_keeps_its_version)
{
    vershm *db = script_begin();
    must_do(A, LOCK("x", VERSHM_OPTIMISTIC));
    must_do(A, LOCK("y", SHARED));
    must_do(A, LOCK("z", EXCLUSIVE));
    must_do(A, then_end(WRITE("other", "a")));
    must_eq(must_hold(db, "x", "10"), 1);
    must_eq(must_hold(db, "y", "20"), 1);
    must_eq(must_hold(db, "z", "30"), 1);
    script_end();
}

Test(lock_mode, force_increment_raises_the_version_by_one_written_or_not)
{
    vershm *db = script_begin();
    for (size_t i = 0; i < COUNT_OF(forcing_modes); i++) {
        uint64_t version = put_text(db, "x", "kept");
        must_do(A, LOCK("x", forcing_modes[i]));
        must_do(A, ABORT);
        must_eq(must_hold(db, "x", "kept"), version);

        must_do(A, LOCK("x", forcing_modes[i]));
        must_do(A, LOCK("x", forcing_modes[i]));
        must_eq(must_hold(db, "x", "kept"), version);
        must_do(A, COMMIT);
        must_eq(must_hold(db, "x", "kept"), version + 1);

        must_do(A, LOCK("x", forcing_modes[i]));
        must_do(A, then_end(WRITE("x", "written")));
        must_eq(must_hold(db, "x", "written"), version + 2);
    }
    script_end();
}

Test(lock_mode, force_increment_keeps_a_large_value)
{
    vershm *db = store_open();
    put_range(db, 0, 1, MIB);
    for (size_t i = 0; i < COUNT_OF(forcing_modes); i++) {
        vershm_txn *txn = begin(db);
        must_ok(vershm_lock(txn, number_key(0), forcing_modes[i], VERSHM_NOWAIT));
        must_ok(vershm_commit(txn));
        must_hold_range(db, 0, 1, MIB);
    }
    store_finish(db);
}

Test(lock_mode, force_increment_does_not_create_a_missing_record)
{
    vershm *db = script_begin();
    for (size_t i = 0; i < COUNT_OF(forcing_modes); i++) {
        must_do(A, then_end(LOCK("missing", forcing_modes[i])));
        must_hold(db, "missing", NULL);
    }
    script_end();
}

Test(lock_mode, force_increment_makes_editors_of_one_parent_conflict)
{
    vershm *db = script_begin();
    must_do(A, LOCK("x", VERSHM_OPTIMISTIC_FORCE_INCREMENT));
    must_do(B, LOCK("x", VERSHM_OPTIMISTIC_FORCE_INCREMENT));
    must_do(A, WRITE("x/a", "a"));
    must_do(B, WRITE("x/b", "b"));
    must_do(A, COMMIT);
    must_meet(B, COMMIT, VERSHM_CONFLICT);
    must_hold(db, "x/b", NULL);
    script_end();
}

Test(lock_mode, weaker_request_does_not_weaken_a_lock)
{
    vershm *db = script_begin();
    must_do(A, LOCK("x", VERSHM_PESSIMISTIC_FORCE_INCREMENT));
    must_do(A, LOCK("x", SHARED));
    must_do(A, LOCK("x", VERSHM_OPTIMISTIC));
    must_meet(B, TRY_LOCK("x", SHARED), VERSHM_BUSY);
    must_do(A, COMMIT);
    must_eq(must_hold(db, "x", "10"), 2);
    script_end();
}

Test(lock_mode, shared_lock_lasts_until_its_last_holder_ends)
{
    script_begin();
    for (role who = A; who < E; who++)
        must_do(who, TRY_LOCK("x", SHARED));
    const role leaving[] = {B, A, D, C};
    for (size_t i = 0; i < COUNT_OF(leaving); i++) {
        must_meet(E, TRY_LOCK("x", EXCLUSIVE), VERSHM_BUSY);
        must_do(leaving[i], COMMIT);
    }
    must_do(E, TRY_LOCK("x", EXCLUSIVE));
    script_end();
}

enum { SHARERS = 100 };

static void share_with_all(unsigned index, void *holders)
{
    (void)index;
    vershm *db = store_open();
    vershm_txn *txn = begin(db);
    must_ok(vershm_lock(txn, vershm_str("x"), SHARED, VERSHM_NOWAIT));
    counter_raise(holders);
    counter_await(holders, SHARERS);
    must_ok(vershm_commit(txn));
    vershm_close(db);
}

Test(lock_mode, hundred_processes_share_one_lock)
{
    children_run(SHARERS, share_with_all, counter_new());
    vershm *db = store_open_waiting(VERSHM_NOWAIT);
    put_text(db, "x", "free again");
    store_finish(db);
}

Test(lock_mode, writing_upgrades_a_shared_lock_at_commit)
{
    vershm *db = script_begin();
    must_do(A, LOCK("x", SHARED));
    must_do(B, LOCK("x", SHARED));
    must_do(A, WRITE("x", "a"));
    must_queue(A, COMMIT);
    must_find(B, READ("x"), "10");
    must_do(B, COMMIT);
    must_resume(A);
    must_eq(must_hold(db, "x", "a"), 2);
    script_end();
}

Test(lock_mode, every_kind_of_write_waits_for_every_pessimistic_lock)
{
    vershm *db = script_begin();
    const step writes[] = {
        PLAIN_PUT("x", "11"), PLAIN_ADD_ONE("x"),
        PLAIN_DELETE("x"),    then_end(WRITE("x", "11")),
        then_end(ERASE("x")), then_end(LOCK("x", VERSHM_OPTIMISTIC_FORCE_INCREMENT))};
    for (vershm_lock_mode mode = SHARED; mode <= VERSHM_PESSIMISTIC_FORCE_INCREMENT; mode++) {
        for (size_t i = 0; i < COUNT_OF(writes); i++) {
            uint64_t version = put_text(db, "x", "10");
            must_do(A, LOCK("x", mode));
            must_queue(B, writes[i]);
            must_eq(must_hold(db, "x", "10"), version);
            must_do(A, ABORT);
            must_resume(B);
            must_ok(vershm_wait(db, vershm_str("x"), version, VERSHM_NOWAIT, NULL));
        }
    }
    script_end();
}

Test(lock_mode, no_kind_of_read_waits_for_a_lock)
{
    vershm *db = script_begin();
    must_do(A, LOCK_ALL("xyzw", EXCLUSIVE, VERSHM_FOREVER));
    must_do(A, WRITE("x", "a"));
    must_do(A, WRITE("w", "a"));
    child_freeze(actor_pid(A));
    must_hold(db, "x", "10");
    must_hold(db, "w", NULL);
    must_eq(count_records(db, ""), 3);
    must_find(B, READ("x"), "10");
    must_find(B, READ("w"), NULL);
    must_do(B, WRITE("unlocked", "b"));
    must_do(B, COMMIT);
    child_thaw(actor_pid(A));
    must_do(A, COMMIT);
    script_end();
}

Test(lock_mode, commit_that_waited_for_a_writer_conflicts_if_it_had_read)
{
    vershm *db = script_begin();
    must_do(A, LOCK("x", EXCLUSIVE));
    must_find(B, READ("x"), "10");
    must_do(B, WRITE("x", "b"));
    must_do(B, WRITE("y", "b"));
    must_queue(B, COMMIT);
    must_do(A, then_end(WRITE("x", "a")));
    must_end_in(B, VERSHM_CONFLICT);
    must_hold(db, "x", "a");
    must_hold(db, "y", "20");
    script_end();
}

Test(lock_mode, optimistic_commit_that_waits_holds_up_nobody)
{
    vershm *db = script_begin();
    must_do(A, LOCK("y", EXCLUSIVE));
    must_do(B, WRITE("x", "b"));
    must_do(B, WRITE("y", "b"));
    must_do(B, WRITE("z", "b"));
    must_queue(B, COMMIT);
    must_do(C, PLAIN_PUT("x", "c"));
    must_do(C, then_end(TRY_LOCK("z", EXCLUSIVE)));
    must_do(A, ABORT);
    must_resume(B);
    must_eq(must_hold(db, "x", "b"), 3);
    script_end();
}

Test(lock_mode, missing_key_can_be_locked_against_inserts)
{
    vershm *db = script_begin();
    must_do(A, LOCK("new", EXCLUSIVE));
    must_hold(db, "new", NULL);
    must_queue(B, PLAIN_ADD_ONE("new"));
    must_do(A, then_end(WRITE("new", "41")));
    must_resume(B);
    must_eq(must_hold(db, "new", "42"), 2);
    script_end();
}

Test(lock_mode, locks_are_exact_and_outlast_growth_and_reclaiming)
{
    vershm *db = script_begin_waiting(VERSHM_NOWAIT);
    must_do(A, LOCK_ALL("xv", EXCLUSIVE, VERSHM_FOREVER));
    must_do(B, LOCK_ALL("yw", SHARED, VERSHM_FOREVER));
    must_queue(C, LOCK("v", SHARED));
    put_range(db, 0, 50000, 8);
    must_ok(vershm_reclaim(db));
    must_meet(D, LOCK_ANY("xy", EXCLUSIVE), VERSHM_BUSY);
    must_meet(D, PLAIN_PUT("v", "d"), VERSHM_BUSY);
    must_meet(D, PLAIN_PUT("w", "d"), VERSHM_BUSY);
    must_do(A, then_end(WRITE("v", "a")));
    must_resume(C);
    must_find(C, READ("v"), "a");
    script_end();
}

Test(lock_mode, locking_a_record_that_changed_since_it_was_read_conflicts)
{
    vershm *db = script_begin();
    for (vershm_lock_mode mode = 1; mode <= VERSHM_PESSIMISTIC_FORCE_INCREMENT; mode++) {
        must_do(A, READ("x"));
        put_text(db, "x", "changed");
        must_meet(A, LOCK("x", mode), VERSHM_CONFLICT);
        must_meet(A, COMMIT, VERSHM_CONFLICT);
    }
    script_end();
}

Test(lock_mode, write_that_meets_its_own_threads_lock_fails_at_once)
{
    vershm *db = script_begin();
    for (vershm_lock_mode mode = SHARED; mode <= EXCLUSIVE; mode++) {
        must_do(A, LOCK("x", mode));
        must_meet(A, PLAIN_PUT("x", "a"), VERSHM_DEADLOCK);
        must_meet(A, PLAIN_ADD_ONE("x"), VERSHM_DEADLOCK);
        must_meet(A, PLAIN_DELETE("x"), VERSHM_DEADLOCK);
        must_do(A, PLAIN_PUT("y", "a"));
        must_meet(B, TRY_LOCK("x", EXCLUSIVE), VERSHM_BUSY);
        must_do(A, COMMIT);
    }
    must_eq(must_hold(db, "x", "10"), 1);
    script_end();
}

Test(lock_mode, failed_commit_releases_the_locks)
{
    vershm *db = script_begin();
    must_do(A, LOCK("x", EXCLUSIVE));
    must_do(A, WRITE("x", "a"));
    must_do(A, READ("y"));
    put_text(db, "y", "changed");
    must_meet(A, COMMIT, VERSHM_CONFLICT);
    must_do(B, TRY_LOCK("x", EXCLUSIVE));
    must_find(B, READ("x"), "10");
    script_end();
}
