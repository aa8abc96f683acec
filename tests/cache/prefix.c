/* vershm_delete_prefix() */
#include "harness/cache.h"
#include "harness/script.h"

#include <stdio.h>

TestSuite(prefix, .init = stop_clock);

static uint64_t delete_prefix(vershm *db, const char *prefix)
{
    uint64_t count = UINT64_MAX;
    must_ok(vershm_delete_prefix(db, vershm_str(prefix), &count));
    return count;
}

static void put_named(vershm *db, const char *prefix, uint64_t first, uint64_t end)
{
    for (uint64_t n = first; n < end; n++) {
        char key[64];
        snprintf(key, sizeof key, "%s%" PRIu64, prefix, n);
        put_text(db, key, "value");
    }
}

Test(prefix, deletes_and_counts_exactly_the_keys_that_begin_so)
{
    vershm *db = store_open();
    put_named(db, "user:", 0, 3000);
    put_named(db, "users", 0, 100);
    put_text(db, "user:", "the prefix itself");
    put_text(db, "user", "shorter");
    put_text(db, "a user:1", "within");
    put_text_ttl(db, "user:expired", "not counted", 0);
    must_eq(delete_prefix(db, "nobody"), 0);
    must_eq(delete_prefix(db, "user:"), 3001);
    must_eq(count_records(db, "user:"), 0);
    must_eq(count_records(db, ""), 102);
    must_ge(put_text(db, "user:1", "again"), 2);
    must_eq(delete_prefix(db, ""), 103);
    must_eq(count_records(db, ""), 0);
    store_finish(db);
}

Test(prefix, is_bytes_and_not_text)
{
    vershm *db = store_open();
    put_range(db, 0, 1024, 8);
    must_ok(vershm_delete_prefix(db, vershm_mem(number_key(0).data, 7), NULL));
    must_eq(count_records(db, ""), 1023);
    must_ok(vershm_delete_prefix(db, vershm_mem(NULL, 0), NULL));
    must_eq(count_records(db, ""), 0);
    store_finish(db);
}

Test(prefix, misuse_deletes_nothing)
{
    vershm *db = store_open();
    vershm *reader = store_open_read_only();
    put_text(db, "x", "10");
    must_give(vershm_delete_prefix(NULL, vershm_str(""), NULL), VERSHM_INVALID);
    must_give(vershm_delete_prefix(db, vershm_mem(NULL, 1), NULL), VERSHM_INVALID);
    must_give(vershm_delete_prefix(reader, vershm_str(""), NULL), VERSHM_READ_ONLY);
    must_hold(db, "x", "10");
    vershm_close(reader);
    store_finish(db);
}

Test(prefix, empties_a_full_store)
{
    vershm *db = store_open_capped(4 * MIB);
    uint64_t count = fill_up(db, fill_up(db, 0, 100), 0);
    must_eq(delete_prefix(db, ""), count);
    must_ge(fill_up(db, 0, 100), count * 3 / 4);
    store_finish(db);
}

Test(prefix, stops_at_a_lock_and_reports_how_many_it_deleted)
{
    vershm *db = script_begin_waiting(VERSHM_NOWAIT);
    put_named(db, "x", 0, 1000);
    must_do(A, LOCK("x", SHARED));
    uint64_t count = UINT64_MAX;
    must_give(vershm_delete_prefix(db, vershm_str("x"), &count), VERSHM_BUSY);
    must_eq(count + count_records(db, "x"), 1001);
    must_hold(db, "x", "10");
    script_end();
}

static void delete_x(unsigned index, void *db)
{
    (void)index;
    must_eq(delete_prefix(db, "x"), 1);
}

Test(prefix, waits_for_a_locked_record_but_not_for_a_name_or_a_missing_key)
{
    vershm *db = script_begin();
    must_do(A, LOCK("x", EXCLUSIVE));
    must_do(A, WRITE("x", "11"));
    must_do(B, LOCK_NAME("x", EXCLUSIVE, VERSHM_NOWAIT));
    must_do(B, LOCK("x is missing", EXCLUSIVE));
    must_find(C, READ("x"), "10");
    pid_t deleter = child_start(delete_x, 0, db);
    await_queued(db, deleter);
    must_do(A, COMMIT);
    child_join(deleter);
    must_hold(db, "x", NULL);
    must_meet(C, COMMIT, VERSHM_CONFLICT);
    script_end();
}

enum { RECORDS = SCALED(20000) };

struct deleters {
    vershm *db;
    _Atomic uint64_t deleted;
};

static void delete_old(unsigned index, void *context)
{
    (void)index;
    struct deleters *deleters = context;
    deleters->deleted += delete_prefix(deleters->db, "old:");
}

/* Rebuilds the index, and rewrites the records that are being deleted without making any anew. */
static void insert_and_rewrite(vershm *db, rng *random)
{
    uint64_t n = rng_below(random, 10 * (uint64_t)RECORDS);
    put_named(db, "new:", n, n + 1);
    char key[64];
    vershm_info info;
    snprintf(key, sizeof key, "old:%" PRIu64, n / 10);
    if (vershm_get(db, vershm_str(key), scratch(), KIB, &info) == VERSHM_OK) {
        vershm_status status = vershm_put(db, vershm_str(key), number_key(n), info.version, NULL);
        must_give(status, status == VERSHM_STALE ? status : VERSHM_OK);
    }
}

Test(prefix, misses_no_record_while_others_write_and_delete)
{
    struct deleters *deleters = shared_alloc(sizeof *deleters);
    vershm *db = deleters->db = store_open();
    put_named(db, "kept:", 0, RECORDS);
    crowd *writers = crowd_start(db, 2, insert_and_rewrite);
    for (unsigned round = 0; round < 4; round++) {
        put_named(db, "old:", 0, RECORDS);
        deleters->deleted = 0;
        children_run(1 + round % 2, delete_old, deleters);
        must_eq(deleters->deleted, RECORDS);
        must_eq(count_records(db, "old:"), 0);
        delete_prefix(db, "new:");
    }
    crowd_stop(writers);
    must_eq(count_records(db, "kept:"), RECORDS);
    store_finish(db);
}
