/* SQLite: WAL, no syncs, no mutexes, prepared statements, the rowid as the key where it fits, and
 * an update in one statement by way of an application-defined function. Tokens are the key of a
 * table without rowids, so that a scan reads one tree. A queue is a table in rowid order. */
#include "basics.h"
#include "engines/engine.h"

#include <sqlite3.h>

/* sqlite3_busy_timeout() backs off to pauses of 100 ms, which would decide every latency. */
#define BUSY_PAUSE_NS (250 * NS_PER_US)
#define SMALL_VALUE_BYTES 200
/* SQLite maps at its first read, and only what is mapped can be prefaulted. */
#define MAP_THE_FILE "SELECT key FROM records LIMIT 1"

enum statement {
    BEGIN_READ,
    BEGIN_WRITE,
    COMMIT,
    GET,
    PUT,
    ADD,
    INSERT,
    DELETE,
    COUNT,
    SCAN,
    ENQUEUE,
    OLDEST,
    STATEMENTS
};

static const char *const statement_text[STATEMENTS] = {
    [BEGIN_READ] = "BEGIN",
    [BEGIN_WRITE] = "BEGIN IMMEDIATE",
    [COMMIT] = "COMMIT",
    [GET] = "SELECT value FROM records WHERE key = ?1",
    [PUT] = "UPDATE records SET value = ?2 WHERE key = ?1",
    [ADD] = "UPDATE records SET value = added(value, ?2) WHERE key = ?1",
    [INSERT] = "INSERT INTO records VALUES (?1, ?2)",
    [DELETE] = "DELETE FROM records WHERE key = ?1",
    [COUNT] = "SELECT count(*) FROM records",
    [SCAN] = "SELECT key, value FROM records WHERE key >= ?1 ORDER BY key",
    [ENQUEUE] = "INSERT INTO records VALUES (NULL, ?1)",
    [OLDEST] = "SELECT key, value FROM records ORDER BY key LIMIT 1",
};

struct store {
    _Alignas(CACHE_LINE_BYTES) char value[MAX_VALUE_SIZE];
    sqlite3 *db;
    sqlite3_stmt *statements[STATEMENTS];
    struct shape shape;
    uint64_t loaded;
};

static void expect(const struct store *store, int code, int wanted)
{
    if (code != wanted)
        die("SQLite: %s", sqlite3_errmsg(store->db));
}

static void must(const struct store *store, int code)
{
    expect(store, code, SQLITE_OK);
}

static void execute(struct store *store, const char *text)
{
    must(store, sqlite3_exec(store->db, text, NULL, NULL, NULL));
}

static int pause_and_retry(void *context, int attempts)
{
    (void)context;
    (void)attempts;
    sleep_ns(BUSY_PAUSE_NS);
    return true;
}

/* added(value, delta) */
static void added(sqlite3_context *call, int count, sqlite3_value **arguments)
{
    (void)count;
    struct store *store = sqlite3_user_data(call);
    memcpy(store->value, sqlite3_value_blob(arguments[0]), store->shape.value_size);
    value_add(&store->shape, store->value, sqlite3_value_int64(arguments[1]));
    sqlite3_result_blob64(call, store->value, store->shape.value_size, SQLITE_STATIC);
}

static void tune(struct store *store, const struct site *site)
{
    /* A commit logs each page that it changed, whole. */
    if (!site->only_reads && !site->scans && site->shape.value_size < SMALL_VALUE_BYTES)
        execute(store, "PRAGMA page_size = 1024");
    /* A mapping speeds reads, but is made anew after each commit by another process. */
    if (site->only_reads)
        execute(store, "PRAGMA mmap_size = 17179869184");
    execute(store, "PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL;"
                   "PRAGMA secure_delete = OFF; PRAGMA cache_size = -65536");
}

static const char *schema(const struct site *site)
{
    if (has_integer_keys(&site->shape) || site->is_queue)
        return "CREATE TABLE records (key INTEGER PRIMARY KEY, value BLOB)";
    if (is_ordered(&site->shape))
        return "CREATE TABLE records (key BLOB PRIMARY KEY, value BLOB) WITHOUT ROWID";
    /* Rows of a kilobyte are too large for WITHOUT ROWID, so their keys get an index. */
    return "CREATE TABLE records (key BLOB PRIMARY KEY, value BLOB)";
}

static void *store_open(const struct site *site, bool create)
{
    struct store *store = allocate(1, sizeof *store);
    store->shape = site->shape;
    char path[PATH_MAX];
    site_path(site, "store.db", path);
    sqlite3_config(SQLITE_CONFIG_SINGLETHREAD);
    sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0);
    must(store, sqlite3_open(path, &store->db));
    must(store, sqlite3_busy_handler(store->db, pause_and_retry, NULL));
    tune(store, site);
    if (create)
        execute(store, schema(site));
    must(store,
         sqlite3_create_function(store->db, "added", 2, SQLITE_UTF8, store, added, NULL, NULL));
    for (size_t i = 0; i < STATEMENTS; i++)
        must(store, sqlite3_prepare_v3(store->db, statement_text[i], -1, SQLITE_PREPARE_PERSISTENT,
                                       &store->statements[i], NULL));
    execute(store, MAP_THE_FILE);
    return store;
}

static void store_close(void *handle)
{
    struct store *store = handle;
    for (size_t i = 0; i < STATEMENTS; i++)
        sqlite3_finalize(store->statements[i]);
    must(store, sqlite3_close(store->db));
    free(store);
}

static sqlite3_stmt *with_key(struct store *store, enum statement which, const void *key)
{
    sqlite3_stmt *statement = store->statements[which];
    if (has_integer_keys(&store->shape))
        must(store, sqlite3_bind_int64(statement, 1, (sqlite3_int64)key_id(key)));
    else
        must(store, sqlite3_bind_blob64(statement, 1, key, store->shape.key_size, SQLITE_STATIC));
    return statement;
}

static void run(struct store *store, sqlite3_stmt *statement)
{
    expect(store, sqlite3_step(statement), SQLITE_DONE);
    sqlite3_reset(statement);
}

static void get(void *handle, const void *key, void *value)
{
    struct store *store = handle;
    sqlite3_stmt *statement = with_key(store, GET, key);
    expect(store, sqlite3_step(statement), SQLITE_ROW);
    memcpy(value, sqlite3_column_blob(statement, 0), store->shape.value_size);
    sqlite3_reset(statement);
}

static void get_many(void *handle, const void *keys, size_t count, void *values)
{
    struct store *store = handle;
    run(store, store->statements[BEGIN_READ]);
    for (size_t i = 0; i < count; i++)
        get(store, key_at(&store->shape, keys, i), value_at(&store->shape, values, i));
    run(store, store->statements[COMMIT]);
}

static void write_record(struct store *store, enum statement which, const void *key,
                         const void *value)
{
    sqlite3_stmt *statement = with_key(store, which, key);
    must(store, sqlite3_bind_blob64(statement, 2, value, store->shape.value_size, SQLITE_STATIC));
    run(store, statement);
}

static void put(void *handle, const void *key, const void *value)
{
    write_record(handle, PUT, key, value);
}

static void insert(void *handle, const void *key, const void *value)
{
    write_record(handle, INSERT, key, value);
}

static void load(void *handle, const void *keys, size_t count, void *values)
{
    struct store *store = handle;
    run(store, store->statements[BEGIN_WRITE]);
    for (size_t i = 0; i < count; i++)
        insert(store, key_at(&store->shape, keys, i), value_at(&store->shape, values, i));
    run(store, store->statements[COMMIT]);
    /* Reads are fastest, and the files smallest, with nothing left in the log. */
    store->loaded += count;
    if (store->loaded == store->shape.records)
        execute(store, "PRAGMA wal_checkpoint(TRUNCATE);" MAP_THE_FILE);
}

static void remove_record(void *handle, const void *key)
{
    run(handle, with_key(handle, DELETE, key));
}

static void add(struct store *store, const void *key, int64_t delta)
{
    sqlite3_stmt *statement = with_key(store, ADD, key);
    must(store, sqlite3_bind_int64(statement, 2, delta));
    run(store, statement);
}

static void update(void *handle, const void *key)
{
    add(handle, key, 1);
}

static void transfer(void *handle, const void *keys)
{
    struct store *store = handle;
    run(store, store->statements[BEGIN_WRITE]);
    for (size_t i = 0; i < 2; i++)
        add(store, key_at(&store->shape, keys, i), transfer_delta(i));
    run(store, store->statements[COMMIT]);
}

static void hold(void *handle, const void *key)
{
    (void)key;
    struct store *store = handle;
    run(store, store->statements[BEGIN_WRITE]);
}

static void scan_from(void *handle, const void *from, struct scan *scan)
{
    sqlite3_stmt *statement = with_key(handle, SCAN, from);
    int code = sqlite3_step(statement);
    while (code == SQLITE_ROW &&
           scan_found(scan, sqlite3_column_blob(statement, 0), sqlite3_column_blob(statement, 1)))
        code = sqlite3_step(statement);
    if (code != SQLITE_ROW)
        expect(handle, code, SQLITE_DONE);
    sqlite3_reset(statement);
}

static void enqueue(void *handle, const void *job)
{
    struct store *store = handle;
    sqlite3_stmt *statement = store->statements[ENQUEUE];
    must(store, sqlite3_bind_blob64(statement, 1, job, store->shape.value_size, SQLITE_STATIC));
    run(store, statement);
}

static bool try_dequeue(struct store *store, void *job)
{
    sqlite3_stmt *oldest = store->statements[OLDEST], *removal = store->statements[DELETE];
    run(store, store->statements[BEGIN_WRITE]);
    int code = sqlite3_step(oldest);
    if (code == SQLITE_ROW) {
        memcpy(job, sqlite3_column_blob(oldest, 1), store->shape.value_size);
        must(store, sqlite3_bind_int64(removal, 1, sqlite3_column_int64(oldest, 0)));
    } else {
        expect(store, code, SQLITE_DONE);
    }
    sqlite3_reset(oldest);
    if (code == SQLITE_ROW)
        run(store, removal);
    run(store, store->statements[COMMIT]);
    return code == SQLITE_ROW;
}

static void dequeue(void *handle, void *job)
{
    while (!try_dequeue(handle, job))
        sleep_ns(BUSY_PAUSE_NS);
}

static uint64_t count(void *handle)
{
    struct store *store = handle;
    sqlite3_stmt *statement = store->statements[COUNT];
    expect(store, sqlite3_step(statement), SQLITE_ROW);
    sqlite3_int64 records = sqlite3_column_int64(statement, 0);
    sqlite3_reset(statement);
    return (uint64_t)records;
}

const struct engine engine_sqlite = {
    .name = "sqlite",
    .title = "SQLite",
    .role = ROLE_PEER,
    .version = sqlite3_libversion,
    .open = store_open,
    .close = store_close,
    .get = get,
    .get_many = get_many,
    .put = put,
    .update = update,
    .locked_update = update,
    .transfer = transfer,
    .insert = insert,
    .load = load,
    .remove = remove_record,
    .hold = hold,
    .scan = scan_from,
    .enqueue = enqueue,
    .dequeue = dequeue,
    .count = count,
};
