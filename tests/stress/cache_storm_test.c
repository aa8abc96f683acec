/* Kill after kill in a store that lives at its cap. Ballast of shifting sizes expires and is
 * evicted, packed and trimmed, while a bank's accounts lie among it and leases change hands. */
#include "chaos.h"
#include "wall_clock.h"

#include <stdio.h>
#include <unistd.h>

enum { ACCOUNTS = 48, OPENING_BALANCE = 1000, CAP = 5 * MIB, MAX_BALLAST_SIZE = 80000 };
enum { START_MS = 1000, LEASE_MS = 6, FLOOD_TTL_MS = 5000, STRAGGLER_TTL_MS = 2 * FLOOD_TTL_MS };
enum { PHASE_ROUNDS = 100, EVICTIONS_PER_TIDE = 2000 };
enum { SURVIVOR = CHAOS_WORKERS, SEATS };

struct lease {
    vershm *db;
    bool evictable;
    /* | token, 32 bits | time until which it is surely held, 32 bits |  of the latest grant. */
    _Atomic uint64_t promise;
    _Atomic uint64_t grants, fenced_writes, lapses;
};

struct storm {
    vershm *db;
    struct lease leases[2]; /* One in that store, and one in a store that does not evict. */
    _Atomic uint64_t rounds, ballast;
    _Atomic int64_t transfers[SEATS]; /* The store is ahead of each by one at most. */
    _Atomic uint64_t writes, refusals, backups, lost_backups, most_trimmed;
    atomic_bool ebbs, over;
};

struct worker {
    struct storm *storm;
    unsigned seat;
    rng random;
};

enum table { ACCOUNT, TRANSFER_COUNT, BALLAST, PINNED };
#define row_key(table, row) number_key((uint64_t)(table) << 56 | (row))

static uint64_t draw(struct worker *worker, uint64_t bound)
{
    return rng_below(&worker->random, bound);
}

static void raise_to(_Atomic uint64_t *word, uint64_t least)
{
    for (uint64_t seen = *word; seen < least && !atomic_compare_exchange_weak(word, &seen, least);)
        continue;
}

/* A bounded search may find nothing to evict. The end of the storm shows that this is rare. */
static bool found_room(struct storm *storm, vershm_status status)
{
    storm->writes++;
    if (status == VERSHM_FULL)
        storm->refusals++;
    else
        must_ok(status);
    return status == VERSHM_OK;
}

static vershm_status txn_read(vershm_txn *txn, vershm_bytes key, int64_t *number)
{
    static int64_t words[KIB];
    vershm_status status = vershm_txn_get(txn, key, words, sizeof words, NULL);
    *number = status == VERSHM_OK ? words[0] : 0;
    return status;
}

/* The bank. An account's size changes with each write, so accounts lie in pages of many classes. */

static vershm_status txn_credit(struct worker *worker, vershm_txn *txn, vershm_bytes key,
                                int64_t amount)
{
    static int64_t words[KIB];
    vershm_status status = txn_read(txn, key, &words[0]);
    words[0] += amount;
    vershm_bytes value = vershm_mem(words, sizeof *words << draw(worker, 8));
    return status ? status : vershm_txn_put(txn, key, value, VERSHM_ANY);
}

/* Most accounts are seldom used, as the victims of eviction are. */
static vershm_status transfer(vershm_txn *txn, void *context)
{
    enum { BUSY_ACCOUNTS = 4 };
    struct worker *worker = context;
    uint64_t among = draw(worker, 32) ? BUSY_ACCOUNTS : ACCOUNTS;
    uint64_t from = draw(worker, among);
    uint64_t to = (from + 1 + draw(worker, among - 1)) % among;
    int64_t amount = 1 + (int64_t)draw(worker, OPENING_BALANCE);
    vershm_bytes pair[] = {row_key(ACCOUNT, from), row_key(ACCOUNT, to)};
    vershm_status status = VERSHM_OK;
    if (draw(worker, 8) == 0)
        status = vershm_lock_all(txn, pair, 2, VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS);
    if (status == VERSHM_OK)
        status = txn_credit(worker, txn, pair[0], -amount);
    if (status == VERSHM_OK)
        status = txn_credit(worker, txn, pair[1], amount);
    return status ? status
                  : vershm_txn_add(txn, row_key(TRANSFER_COUNT, worker->seat), 1, 0, INT64_MAX,
                                   VERSHM_NO_EXPIRY, NULL);
}

static int64_t transfers_in(vershm *db, unsigned seat)
{
    int64_t count;
    must_give(vershm_add(db, row_key(TRANSFER_COUNT, seat), 0, -1, -1, &count),
              VERSHM_OUT_OF_RANGE);
    return count;
}

static void reconcile_transfers(struct storm *storm, unsigned seat)
{
    int64_t count = transfers_in(storm->db, seat);
    must_lie_in(count, storm->transfers[seat], storm->transfers[seat] + 1);
    storm->transfers[seat] = count;
}

static vershm_status sum_accounts(vershm_txn *txn, void *total)
{
    vershm_status status = VERSHM_OK;
    *(int64_t *)total = 0;
    for (uint64_t account = 0; account < ACCOUNTS && status == VERSHM_OK; account++) {
        int64_t balance;
        status = txn_read(txn, row_key(ACCOUNT, account), &balance);
        *(int64_t *)total += balance;
    }
    return status;
}

static void audit(vershm *db)
{
    int64_t total;
    must_ok(vershm_transact(db, sum_accounts, &total, NULL));
    must_eq(total, ACCOUNTS * OPENING_BALANCE);
}

/* Ballast: fresh keys without end. Floods of one size after another, and then an ebb. */

static char ballast[MAX_BALLAST_SIZE];

static void must_be_whole_or_gone(vershm *db, uint64_t row)
{
    vershm_info info;
    vershm_status status = vershm_get(db, row_key(BALLAST, row), ballast, sizeof ballast, &info);
    if (status == VERSHM_NOT_FOUND)
        return;
    must_ok(status);
    must(payload_matches(ballast, info.size, row));
}

static void flood(struct worker *worker, uint64_t phase)
{
    enum { BURST = 24, BURST_BYTES = 30000, STRAGGLER_ONE_IN = 16 };
    static const size_t spreads[] = {
        PAYLOAD_MIN_SIZE, 3000, 200, MAX_BALLAST_SIZE / 2, 700, 60, 9000};
    struct storm *storm = worker->storm;
    size_t spread = spreads[phase % COUNT_OF(spreads)];
    for (size_t count = 0; count < BURST && count * spread < BURST_BYTES; count++) {
        uint64_t row = storm->ballast++;
        vershm_bytes value = payload_fill(ballast, spread + draw(worker, spread), row);
        /* Stragglers outlast the ebb, and leave pages that are nearly empty. */
        int64_t ttl_ms = draw(worker, STRAGGLER_ONE_IN) ? 1 + (int64_t)draw(worker, FLOOD_TTL_MS)
                                                        : STRAGGLER_TTL_MS;
        found_room(storm, vershm_put_ttl(storm->db, row_key(BALLAST, row), value, VERSHM_ABSENT,
                                         ttl_ms, NULL));
        must_be_whole_or_gone(storm->db, row - draw(worker, 1 + row % 4096));
    }
}

static void trim(struct storm *storm)
{
    must_ok(vershm_trim(storm->db));
    raise_to(&storm->most_trimmed, store_stats(storm->db).trimmed_bytes);
}

static void stir_ballast(struct worker *worker)
{
    uint64_t phase = worker->storm->rounds++ / PHASE_ROUNDS;
    bool ebbs = worker->storm->ebbs;
    wall_clock_advance(1);
    if (draw(worker, ebbs ? 2 : 200) == 0)
        trim(worker->storm);
    if (!ebbs || draw(worker, 16) == 0)
        flood(worker, phase);
}

/* A locked record is neither evicted nor expires, whatever goes on around it. */
static void stir_around_locked_record(struct worker *worker)
{
    vershm *db = worker->storm->db;
    vershm_bytes key = row_key(PINNED, worker->seat);
    uint64_t version;
    if (!found_room(worker->storm, vershm_put_ttl(db, key, key, VERSHM_ANY, 2, &version)))
        return;
    vershm_txn *txn;
    must_ok(vershm_begin(db, &txn));
    vershm_lock_mode mode = draw(worker, 2) ? VERSHM_PESSIMISTIC_READ : VERSHM_PESSIMISTIC_WRITE;
    if (found_room(worker->storm, vershm_lock(txn, key, mode, PATIENCE_MS)) &&
        vershm_get(db, key, ballast, sizeof ballast, NULL) == VERSHM_OK) {
        for (unsigned i = 0; i < 3; i++)
            stir_ballast(worker);
        vershm_info info;
        must_ok(vershm_get(db, key, ballast, sizeof ballast, &info));
        must_eq(info.version, version);
    }
    vershm_abort(txn);
}

/* Leases. The version of the record is the token, and guards a resource that lasts. */

#define LEASE vershm_str("lease")
#define RESOURCE vershm_str("resource")

struct tenure {
    struct lease *lease;
    uint64_t token;
    int64_t sure_until_ms;
    int64_t last_token; /* That wrote the resource. */
};

static uint64_t promise_of(uint64_t token, int64_t until_ms)
{
    return token << 32 | (uint64_t)until_ms;
}

/* The earlier holder was promised its time, unless it gave the lease back. */
static bool acquire(struct worker *worker, struct tenure *tenure)
{
    struct lease *lease = tenure->lease;
    uint64_t token_before = lease->promise >> 32;
    tenure->sure_until_ms = wall_clock_ms() + LEASE_MS;
    vershm_status status = vershm_put_ttl(lease->db, LEASE, number_key(worker->seat), VERSHM_ABSENT,
                                          LEASE_MS, &tenure->token);
    if (status == VERSHM_STALE || !found_room(worker->storm, status))
        return false;
    must_ge(tenure->token, token_before + 1);
    uint64_t promise = lease->promise;
    must(promise >> 32 != tenure->token);
    if (promise >> 32 < tenure->token && !lease->evictable)
        must_ge(wall_clock_ms(), (uint32_t)promise);
    raise_to(&lease->promise, promise_of(tenure->token, tenure->sure_until_ms));
    lease->grants++;
    return true;
}

static bool still_holds(struct worker *worker, struct tenure *tenure, vershm_status status)
{
    if (status != VERSHM_STALE)
        return found_room(worker->storm, status);
    if (!tenure->lease->evictable)
        must_ge(wall_clock_ms(), tenure->sure_until_ms);
    tenure->lease->lapses++;
    return false;
}

static vershm_status write_if_held(vershm_txn *txn, void *context)
{
    struct tenure *tenure = context;
    uint64_t seat;
    vershm_info info;
    vershm_status status = vershm_txn_get(txn, LEASE, &seat, sizeof seat, &info);
    if (status == VERSHM_NOT_FOUND || (status == VERSHM_OK && info.version != tenure->token))
        return VERSHM_STALE;
    if (status == VERSHM_OK)
        status = txn_read(txn, RESOURCE, &tenure->last_token);
    return status ? status : vershm_txn_put(txn, RESOURCE, number_key(tenure->token), VERSHM_ANY);
}

/* A token that is still accepted was the latest when the call began, and none later has written. */
static bool use_and_renew(struct worker *worker, struct tenure *tenure)
{
    struct lease *lease = tenure->lease;
    uint64_t latest = lease->promise >> 32;
    if (!still_holds(worker, tenure, vershm_transact(lease->db, write_if_held, tenure, NULL)))
        return false;
    must_eq(latest, tenure->token);
    must_le(tenure->last_token, tenure->token);
    lease->fenced_writes++;

    wall_clock_advance((int64_t)draw(worker, LEASE_MS + 1));
    latest = lease->promise >> 32;
    int64_t until_ms = wall_clock_ms() + LEASE_MS;
    if (!still_holds(worker, tenure, vershm_touch(lease->db, LEASE, tenure->token, LEASE_MS)))
        return false;
    must_eq(latest, tenure->token);
    tenure->sure_until_ms = until_ms;
    raise_to(&lease->promise, promise_of(tenure->token, until_ms));
    return true;
}

static void take_turn(struct worker *worker, struct lease *lease)
{
    struct tenure tenure = {.lease = lease};
    bool holds = acquire(worker, &tenure);
    for (uint64_t uses = draw(worker, 3); holds && uses > 0; uses--)
        holds = use_and_renew(worker, &tenure);
    if (!holds || draw(worker, 2))
        return;
    uint64_t promise = promise_of(tenure.token, tenure.sure_until_ms);
    atomic_compare_exchange_strong(&lease->promise, &promise, promise_of(tenure.token, 0));
    still_holds(worker, &tenure, vershm_delete(lease->db, LEASE, tenure.token, NULL));
}

/* The workers */

static void work_once(struct worker *worker)
{
    struct storm *storm = worker->storm;
    storm->transfers[worker->seat] +=
        found_room(storm, vershm_transact(storm->db, transfer, worker, NULL));
    take_turn(worker, &storm->leases[draw(worker, COUNT_OF(storm->leases))]);
    (draw(worker, 16) ? stir_ballast : stir_around_locked_record)(worker);
}

static void work_until_killed(unsigned seat, rng random, void *storm)
{
    struct worker worker = {storm, seat, random};
    reconcile_transfers(storm, seat);
    work_once(&worker);
    for (chaos_warmed_up();;)
        work_once(&worker);
}

/* Writers may need the space that it holds on to. It fails in no other way. */
static void back_up_and_audit(struct storm *storm, const char *backup, const char *restored)
{
    int64_t before = storm->transfers[0];
    vershm_status status = vershm_backup(storm->db, backup);
    if (status == VERSHM_FULL) {
        must(access(backup, F_OK) != 0);
        storm->lost_backups++;
        return;
    }
    must_ok(status);
    int64_t after = storm->transfers[0];
    must_ok(vershm_restore(backup, restored, NULL, NULL));
    vershm *copy = store_open_at(restored, NULL);
    must(unlink(backup) == 0 && unlink(restored) == 0);
    audit(copy);
    must_lie_in(transfers_in(copy, 0), before, after + 1);
    must_eq(store_stats(copy).flags, VERSHM_EVICT_EXPIRING);
    store_finish(copy);
    storm->backups++;
}

static vershm_stats totals_of(vershm *db)
{
    vershm_stats stats = VERSHM_STATS_INIT;
    must_ok(vershm_stat(db, VERSHM_STAT_QUICK, &stats));
    return stats;
}

/* Never killed, so if it were ever stuck its patience would run out. */
static void survive(unsigned seat, void *context)
{
    struct storm *storm = context;
    struct worker worker = {storm, seat, rng_new(0)};
    const char *backup = temp_path("backup");
    const char *restored = temp_path("restored");
    for (uint64_t ebb_at = EVICTIONS_PER_TIDE; !storm->over;) {
        uint64_t evictions = totals_of(storm->db).evictions;
        if (storm->ebbs)
            trim(storm);
        storm->ebbs = evictions >= ebb_at;
        if (storm->ebbs) {
            ebb_at = evictions + EVICTIONS_PER_TIDE;
            wall_clock_advance(FLOOD_TTL_MS);
        }
        work_once(&worker);
        audit(storm->db);
        back_up_and_audit(storm, backup, restored);
        must_be_clean(storm->db);
    }
}

/* The storm */

static struct storm *storm_new(void)
{
    struct storm *storm = shared_alloc(sizeof *storm);
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.lock_timeout_ms = PATIENCE_MS;
    storm->leases[0].db = store_open_at(temp_path("leases"), &options);
    options.flags |= VERSHM_EVICT_EXPIRING;
    options.max_size = CAP;
    storm->leases[1].db = storm->db = store_open_at(store_path(), &options);
    storm->leases[1].evictable = true;
    wall_clock_set(START_MS);
    for (size_t i = 0; i < COUNT_OF(storm->leases); i++)
        must_ok(vershm_put(storm->leases[i].db, RESOURCE, number_key(0), VERSHM_ABSENT, NULL));
    for (uint64_t account = 0; account < ACCOUNTS; account++)
        must_ok(vershm_put(storm->db, row_key(ACCOUNT, account), number_key(OPENING_BALANCE),
                           VERSHM_ABSENT, NULL));
    return storm;
}

static bool has_seen_everything(struct storm *storm)
{
    vershm_stats stats = totals_of(storm->db);
    for (size_t i = 0; i < COUNT_OF(storm->leases); i++)
        if (!storm->leases[i].fenced_writes || !storm->leases[i].lapses)
            return false;
    return stats.evictions && stats.expirations && storm->most_trimmed && storm->backups;
}

static void print_tally(struct storm *storm, const struct chaos *chaos)
{
    vershm_stats stats = store_stats(storm->db);
    printf("# cache storm: %" PRIu64 " kills, %" PRIu64 " stops; %" PRIu64 " writes, %" PRIu64
           " refused; %" PRIu64 " expirations, %" PRIu64 " evictions, up to %" PRIu64
           " KiB trimmed; %" PRIu64 " leases; %" PRIu64 " backups, and %" PRIu64 " that gave way\n",
           chaos->kills, chaos->stops, +storm->writes, +storm->refusals, stats.expirations,
           stats.evictions, storm->most_trimmed / KIB,
           storm->leases[0].grants + storm->leases[1].grants, +storm->backups,
           +storm->lost_backups);
}

Test(cache_storm, bank_leases_and_backups_stay_right_while_ballast_comes_and_goes)
{
    uint64_t kills = effort(300, 40000);
    struct storm *storm = storm_new();
    struct chaos chaos = {
        .work = work_until_killed, .context = storm, .max_run_us = 4000, .stop_percent = 30};
    pid_t survivor = child_start(survive, SURVIVOR, storm);
    while (chaos.kills < kills || !has_seen_everything(storm))
        chaos_step(&chaos);
    chaos_end(&chaos);
    storm->over = true;
    child_join(survivor);
    print_tally(storm, &chaos);

    must_le(storm->refusals, storm->writes / 100);
    must_le(file_size(store_path()), CAP);
    must_be_clean(storm->db);
    /* With the ballast gone, all else is still there, and the space comes back. */
    wall_clock_advance(STRAGGLER_TTL_MS);
    must_ok(vershm_trim(storm->db));
    audit(storm->db);
    for (unsigned seat = 0; seat < SEATS; seat++)
        reconcile_transfers(storm, seat);
    vershm_stats stats = store_stats(storm->db);
    must_eq(stats.records, ACCOUNTS + SEATS + 1);
    must_eq(stats.clients, 1);
    must_ge(stats.trimmed_bytes, MIB);
    store_finish(storm->leases[0].db);
    store_finish(storm->db);
}
