#include "trial.h"

#include <signal.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#define DAMAGED "damaged"
#define MADE "made"
enum { MAX_SIZE = 16 << 20, LARGE_SIZE = 70000, LOCK_TIMEOUT_MS = 1 };
enum { STORE_ROWS = 1000, BACKUP_ROWS = 24, LOCKED_ROW = 1, SHARED_ROW = 2, LARGE_ROW = 3 };

static char value[LARGE_SIZE];

struct key {
    char text[16];
};

static vershm_bytes row_key(struct key *key, unsigned row)
{
    snprintf(key->text, sizeof key->text, "%u", row);
    return vershm_str(key->text);
}

#define ROW(row) row_key(&(struct key){""}, row)

static vershm_status open_store(const char *path, uint32_t flags, vershm **db)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags = flags;
    options.max_size = MAX_SIZE;
    options.lock_timeout_ms = LOCK_TIMEOUT_MS;
    return vershm_open(path, &options, db);
}

/* Specimens */

static vershm *make_store(unsigned rows)
{
    vershm *db;
    require(open_store(MADE, VERSHM_CREATE, &db) == VERSHM_OK);
    memset(value, 'v', sizeof value);
    for (unsigned row = 0; row < rows; row++) {
        size_t size = row == LARGE_ROW ? LARGE_SIZE : (size_t)(row % 3) * 40;
        require(vershm_put(db, ROW(row), vershm_mem(value, size), VERSHM_ANY, NULL) == VERSHM_OK);
    }
    for (unsigned row = 0; row < rows; row += 5)
        require(vershm_delete(db, ROW(row), VERSHM_ANY, NULL) == VERSHM_OK);
    require(vershm_add(db, vershm_str("count"), 1, 0, 1, NULL) == VERSHM_OK);
    return db;
}

static vershm_status lock_and_write(vershm_txn *txn, void *context)
{
    (void)context;
    vershm_status status =
        vershm_lock(txn, ROW(LOCKED_ROW), VERSHM_PESSIMISTIC_WRITE, LOCK_TIMEOUT_MS);
    if (status == VERSHM_OK)
        status = vershm_lock(txn, ROW(SHARED_ROW), VERSHM_PESSIMISTIC_READ, LOCK_TIMEOUT_MS);
    if (status == VERSHM_OK)
        status =
            vershm_lock_name(txn, vershm_str("job"), VERSHM_PESSIMISTIC_WRITE, LOCK_TIMEOUT_MS);
    if (status == VERSHM_OK)
        status = vershm_txn_put(txn, ROW(LOCKED_ROW), vershm_str("locked"), VERSHM_ANY);
    return status ? status : vershm_txn_put(txn, vershm_str("new"), vershm_str("1"), VERSHM_ANY);
}

struct specimen store_specimen(void)
{
    vershm *db = make_store(STORE_ROWS);
    pid_t child = fork();
    if (child == 0) {
        vershm_txn *txn;
        require(vershm_begin(db, &txn) == VERSHM_OK && lock_and_write(txn, NULL) == VERSHM_OK);
        raise(SIGKILL);
    }
    int status;
    require(child > 0 && waitpid(child, &status, 0) == child && status == SIGKILL);
    vershm_close(db);
    return specimen_take(MADE);
}

struct specimen backup_specimen(void)
{
    vershm *db = make_store(BACKUP_ROWS);
    require(vershm_backup(db, DAMAGED) == VERSHM_OK && unlink(MADE) == 0);
    vershm_close(db);
    return specimen_take(DAMAGED);
}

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
    vershm_read reads[] = {{.key = ROW(LOCKED_ROW)}, {.key = ROW(LARGE_ROW)}, {.key = ROW(0)}};
    judge(vershm_get_many(db, reads, sizeof reads / sizeof *reads));
    judge(vershm_scan(db, vershm_str(""), visit_record, NULL));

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

static void try_writes(vershm *db)
{
    enum { CHANGES = 100 };
    vershm_retry once = VERSHM_RETRY_INIT;
    once.max_attempts = 1;
    judge(vershm_transact(db, lock_and_write, NULL, &once));
    judge(vershm_add(db, vershm_str("count"), 1, 0, INT64_MAX, NULL));
    judge(vershm_put(db, ROW(LARGE_ROW), vershm_mem(value, LARGE_SIZE), VERSHM_ANY, NULL));
    for (unsigned i = 0; i < CHANGES; i++) {
        judge(vershm_put(db, ROW(i * 7), vershm_mem(value, i), VERSHM_ANY, NULL));
        judge(vershm_put(db, ROW(STORE_ROWS + i), vershm_mem(value, 0), VERSHM_ABSENT, NULL));
        judge(vershm_delete(db, ROW(i * 9), VERSHM_ANY, NULL));
    }
    judge(vershm_reclaim(db));
    if (judge(vershm_backup(db, MADE)) == VERSHM_OK)
        require(unlink(MADE) == 0);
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
    write_bytes(DAMAGED, bytes, size);
    require_sound_or_none(judge(vershm_salvage(DAMAGED, MADE, NULL, NULL, NULL)));

    vershm *db;
    vershm_status verdict = judge(open_store(DAMAGED, VERSHM_RDONLY, &db));
    if (verdict == VERSHM_OK)
        verdict = try_reads(db);
    vershm_close(db);

    if (judge(open_store(DAMAGED, VERSHM_CREATE, &db)) == VERSHM_OK) {
        try_writes(db);
        try_reads(db);
    }
    vershm_close(db);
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
