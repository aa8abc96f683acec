/* P5: kill after kill under mixed load. Nothing is lost, nobody is stuck, the file stops growing,
 * and every block is accounted for. */
#include "chaos.h"

#include <stdio.h>
#include <stdlib.h>

enum { ACCOUNTS = 8, OPENING_BALANCE = 1000, WINDOW = 64, MAX_ITEM_SIZE = 70000 };
enum { SURVIVOR = CHAOS_WORKERS, SEATS };
#define GROWTH_ALLOWED (2 * MIB)

/* What the workers in one seat were told. The store is ahead of it by one call at most. */
struct ledger {
    _Atomic int64_t transfers;
    _Atomic uint64_t items; /* Inserted; the last WINDOW are still there. */
    _Atomic int64_t adds_begun;
    _Atomic int64_t adds_done;
};

struct storm {
    vershm *db;
    struct ledger ledgers[SEATS];
    counter audits;
    atomic_bool over;
};

struct worker {
    vershm *db;
    unsigned seat;
    struct ledger *ledger;
    rng random;
};

enum table { ACCOUNT, TRANSFER_COUNT, ITEM };
#define row_key(table, seat, row) \
    number_key((uint64_t)(table) << 56 | (uint64_t)(seat) << 48 | (row))

/* Transfers, each counted in the same commit */

static vershm_status txn_add(vershm_txn *txn, vershm_bytes key, int64_t delta)
{
    int64_t number = 0;
    vershm_status status = vershm_txn_get(txn, key, &number, sizeof number, NULL);
    if (status != VERSHM_OK && status != VERSHM_NOT_FOUND)
        return status;
    number += delta;
    return vershm_txn_put(txn, key, vershm_mem(&number, sizeof number), VERSHM_ANY);
}

static vershm_status lock_somehow(struct worker *worker, vershm_txn *txn, const vershm_bytes *pair)
{
    enum { SHARED, ORDERED, UNORDERED, NAMED, WAYS = 2 * (NAMED + 1) };
    vershm_status status;
    switch (rng_below(&worker->random, WAYS)) {
    case SHARED:
        return vershm_lock(txn, pair[0], VERSHM_PESSIMISTIC_READ, PATIENCE_MS);
    case ORDERED:
        return vershm_lock_all(txn, pair, 2, VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS);
    case UNORDERED:
        status = vershm_lock(txn, pair[0], VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS);
        return status ? status : vershm_lock(txn, pair[1], VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS);
    case NAMED:
        return vershm_lock_name(txn, vershm_str("teller"), VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS);
    default:
        return VERSHM_OK;
    }
}

static vershm_status transfer(vershm_txn *txn, void *context)
{
    struct worker *worker = context;
    uint64_t from = rng_below(&worker->random, ACCOUNTS);
    uint64_t to = (from + 1 + rng_below(&worker->random, ACCOUNTS - 1)) % ACCOUNTS;
    int64_t amount = 1 + (int64_t)rng_below(&worker->random, OPENING_BALANCE);
    vershm_bytes pair[] = {row_key(ACCOUNT, 0, from), row_key(ACCOUNT, 0, to)};

    vershm_status status = lock_somehow(worker, txn, pair);
    if (status == VERSHM_OK)
        status = txn_add(txn, pair[0], -amount);
    if (status == VERSHM_OK)
        status = txn_add(txn, pair[1], amount);
    return status ? status : txn_add(txn, row_key(TRANSFER_COUNT, worker->seat, 0), 1);
}

static void reconcile_transfers(vershm *db, unsigned seat, struct ledger *ledger)
{
    int64_t count = 0;
    vershm_status status =
        vershm_get(db, row_key(TRANSFER_COUNT, seat, 0), &count, sizeof count, NULL);
    must(status == VERSHM_OK || status == VERSHM_NOT_FOUND);
    must_lie_in(count, ledger->transfers, ledger->transfers + 1);
    ledger->transfers = count;
}

static vershm_status sum_accounts(vershm_txn *txn, void *total)
{
    *(int64_t *)total = 0;
    for (uint64_t account = 0; account < ACCOUNTS; account++) {
        int64_t balance;
        vershm_status status =
            vershm_txn_get(txn, row_key(ACCOUNT, 0, account), &balance, sizeof balance, NULL);
        if (status != VERSHM_OK)
            return status;
        *(int64_t *)total += balance;
    }
    return VERSHM_OK;
}

static void audit(vershm *db)
{
    vershm_retry retry = VERSHM_RETRY_INIT;
    retry.escalate_after = 2;
    retry.timeout_ms = PATIENCE_MS;
    int64_t total;
    must_ok(vershm_transact(db, sum_accounts, &total, &retry));
    must_eq(total, ACCOUNTS * OPENING_BALANCE);
}

/* Items: fresh keys without end, in values of many sizes */

static char item[MAX_ITEM_SIZE];

/* It repeats with the window, so that the live bytes stay the same. */
static size_t item_size(uint64_t row)
{
    return row % WINDOW == 0 ? MAX_ITEM_SIZE : PAYLOAD_MIN_SIZE + row % WINDOW * (row % WINDOW);
}

static void must_have_item(vershm *db, unsigned seat, uint64_t row)
{
    vershm_info info;
    must_ok(vershm_get(db, row_key(ITEM, seat, row), item, sizeof item, &info));
    must(info.size == item_size(row) && payload_matches(item, info.size, row));
}

/* A successor can do this again, wherever it was cut short. */
static void replace_oldest_item(vershm *db, unsigned seat, struct ledger *ledger)
{
    uint64_t row = ledger->items;
    vershm_bytes value = payload_fill(item, item_size(row), row);
    must_ok(vershm_put(db, row_key(ITEM, seat, row), value, VERSHM_ANY, NULL));
    if (row >= WINDOW) {
        must_have_item(db, seat, row - WINDOW + 1);
        vershm_status status =
            vershm_delete(db, row_key(ITEM, seat, row - WINDOW), VERSHM_ANY, NULL);
        must(status == VERSHM_OK || status == VERSHM_NOT_FOUND);
    }
    ledger->items++;
}

/* The workers */

static void work_once(struct worker *worker)
{
    must_ok(vershm_transact(worker->db, transfer, worker, NULL));
    worker->ledger->transfers++;
    worker->ledger->adds_begun++;
    must_ok(vershm_add(worker->db, vershm_str("adds"), 1, 0, INT64_MAX, NULL));
    worker->ledger->adds_done++;
    replace_oldest_item(worker->db, worker->seat, worker->ledger);
}

static void work_until_killed(unsigned seat, rng random, void *context)
{
    enum { REOPEN_ONE_IN = 8, ROUNDS_PER_OPEN = 4 };
    struct storm *storm = context;
    struct worker worker = {storm->db, seat, &storm->ledgers[seat], random};
    reconcile_transfers(worker.db, seat, worker.ledger);
    bool reopens = rng_below(&worker.random, REOPEN_ONE_IN) == 0;
    for (uint64_t round = 0;; round++) {
        if (reopens && round % ROUNDS_PER_OPEN == 0) {
            vershm_close(worker.db);
            worker.db = store_open_waiting(PATIENCE_MS);
        }
        work_once(&worker);
        if (round == 0)
            chaos_warmed_up();
    }
}

/* Never killed, so if it were ever stuck its patience would run out. */
static void survive(unsigned seat, void *context)
{
    struct storm *storm = context;
    struct worker worker = {storm->db, seat, &storm->ledgers[seat], rng_new(0)};
    for (; !storm->over; sleep_ms(2)) {
        work_once(&worker);
        audit(storm->db);
        counter_raise(&storm->audits);
    }
}

/* The storm */

static struct storm *storm_new(void)
{
    struct storm *storm = shared_alloc(sizeof *storm);
    storm->db = store_open_waiting(PATIENCE_MS);
    for (uint64_t account = 0; account < ACCOUNTS; account++)
        must_ok(vershm_put(storm->db, row_key(ACCOUNT, 0, account), number_key(OPENING_BALANCE),
                           VERSHM_ABSENT, NULL));
    for (unsigned seat = 0; seat < SEATS; seat++)
        while (storm->ledgers[seat].items < WINDOW)
            replace_oldest_item(storm->db, seat, &storm->ledgers[seat]);
    return storm;
}

static void must_have_lost_nothing(struct storm *storm)
{
    int64_t adds_begun = 0;
    int64_t adds_done = 0;
    audit(storm->db);
    for (unsigned seat = 0; seat < SEATS; seat++) {
        struct ledger *ledger = &storm->ledgers[seat];
        reconcile_transfers(storm->db, seat, ledger);
        must_ge(ledger->transfers, 1);
        replace_oldest_item(storm->db, seat, ledger);
        for (uint64_t row = ledger->items - WINDOW; row < ledger->items; row++)
            must_have_item(storm->db, seat, row);
        adds_begun += ledger->adds_begun;
        adds_done += ledger->adds_done;
    }
    must_ok(vershm_add(storm->db, vershm_str("adds"), 0, adds_done, adds_begun, NULL));
    must_eq(must_be_clean(storm->db).records, ACCOUNTS + SEATS * (1 + WINDOW) + 1);
}

static void rage_until(struct storm *storm, struct chaos *chaos, uint64_t kills)
{
    uint32_t audits = counter_read(&storm->audits);
    while (chaos->kills < kills || counter_read(&storm->audits) == audits)
        chaos_step(chaos);
}

/* A stalled worker holds on to pages, so the file may take a step by chance. A leak would make it
 * grow in every spell of kills. Returns its size before the last spell. */
static uint64_t rage_until_size_is_steady(struct storm *storm, struct chaos *chaos, uint64_t kills)
{
    enum { MOST_SPELLS = 4 };
    for (unsigned spell = 1;; spell++) {
        uint64_t size = file_size(store_path());
        rage_until(storm, chaos, chaos->kills + kills);
        uint64_t growth = file_size(store_path()) - size;
        if (growth <= GROWTH_ALLOWED)
            return size;
        must_say(spell < MOST_SPELLS, "the file grew again, by %" PRIu64 " KiB", growth / KIB);
    }
}

Test(storm, kills_lose_nothing_and_do_not_grow_the_file)
{
    uint64_t kills = effort(1000, 100000);
    struct storm *storm = storm_new();
    struct chaos chaos = {
        .work = work_until_killed, .context = storm, .max_run_us = 600, .stop_percent = 10};
    pid_t survivor = child_start(survive, SURVIVOR, storm);
    int64_t start_ms = now_ms();
    uint64_t warm_up = kills < 10000 ? kills / 2 : kills / 10;
    rage_until(storm, &chaos, warm_up);
    uint64_t warm_size = rage_until_size_is_steady(storm, &chaos, kills - warm_up);
    chaos_end(&chaos);
    storm->over = true;
    child_join(survivor);

    must_have_lost_nothing(storm);
    vershm_stats stats = store_stats(storm->db);
    printf("# storm: %" PRIu64 " kills, %" PRIu64 " stops and %" PRIu64 " commits in %" PRId64
           " ms; the file had %" PRIu64 " KiB when warm and %" PRIu64 " KiB at the end\n",
           chaos.kills, chaos.stops, stats.commits, now_ms() - start_ms, warm_size / KIB,
           stats.file_bytes / KIB);
    must_eq(stats.clients, 1);
    must_ok(vershm_reclaim(storm->db));
    store_finish(storm->db);
}
