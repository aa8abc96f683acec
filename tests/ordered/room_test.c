/* An ordered store's room: given back by expiry, eviction and trimming, and run out of. */
#include "harness/model.h"

#include <unistd.h>

TestSuite(room, .init = stop_clock);

enum { CAP = 4 * MIB, VALUE_SIZE = 100, SMALL_TREE_BYTES = 64 * KIB };

static const size_t key_sizes[] = {40, 300, VERSHM_MAX_KEY_SIZE};

static vershm_status put_job(vershm *db, uint64_t number, size_t key_size, int64_t ttl_ms)
{
    struct key key;
    char value[VALUE_SIZE] = {0};
    return vershm_put_ttl(db, serial_fill(&key, JOBS, number, key_size),
                          vershm_mem(value, sizeof value), VERSHM_ABSENT, ttl_ms, NULL);
}

/* How many such jobs would fill CAP, if they took nothing but their own bytes. */
static uint64_t capful(size_t key_size)
{
    return CAP / (key_size + VALUE_SIZE);
}

Test(room, expired_keys_leave_the_tree)
{
    for (size_t i = 0; i < COUNT_OF(key_sizes); i++) {
        vershm *db = store_open_with(VERSHM_ORDERED, CAP);
        uint64_t batch = capful(key_sizes[i]) / 20;
        for (uint64_t n = 0; n < scaled(40, 4000) * batch; n++) {
            if (n % batch == 0)
                wall_clock_advance(TTL_MS);
            must_ok(put_job(db, n, key_sizes[i], TTL_MS));
        }
        must_eq(must_be_in_order(db), batch);
        wall_clock_advance(TTL_MS);
        must_ok(vershm_reclaim(db));
        must_eq(must_be_in_order(db), 0);
        must_le(store_stats(db).tree_bytes, SMALL_TREE_BYTES);
        store_discard(db);
    }
}

Test(room, evicted_keys_leave_the_tree)
{
    for (size_t i = 0; i < COUNT_OF(key_sizes); i++) {
        vershm *db =
            store_open_with(VERSHM_ORDERED | (i % 2 ? VERSHM_EVICT_EXPIRING : VERSHM_EVICT), CAP);
        uint64_t count = capful(key_sizes[i]) * scaled(8, 400) / 4;
        for (uint64_t n = 0; n < count; n++)
            must_ok(put_job(db, i == 0 ? n : n * 1000003 % count, key_sizes[i], TTL_MS));
        uint64_t kept = must_be_in_order(db);
        must_ge(kept, capful(key_sizes[i]) / 10);
        must_eq(store_stats(db).evictions, count - kept);
        store_discard(db);
    }
}

Test(room, trimming_gives_back_the_space_of_the_tree_and_keeps_the_order)
{
    vershm *db = ordered_open();
    struct model *model = model_new(0, 300);
    uint64_t count = scaled(8000, 200000);
    for (uint64_t n = 0; n < count; n++) {
        must_ok(put_job(db, n, 1000, VERSHM_NO_EXPIRY));
        if (n % 20 == 0)
            model_change(model, db, NULL, 1, 100);
    }
    uint64_t before = allocated_bytes(store_path());
    must_ok(vershm_delete_prefix(db, vershm_str(JOBS "0"), NULL));
    must_ok(vershm_trim(db));
    must_le(allocated_bytes(store_path()), 3 * MIB + before / 10);
    model_must_match(model, db, NULL, 50);
    model_change(model, db, NULL, 1000, 50);
    model_must_match(model, db, NULL, 50);
    store_finish(db);
}

/* Full stores */

/* Returns the number that did not fit. */
static uint64_t fill_with_jobs(vershm *db, uint64_t first, size_t key_size)
{
    vershm_status status;
    while ((status = put_job(db, first, key_size, VERSHM_NO_EXPIRY)) == VERSHM_OK)
        first++;
    must_give(status, VERSHM_FULL);
    return first;
}

static void consume(unsigned count, void *db)
{
    for (uint64_t number, taken = 0; taken < count; taken++)
        must_ok(take_job(db, VERSHM_NOWAIT, &number));
}

static void drain_and_refill(vershm *db, size_t key_size)
{
    uint64_t count = fill_with_jobs(db, 0, key_size);
    must_eq(must_be_in_order(db), count);

    /* A consumer that comes only now goes on, though a producer takes all the room that it makes.
     */
    uint64_t end = count, taken = 0, number;
    for (; taken < 60; taken += 20) {
        in_child(consume, 20, db);
        end = fill_with_jobs(db, end, key_size);
    }
    for (uint64_t n = taken + 1; n < end; n += 2)
        must_ok(vershm_delete(db, serial_sized(JOBS, n, key_size), VERSHM_ANY, NULL));
    must_be_in_order(db);
    for (; taken < end; taken += 2) {
        must_ok(take_job(db, VERSHM_NOWAIT, &number));
        must_eq(number, taken);
    }
    must_give(take_job(db, VERSHM_NOWAIT, &number), VERSHM_NOT_FOUND);

    uint64_t again = fill_with_jobs(db, end, key_size) - end;
    must_ge(again, count * 3 / 4);
    must_ok(vershm_delete_prefix(db, vershm_str(JOBS), &number));
    must_eq(number, again);
    must_eq(must_be_in_order(db), 0);
}

Test(room, store_at_its_max_size_is_drained_and_filled_again)
{
    for (size_t i = 0; i < COUNT_OF(key_sizes); i++) {
        vershm *db = store_open_with(VERSHM_ORDERED, CAP);
        drain_and_refill(db, key_sizes[i]);
        store_discard(db);
    }
}

Test(room, smallest_store_is_drained_and_filled_again)
{
    for (size_t i = 0; i < COUNT_OF(key_sizes); i++) {
        vershm *db = store_open_with(VERSHM_ORDERED, VERSHM_MIN_STORE_SIZE);
        drain_and_refill(db, key_sizes[i]);
        store_discard(db);
    }
}

static void fill_a_tmpfs(unsigned index, void *context)
{
    (void)index, (void)context;
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= VERSHM_ORDERED;
    must_eq(chdir(mount_tmpfs(3 * MIB)), 0);
    for (size_t i = 0; i < COUNT_OF(key_sizes); i++) {
        vershm *db = store_open_at("store", &options);
        drain_and_refill(db, key_sizes[i]);
        vershm_close(db);
        must_eq(unlink("store"), 0);
    }
}

Test(room, store_that_fills_its_filesystem_is_drained_and_filled_again)
{
    need_namespaces();
    child_join(child_start(fill_a_tmpfs, 0, NULL));
}

Test(room, commit_that_does_not_fit_adds_no_key)
{
    vershm *db = store_open_with(VERSHM_ORDERED, CAP);
    put_words(db, "a z");
    vershm_txn *txn = begin(db);
    for (uint64_t n = 0; n < CAP / 1500; n++)
        must_ok(vershm_txn_put(txn, serial_sized(JOBS, n, 1000), vershm_str(""), VERSHM_ANY));
    must_give(vershm_commit(txn), VERSHM_FULL);
    must_list(db, NULL, "a z");
    must_ge(fill_with_jobs(db, 0, 40), capful(40) / 5);
    store_finish(db);
}

/* The bounds of P5 where keys are most of the data. The mixes of tests/cache try them with short
 * keys, values of all sizes and frozen processes. */

static uint64_t live_bytes_of_job(size_t key_size)
{
    return 2 * key_size + VALUE_SIZE + 64;
}

static vershm_status put_scattered(vershm *db, uint64_t n, size_t key_size)
{
    return put_job(db, n * 1000003 % 100000007, key_size, VERSHM_NO_EXPIRY);
}

Test(room, file_stays_within_its_bound_as_long_keys_come_and_go)
{
    uint64_t peak = scaled(8, 512) * MIB;
    vershm *db = ordered_open();
    for (size_t i = 0; i < COUNT_OF(key_sizes); i++) {
        for (uint64_t n = 0; n < peak / live_bytes_of_job(key_sizes[i]); n++)
            must_ok(put_scattered(db, n, key_sizes[i]));
        must_le(file_size(store_path()), 3 * peak + 6 * MIB);
        must_ok(vershm_delete_prefix(db, vershm_str(JOBS), NULL));
    }
    store_finish(db);
}

Test(room, no_write_is_refused_below_half_of_max_size)
{
    uint64_t cap = short_or_long(32, 256) * MIB;
    vershm *db = store_open_with(VERSHM_ORDERED, cap);
    for (size_t i = short_or_long(1, 0); i < COUNT_OF(key_sizes); i++) {
        for (uint64_t n = 0; n < cap / 2 / live_bytes_of_job(key_sizes[i]); n++)
            must_ok(put_scattered(db, n, key_sizes[i]));
        must_ok(vershm_delete_prefix(db, vershm_str(JOBS), NULL));
    }
    store_finish(db);
}

Test(room, cache_of_long_keys_keeps_its_capacity)
{
    enum { KEY_SIZE = 300, PUTS = 12000 };
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= VERSHM_ORDERED | VERSHM_EVICT;
    options.max_size = 4 << 20;
    vershm *db = store_open_at(store_path(), &options);
    for (uint64_t n = 0; n < short_or_long(PUTS, UINT64_C(100) * PUTS); n++)
        must_ok(vershm_put(db, serial_sized("k", n, KEY_SIZE), vershm_str(""), VERSHM_ANY, NULL));
    vershm_stats stats = store_stats(db);
    must_le(stats.tree_bytes, 3 * stats.records * KEY_SIZE);
    must_le(1500, stats.records);
    store_finish(db);
}
