/* LMDB: no syncs, a writable map, integer keys where they fit, one read transaction that is reset
 * and renewed, updates through a cursor (one descent, not two) and an appending load. */
#include "basics.h"
#include "engines/engine.h"

#include <lmdb.h>

/* While a reader is descheduled, writers cannot reuse pages. The file is sparse, so this is free.
 */
#define MAP_HEADROOM_BYTES ((size_t)4 << 30)
#define MAX_READERS 1024

struct store {
    _Alignas(CACHE_LINE_BYTES) char value[MAX_VALUE_SIZE];
    MDB_env *env;
    MDB_txn *reader;
    MDB_cursor *cursor; /* The reader's. */
    MDB_dbi dbi;
    struct shape shape;
};

static void must(int code)
{
    if (code != MDB_SUCCESS)
        die("LMDB: %s", mdb_strerror(code));
}

static const char *version(void)
{
    static char text[32];
    int major, minor, patch;
    mdb_version(&major, &minor, &patch);
    format_text(text, sizeof text, "%d.%d.%d", major, minor, patch);
    return text;
}

static MDB_val key_val(const struct store *store, const void *key)
{
    return (MDB_val){store->shape.key_size, (void *)key};
}

static MDB_txn *begin_write(struct store *store)
{
    MDB_txn *txn;
    must(mdb_txn_begin(store->env, NULL, 0, &txn));
    return txn;
}

static void *store_open(const struct site *site, bool create)
{
    (void)create;
    struct store *store = allocate(1, sizeof *store);
    const struct shape *shape = &site->shape;
    store->shape = *shape;
    size_t data_bytes = shape->records * (shape->key_size + shape->value_size);
    must(mdb_env_create(&store->env));
    must(mdb_env_set_mapsize(store->env, 4 * data_bytes + MAP_HEADROOM_BYTES));
    must(mdb_env_set_maxreaders(store->env, MAX_READERS));
    must(mdb_env_open(store->env, site->directory,
                      MDB_NOSYNC | MDB_NOMETASYNC | MDB_WRITEMAP | MDB_NOTLS, 0600));
    MDB_txn *txn = begin_write(store);
    must(mdb_dbi_open(txn, NULL, has_integer_keys(shape) ? MDB_INTEGERKEY : 0, &store->dbi));
    must(mdb_txn_commit(txn));
    must(mdb_txn_begin(store->env, NULL, MDB_RDONLY, &store->reader));
    must(mdb_cursor_open(store->reader, store->dbi, &store->cursor));
    mdb_txn_reset(store->reader);
    return store;
}

static void store_close(void *handle)
{
    struct store *store = handle;
    mdb_cursor_close(store->cursor);
    mdb_txn_abort(store->reader);
    mdb_env_close(store->env);
    free(store);
}

static void get_many(void *handle, const void *keys, size_t count, void *values)
{
    struct store *store = handle;
    must(mdb_txn_renew(store->reader));
    for (size_t i = 0; i < count; i++) {
        MDB_val key = key_val(store, key_at(&store->shape, keys, i));
        MDB_val found;
        must(mdb_get(store->reader, store->dbi, &key, &found));
        memcpy(value_at(&store->shape, values, i), found.mv_data, store->shape.value_size);
    }
    mdb_txn_reset(store->reader);
}

static void get(void *handle, const void *key, void *value)
{
    get_many(handle, key, 1, value);
}

static void scan_from(void *handle, const void *from, struct scan *scan)
{
    struct store *store = handle;
    must(mdb_txn_renew(store->reader));
    must(mdb_cursor_renew(store->reader, store->cursor));
    MDB_val key = key_val(store, from);
    MDB_val value;
    int code = mdb_cursor_get(store->cursor, &key, &value, MDB_SET_RANGE);
    while (code == MDB_SUCCESS && scan_found(scan, key.mv_data, value.mv_data))
        code = mdb_cursor_get(store->cursor, &key, &value, MDB_NEXT);
    if (code != MDB_NOTFOUND)
        must(code);
    mdb_txn_reset(store->reader);
}

static void write_records(struct store *store, const void *keys, size_t count, const void *values,
                          unsigned flags)
{
    MDB_txn *txn = begin_write(store);
    for (size_t i = 0; i < count; i++) {
        MDB_val key = key_val(store, key_at(&store->shape, keys, i));
        MDB_val value = {store->shape.value_size, value_at(&store->shape, (void *)values, i)};
        must(mdb_put(txn, store->dbi, &key, &value, flags));
    }
    must(mdb_txn_commit(txn));
}

static void put(void *handle, const void *key, const void *value)
{
    write_records(handle, key, 1, value, 0);
}

static void insert(void *handle, const void *key, const void *value)
{
    write_records(handle, key, 1, value, MDB_NOOVERWRITE);
}

static void load(void *handle, const void *keys, size_t count, void *values)
{
    struct store *store = handle;
    bool in_order = has_integer_keys(&store->shape) || store->shape.key_style == TOKENS;
    write_records(store, keys, count, values, in_order ? MDB_APPEND : 0);
}

static void remove_record(void *handle, const void *key)
{
    struct store *store = handle;
    MDB_txn *txn = begin_write(store);
    MDB_val doomed = key_val(store, key);
    must(mdb_del(txn, store->dbi, &doomed, NULL));
    must(mdb_txn_commit(txn));
}

static void add(struct store *store, MDB_txn *txn, const void *key, int64_t delta)
{
    MDB_cursor *cursor;
    MDB_val sought = key_val(store, key);
    MDB_val value;
    must(mdb_cursor_open(txn, store->dbi, &cursor));
    must(mdb_cursor_get(cursor, &sought, &value, MDB_SET));
    value.mv_data = memcpy(store->value, value.mv_data, store->shape.value_size);
    value_add(&store->shape, store->value, delta);
    must(mdb_cursor_put(cursor, &sought, &value, MDB_CURRENT));
    mdb_cursor_close(cursor);
}

static void update(void *handle, const void *key)
{
    MDB_txn *txn = begin_write(handle);
    add(handle, txn, key, 1);
    must(mdb_txn_commit(txn));
}

static void transfer(void *handle, const void *keys)
{
    struct store *store = handle;
    MDB_txn *txn = begin_write(store);
    for (size_t i = 0; i < 2; i++)
        add(store, txn, key_at(&store->shape, keys, i), transfer_delta(i));
    must(mdb_txn_commit(txn));
}

static void hold(void *handle, const void *key)
{
    (void)key;
    begin_write(handle);
}

static uint64_t count(void *handle)
{
    struct store *store = handle;
    MDB_stat stat;
    must(mdb_env_stat(store->env, &stat));
    return stat.ms_entries;
}

const struct engine engine_lmdb = {
    .name = "lmdb",
    .title = "LMDB",
    .role = ROLE_PEER,
    .version = version,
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
    .count = count,
};
