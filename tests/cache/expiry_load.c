/* Expiry under races between processes, and the space of endless records with short lives. */
#include "harness/cache.h"
#include "harness/fixtures.h"

#define KEY vershm_str("key")

TestSuite(expiry_load, .init = stop_clock);

enum { RACERS = 4, LIMIT = 50, WINDOWS = SCALED(1000) };

struct limiter {
    vershm *db;
    counter exhausted; /* Raised by each racer in each window. */
    counter opened;
    _Atomic uint32_t grants[WINDOWS][LIMIT + 1]; /* By the count that the grant reported. */
};

static vershm_status add_body(vershm_txn *txn, void *count)
{
    return vershm_txn_add(txn, KEY, 1, 0, LIMIT, TTL_MS, count);
}

static void take_grants(unsigned index, void *context)
{
    struct limiter *limiter = context;
    for (uint32_t window = 0; window < WINDOWS; window++) {
        counter_await(&limiter->opened, window);
        vershm_status status;
        int64_t count;
        while ((status = index == 0 ? vershm_transact(limiter->db, add_body, &count, NULL)
                                    : vershm_add_ttl(limiter->db, KEY, 1, 0, LIMIT, TTL_MS,
                                                     &count)) == VERSHM_OK) {
            must_lie_in(count, 1, LIMIT);
            limiter->grants[window][count]++;
        }
        must_give(status, VERSHM_OUT_OF_RANGE);
        if (counter_raise(&limiter->exhausted) % RACERS == 0) {
            wall_clock_advance(TTL_MS);
            counter_raise(&limiter->opened);
        }
    }
}

Test(expiry_load, rate_limiter_grants_exactly_its_limit_in_each_window)
{
    struct limiter *limiter = shared_alloc(sizeof *limiter);
    limiter->db = store_open();
    children_run(RACERS, take_grants, limiter);
    for (uint32_t window = 0; window < WINDOWS; window++)
        for (int count = 1; count <= LIMIT; count++)
            must_eq(limiter->grants[window][count], 1);
    must_eq(store_stats(limiter->db).expirations, WINDOWS - 1);
    store_finish(limiter->db);
}

enum { LEASES = SCALED(20000) };

struct leases {
    vershm *db;
    _Atomic uint64_t tokens[LEASES + 1]; /* By the millisecond in which the lease was won. */
};

/* Only the winner moves the clock on, so a second winner would find its place taken. */
static void contend_for_leases(unsigned index, void *context)
{
    struct leases *leases = context;
    while (wall_clock_ms() < START_MS + LEASES) {
        uint64_t token;
        int64_t time_ms = wall_clock_ms();
        vershm_status status = vershm_put_ttl(leases->db, KEY, KEY, VERSHM_ABSENT, TTL_MS, &token);
        if (status == VERSHM_STALE) {
            if (index == 0 && time_ms % 16 == 0)
                must_ok(vershm_reclaim(leases->db));
            continue;
        }
        must_ok(status);
        must_eq(atomic_exchange(&leases->tokens[wall_clock_ms() - START_MS], token), 0);
        must_ok(vershm_touch(leases->db, KEY, token, 1));
        wall_clock_advance(1);
    }
}

Test(expiry_load, lease_has_one_holder_at_a_time_and_its_tokens_rise)
{
    struct leases *leases = shared_alloc(sizeof *leases);
    leases->db = store_open();
    children_run(2, contend_for_leases, leases);
    for (size_t i = 1; i < LEASES; i++)
        must_ge(leases->tokens[i], leases->tokens[i - 1] + 1);
    store_finish(leases->db);
}

static void write_keeping_expiry(vershm *db, rng *random)
{
    switch (rng_below(random, 3)) {
    case 0:
        put_text_ttl(db, "key", "0", VERSHM_KEEP_EXPIRY);
        break;
    case 1:
        must_ok(vershm_add(db, KEY, 1, 0, INT64_MAX, NULL));
        break;
    default: {
        vershm_txn *txn = begin(db);
        must_ok(vershm_txn_put_ttl(txn, KEY, vershm_str("0"), VERSHM_ANY, VERSHM_KEEP_EXPIRY));
        vershm_status status = vershm_commit(txn);
        must_give(status, status == VERSHM_CONFLICT ? status : VERSHM_OK);
    }
    }
}

Test(expiry_load, write_that_keeps_the_deadline_never_undoes_a_touch)
{
    enum { RACES = SCALED(2000), LEAST_RACES = 20, ENOUGH_TOUCHES = SCALED(500000) };
    vershm *db = store_open();
    put_text(db, "key", "0");
    crowd *writers = crowd_start(db, 2, write_keeping_expiry);
    int64_t expected_ms = VERSHM_NO_EXPIRY;
    uint64_t version = 0, races = 0;
    for (int64_t touches = 1; races < (touches < ENOUGH_TOUCHES ? RACES : LEAST_RACES); touches++) {
        vershm_record record = VERSHM_RECORD_INIT;
        must_ok(vershm_get_record(db, KEY, scratch(), KIB, &record));
        must_eq(record.expires_at_ms, expected_ms);
        races += record.version != version;
        version = record.version;
        must_ok(vershm_touch(db, KEY, VERSHM_ANY, touches % 3 ? touches : VERSHM_NO_EXPIRY));
        expected_ms = touches % 3 ? START_MS + touches : VERSHM_NO_EXPIRY;
    }
    crowd_stop(writers);
    must_eq(ttl_of(db, "key"),
            expected_ms == VERSHM_NO_EXPIRY ? expected_ms : expected_ms - START_MS);
    store_finish(db);
}

static void touch_at_random(vershm *db, rng *random)
{
    must_ok(vershm_touch(db, KEY, VERSHM_ANY, 1 + (int64_t)rng_below(random, TTL_MS)));
}

Test(expiry_load, touch_never_undoes_a_write_or_makes_it_stale)
{
    vershm *db = store_open();
    put_text(db, "key", "");
    crowd *touchers = crowd_start(db, 2, touch_at_random);
    rng random = rng_new(0);
    for (uint64_t version = 1; version < SCALED(30000); version++) {
        size_t size = random_size(&random, 40 * KIB);
        must_ok(vershm_put(db, KEY, payload_fill(scratch(), size, version), version, NULL));
        if (version % 1000 == 0)
            crowd_await_rounds(touchers, 2);
        vershm_info info;
        must_ok(vershm_get(db, KEY, scratch(), size, &info));
        must(info.size == size && payload_matches(scratch(), size, version));
    }
    crowd_stop(touchers);
    store_finish(db);
}

/* A stream of fresh keys, of which about 2 MiB are alive, and which nobody asks for again. */
struct stream {
    vershm *db;
    size_t size;
    bool random_ttls;
    unsigned writers;
};

static void write_stream(unsigned index, void *context)
{
    enum { LIVE_BYTES = 2 * MIB, MEAN_TTL_MS = 1000, TURNOVERS = SANITIZED ? 3 : 12 };
    const struct stream *stream = context;
    uint64_t alive = LIVE_BYTES / (stream->size + 64);
    rng random = rng_new(index);
    for (uint64_t n = 0; n < TURNOVERS * alive / stream->writers; n++) {
        int64_t ttl_ms = stream->random_ttls
                             ? 1 + (int64_t)rng_below(&random, 2 * (uint64_t)MEAN_TTL_MS)
                             : MEAN_TTL_MS;
        must_ok(put_blank(stream->db, n * stream->writers + index, stream->size, ttl_ms));
        wall_clock_advance((int64_t)((n + 1) * MEAN_TTL_MS / alive - n * MEAN_TTL_MS / alive));
    }
}

static void must_stream_in_bounded_space(uint64_t max_size, bool random_ttls)
{
    static const size_t sizes[] = {16, 100 * KIB, 1000, 100};
    struct stream stream = {.db = store_open_capped(max_size), .random_ttls = random_ttls};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        stream.size = sizes[i];
        stream.writers = 1 + i % 2;
        children_run(stream.writers, write_stream, &stream);
        must_le(file_size(store_path()), 10 * MIB);
    }
    must_eq(store_stats(stream.db).evictions, 0);
    store_finish(stream.db);
}

Test(expiry_load, endless_keys_with_one_ttl_take_bounded_space)
{
    must_stream_in_bounded_space(0, false);
}

Test(expiry_load, endless_keys_with_random_ttls_take_bounded_space)
{
    must_stream_in_bounded_space(0, true);
}

Test(expiry_load, endless_keys_with_one_ttl_never_fill_a_small_store)
{
    must_stream_in_bounded_space(6 * MIB, false);
}

Test(expiry_load, endless_keys_with_random_ttls_never_fill_a_small_store)
{
    must_stream_in_bounded_space(6 * MIB, true);
}

Test(expiry_load, store_full_of_expired_records_takes_lasting_ones_of_any_size)
{
    static const size_t sizes[] = {100, MIB, 10, 20 * KIB, 1000};
    vershm *db = store_open_capped(8 * MIB);
    for (uint64_t i = 0; i + 1 < COUNT_OF(sizes); i++) {
        for (uint64_t n = (i + 1) << 32; put_blank(db, n, sizes[i], TTL_MS) == VERSHM_OK;)
            n++;
        wall_clock_advance(TTL_MS);
        uint64_t count = fill_up(db, 0, sizes[i + 1]);
        must_ge(count * (sizes[i + 1] + 64), 4 * MIB);
        delete_range(db, 0, count);
    }
    store_finish(db);
}
