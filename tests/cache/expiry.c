/* Expiry, as the calls on single records and the scans see it. */
#include "harness/cache.h"
#include "harness/fixtures.h"

#define KEY vershm_str("key")

TestSuite(expiry, .init = stop_clock);

/* "key" has just expired, at version 1, and no call has met it since. "other" has no expiry. */
static vershm *open_with_expired(void)
{
    vershm *db = store_open();
    put_text(db, "other", "stays");
    must_eq(put_text_ttl(db, "key", "41", TTL_MS), 1);
    wall_clock_advance(TTL_MS);
    return db;
}

static vershm_status count_key(vershm_bytes key, vershm_bytes value, uint64_t version, void *count)
{
    (void)key, (void)value, (void)version;
    ++*(uint64_t *)count;
    return VERSHM_OK;
}

/* Every call that only reads finds "key", or none does. */
static void must_all_read(vershm *db, bool exists)
{
    vershm_status status = exists ? VERSHM_OK : VERSHM_NOT_FOUND;
    must_give(vershm_get(db, KEY, scratch(), KIB, NULL), status);
    must_give(vershm_get(db, KEY, NULL, 0, NULL), exists ? VERSHM_TOO_SMALL : VERSHM_NOT_FOUND);

    vershm_read reads[] = {{.key = KEY, .buffer = scratch(), .capacity = KIB},
                           {.key = vershm_str("other"), .buffer = scratch(), .capacity = KIB}};
    must_ok(vershm_get_many(db, reads, COUNT_OF(reads)));
    must_give(reads[0].status, status);
    must_ok(reads[1].status);

    vershm_record record = VERSHM_RECORD_INIT;
    int64_t ttl_ms;
    must_give(vershm_get_record(db, KEY, scratch(), KIB, &record), status);
    must_give(vershm_ttl(db, KEY, &ttl_ms), status);
    must_give(vershm_wait(db, KEY, VERSHM_ABSENT, VERSHM_NOWAIT, NULL),
              exists ? VERSHM_OK : VERSHM_TIMEOUT);

    uint64_t keys = 0;
    must_ok(vershm_scan_keys(db, vershm_str(""), count_key, &keys));
    must_eq(keys, 1 + exists);
    must_eq(count_records(db, "key"), exists);
    must_eq(store_stats(db).records, 1 + exists);

    vershm_txn *txn = begin(db);
    must_give(vershm_txn_get(txn, KEY, scratch(), KIB, NULL), status);
    must_ok(vershm_commit(txn));
}

static void must_expire_for_readers(vershm *db, vershm *reader)
{
    put_text(db, "other", "stays");
    put_text_ttl(db, "key", "41", TTL_MS);
    wall_clock_advance(TTL_MS - 1);
    must_all_read(reader, true);
    must_eq(ttl_of(reader, "key"), 1);
    wall_clock_advance(1);
    must_all_read(reader, false);
}

Test(expiry, record_is_missing_to_every_read_from_its_deadline_on)
{
    vershm *db = store_open();
    must_expire_for_readers(db, db);
    store_finish(db);
}

Test(expiry, record_is_missing_to_a_read_only_handle_from_its_deadline_on)
{
    vershm *db = store_open();
    vershm *reader = store_open_read_only();
    must_expire_for_readers(db, reader);
    must_eq(store_stats(reader).expirations, 0);
    must_give(vershm_put_ttl(reader, KEY, KEY, VERSHM_ANY, TTL_MS, NULL), VERSHM_READ_ONLY);
    must_give(vershm_touch(reader, KEY, VERSHM_ANY, TTL_MS), VERSHM_READ_ONLY);
    must_give(vershm_add_ttl(reader, KEY, 1, 0, 1, TTL_MS, NULL), VERSHM_READ_ONLY);
    store_finish(reader);
    store_finish(db);
}

/* Each write meets a record that has just expired, as the first of them may remove it. */
static uint64_t expire_again(vershm *db)
{
    uint64_t version = put_text_ttl(db, "key", "41", TTL_MS);
    wall_clock_advance(TTL_MS);
    return version;
}

Test(expiry, record_is_missing_to_every_write)
{
    vershm *db = store_open();
    uint64_t actual = 1;
    must_give(vershm_put(db, KEY, KEY, expire_again(db), &actual), VERSHM_STALE);
    must_eq(actual, VERSHM_ABSENT);
    must_give(vershm_delete(db, KEY, expire_again(db), NULL), VERSHM_STALE);
    must_give(vershm_touch(db, KEY, expire_again(db), TTL_MS), VERSHM_STALE);
    expire_again(db);
    must_give(vershm_delete(db, KEY, VERSHM_ANY, NULL), VERSHM_NOT_FOUND);
    expire_again(db);
    must_give(vershm_touch(db, KEY, VERSHM_ANY, TTL_MS), VERSHM_NOT_FOUND);
    must_hold(db, "key", NULL);
    expire_again(db);
    must_ok(vershm_put(db, KEY, KEY, VERSHM_ABSENT, NULL));
    must_eq(ttl_of(db, "key"), VERSHM_NO_EXPIRY);
    store_finish(db);
}

Test(expiry, add_starts_from_zero_and_inherits_no_deadline)
{
    vershm *db = open_with_expired();
    int64_t sum;
    must_ok(vershm_add(db, KEY, 1, 0, 10, &sum));
    must_eq(sum, 1);
    must_eq(ttl_of(db, "key"), VERSHM_NO_EXPIRY);

    put_text_ttl(db, "key", "no number", TTL_MS);
    wall_clock_advance(TTL_MS);
    must_ok(vershm_add(db, KEY, 2, 0, 10, &sum));
    must_eq(sum, 2);
    store_finish(db);
}

Test(expiry, add_sets_a_deadline_only_when_it_creates_the_record)
{
    vershm *db = store_open();
    must_give(vershm_add_ttl(db, KEY, 11, 0, 10, TTL_MS, NULL), VERSHM_OUT_OF_RANGE);
    must_hold(db, "key", NULL);
    must_ok(vershm_add_ttl(db, KEY, 1, 0, 10, TTL_MS, NULL));
    wall_clock_advance(10);
    must_ok(vershm_add_ttl(db, KEY, 1, 0, 10, TTL_MS, NULL));
    must_ok(vershm_add(db, KEY, 1, 0, 10, NULL));
    must_hold(db, "key", "3");
    must_eq(ttl_of(db, "key"), TTL_MS - 10);

    put_text(db, "key", "5");
    must_ok(vershm_add_ttl(db, KEY, 1, 0, 10, TTL_MS, NULL));
    must_eq(ttl_of(db, "key"), VERSHM_NO_EXPIRY);
    store_finish(db);
}

Test(expiry, wait_for_a_version_that_has_expired_returns_at_once)
{
    vershm *db = open_with_expired();
    uint64_t version = 1;
    must_ok(vershm_wait(db, KEY, 1, VERSHM_NOWAIT, &version));
    must_eq(version, VERSHM_ABSENT);
    store_finish(db);
}

Test(expiry, versions_rise_however_the_expired_record_is_removed)
{
    vershm *db = store_open();
    uint64_t last = 0;
    for (uint64_t round = 0; round < 40; round++) {
        uint64_t version;
        must_ok(vershm_put_ttl(db, KEY, KEY, round % 2 ? VERSHM_ANY : VERSHM_ABSENT, 1, &version));
        must_ge(version, last + 1);
        last = put_text_ttl(db, "key", "renewed", TTL_MS);
        must_eq(last, version + 1);
        wall_clock_advance(TTL_MS);
        if (round % 5 == 1)
            must_ok(vershm_reclaim(db));
        if (round % 5 == 2)
            must_ok(vershm_trim(db));
        if (round % 5 == 3)
            must_give(vershm_delete(db, KEY, VERSHM_ANY, NULL), VERSHM_NOT_FOUND);
        for (uint64_t n = 0; round % 5 == 4 && n < 2000; n++)
            must_ok(put_blank(db, round << 32 | n, 8, 1));
    }
    store_finish(db);
}

Test(expiry, plain_put_removes_the_deadline)
{
    vershm *db = store_open();
    put_text_ttl(db, "key", "brief", TTL_MS);
    put_text(db, "key", "lasting");
    wall_clock_advance(TTL_MS);
    must_ok(vershm_reclaim(db));
    must_eq(must_hold(db, "key", "lasting"), 2);
    store_finish(db);
}

Test(expiry, touch_changes_the_deadline_and_nothing_else)
{
    vershm *db = store_open();
    must_give(vershm_touch(db, KEY, VERSHM_ANY, TTL_MS), VERSHM_NOT_FOUND);
    put_text(db, "key", "value");
    static const int64_t ttls_ms[] = {TTL_MS, 2 * (int64_t)TTL_MS, 5, VERSHM_NO_EXPIRY, TTL_MS};
    for (size_t i = 0; i < COUNT_OF(ttls_ms); i++) {
        wall_clock_advance(1);
        must_ok(vershm_touch(db, KEY, i % 2 ? 1 : VERSHM_ANY, ttls_ms[i]));
        must_eq(ttl_of(db, "key"), ttls_ms[i]);
        must_eq(must_hold(db, "key", "value"), 1);
    }
    must_give(vershm_touch(db, KEY, 2, 1), VERSHM_STALE);
    must_give(vershm_touch(db, KEY, VERSHM_ABSENT, 1), VERSHM_STALE);
    must_ok(vershm_touch(db, KEY, 1, VERSHM_KEEP_EXPIRY));
    must_eq(ttl_of(db, "key"), TTL_MS);
    must_give(vershm_wait(db, KEY, 1, VERSHM_NOWAIT, NULL), VERSHM_TIMEOUT);

    must_ok(vershm_touch(db, KEY, 1, 0));
    must_hold(db, "key", NULL);
    must_ge(put_text(db, "key", "again"), 2);
    store_finish(db);
}

Test(expiry, keep_expiry_takes_the_deadline_of_what_it_replaces)
{
    vershm *db = store_open();
    put_text_ttl(db, "key", "new", VERSHM_KEEP_EXPIRY);
    must_eq(ttl_of(db, "key"), VERSHM_NO_EXPIRY);
    put_text_ttl(db, "key", "brief", TTL_MS);
    wall_clock_advance(10);
    put_text_ttl(db, "key", "kept", VERSHM_KEEP_EXPIRY);
    must_ok(
        vershm_put_until(db, KEY, payload_fill(scratch(), MIB, 1), 3, VERSHM_KEEP_EXPIRY, NULL));
    put_text_ttl(db, "key", "small again", VERSHM_KEEP_EXPIRY);
    must_eq(ttl_of(db, "key"), TTL_MS - 10);

    wall_clock_advance(TTL_MS);
    put_text_ttl(db, "key", "replaces nothing", VERSHM_KEEP_EXPIRY);
    must_eq(ttl_of(db, "key"), VERSHM_NO_EXPIRY);
    store_finish(db);
}

Test(expiry, get_record_reports_the_deadline_with_the_value)
{
    vershm *db = store_open();
    char value[8];
    vershm_record record = VERSHM_RECORD_INIT;
    must_ok(vershm_put_until(db, KEY, vershm_str("value"), VERSHM_ABSENT, START_MS + 7, NULL));
    must_give(vershm_get_record(db, KEY, value, 4, &record), VERSHM_TOO_SMALL);
    must(record.value.data == NULL && record.value.size == 5 && record.version == 1);
    must_eq(record.expires_at_ms, START_MS + 7);

    record = (vershm_record)VERSHM_RECORD_INIT;
    must_ok(vershm_get_record(db, KEY, value, sizeof value, &record));
    must(record.key.size == 3 && memcmp(record.key.data, "key", 3) == 0);
    must(record.value.data == value && record.value.size == 5 && memcmp(value, "value", 5) == 0);
    must_eq(record.expires_at_ms, START_MS + 7);

    put_text(db, "key", "");
    must_ok(vershm_get_record(db, KEY, NULL, 0, &record));
    must(record.expires_at_ms == VERSHM_NO_EXPIRY && record.version == 2);
    store_finish(db);
}

static void must_hold_until(vershm *db, vershm_bytes key, size_t size, int64_t expires_at_ms)
{
    vershm_record record = VERSHM_RECORD_INIT;
    must_ok(vershm_get_record(db, key, scratch(), size, &record));
    must_eq(record.value.size, size);
    must(payload_matches(scratch(), size, size));
    must_eq(record.expires_at_ms, expires_at_ms);
}

static void must_gain_and_lose_a_deadline(vershm *db, vershm_bytes key, size_t size)
{
    must_ok(vershm_put_ttl(db, key, payload_fill(scratch(), size, size), VERSHM_ABSENT, 5, NULL));
    must_hold_until(db, key, size, wall_clock_ms() + 5);
    must_ok(vershm_touch(db, key, VERSHM_ANY, VERSHM_NO_EXPIRY));
    must_hold_until(db, key, size, VERSHM_NO_EXPIRY);
    must_ok(vershm_touch(db, key, VERSHM_ANY, TTL_MS));
    must_hold_until(db, key, size, wall_clock_ms() + TTL_MS);
    wall_clock_advance(TTL_MS);
    must_give(vershm_get(db, key, scratch(), size, NULL), VERSHM_NOT_FOUND);
}

/* A deadline takes room, so it can move a record to a larger block, or into chunks. */
Test(expiry, keys_and_values_of_every_size_take_a_deadline)
{
    static const size_t key_sizes[] = {1, 8, 13, 40, VERSHM_MAX_KEY_SIZE};
    static const char letters[VERSHM_MAX_KEY_SIZE] = "key";
    vershm *db = store_open();
    for (size_t i = 0; i < COUNT_OF(key_sizes); i++) {
        vershm_bytes key = vershm_mem(letters, key_sizes[i]);
        for (size_t size = 0; size < 300; size++)
            must_gain_and_lose_a_deadline(db, key, size);
        for (size_t size = 16280; size < 16330; size++)
            must_gain_and_lose_a_deadline(db, key, size - key.size);
        must_gain_and_lose_a_deadline(db, key, 100 * KIB);
    }
    must_gain_and_lose_a_deadline(db, vershm_mem(letters, sizeof letters), VERSHM_MAX_VALUE_SIZE);
    store_finish(db);
}

Test(expiry, deadline_in_the_past_removes_the_record)
{
    static const int64_t past_ms[] = {0, -1, -START_MS, -START_MS - 1, INT64_MIN + 1};
    vershm *db = store_open();
    for (size_t i = 0; i < COUNT_OF(past_ms); i++) {
        uint64_t version = put_text(db, "key", "lasting");
        put_text_ttl(db, "key", "gone", past_ms[i]);
        must_hold(db, "key", NULL);
        must_ge(put_text(db, "key", "lasting"), version + 1);
        must_ok(vershm_put_until(db, KEY, KEY, VERSHM_ANY, past_ms[i], NULL));
        must_hold(db, "key", NULL);
        must_ok(vershm_put_until(db, KEY, KEY, VERSHM_ABSENT, START_MS, NULL));
        must_hold(db, "key", NULL);
    }
    store_finish(db);
}

Test(expiry, far_deadline_does_not_wrap_into_the_past)
{
    const int64_t thousand_years_ms = INT64_C(1000) * 365 * 24 * 3600 * 1000;
    const int64_t far_ms[] = {INT64_C(1) << 48, INT64_C(1) << 62, INT64_MAX - START_MS,
                              INT64_MAX - 1};
    vershm *db = store_open();
    put_text_ttl(db, "exact", "value", thousand_years_ms);
    for (size_t i = 0; i < COUNT_OF(far_ms); i++) {
        put_text_ttl(db, "ttl", "value", far_ms[i]);
        must_ok(vershm_put_until(db, KEY, KEY, VERSHM_ANY, far_ms[i], NULL));
        must_ok(vershm_reclaim(db));
        must_ge(ttl_of(db, "ttl"), thousand_years_ms);
        must_ge(ttl_of(db, "key"), thousand_years_ms);
        must_give(vershm_wait(db, KEY, i + 1, 1, NULL), VERSHM_TIMEOUT);
    }
    must_eq(ttl_of(db, "exact"), thousand_years_ms);
    store_finish(db);
}

Test(expiry, clock_set_forward_expires_early_and_set_back_prolongs)
{
    vershm *db = store_open();
    put_text_ttl(db, "key", "value", TTL_MS);
    wall_clock_set(1000);
    must_eq(ttl_of(db, "key"), START_MS + TTL_MS - 1000);
    put_text_ttl(db, "early", "value", TTL_MS);
    must_ok(vershm_reclaim(db));
    must_hold(db, "early", "value");

    wall_clock_set(START_MS);
    must_hold(db, "early", NULL);
    must_eq(ttl_of(db, "key"), TTL_MS);
    store_finish(db);
}

Test(expiry, clock_set_back_revives_no_record_that_a_writer_found_missing)
{
    vershm *db = open_with_expired();
    must_give(vershm_delete(db, KEY, VERSHM_ANY, NULL), VERSHM_NOT_FOUND);
    wall_clock_set(START_MS);
    must_hold(db, "key", NULL);
    must_ge(put_text(db, "key", "again"), 2);
    store_finish(db);
}

Test(expiry, deadline_passes_while_the_store_is_closed)
{
    vershm *db = store_open();
    put_text_ttl(db, "brief", "value", 10);
    put_text_ttl(db, "key", "value", TTL_MS);
    vershm_close(db);
    wall_clock_advance(10);
    db = store_open();
    must_hold(db, "brief", NULL);
    must_eq(ttl_of(db, "key"), TTL_MS - 10);
    store_finish(db);
}

static void use_a_lasting_record(vershm *db)
{
    put_text(db, "key", "1");
    must_hold(db, "key", "1");
    must_ok(vershm_add(db, KEY, 1, 0, 10, NULL));
    vershm_txn *txn = begin(db);
    must_ok(vershm_lock(txn, KEY, EXCLUSIVE, VERSHM_NOWAIT));
    must_ok(txn_add_amount(txn, KEY, 1));
    must_ok(vershm_commit(txn));
    must_ok(vershm_delete(db, KEY, VERSHM_ANY, NULL));
}

Test(expiry, record_without_one_costs_no_reading_of_the_clock)
{
    vershm *db = store_open();
    put_text_ttl(db, "brief", "value", TTL_MS);
    /* The first time, the file grows, and the store looks for expired records before that. */
    use_a_lasting_record(db);
    uint64_t reads = wall_clock_reads();
    use_a_lasting_record(db);
    must_eq(wall_clock_reads(), reads);
    must_hold(db, "brief", "value");
    must_ge(wall_clock_reads(), reads + 1);
    store_finish(db);
}

Test(expiry, each_is_counted_once_when_a_writer_removes_the_record)
{
    enum { RECORDS = 1000, SIZE = 1000 };
    vershm *db = store_open();
    for (uint64_t n = 0; n < RECORDS; n++)
        must_ok(put_blank(db, n, SIZE, TTL_MS));
    delete_range(db, 0, 100);
    put_range(db, 100, 200, SIZE);
    uint64_t used_bytes = store_stats(db).used_bytes;
    wall_clock_advance(TTL_MS);

    vershm_stats stats = store_stats(db);
    must(stats.records == 100 && stats.expirations == 0);
    must_le(stats.used_bytes, used_bytes - (uint64_t)800 * SIZE);
    must_eq(stats.used_bytes + stats.free_bytes, stats.file_bytes);

    put_range(db, 200, 300, SIZE);
    must_ge(store_stats(db).expirations, 100);
    must_ok(vershm_reclaim(db));
    vershm_close(db);
    db = store_open();
    must_ok(vershm_stat(db, VERSHM_STAT_QUICK, &stats));
    must_eq(stats.expirations, 800);
    must_eq(stats.evictions, 0);
    store_finish(db);
}
