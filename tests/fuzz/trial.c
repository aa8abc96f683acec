#include "trial.h"

#include <unistd.h>

#define DAMAGED "damaged"

static char value[LARGE_SIZE];

struct feats trial_feats;

/* Judging */

/* Damage can pass for other contents, a lock or a lack of room. It is never the caller's misuse,
 * and never the system's failure. */
static vershm_status judge_at(int line, vershm_status status)
{
    if (status == VERSHM_INVALID || status >= VERSHM_SYSTEM || status == VERSHM_READ_ONLY)
        violated(__FILE__, line, "the status fits a damaged file");
    require(status == VERSHM_OK || *vershm_last_error());
    return status;
}

#define judge(call) judge_at(__LINE__, call)

/* Whatever the library hands out must be readable from end to end, and within the limits. */
static void touch(vershm_bytes bytes, size_t max_size)
{
    require(bytes.size <= max_size);
    if (bytes.size > 0) {
        const volatile char *data = bytes.data;
        (void)data[0];
        (void)data[bytes.size - 1];
    }
}

static vershm_status visit_record(vershm_bytes key, vershm_bytes data, uint64_t version,
                                  void *context)
{
    (void)version, (void)context;
    touch(key, VERSHM_MAX_KEY_SIZE);
    touch(data, VERSHM_MAX_VALUE_SIZE);
    return VERSHM_OK;
}

static vershm_status visit_in_range(const vershm_record *record, void *context)
{
    return visit_record(record->key, record->value, record->version, context);
}

static vershm_status visit_client(const vershm_client *client, void *context)
{
    (void)context;
    require(client->id < VERSHM_MAX_CLIENTS && memchr(client->command, 0, sizeof client->command));
    return VERSHM_OK;
}

static vershm_status visit_lock(const vershm_lock_info *lock, void *context)
{
    touch(lock->key, VERSHM_MAX_KEY_SIZE);
    return visit_client(lock->client, context);
}

static vershm_status visit_contended(vershm_bytes key, uint64_t conflicts, void *context)
{
    (void)conflicts, (void)context;
    touch(key, VERSHM_MAX_KEY_SIZE);
    return VERSHM_OK;
}

/* Trials */

static vershm_status try_reads(vershm *db)
{
    for (unsigned row = 0; row < STORE_ROWS; row++) {
        vershm_info info;
        if (judge(vershm_get(db, ROW(row), value, sizeof value, &info)) == VERSHM_OK)
            require(info.size <= sizeof value);
    }
    for (unsigned row = 0; row < STORE_ROWS; row += 13) {
        int64_t ttl_ms;
        vershm_record record = VERSHM_RECORD_INIT;
        if (judge(vershm_get_record(db, ROW(row), value, sizeof value, &record)) == VERSHM_OK)
            touch(record.value, sizeof value);
        if (judge(vershm_ttl(db, ROW(row), &ttl_ms)) == VERSHM_OK)
            require(ttl_ms >= 0);
    }
    vershm_read reads[] = {{.key = ROW(LOCKED_ROW)}, {.key = ROW(LARGE_ROW)}, {.key = ROW(0)}};
    judge(vershm_get_many(db, reads, sizeof reads / sizeof *reads));
    judge(vershm_scan(db, vershm_str(""), visit_record, NULL));
    judge(vershm_scan_range(db, NULL, visit_in_range, NULL));

    vershm_stats stats = VERSHM_STATS_INIT;
    judge(vershm_stat(db, 0, &stats));
    judge(vershm_list_clients(db, visit_client, NULL));
    judge(vershm_list_locks(db, visit_lock, NULL));
    judge(vershm_list_contended(db, visit_contended, NULL));

    vershm_report report = VERSHM_REPORT_INIT;
    vershm_status status = judge(vershm_check(db, NULL, &report));
    require((status == VERSHM_OK) == (report.problems == 0));
    return status;
}

/* Only an ordered store can. */
static vershm_status scan_and_take(vershm_txn *txn, void *context)
{
    static char key[VERSHM_MAX_KEY_SIZE];
    size_t size;
    vershm_range range = {.struct_size = sizeof range, .flags = VERSHM_REVERSE};
    vershm_status status = vershm_txn_scan_range(txn, &range, visit_in_range, context);
    if (status == VERSHM_OK)
        status = vershm_lock_next(txn, NULL, VERSHM_PESSIMISTIC_WRITE, LOCK_TIMEOUT_MS, key, &size);
    return status ? status : vershm_txn_delete(txn, vershm_mem(key, size), VERSHM_ANY);
}

static void try_writes(vershm *db)
{
    enum { CHANGES = 100 };
    vershm_retry once = VERSHM_RETRY_INIT;
    once.max_attempts = 1;
    judge(vershm_transact(db, lock_and_write, NULL, &once));
    judge(vershm_transact(db, scan_and_take, NULL, &once));
    judge(vershm_add(db, vershm_str("count"), 1, 0, INT64_MAX, NULL));
    judge(vershm_put(db, ROW(LARGE_ROW), vershm_mem(value, LARGE_SIZE), VERSHM_ANY, NULL));
    for (unsigned i = 0; i < CHANGES; i++) {
        judge(vershm_put(db, ROW(i * 7), vershm_mem(value, i), VERSHM_ANY, NULL));
        judge(vershm_put(db, ROW(STORE_ROWS + i), vershm_mem(value, 0), VERSHM_ABSENT, NULL));
        judge(vershm_delete(db, ROW(i * 9), VERSHM_ANY, NULL));
    }
}

/* Last, since reclaiming mends some damage that the writes should meet. */
static void try_upkeep(vershm *db)
{
    judge(vershm_reclaim(db));
    if (judge(vershm_backup(db, MADE)) == VERSHM_OK)
        require(unlink(MADE) == 0);
}

static vershm_status add_in_txn(vershm_txn *txn, void *context)
{
    (void)context;
    vershm_status status = vershm_txn_add(txn, vershm_str("hits"), 1, 0, 9, CENTURY_MS, NULL);
    return status ? status
                  : vershm_txn_put_ttl(txn, ROW(LARGE_ROW), vershm_str(""), VERSHM_ANY,
                                       VERSHM_KEEP_EXPIRY);
}

static uint64_t evictions_of(vershm *db)
{
    vershm_stats stats = VERSHM_STATS_INIT;
    judge(vershm_stat(db, VERSHM_STAT_QUICK, &stats));
    return stats.evictions;
}

/* More than the store holds, and of two sizes in turn, so that pages must change their class. */
static void try_pressure(vershm *db)
{
    enum { PUTS = 400, FIRST_ROW = 2 * STORE_ROWS, MOST_FAILURES = 8 };
    uint64_t evictions = evictions_of(db);
    for (unsigned i = 0, failures = 0; i < PUTS && failures < MOST_FAILURES; i++) {
        vershm_bytes bytes = vershm_mem(value, i < PUTS * 3 / 4 ? BALLAST_SIZE : BALLAST_SIZE / 3);
        failures += judge(vershm_put_ttl(db, ROW(FIRST_ROW + i), bytes, VERSHM_ANY,
                                         i % 8 ? CENTURY_MS : 0, NULL)) != VERSHM_OK;
    }
    trial_feats.evicted = evictions_of(db) != evictions;
}

/* A store of format 1 refuses most of this. */
static void try_expiry_eviction_and_trimming(vershm *db)
{
    vershm_retry once = VERSHM_RETRY_INIT;
    once.max_attempts = 1;
    for (unsigned row = 0; row < STORE_ROWS; row += 31)
        judge(vershm_touch(db, ROW(row), VERSHM_ANY, row % 2 ? CENTURY_MS : 0));
    judge(vershm_add_ttl(db, vershm_str("hits"), 1, 0, 9, CENTURY_MS, NULL));
    judge(vershm_transact(db, add_in_txn, NULL, &once));
    try_pressure(db);
    judge(vershm_delete_prefix(db, vershm_str("2"), NULL));
    trial_feats.trimmed = judge(vershm_trim(db)) == VERSHM_OK;
    judge(vershm_put(db, ROW(LARGE_ROW), vershm_mem(value, LARGE_SIZE), VERSHM_ANY, NULL));
}

/* If it accepts the store, it makes a sound one. */
static void try_conversion(void)
{
    trial_feats.converted = judge(vershm_convert(DAMAGED, NULL, NULL)) == VERSHM_OK;
    if (!trial_feats.converted)
        return;
    vershm *db;
    require(open_store(DAMAGED, VERSHM_RDONLY, &db) == VERSHM_OK);
    require(vershm_check(db, NULL, NULL) == VERSHM_OK);
    vershm_close(db);
}

static void require_sound_or_none(vershm_status made)
{
    vershm *db;
    vershm_status status = open_store(MADE, VERSHM_RDONLY, &db);
    require(status == (made == VERSHM_OK ? VERSHM_OK : VERSHM_NOT_FOUND));
    if (status == VERSHM_OK)
        require(vershm_check(db, NULL, NULL) == VERSHM_OK && unlink(MADE) == 0);
    vershm_close(db);
}

vershm_status try_store(const void *bytes, size_t size)
{
    trial_feats = (struct feats){0};
    write_bytes(DAMAGED, bytes, size);
    punch_holes(DAMAGED, bytes, size);
    require_sound_or_none(judge(vershm_salvage(DAMAGED, MADE, NULL, NULL, NULL)));

    vershm *db;
    vershm_status verdict = judge(open_store(DAMAGED, VERSHM_RDONLY, &db));
    if (verdict == VERSHM_OK)
        verdict = try_reads(db);
    vershm_close(db);

    if (judge(open_store(DAMAGED, VERSHM_CREATE, &db)) == VERSHM_OK) {
        try_writes(db);
        try_expiry_eviction_and_trimming(db);
        try_upkeep(db);
        trial_feats.stayed_sound = try_reads(db) == VERSHM_OK;
    }
    vershm_close(db);
    try_conversion();
    require(unlink(DAMAGED) == 0);
    return verdict;
}

vershm_status try_backup(const void *bytes, size_t size)
{
    write_bytes(DAMAGED, bytes, size);
    vershm_status status = judge(vershm_restore(DAMAGED, MADE, NULL, NULL));
    require_sound_or_none(status);
    require(unlink(DAMAGED) == 0);
    return status;
}
