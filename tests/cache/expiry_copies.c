/* Deadlines in backups, and in restored and salvaged stores. */
#include "harness/cache.h"
#include "harness/fixtures.h"

TestSuite(expiry_copies, .init = stop_clock);

/* Of its four records, "gone" has expired, and "brief" has 10 ms left. */
static vershm *open_with_deadlines(void)
{
    vershm *db = store_open();
    put_text(db, "lasting", "value");
    put_text_ttl(db, "gone", "value", 10);
    put_text(db, "brief", "first");
    put_text_ttl(db, "brief", "value", 20);
    must_ok(vershm_put_ttl(db, vershm_str("large"), payload_fill(scratch(), MIB, 0), VERSHM_ANY,
                           TTL_MS, NULL));
    wall_clock_advance(10);
    return db;
}

static void must_have_those_deadlines(vershm *db, const char *path)
{
    vershm *copy = store_open_at(path, NULL);
    must_have_same_records(db, copy);
    must_eq(ttl_of(copy, "lasting"), VERSHM_NO_EXPIRY);
    must_eq(ttl_of(copy, "brief"), 10);
    must_eq(ttl_of(copy, "large"), TTL_MS - 10);
    /* This would bring it back if it had been copied. */
    wall_clock_set(START_MS);
    must_hold(copy, "gone", NULL);
    must_ge(put_text(copy, "gone", "again"), 2);

    wall_clock_advance(TTL_MS);
    must_ok(vershm_reclaim(copy));
    must_eq(store_stats(copy).expirations, 2);
    must_eq(count_records(copy, ""), 2);
    store_finish(copy);
}

Test(expiry_copies, backup_keeps_deadlines_and_leaves_out_what_has_expired)
{
    vershm *db = open_with_deadlines();
    must_ok(vershm_backup(db, temp_path("backup")));
    must_ok(vershm_restore(temp_path("backup"), temp_path("copy"), NULL, NULL));
    must_have_those_deadlines(db, temp_path("copy"));
    store_finish(db);
}

Test(expiry_copies, salvage_keeps_deadlines_and_leaves_out_what_has_expired)
{
    vershm *db = open_with_deadlines();
    vershm_report report = VERSHM_REPORT_INIT;
    must_ok(vershm_salvage(store_path(), temp_path("copy"), NULL, NULL, &report));
    must_eq(report.records, 3);
    must_eq(report.problems, 0);
    must_have_those_deadlines(db, temp_path("copy"));
    store_finish(db);
}

Test(expiry_copies, what_has_expired_since_the_backup_is_missing_and_needs_no_room)
{
    vershm *db = open_with_deadlines();
    for (uint64_t n = 0; n < 1000; n++)
        must_ok(put_blank(db, n, 8 * KIB, TTL_MS));
    must_ok(vershm_backup(db, temp_path("backup")));
    wall_clock_advance(TTL_MS);

    vershm_options options = VERSHM_OPTIONS_INIT;
    options.max_size = VERSHM_MIN_STORE_SIZE;
    must_ok(vershm_restore(temp_path("backup"), temp_path("copy"), &options, NULL));
    vershm *copy = store_open_at(temp_path("copy"), NULL);
    must_eq(count_records(copy, ""), 1);
    must_ge(put_text(copy, "brief", "again"), 3);
    store_finish(copy);
    store_finish(db);
}

enum { RECORDS = 20000 };

/* The even records expire and are removed. The odd ones are cut short, which is too late to show.
 */
static void touch_and_expire(unsigned index, void *db)
{
    (void)index;
    for (uint64_t n = 1; n < RECORDS; n += 2)
        must_ok(vershm_touch(db, number_key(n), VERSHM_ANY, 1));
    wall_clock_advance(TTL_MS);
    must_ok(vershm_reclaim(db));
}

static vershm_status expire_once_under_way(uint64_t done, uint64_t total, void *db)
{
    if (done > 0 && done < total && wall_clock_ms() == START_MS)
        child_join(child_start(touch_and_expire, 0, db));
    return VERSHM_OK;
}

Test(expiry_copies, backup_keeps_the_deadlines_of_its_moment_while_every_record_expires)
{
    vershm *db = store_open();
    for (uint64_t n = 0; n < RECORDS; n++)
        must_ok(put_blank(db, n, 100, n % 2 ? TTL_MS + 1 : TTL_MS));
    vershm_observer observer = VERSHM_OBSERVER_INIT;
    observer.progress = expire_once_under_way;
    observer.context = db;
    must_ok(vershm_backup_observed(db, temp_path("backup"), &observer));
    must_eq(count_records(db, ""), 0);

    must_ok(vershm_restore(temp_path("backup"), temp_path("copy"), NULL, NULL));
    vershm *copy = store_open_at(temp_path("copy"), NULL);
    must_eq(count_records(copy, ""), RECORDS / 2);
    wall_clock_advance(1);
    must_eq(count_records(copy, ""), 0);
    store_finish(copy);
    store_finish(db);
}
