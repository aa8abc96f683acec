/* Many processes on the same records at full speed: nothing is lost and nothing is torn. */
#include "harness/fixtures.h"

enum {
    RACERS = 4,
    KEYS = SCALED(1000000),
    ROUNDS = SCALED(20000),
    TOTAL = RACERS * ROUNDS,
    ACCOUNTS = 8
};

/* For each key or count, the number of the racer who won it, plus one. */
static _Atomic uint8_t *winners;

static void claim_win(uint64_t prize, unsigned racer)
{
    must_say(atomic_exchange(&winners[prize], (uint8_t)(racer + 1)) == 0,
             "%" PRIu64 " was won twice", prize);
}

static void insert_all(unsigned racer, void *db)
{
    /* Meeting often keeps the racers on the same keys; alone, one would run ahead. */
    static const uint64_t lap = 20000;
    counter *laps = (counter *)&winners[KEYS];
    char value[100];
    for (uint64_t n = 0; n < KEYS; n++) {
        if (n % lap == 0) {
            counter_raise(laps);
            counter_await(laps, (uint32_t)(n / lap + 1) * RACERS);
        }
        uint64_t version;
        vershm_status status = vershm_put(
            db, number_key(n), payload_fill(value, sizeof value, racer), VERSHM_ABSENT, &version);
        if (status == VERSHM_OK)
            claim_win(n, racer);
        else
            must_give(status, VERSHM_STALE);
        must_eq(version, 1);
    }
}

Test(race, each_of_a_million_keys_is_inserted_once)
{
    vershm *db = store_open();
    winners = shared_alloc(KEYS + sizeof(counter));
    children_run(RACERS, insert_all, db);
    for (uint64_t n = 0; n < KEYS; n++) {
        must_ok(vershm_get(db, number_key(n), scratch(), 100, NULL));
        must(payload_matches(scratch(), 100, winners[n] - 1U));
    }
    must_eq(must_be_clean(db).records, KEYS);
    vershm_close(db);
}

static void increment_by_version(unsigned racer, void *db)
{
    for (int done = 0; done < ROUNDS;) {
        uint64_t version;
        int64_t count = get_amount(db, vershm_str("n"), &version);
        vershm_status status = put_amount(db, vershm_str("n"), count + 1, version);
        if (status != VERSHM_STALE) {
            must_ok(status);
            claim_win((uint64_t)count, racer);
            done++;
        }
    }
}

static void increment_by_add(unsigned racer, void *db)
{
    for (int done = 0; done < ROUNDS; done++) {
        int64_t count;
        must_ok(vershm_add(db, vershm_str("n"), 1, 0, TOTAL, &count));
        claim_win((uint64_t)count - 1, racer);
    }
}

static vershm_status increment_body(vershm_txn *txn, void *locking)
{
    vershm_status status = VERSHM_OK;
    if (*(bool *)locking)
        status = vershm_lock(txn, vershm_str("n"), EXCLUSIVE, VERSHM_FOREVER);
    return status != VERSHM_OK ? status : txn_add_amount(txn, vershm_str("n"), 1);
}

static void increment_each_in_its_own_way(unsigned racer, void *db)
{
    bool locking = racer == 3;
    if (racer < 2)
        (racer == 0 ? increment_by_version : increment_by_add)(racer, db);
    else
        for (int done = 0; done < ROUNDS; done++)
            must_ok(vershm_transact(db, increment_body, &locking, NULL));
}

static void must_lose_no_increment(child_main *increment)
{
    vershm *db = store_open_waiting(VERSHM_FOREVER);
    winners = shared_alloc(TOTAL);
    put_text(db, "n", "0");
    children_run(RACERS, increment, db);
    uint64_t version;
    must_eq(get_amount(db, vershm_str("n"), &version), TOTAL);
    must_eq(version, TOTAL + 1);
    store_finish(db);
}

Test(race, versioned_writes_lose_no_update)
{
    must_lose_no_increment(increment_by_version);
}

Test(race, add_loses_no_update_and_never_reports_a_conflict)
{
    must_lose_no_increment(increment_by_add);
}

Test(race, every_strategy_at_once_loses_no_update)
{
    must_lose_no_increment(increment_each_in_its_own_way);
}

static void buy_until_sold_out(unsigned racer, void *db)
{
    int64_t left;
    vershm_status status;
    while ((status = vershm_add(db, vershm_str("stock"), -1, 0, INT64_MAX, &left)) == VERSHM_OK)
        claim_win((uint64_t)left, racer);
    must_give(status, VERSHM_OUT_OF_RANGE);
    must_eq(left, 0);
}

Test(race, add_with_a_floor_never_oversells)
{
    vershm *db = store_open();
    winners = shared_alloc(TOTAL);
    must_ok(put_amount(db, vershm_str("stock"), TOTAL, VERSHM_ABSENT));
    children_run(RACERS, buy_until_sold_out, db);
    must_eq(must_hold(db, "stock", "0"), TOTAL + 1);
    store_finish(db);
}

static void insert_and_delete_one_key(unsigned racer, void *db)
{
    uint64_t last = 0;
    for (int round = 0; round < ROUNDS; round++) {
        uint64_t version;
        vershm_status status =
            vershm_put(db, vershm_str("x"), number_key(racer), VERSHM_ABSENT, &version);
        if (status == VERSHM_STALE)
            continue;
        must_ok(status);
        must_ge(version, last + 1);
        last = version;
        /* Nobody else can have inserted it meanwhile. */
        must_ok(vershm_delete(db, vershm_str("x"), version, NULL));
        if (round % 500 == 0)
            must_ok(vershm_reclaim(db));
    }
}

Test(race, key_that_comes_and_goes_has_one_owner_at_a_time)
{
    vershm *db = store_open();
    children_run(RACERS, insert_and_delete_one_key, db);
    must_hold(db, "x", NULL);
    store_finish(db);
}

enum { HOT_KEYS = 4 };
static size_t least_size, most_size;

/* The tag's remainder names the key, so another key's value shows as well as a torn one. */
static void rewrite_hot_key(vershm *db, rng *random)
{
    uint64_t tag = rng_next(random);
    size_t size = least_size + rng_below(random, most_size - least_size + 1);
    must_ok(vershm_put(db, number_key(tag % HOT_KEYS), payload_fill(scratch(), size, tag),
                       VERSHM_ANY, NULL));
}

static void must_read_whole_values(size_t least, size_t most, unsigned reads)
{
    least_size = least, most_size = most;
    vershm *db = store_open();
    put_range(db, 0, HOT_KEYS, least);
    crowd *writers = crowd_start(db, 2, rewrite_hot_key);
    const vershm_bytes *keys = number_keys(HOT_KEYS);
    vershm_read batch[HOT_KEYS];
    for (size_t n = 0; n < HOT_KEYS; n++)
        batch[n] = (vershm_read){.key = keys[n], .buffer = shared_alloc(most), .capacity = most};

    for (unsigned done = 0; done < reads || batch[0].info.version < 10; done++) {
        vershm_read *one = &batch[done % HOT_KEYS];
        uint64_t earlier = one->info.version;
        if (done % 3)
            must_ok(vershm_get(db, one->key, one->buffer, most, &one->info));
        else
            must_ok(vershm_get_many(db, batch, HOT_KEYS));
        must(payload_is_whole(one->buffer, one->info.size));
        must_eq(payload_tag(one->buffer) % HOT_KEYS, done % HOT_KEYS);
        must_ge(one->info.version, earlier);
    }
    crowd_stop(writers);
    store_finish(db);
}

Test(race, small_values_are_read_whole)
{
    must_read_whole_values(PAYLOAD_MIN_SIZE, 600, SCALED(200000));
}

Test(race, large_values_are_read_whole_while_rewritten_without_pause)
{
    must_read_whole_values(MIB / 2, MIB, 200);
}

static vershm_status transfer_under_unordered_locks(vershm_txn *txn, void *context)
{
    const transfer *order = context;
    vershm_lock_mode mode = order->amount % 2 ? SHARED : EXCLUSIVE;
    vershm_status status = vershm_lock(txn, number_key(order->from), mode, VERSHM_FOREVER);
    if (status == VERSHM_OK)
        status = vershm_lock(txn, number_key(order->to), mode, VERSHM_FOREVER);
    return status != VERSHM_OK ? status : transfer_body(txn, context);
}

static void transfer_somehow(vershm *db, rng *random)
{
    transfer order = transfer_at_random(random, ACCOUNTS);
    vershm_retry retry = VERSHM_RETRY_INIT;
    retry.escalate_after = (uint32_t)rng_below(random, 3);
    vershm_body *body = rng_below(random, 4) ? transfer_body : transfer_under_unordered_locks;
    must_ok(vershm_transact(db, body, &order, &retry));
}

static vershm_status audit(vershm_txn *txn, void *context)
{
    (void)context;
    int64_t total = 0;
    for (uint64_t n = 0; n < ACCOUNTS; n++) {
        int64_t balance;
        must_ok(txn_get_amount(txn, number_key(n), &balance));
        total += balance;
    }
    return total == (int64_t)ACCOUNTS * OPENING_BALANCE ? VERSHM_OK : VERSHM_CANCELLED;
}

Test(race, books_balance_in_every_audit_under_transfers_of_every_kind)
{
    vershm *db = store_open_waiting(VERSHM_FOREVER);
    bank_open(db, ACCOUNTS);
    vershm *view = store_open_read_only();
    crowd *tellers = crowd_start(db, RACERS, transfer_somehow);
    for (int round = 0; round < 100; round++) {
        must_ok(vershm_transact(round % 2 ? db : view, audit, NULL, NULL));
        crowd_await_rounds(tellers, 100);
    }
    crowd_stop(tellers);
    must_balance(db, ACCOUNTS);
    vershm_close(view);
    store_finish(db);
}

static void write_a_pair(vershm *db, rng *random)
{
    vershm_txn *txn = begin(db);
    uint64_t first = rng_below(random, 2);
    must_ok(vershm_txn_put(txn, number_key(first), number_key(0), VERSHM_ANY));
    must_ok(vershm_txn_put(txn, number_key(1 - first), number_key(0), VERSHM_ANY));
    must_ok(vershm_commit(txn));
}

Test(race, plain_reader_that_saw_part_of_a_commit_sees_the_rest)
{
    vershm *db = store_open();
    crowd *writers = crowd_start(db, 2, write_a_pair);
    vershm_info info = {0};
    for (uint64_t reads = 0; reads < KEYS || info.version < ROUNDS; reads++) {
        uint64_t other = info.version;
        must_ok(vershm_get(db, number_key(reads % 2), scratch(), 8, &info));
        must_ge(info.version, other);
    }
    crowd_stop(writers);
    store_finish(db);
}

enum { LARGE_COMMIT = 20000 };

static void write_one_of_many(vershm *db, rng *random)
{
    must_ok(put_numbered(db, rng_below(random, LARGE_COMMIT), 16));
}

Test(race, small_writes_do_not_starve_a_large_commit)
{
    vershm *db = store_open();
    crowd *writers = crowd_start(db, 2, write_one_of_many);
    for (int round = 0; round < 3; round++) {
        vershm_txn *txn = begin(db);
        for (uint64_t n = 0; n < LARGE_COMMIT; n++)
            must_ok(vershm_txn_put(txn, number_key(n), payload_fill(scratch(), 16, n), VERSHM_ANY));
        must_ok(vershm_commit(txn));
    }
    crowd_stop(writers);
    must_hold_range(db, 0, LARGE_COMMIT, 16);
    store_finish(db);
}
