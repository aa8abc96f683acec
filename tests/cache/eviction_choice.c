/* Which records go, and which stay. */
#include "harness/cache.h"
#include "harness/fixtures.h"

#include <math.h>

enum { CAP = 6 * MIB, SIZE = 400 };
enum {
    HOT = 1000,
    COLD = 1 << 20
}; /* The hot keys are those below HOT; cold ones begin at COLD. */

TestSuite(eviction_choice, .init = stop_clock);

/* Returns whether it was a hit. */
static bool get_or_fill(vershm *db, uint64_t number, size_t size)
{
    vershm_status status = vershm_get(db, number_key(number), scratch(), size, NULL);
    if (status == VERSHM_OK)
        return true;
    must_give(status, VERSHM_NOT_FOUND);
    must_ok(put_blank(db, number, size, TTL_MS));
    return false;
}

/* Returns the next cold key. */
static uint64_t pass_over_cold(vershm *db, uint64_t first, uint64_t bytes, size_t size)
{
    uint64_t end = first + bytes / (size + 64);
    for (uint64_t n = first; n < end; n++)
        must(!get_or_fill(db, n, size));
    return end;
}

/* The hot records are spread among cold ones, and are not read during the pass. */
static void must_survive_a_pass(uint32_t kind, size_t cold_size)
{
    vershm *db = store_open_with(kind, CAP);
    uint64_t cold = pass_over_cold(db, COLD, CAP, SIZE);
    for (int round = 0; round < 8; round++) {
        for (uint64_t n = 0; n < HOT; n++) {
            get_or_fill(db, n, SIZE);
            must(!get_or_fill(db, cold++, SIZE));
        }
    }
    pass_over_cold(db, cold, 10 * (uint64_t)CAP, cold_size);
    must_ge(count_range(db, 0, HOT), HOT * 9 / 10);
    store_finish(db);
}

Test(eviction_choice, often_read_records_survive_a_pass_over_cold_keys)
{
    skip_if_sanitized();
    must_survive_a_pass(VERSHM_EVICT, SIZE);
}

Test(eviction_choice, often_read_records_survive_a_pass_when_only_expiring_ones_may_go)
{
    skip_if_sanitized();
    must_survive_a_pass(VERSHM_EVICT_EXPIRING, SIZE);
}

Test(eviction_choice, often_read_records_survive_a_pass_over_smaller_values)
{
    skip_if_sanitized();
    must_survive_a_pass(VERSHM_EVICT, 150);
}

Test(eviction_choice, often_read_records_survive_a_pass_over_larger_values)
{
    must_survive_a_pass(VERSHM_EVICT, 3000);
}

Test(eviction_choice, often_read_records_survive_a_pass_over_values_in_chunks)
{
    must_survive_a_pass(VERSHM_EVICT, 100 * KIB);
}

Test(eviction_choice, new_favourites_displace_the_old_ones)
{
    enum { FAVOURITES = 7000 }; /* Two sets of them do not fit. */
    vershm *db = store_open_with(VERSHM_EVICT, CAP);
    for (uint64_t first = 0; first < 3 * (uint64_t)FAVOURITES; first += FAVOURITES) {
        rng random = rng_new(first);
        for (int i = 0; i < 10 * FAVOURITES; i++)
            get_or_fill(db, first + rng_below(&random, FAVOURITES), SIZE);
        must_ge(count_range(db, first, first + FAVOURITES), FAVOURITES * 9 / 10);
    }
    store_finish(db);
}

Test(eviction_choice, recent_writes_survive)
{
    enum { RECENT = 100, WRITES = SCALED(100000) + 20000 };
    vershm *db = store_open_with(VERSHM_EVICT, CAP);
    for (uint64_t n = 0; n < WRITES; n++) {
        put_range(db, n, n + 1, SIZE);
        /* The reads leave no older record that has not been used. */
        if (n >= RECENT)
            must_hold_range(db, n - RECENT, n - RECENT + 1, SIZE);
    }
    store_finish(db);
}

typedef void usage(vershm *db);

/* Returns how many of the hot records outlast a stream of writes, if they get only this use. */
static uint64_t survivors_of(usage *use)
{
    skip_if_sanitized();
    vershm *db = store_open_with(VERSHM_EVICT, CAP);
    uint64_t cold = COLD;
    put_range(db, 0, HOT, SIZE);
    for (int round = 0; round < 50; round++) {
        use(db);
        /* Cold keys are read once, so that they do not all yield to what is merely older. */
        uint64_t end = pass_over_cold(db, cold, CAP / 10, SIZE);
        for (; cold < end; cold++)
            get_or_fill(db, cold, SIZE);
    }
    uint64_t survivors = count_range(db, 0, HOT);
    store_finish(db);
    return survivors;
}

static void get_all(vershm *db)
{
    for (uint64_t n = 0; n < HOT; n++)
        (void)vershm_get(db, number_key(n), scratch(), SIZE, NULL);
}

static void get_many(vershm *db)
{
    static vershm_read reads[HOT];
    const vershm_bytes *keys = number_keys(HOT);
    for (size_t n = 0; n < HOT; n++)
        reads[n] = (vershm_read){.key = keys[n], .buffer = scratch(), .capacity = SIZE};
    must_ok(vershm_get_many(db, reads, HOT));
}

static void get_in_transaction(vershm *db)
{
    vershm_txn *txn = begin(db);
    for (uint64_t n = 0; n < HOT; n++)
        (void)vershm_txn_get(txn, number_key(n), scratch(), SIZE, NULL);
    vershm_abort(txn);
}

static void touch_all(vershm *db)
{
    for (uint64_t n = 0; n < HOT; n++)
        (void)vershm_touch(db, number_key(n), VERSHM_ANY, TTL_MS);
}

static void scan_and_get_read_only(vershm *db)
{
    count_records(db, "");
    vershm *reader = store_open_read_only();
    get_all(reader);
    vershm_close(reader);
}

Test(eviction_choice, get_counts_as_use)
{
    must_ge(survivors_of(get_all), HOT * 9 / 10);
}

Test(eviction_choice, get_many_counts_as_use)
{
    must_ge(survivors_of(get_many), HOT * 9 / 10);
}

Test(eviction_choice, get_in_a_transaction_counts_as_use)
{
    must_ge(survivors_of(get_in_transaction), HOT * 9 / 10);
}

Test(eviction_choice, touch_counts_as_use)
{
    must_ge(survivors_of(touch_all), HOT * 9 / 10);
}

Test(eviction_choice, scans_and_read_only_handles_do_not_count_as_use)
{
    must_le(survivors_of(scan_and_get_read_only), HOT / 10);
}

/* The hit ratio */

enum { KEYS = 100000, REQUESTS = 500000, WARM_UP = REQUESTS / 2 };

static const uint32_t *zipfian_requests(double exponent)
{
    double *sums = shared_alloc(KEYS * sizeof *sums);
    for (size_t n = 0; n < KEYS; n++)
        sums[n] = (n ? sums[n - 1] : 0) + pow((double)n + 1, -exponent);
    uint32_t *requests = shared_alloc(REQUESTS * sizeof *requests);
    rng random = rng_new(0);
    for (size_t i = 0; i < REQUESTS; i++) {
        double point = ldexp((double)rng_next(&random), -64) * sums[KEYS - 1];
        uint32_t low = 0;
        for (uint32_t high = KEYS - 1; low < high;) {
            uint32_t middle = (low + high) / 2;
            if (sums[middle] < point)
                low = middle + 1;
            else
                high = middle;
        }
        requests[i] = low;
    }
    return requests;
}

/* A key is cached if its last request is not before `oldest`. */
static int64_t exact_lru_hits(const uint32_t *requests, uint64_t capacity)
{
    size_t *last = shared_alloc(KEYS * sizeof *last); /* Counted from 1. */
    size_t oldest = 1;
    uint64_t held = 0;
    int64_t hits = 0;
    for (size_t i = 1; i <= REQUESTS; i++) {
        bool hit = last[requests[i - 1]] >= oldest;
        last[requests[i - 1]] = i;
        hits += hit && i > WARM_UP;
        for (held += !hit; held > capacity; oldest++)
            held -= last[requests[oldest - 1]] == oldest;
    }
    return hits;
}

static void must_rival_lru(double exponent)
{
    skip_if_sanitized();
    const uint32_t *requests = zipfian_requests(exponent);
    vershm *db = store_open_with(VERSHM_EVICT, CAP);
    int64_t hits = 0;
    for (size_t i = 0; i < REQUESTS; i++)
        hits += get_or_fill(db, requests[i], SIZE) && i >= WARM_UP;
    uint64_t held = store_stats(db).records;
    must_lie_in(held, CAP / 2 / SIZE, KEYS / 8);
    int64_t lru_hits = exact_lru_hits(requests, held);
    cr_log_info("%" PRIu64 " records; %.1f%% hits, and exact LRU %.1f%%", held,
                100.0 * (double)hits / (REQUESTS - WARM_UP),
                100.0 * (double)lru_hits / (REQUESTS - WARM_UP));
    must_ge(hits, lru_hits - (REQUESTS - WARM_UP) * 3 / 100);
    store_finish(db);
}

Test(eviction_choice, hit_ratio_is_within_three_points_of_exact_lru)
{
    must_rival_lru(0.99);
}

Test(eviction_choice, hit_ratio_is_within_three_points_of_exact_lru_under_a_mild_skew)
{
    must_rival_lru(0.7);
}

/* Half of the records have expired, in the same pages as the rest, which are never read. */
static void must_take_expired_space_first(uint32_t kind, size_t new_size)
{
    vershm *db = store_open_with(kind, CAP);
    uint64_t end = 0;
    while (store_stats(db).used_bytes < CAP - MIB)
        for (int i = 0; i < 100; i++, end++)
            must_ok(put_blank(db, end, SIZE, end % 2 ? 10 : TTL_MS));
    wall_clock_advance(10);
    pass_over_cold(db, COLD, end / 2 * SIZE * 2 / 3, new_size);
    must_eq(store_stats(db).evictions, 0);
    must_eq(count_range(db, 0, end), end / 2);
    store_finish(db);
}

Test(eviction_choice, expired_records_go_before_live_ones)
{
    must_take_expired_space_first(VERSHM_EVICT, SIZE);
}

Test(eviction_choice, expired_records_go_before_live_ones_for_another_size)
{
    must_take_expired_space_first(VERSHM_EVICT_EXPIRING, 2000);
}
