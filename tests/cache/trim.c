/* vershm_trim(): memory goes back to the system, and comes back when it is needed. */
#include "harness/cache.h"
#include "harness/fixtures.h"

enum { CONTENTS = SANITIZED ? 12 * MIB : 24 * MIB, SIZE = 500, RECORDS = CONTENTS / SIZE };
enum { EMPTY_STORE = 2 * MIB, KEPT_ONE_IN = 10 };

TestSuite(trim, .init = stop_clock);

static uint64_t allocated(void)
{
    return allocated_bytes(store_path());
}

/* Leaves some records in every page. */
static vershm *open_thinned(uint64_t max_size)
{
    vershm *db = store_open_capped(max_size);
    put_range(db, 0, RECORDS, SIZE);
    for (uint64_t n = 0; n + KEPT_ONE_IN <= RECORDS; n += KEPT_ONE_IN)
        delete_range(db, n + 1, n + KEPT_ONE_IN);
    must_ge(allocated(), CONTENTS);
    return db;
}

static void must_hold_the_kept(vershm *db)
{
    for (uint64_t n = 0; n < RECORDS; n += KEPT_ONE_IN)
        must_hold_range(db, n, n + 1, SIZE);
}

Test(trim, gives_back_the_space_of_deleted_and_expired_records_of_any_size)
{
    static const size_t sizes[] = {100, 5000, 100 * KIB, 2 * MIB};
    vershm *db = store_open();
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        uint64_t count = CONTENTS / 2 / sizes[i];
        for (uint64_t n = 0; n < count; n++)
            must_ok(put_blank(db, n, sizes[i], n < count / 2 ? VERSHM_NO_EXPIRY : TTL_MS));
        delete_range(db, 0, count / 2);
        wall_clock_advance(TTL_MS);
        uint64_t length = file_size(store_path());
        must_ok(vershm_trim(db));
        must_le(allocated(), EMPTY_STORE);
        must_eq(file_size(store_path()), length);

        vershm_stats stats = store_stats(db);
        must_lie_in(stats.trimmed_bytes, length - EMPTY_STORE, stats.free_bytes);
        must_eq(stats.used_bytes + stats.free_bytes, length);
    }
    store_finish(db);
}

Test(trim, packs_scattered_records_and_changes_none)
{
    vershm *db = open_thinned(0);
    for (uint64_t n = 0; n < RECORDS; n += 2 * (uint64_t)KEPT_ONE_IN)
        must_ok(vershm_touch(db, number_key(n), 1, 1 + (int64_t)n));
    vershm *reader = store_open_read_only();
    vershm_txn *txn = begin(reader);
    for (uint64_t n = 0; n < RECORDS; n += KEPT_ONE_IN)
        must_ok(vershm_txn_get(txn, number_key(n), scratch(), SIZE, NULL));

    must_ok(vershm_trim(db));
    must_le(allocated(), EMPTY_STORE + CONTENTS / KEPT_ONE_IN * 3 / 2);
    must_ok(vershm_commit(txn));
    must_hold_the_kept(reader);
    for (uint64_t n = 0; n < RECORDS; n += KEPT_ONE_IN) {
        vershm_record record = VERSHM_RECORD_INIT;
        must_ok(vershm_get_record(db, number_key(n), scratch(), SIZE, &record));
        must_eq(record.version, 1);
        must_eq(record.expires_at_ms,
                n / KEPT_ONE_IN % 2 ? VERSHM_NO_EXPIRY : START_MS + 1 + (int64_t)n);
    }
    must_give(vershm_trim(reader), VERSHM_READ_ONLY);
    vershm_close(reader);
    store_finish(db);
}

Test(trim, space_stays_with_the_system_through_reopening_and_every_walk)
{
    vershm *db = open_thinned(0);
    must_ok(vershm_trim(db));
    uint64_t trimmed = allocated();
    must_le(trimmed, CONTENTS / 2);
    vershm_close(db);

    db = store_open_read_only();
    must_hold_the_kept(db);
    store_finish(db);
    db = store_open();
    count_records(db, "");
    store_stats(db);
    must_be_clean(db);
    must_ok(vershm_backup(db, temp_path("backup")));
    must_ok(vershm_salvage(store_path(), temp_path("copy"), NULL, NULL, NULL));
    must_ok(vershm_reclaim(db));
    must_le(allocated(), trimmed + 128 * KIB);
    store_finish(db);
}

Test(trim, holes_are_filled_again_before_the_file_grows)
{
    vershm *db = open_thinned(0);
    uint64_t length = file_size(store_path());
    must_ok(vershm_trim(db));
    uint64_t trimmed = allocated();
    put_range(db, RECORDS, RECORDS + 10, 100 * KIB);
    must_le(allocated(), trimmed + 3 * MIB);
    put_range(db, RECORDS, RECORDS + CONTENTS * 2 / 3 / 1000, 1000);
    must_eq(file_size(store_path()), length);
    must_hold_range(db, RECORDS, RECORDS + CONTENTS * 2 / 3 / 1000, 1000);
    must_hold_the_kept(db);
    store_finish(db);
}

Test(trim, capped_store_holds_as_much_afterwards)
{
    vershm *db = store_open_capped(8 * MIB);
    uint64_t capacity = fill_up(db, 0, SIZE);
    for (uint64_t count = capacity, round = 0; round < 3; round++) {
        must_ok(vershm_trim(db));
        must_hold_range(db, 0, count, SIZE);
        delete_range(db, 0, count);
        must_ok(vershm_trim(db));
        count = fill_up(db, 0, SIZE);
        must_ge(count, capacity * 95 / 100);
    }
    store_finish(db);
}

Test(trim, store_that_evicts_fills_its_holes_first_and_loses_nothing_to_a_trim)
{
    vershm *db = store_open_with(VERSHM_EVICT, 8 * MIB);
    put_range(db, 0, 20000, SIZE);
    vershm_stats before = store_stats(db);
    must_ok(vershm_trim(db));
    must_eq(store_stats(db).records, before.records);
    must_ok(vershm_delete_prefix(db, vershm_str(""), NULL));
    must_ok(vershm_trim(db));
    put_range(db, 0, before.records * 9 / 10, SIZE);
    must_eq(store_stats(db).evictions, before.evictions);
    store_finish(db);
}

Test(trim, leaves_locks_in_force)
{
    vershm *db = open_thinned(0);
    vershm *locker = store_open_waiting(VERSHM_NOWAIT);
    vershm_txn *txn = begin(db);
    for (uint64_t n = 0; n < RECORDS; n += RECORDS / 16)
        must_ok(vershm_lock(txn, number_key(n), n % 2 ? SHARED : EXCLUSIVE, VERSHM_NOWAIT));
    must_ok(vershm_trim(locker));
    must_le(allocated(), CONTENTS * 2 / 3);
    vershm_txn *rival = begin(locker);
    for (uint64_t n = 0; n < RECORDS; n += RECORDS / 16)
        must(vershm_lock(rival, number_key(n), EXCLUSIVE, VERSHM_NOWAIT) != VERSHM_OK);
    vershm_abort(rival);
    must_ok(vershm_commit(txn));
    must_hold_the_kept(db);
    vershm_close(locker);
    store_finish(db);
}

enum { ACCOUNTS = 200, STEADY = 1000, PASSING = 1 << 20 };

static void transfer_read_or_trim(vershm *db, rng *random)
{
    transfer order = transfer_at_random(random, ACCOUNTS);
    must_ok(vershm_transact(db, transfer_body, &order, NULL));

    static vershm *reader;
    if (!reader)
        reader = store_open_read_only();
    uint64_t n = ACCOUNTS + rng_below(random, STEADY);
    must_hold_range(n % 2 ? db : reader, n, n + 1, SIZE);
    if (n % 4 == 0)
        put_range(db, n, n + 1, SIZE);
    if (rng_below(random, 2000) == 0)
        must_ok(vershm_trim(db));
}

Test(trim, others_lose_nothing_and_miss_nothing_meanwhile)
{
    vershm *db = store_open();
    bank_open(db, ACCOUNTS);
    put_range(db, ACCOUNTS, ACCOUNTS + STEADY, SIZE);
    crowd *workers = crowd_start(db, 2, transfer_read_or_trim);
    rng random = rng_new(0);
    for (int round = 0; round < SCALED(20); round++) {
        size_t size = round % 2 ? SIZE : 100 + random_size(&random, 200 * KIB);
        uint64_t end = PASSING + 2 * MIB / size;
        put_range(db, PASSING, end, size);
        crowd_await_rounds(workers, 100);
        must_hold_range(db, PASSING, end, size);
        delete_range(db, PASSING, end);
        must_ok(vershm_trim(db));
    }
    crowd_stop(workers);
    must_balance(db, ACCOUNTS);
    must_hold_range(db, ACCOUNTS, ACCOUNTS + STEADY, SIZE);
    must_ok(vershm_trim(db));
    must_le(allocated(), EMPTY_STORE + 3 * MIB / 2);
    store_finish(db);
}
