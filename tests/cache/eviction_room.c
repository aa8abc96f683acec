/* A store that evicts always has room. */
#include "harness/cache.h"
#include "harness/fixtures.h"

TestSuite(eviction_room, .init = stop_clock);

struct load {
    vershm *db;
    uint64_t cap;
    size_t largest;
    int64_t ttl_ms;
    unsigned writers;
};

static vershm_status put_pair(vershm_txn *txn, void *context)
{
    const vershm_record *record = context;
    uint64_t number = key_number(record->key);
    vershm_status status = vershm_txn_put_until(txn, number_key(~number), record->key, VERSHM_ANY,
                                                record->expires_at_ms);
    return status != VERSHM_OK ? status
                               : vershm_txn_put_until(txn, record->key, record->value, VERSHM_ANY,
                                                      record->expires_at_ms);
}

static void write_one(const struct load *load, uint64_t number, size_t size, bool in_txn)
{
    vershm_record record = VERSHM_RECORD_INIT;
    record.key = vershm_mem(&number, sizeof number);
    record.value = payload_fill(scratch(), size, number);
    if (load->ttl_ms != VERSHM_NO_EXPIRY)
        record.expires_at_ms = START_MS + load->ttl_ms;
    vershm_status status =
        in_txn ? vershm_transact(load->db, put_pair, &record, NULL)
               : vershm_put_ttl(load->db, record.key, record.value, VERSHM_ANY, load->ttl_ms, NULL);
    must_say(status == VERSHM_OK, "a write of %zu bytes failed: %s", size, vershm_last_error());
}

/* The record is whole, or it has been evicted. */
static void must_not_be_torn(vershm *db, uint64_t number)
{
    vershm_info info;
    vershm_status status =
        vershm_get(db, number_key(number), scratch(), VERSHM_MAX_VALUE_SIZE, &info);
    if (status != VERSHM_NOT_FOUND) {
        must_ok(status);
        must(payload_matches(scratch(), info.size, number));
    }
}

/* Each phase writes about the cap, in values of one size or of all sizes up to it. */
static void write_shifting_sizes(unsigned index, void *context)
{
    enum { PHASES = SANITIZED ? 4 : 12, MOST_WRITES = SCALED(50000) };
    const struct load *load = context;
    rng random = rng_new(index);
    uint64_t number = (uint64_t)index << 32;
    for (int phase = 0; phase < PHASES; phase++) {
        size_t most = phase % 4 == 0   ? rng_below(&random, 100)
                      : phase % 4 == 1 ? load->largest
                                       : random_size(&random, load->largest);
        bool mixed = rng_below(&random, 2);
        uint64_t bytes = 0;
        for (uint64_t i = 0; i < MOST_WRITES / load->writers && bytes < load->cap; i++) {
            size_t size = mixed ? random_size(&random, most | 1) : most;
            write_one(load, ++number, size, rng_below(&random, 16) == 0);
            must_not_be_torn(load->db, number - rng_below(&random, i + 1));
            bytes += (size + 64) * load->writers;
        }
    }
}

static void must_never_be_full(uint32_t kind, uint64_t cap, size_t largest, unsigned writers)
{
    struct load load = {store_open_with(kind, cap), cap, largest,
                        kind == VERSHM_EVICT ? VERSHM_NO_EXPIRY : TTL_MS, writers};
    children_run(writers, write_shifting_sizes, &load);
    must_le(file_size(store_path()), cap);
    must_ge(store_stats(load.db).evictions, 1);
    store_finish(load.db);
}

Test(eviction_room, no_write_is_refused_as_sizes_shift)
{
    must_never_be_full(VERSHM_EVICT, 12 * MIB, 4 * MIB, 1);
}

Test(eviction_room, no_write_is_refused_as_sizes_shift_if_all_records_expire)
{
    must_never_be_full(VERSHM_EVICT_EXPIRING, 12 * MIB, 4 * MIB, 1);
}

Test(eviction_room, no_write_is_refused_in_the_smallest_store)
{
    must_never_be_full(VERSHM_EVICT, VERSHM_MIN_STORE_SIZE, 100 * KIB, 1);
}

Test(eviction_room, no_write_is_refused_in_the_smallest_store_if_all_records_expire)
{
    must_never_be_full(VERSHM_EVICT_EXPIRING, VERSHM_MIN_STORE_SIZE, 100 * KIB, 1);
}

Test(eviction_room, no_write_of_several_processes_is_refused)
{
    must_never_be_full(VERSHM_EVICT, 16 * MIB, 2 * MIB, 4);
}

Test(eviction_room, no_write_of_several_processes_is_refused_if_all_records_expire)
{
    must_never_be_full(VERSHM_EVICT_EXPIRING, 16 * MIB, 2 * MIB, 4);
}

Test(eviction_room, no_write_is_refused_when_every_record_is_read_often)
{
    enum { RECORDS = 4000, SIZE = 1000 };
    vershm *db = store_open_with(VERSHM_EVICT, 4 * MIB);
    for (uint64_t round = 0; round < 8; round++) {
        put_range(db, 0, RECORDS, SIZE);
        for (uint64_t n = 0; n < 4 * (uint64_t)RECORDS; n++)
            must_not_be_torn(db, n % RECORDS);
        put_range(db, RECORDS, RECORDS + 1, (size_t)1 << (3 * round));
    }
    store_finish(db);
}

Test(eviction_room, space_moves_to_the_size_that_is_being_written)
{
    enum { CAP = 8 * MIB };
    skip_if_sanitized();
    static const size_t sizes[] = {100, 10 * KIB, 40, 300 * KIB, 1000, 3000, 200};
    vershm *db = store_open_with(VERSHM_EVICT, CAP);
    for (uint64_t i = 0; i < COUNT_OF(sizes); i++) {
        uint64_t first = i << 32, weight = sizes[i] + 64;
        for (uint64_t n = 0; n < 3 * (uint64_t)CAP / weight; n++)
            must_ok(put_blank(db, first + n, sizes[i], VERSHM_NO_EXPIRY));
        uint64_t bytes = count_range(db, first, UINT64_MAX) * weight;
        must_say(bytes >= CAP / 2, "values of %zu bytes hold only %" PRIu64, sizes[i], bytes);
    }
    store_finish(db);
}

Test(eviction_room, counters_locks_and_touches_find_room_too)
{
    enum { ROUNDS = SCALED(30000) };
    vershm *db = store_open_with(VERSHM_EVICT, 3 * MIB);
    put_range(db, 0, 300, 10 * KIB);
    for (uint64_t n = 1000; n < 1000 + ROUNDS; n++) {
        must_ok(vershm_add_ttl(db, number_key(n), 1, 0, 1, TTL_MS, NULL));
        must_ok(vershm_touch(db, number_key(n), VERSHM_ANY, VERSHM_NO_EXPIRY));
        vershm_txn *txn = begin(db);
        must_ok(vershm_lock(txn, number_key(~n), n % 2 ? SHARED : EXCLUSIVE, VERSHM_NOWAIT));
        must_ok(vershm_lock_name(txn, number_key(n), EXCLUSIVE, VERSHM_NOWAIT));
        must_ok(vershm_commit(txn));
    }
    store_finish(db);
}

enum { WRITERS = 3, EACH = SCALED(30000) };

static void insert_share(unsigned index, void *db)
{
    put_range(db, (uint64_t)index * EACH, (uint64_t)(index + 1) * EACH, 300);
    vershm_close(db);
}

Test(eviction_room, each_eviction_is_counted_once)
{
    vershm *db = store_open_with(VERSHM_EVICT, 4 * MIB);
    put_range(db, 0, 1000, 300);
    delete_range(db, 0, 1000);
    must_eq(store_stats(db).evictions, 0);
    children_run(WRITERS, insert_share, db);
    vershm_stats stats = store_stats(db);
    must_ge(stats.evictions, 1);
    must_eq(stats.records + stats.evictions, WRITERS * EACH);
    must_eq(stats.expirations, 0);
    must_eq(stats.commits, 2000 + WRITERS * EACH);
    store_finish(db);
}
