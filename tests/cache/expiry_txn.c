/* Expiry, as transactions and locks see it. */
#include "harness/cache.h"
#include "harness/script.h"

#define X vershm_str("x")

TestSuite(expiry_txn, .init = stop_clock);

static const vershm_lock_mode lock_modes[] = {SHARED, EXCLUSIVE,
                                              VERSHM_PESSIMISTIC_FORCE_INCREMENT};

/* Returns the version that expired. */
static uint64_t expire_x(vershm *db)
{
    uint64_t version = put_text_ttl(db, "x", "10", TTL_MS);
    wall_clock_advance(TTL_MS);
    return version;
}

Test(expiry_txn, expired_record_is_missing_to_every_call)
{
    vershm *db = store_open();
    uint64_t version = expire_x(db);
    vershm_txn *txn = begin(db);
    must_give(vershm_txn_put(txn, X, X, version), VERSHM_STALE);
    must_give(vershm_txn_delete(txn, X, VERSHM_ANY), VERSHM_NOT_FOUND);
    must_see(txn, "x", NULL);
    must_ok(vershm_txn_put(txn, X, X, VERSHM_ABSENT));
    must_ok(vershm_commit(txn));
    must_ge(must_hold(db, "x", "x"), version + 1);
    must_eq(ttl_of(db, "x"), VERSHM_NO_EXPIRY);

    version = expire_x(db);
    txn = begin(db);
    must_ok(vershm_txn_put_ttl(txn, X, X, VERSHM_ANY, VERSHM_KEEP_EXPIRY));
    must_ok(vershm_commit(txn));
    must_ge(must_hold(db, "x", "x"), version + 1);
    must_eq(ttl_of(db, "x"), VERSHM_NO_EXPIRY);
    store_finish(db);
}

Test(expiry_txn, no_lock_revives_an_expired_record)
{
    vershm *db = store_open();
    for (int mode = VERSHM_OPTIMISTIC; mode <= VERSHM_PESSIMISTIC_WRITE; mode++) {
        for (int all = 0; all < 2 && mode != VERSHM_OPTIMISTIC_FORCE_INCREMENT; all++) {
            expire_x(db);
            vershm_bytes key = X;
            vershm_txn *txn = begin(db);
            must_ok(all ? vershm_lock_all(txn, &key, 1, (vershm_lock_mode)mode, VERSHM_NOWAIT)
                        : vershm_lock(txn, key, (vershm_lock_mode)mode, VERSHM_NOWAIT));
            must_see(txn, "x", NULL);
            must_hold(db, "x", NULL);
            must_ok(vershm_commit(txn));
            must_hold(db, "x", NULL);
        }
    }
    store_finish(db);
}

Test(expiry_txn, lock_any_skips_expired_records)
{
    vershm *db = script_begin();
    expire_x(db);
    must_eq(must_do(A, LOCK_ANY("xy", EXCLUSIVE))->index, 1);
    expire_x(db);
    must_meet(B, LOCK_ANY("xy", EXCLUSIVE), VERSHM_BUSY);
    expire_x(db);
    must_meet(B, LOCK_ANY("x", SHARED), VERSHM_NOT_FOUND);
    must_do(B, COMMIT);
    script_end();
}

Test(expiry_txn, read_that_expires_before_the_commit_conflicts)
{
    vershm *db = store_open();
    vershm *reader = store_open_read_only();
    enum { WRITES_IT, WRITES_ANOTHER, ONLY_READS, READ_ONLY_HANDLE, DELETES_IT, WAYS };
    for (int way = 0; way < WAYS; way++) {
        put_text_ttl(db, "x", "10", TTL_MS);
        vershm_txn *txn = begin(way == READ_ONLY_HANDLE ? reader : db);
        if (way == DELETES_IT)
            must_ok(vershm_txn_delete(txn, X, VERSHM_ANY));
        else
            must_see(txn, "x", "10");
        if (way == WRITES_IT || way == WRITES_ANOTHER)
            txn_put_text(txn, way == WRITES_IT ? "x" : "y", "11");
        wall_clock_advance(TTL_MS);
        must_say(vershm_commit(txn) == VERSHM_CONFLICT, "way %d did not conflict", way);
        must_eq(count_records(db, ""), 0);
    }
    vershm_close(reader);
    store_finish(db);
}

Test(expiry_txn, reading_or_locking_again_after_the_deadline_conflicts)
{
    vershm *db = store_open();
    for (int locks = 0; locks < 2; locks++) {
        put_text_ttl(db, "x", "10", TTL_MS);
        vershm_txn *txn = begin(db);
        must_see(txn, "x", "10");
        wall_clock_advance(TTL_MS);
        must_give(locks ? vershm_lock(txn, X, EXCLUSIVE, VERSHM_NOWAIT)
                        : vershm_txn_get(txn, X, scratch(), KIB, NULL),
                  VERSHM_CONFLICT);
        vershm_abort(txn);
    }
    store_finish(db);
}

Test(expiry_txn, commit_goes_by_the_present_deadline_of_what_it_read)
{
    vershm *db = script_begin();
    must_ok(vershm_touch(db, X, 1, 10));
    must_find(A, READ("x"), "10");
    must_do(A, WRITE("y", "21"));
    must_ok(vershm_touch(db, X, 1, TTL_MS));
    wall_clock_advance(10);
    must_do(A, COMMIT);

    must_find(A, READ("z"), "30");
    must_do(A, WRITE("y", "22"));
    must_ok(vershm_touch(db, vershm_str("z"), 1, 10));
    wall_clock_advance(10);
    must_meet(A, COMMIT, VERSHM_CONFLICT);
    must_hold(db, "y", "21");
    script_end();
}

Test(expiry_txn, record_read_as_expired_conflicts_if_it_is_made_again)
{
    vershm *db = script_begin();
    expire_x(db);
    must_find(A, READ("x"), NULL);
    must_do(A, WRITE("x", "mine"));
    put_text_ttl(db, "x", "theirs", TTL_MS);
    must_meet(A, COMMIT, VERSHM_CONFLICT);
    must_hold(db, "x", "theirs");
    script_end();
}

Test(expiry_txn, clock_set_back_revives_no_record_whose_absence_a_commit_relied_on)
{
    vershm *db = script_begin();
    expire_x(db);
    must_find(A, READ("x"), NULL);
    must_do(A, then_end(WRITE("y", "x is gone")));
    wall_clock_set(START_MS);
    must_hold(db, "x", NULL);
    script_end();
}

Test(expiry_txn, ttl_counts_from_the_put_and_not_from_the_commit)
{
    vershm *db = store_open();
    vershm_txn *txn = begin(db);
    must_ok(vershm_txn_put_ttl(txn, X, X, VERSHM_ABSENT, TTL_MS));
    must_ok(vershm_txn_put_ttl(txn, vershm_str("brief"), X, VERSHM_ABSENT, 10));
    must_ok(vershm_txn_put_until(txn, vershm_str("until"), payload_fill(scratch(), MIB, 0),
                                 VERSHM_ABSENT, START_MS + 25));
    must_ok(vershm_txn_put_ttl(txn, vershm_str("lasting"), X, VERSHM_ABSENT, 10));
    txn_put_text(txn, "lasting", "the later put wins");
    wall_clock_advance(10);
    must_ok(vershm_commit(txn));
    must_eq(ttl_of(db, "x"), TTL_MS - 10);
    must_hold(db, "brief", NULL);
    must_eq(ttl_of(db, "until"), 15);
    must_eq(ttl_of(db, "lasting"), VERSHM_NO_EXPIRY);
    store_finish(db);
}

Test(expiry_txn, kept_deadline_is_the_one_at_the_commit)
{
    vershm *db = store_open();
    enum { BLIND_PUT, CHECKED_PUT, ADD, FORCED_INCREMENT, WAYS };
    for (int way = 0; way < WAYS; way++) {
        uint64_t version = put_text_ttl(db, "x", "10", way % 2 ? 10 : VERSHM_NO_EXPIRY);
        vershm_txn *txn = begin(db);
        if (way == ADD)
            must_ok(vershm_txn_add(txn, X, 1, 0, 100, 5, NULL));
        else if (way == FORCED_INCREMENT)
            must_ok(vershm_lock(txn, X, VERSHM_OPTIMISTIC_FORCE_INCREMENT, VERSHM_NOWAIT));
        else
            must_ok(vershm_txn_put_ttl(txn, X, vershm_str("11"),
                                       way == BLIND_PUT ? VERSHM_ANY : version,
                                       VERSHM_KEEP_EXPIRY));
        must_ok(vershm_touch(db, X, version, TTL_MS));
        must_ok(vershm_commit(txn));
        must_eq(must_hold(db, "x", way == FORCED_INCREMENT ? "10" : "11"), version + 1);
        must_eq(ttl_of(db, "x"), TTL_MS);
    }
    store_finish(db);
}

Test(expiry_txn, add_creates_with_its_ttl_and_sees_its_own_sum)
{
    vershm *db = store_open();
    expire_x(db);
    put_text(db, "text", "ten");
    int64_t sum;
    vershm_txn *txn = begin(db);
    must_ok(vershm_txn_add(txn, X, 2, 0, 5, TTL_MS, &sum));
    must_eq(sum, 2);
    must_ok(vershm_txn_add(txn, X, 3, 0, 5, 1, &sum));
    must_eq(sum, 5);
    must_give(vershm_txn_add(txn, X, 1, 0, 5, 1, &sum), VERSHM_OUT_OF_RANGE);
    must_eq(sum, 5);
    must_give(vershm_txn_add(txn, X, INT64_MAX, 0, INT64_MAX, 1, NULL), VERSHM_OUT_OF_RANGE);
    must_give(vershm_txn_add(txn, vershm_str("text"), 1, 0, 5, 1, NULL), VERSHM_NOT_INTEGER);
    must_see(txn, "x", "5");
    must_hold(db, "x", NULL);
    must_ok(vershm_commit(txn));
    must_hold(db, "x", "5");
    must_eq(ttl_of(db, "x"), TTL_MS);
    store_finish(db);
}

Test(expiry_txn, add_is_a_read_even_when_it_refuses)
{
    vershm *db = store_open();
    for (int64_t max = 10; max <= 11; max++) {
        put_text_ttl(db, "x", "10", TTL_MS);
        vershm_txn *txn = begin(db);
        must_give(vershm_txn_add(txn, X, 1, 0, max, TTL_MS, NULL),
                  max == 10 ? VERSHM_OUT_OF_RANGE : VERSHM_OK);
        txn_put_text(txn, "y", "20");
        wall_clock_advance(TTL_MS);
        must_give(vershm_commit(txn), VERSHM_CONFLICT);
    }
    store_finish(db);
}

/* A locks x, whose deadline then passes. */
static uint64_t lock_past_deadline(vershm *db, vershm_lock_mode mode)
{
    uint64_t version = put_text_ttl(db, "x", "10", TTL_MS);
    must_do(A, LOCK("x", mode));
    wall_clock_advance(2 * (int64_t)TTL_MS);
    return version;
}

Test(expiry_txn, locked_record_expires_for_nobody_until_it_is_unlocked)
{
    vershm *db = script_begin_waiting(VERSHM_NOWAIT);
    vershm *reader = store_open_read_only();
    for (size_t i = 0; i < COUNT_OF(lock_modes); i++) {
        uint64_t version = lock_past_deadline(db, lock_modes[i]);
        must_ok(vershm_trim(db));
        must_give(vershm_put(db, X, X, version, NULL), VERSHM_BUSY);
        must_give(vershm_add(db, X, 1, 0, 100, NULL), VERSHM_BUSY);
        must_give(vershm_touch(db, X, VERSHM_ANY, TTL_MS), VERSHM_BUSY);
        must_give(vershm_wait(db, X, version, VERSHM_NOWAIT, NULL), VERSHM_TIMEOUT);
        must_meet(B, LOCK_ANY("x", EXCLUSIVE), VERSHM_BUSY);
        must_find(B, then_end(READ("x")), "10");
        must_eq(must_hold(db, "x", "10"), version);
        must_eq(must_hold(reader, "x", "10"), version);
        must_eq(ttl_of(db, "x"), 0);
        must_eq(count_records(reader, "x"), 1);
        must_eq(store_stats(db).records, 3);
        must_find(A, READ("x"), "10");
        must_do(A, COMMIT);
        must_hold(reader, "x", NULL);
        must_hold(db, "x", NULL);
    }
    vershm_close(reader);
    script_end();
}

Test(expiry_txn, holder_can_renew_a_record_past_its_deadline)
{
    vershm *db = store_open();
    put_text_ttl(db, "x", "10", TTL_MS);
    vershm_txn *txn = begin(db);
    must_ok(vershm_lock(txn, X, SHARED, VERSHM_NOWAIT));
    wall_clock_advance(TTL_MS);
    must_ok(vershm_lock(txn, X, EXCLUSIVE, VERSHM_NOWAIT));
    must_ok(vershm_txn_put_ttl(txn, X, vershm_str("11"), 1, TTL_MS));
    must_ok(vershm_commit(txn));
    must_eq(must_hold(db, "x", "11"), 2);
    must_eq(ttl_of(db, "x"), TTL_MS);
    must_eq(store_stats(db).expirations, 0);
    store_finish(db);
}

Test(expiry_txn, shared_lock_keeps_the_record_until_its_last_holder_leaves)
{
    vershm *db = script_begin();
    lock_past_deadline(db, SHARED);
    must_do(B, LOCK("x", SHARED));
    must_find(B, READ("x"), "10");
    must_do(A, ABORT);
    must_hold(db, "x", "10");
    must_do(B, COMMIT);
    must_hold(db, "x", NULL);
    script_end();
}

Test(expiry_txn, next_in_line_for_the_lock_finds_the_record_missing)
{
    vershm *db = script_begin();
    for (int dies = 0; dies < 2; dies++) {
        put_text_ttl(db, "x", "10", TTL_MS);
        must_do(A, LOCK("x", EXCLUSIVE));
        must_queue(B, LOCK("x", EXCLUSIVE));
        wall_clock_advance(TTL_MS);
        if (dies)
            actor_kill(A);
        else
            must_do(A, ABORT);
        must_resume(B);
        must_find(B, then_end(READ("x")), NULL);
    }
    script_end();
}

Test(expiry_txn, record_expires_once_its_holder_has_died)
{
    vershm *db = script_begin();
    vershm *reader = store_open_read_only();
    for (size_t i = 0; i < COUNT_OF(lock_modes); i++) {
        uint64_t version = lock_past_deadline(db, lock_modes[i]);
        actor_kill(A);
        await_until(vershm_get(reader, X, scratch(), KIB, NULL) == VERSHM_NOT_FOUND);
        await_until(vershm_get(db, X, scratch(), KIB, NULL) == VERSHM_NOT_FOUND);
        uint64_t next;
        must_ok(vershm_put(db, X, X, VERSHM_ABSENT, &next));
        must_ge(next, version + 1);
    }
    vershm_close(reader);
    script_end();
}
