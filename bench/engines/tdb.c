/* Samba's TDB as Samba runs its volatile databases: robust mutexes, the Jenkins hash, dead records
 * reused within their chain, reads without an allocation and updates under the chain's lock. It
 * has two chains a record, and is told the number of records in advance.
 *
 * Only a TDB transaction is crash-atomic. Each one copies the table of chains, maps the file anew
 * and, under mutex locking, takes every chain's mutex. So transfers get a smaller table, no mapping
 * and fcntl locks, which measured fastest. */
#include "basics.h"
#include "engines/engine.h"

#include <fcntl.h>
#include <tdb.h>

#define CHAINS_PER_RECORD 2
#define RECORDS_PER_CHAIN_FOR_TRANSFERS 4

struct store {
    _Alignas(CACHE_LINE_BYTES) char value[MAX_VALUE_SIZE];
    struct tdb_context *db;
    struct shape shape;
};

static void must(const struct store *store, int code)
{
    if (code < 0)
        die("TDB: %s", tdb_errorstr(store->db));
}

static const char *version(void)
{
    return BENCH_TDB_VERSION;
}

static TDB_DATA key_data(const struct store *store, const void *key)
{
    return (TDB_DATA){(unsigned char *)key, store->shape.key_size};
}

static void *store_open(const struct site *site, bool create)
{
    struct store *store = allocate(1, sizeof *store);
    store->shape = site->shape;
    int flags = TDB_INCOMPATIBLE_HASH | TDB_NOSYNC | TDB_VOLATILE;
    uint64_t chains = site->shape.records * CHAINS_PER_RECORD;
    if (site->only_transfers) {
        flags |= TDB_NOMMAP;
        chains = site->shape.records / RECORDS_PER_CHAIN_FOR_TRANSFERS;
    } else if (tdb_runtime_check_for_robust_mutexes()) {
        flags |= TDB_MUTEX_LOCKING | TDB_CLEAR_IF_FIRST;
    } else {
        die("TDB: this system's robust mutexes do not work");
    }
    char path[PATH_MAX];
    site_path(site, "store.tdb", path);
    store->db = tdb_open(path, (int)(chains | 1), flags, O_RDWR | (create ? O_CREAT : 0), 0600);
    if (!store->db)
        die_errno("TDB: cannot open %s", path);
    return store;
}

static void store_close(void *handle)
{
    struct store *store = handle;
    tdb_close(store->db);
    free(store);
}

static int copy_out(TDB_DATA key, TDB_DATA found, void *value)
{
    (void)key;
    memcpy(value, found.dptr, found.dsize);
    return 0;
}

static void get(void *handle, const void *key, void *value)
{
    struct store *store = handle;
    must(store, tdb_parse_record(store->db, key_data(store, key), copy_out, value));
}

static void write_record(struct store *store, const void *key, const void *value, int mode)
{
    TDB_DATA data = {(unsigned char *)value, store->shape.value_size};
    must(store, tdb_store(store->db, key_data(store, key), data, mode));
}

static void put(void *handle, const void *key, const void *value)
{
    write_record(handle, key, value, TDB_REPLACE);
}

static void insert(void *handle, const void *key, const void *value)
{
    write_record(handle, key, value, TDB_INSERT);
}

static void remove_record(void *handle, const void *key)
{
    struct store *store = handle;
    must(store, tdb_delete(store->db, key_data(store, key)));
}

static void add(struct store *store, const void *key, int64_t delta)
{
    get(store, key, store->value);
    value_add(&store->shape, store->value, delta);
    put(store, key, store->value);
}

static void hold(void *handle, const void *key)
{
    struct store *store = handle;
    must(store, tdb_chainlock(store->db, key_data(store, key)));
}

static void update(void *handle, const void *key)
{
    struct store *store = handle;
    hold(store, key);
    add(store, key, 1);
    must(store, tdb_chainunlock(store->db, key_data(store, key)));
}

static void transfer(void *handle, const void *keys)
{
    struct store *store = handle;
    must(store, tdb_transaction_start(store->db));
    for (size_t i = 0; i < 2; i++)
        add(store, key_at(&store->shape, keys, i), transfer_delta(i));
    must(store, tdb_transaction_commit(store->db));
}

static uint64_t count(void *handle)
{
    struct store *store = handle;
    int records = tdb_traverse_read(store->db, NULL, NULL);
    must(store, records);
    return (uint64_t)records;
}

const struct engine engine_tdb = {
    .name = "tdb",
    .title = "TDB",
    .role = ROLE_PEER,
    .version = version,
    .open = store_open,
    .close = store_close,
    .get = get,
    .put = put,
    .update = update,
    .locked_update = update,
    .transfer = transfer,
    .insert = insert,
    .remove = remove_record,
    .hold = hold,
    .count = count,
};
