/* vershm, through its shared library and with its default options, as the manual shows it. */
#include "basics.h"
#include "engines/engine.h"

#include <vershm.h>

#define ESCALATE_AFTER_CONFLICTS 2
#define JOB_PREFIX "pending:"

struct store {
    _Alignas(CACHE_LINE_BYTES) char values[2][MAX_VALUE_SIZE];
    vershm *db;
    struct shape shape;
    vershm_read reads[BATCH_RECORDS];
};

static void must(vershm_status status)
{
    if (status != VERSHM_OK)
        die("vershm: %s: %s", vershm_strerror(status), vershm_last_error());
}

static vershm_bytes key_bytes(const struct store *store, const void *key)
{
    return vershm_mem(key, store->shape.key_size);
}

static vershm_bytes value_bytes(const struct store *store, const void *value)
{
    return vershm_mem(value, store->shape.value_size);
}

static void *open_with(const struct site *site, uint32_t flags)
{
    struct store *store = allocate(1, sizeof *store);
    store->shape = site->shape;
    char path[PATH_MAX];
    site_path(site, "store", path);
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags = flags;
    if ((flags & VERSHM_CREATE) && site->cap_bytes) {
        options.flags |= VERSHM_EVICT;
        options.max_size = site->cap_bytes;
    }
    must(vershm_open(path, &options, &store->db));
    return store;
}

static void *open_unordered(const struct site *site, bool create)
{
    return open_with(site, create ? VERSHM_CREATE : 0);
}

static void *store_open(const struct site *site, bool create)
{
    return create && is_ordered(&site->shape) ? open_with(site, VERSHM_CREATE | VERSHM_ORDERED)
                                              : open_unordered(site, create);
}

static void store_close(void *handle)
{
    struct store *store = handle;
    vershm_close(store->db);
    free(store);
}

static void get(void *handle, const void *key, void *value)
{
    struct store *store = handle;
    must(vershm_get(store->db, key_bytes(store, key), value, store->shape.value_size, NULL));
}

static void get_many(void *handle, const void *keys, size_t count, void *values)
{
    struct store *store = handle;
    for (size_t i = 0; i < count; i++) {
        store->reads[i].key = key_bytes(store, key_at(&store->shape, keys, i));
        store->reads[i].buffer = value_at(&store->shape, values, i);
        store->reads[i].capacity = store->shape.value_size;
    }
    must(vershm_get_many(store->db, store->reads, count));
    for (size_t i = 0; i < count; i++)
        must(store->reads[i].status);
}

static void put(void *handle, const void *key, const void *value)
{
    struct store *store = handle;
    must(vershm_put(store->db, key_bytes(store, key), value_bytes(store, value), VERSHM_ANY, NULL));
}

static void insert(void *handle, const void *key, const void *value)
{
    struct store *store = handle;
    must(vershm_put(store->db, key_bytes(store, key), value_bytes(store, value), VERSHM_ABSENT,
                    NULL));
}

static void remove_record(void *handle, const void *key)
{
    struct store *store = handle;
    must(vershm_delete(store->db, key_bytes(store, key), VERSHM_ANY, NULL));
}

static void update(void *handle, const void *key)
{
    struct store *store = handle;
    char *value = store->values[0];
    vershm_status status;
    do {
        vershm_info info;
        must(vershm_get(store->db, key_bytes(store, key), value, store->shape.value_size, &info));
        value_add(&store->shape, value, 1);
        status = vershm_put(store->db, key_bytes(store, key), value_bytes(store, value),
                            info.version, NULL);
    } while (status == VERSHM_STALE);
    must(status);
}

static vershm_txn *begin_locked(struct store *store, const void *key)
{
    vershm_txn *txn;
    must(vershm_begin(store->db, &txn));
    must(vershm_lock(txn, key_bytes(store, key), VERSHM_PESSIMISTIC_WRITE, VERSHM_FOREVER));
    return txn;
}

static void hold(void *handle, const void *key)
{
    begin_locked(handle, key);
}

static void locked_update(void *handle, const void *key)
{
    struct store *store = handle;
    char *value = store->values[0];
    vershm_txn *txn = begin_locked(store, key);
    must(vershm_txn_get(txn, key_bytes(store, key), value, store->shape.value_size, NULL));
    value_add(&store->shape, value, 1);
    must(vershm_txn_put(txn, key_bytes(store, key), value_bytes(store, value), VERSHM_ANY));
    must(vershm_commit(txn));
}

struct transfer {
    struct store *store;
    vershm_bytes keys[2];
    bool lock_first;
    uint64_t work_ns;
    uint64_t attempts;
};

static void work(uint64_t duration_ns)
{
    for (uint64_t end_ns = clock_ns() + duration_ns; clock_ns() < end_ns;)
        continue;
}

static vershm_status transfer_body(vershm_txn *txn, void *context)
{
    struct transfer *transfer = context;
    struct store *store = transfer->store;
    vershm_status status = VERSHM_OK;
    transfer->attempts++;
    if (transfer->lock_first)
        status = vershm_lock_all(txn, transfer->keys, 2, VERSHM_PESSIMISTIC_WRITE, VERSHM_FOREVER);
    for (size_t i = 0; i < 2 && status == VERSHM_OK; i++)
        status =
            vershm_txn_get(txn, transfer->keys[i], store->values[i], store->shape.value_size, NULL);
    if (transfer->work_ns > 0)
        work(transfer->work_ns);
    for (size_t i = 0; i < 2 && status == VERSHM_OK; i++) {
        value_add(&store->shape, store->values[i], transfer_delta(i));
        status = vershm_txn_put(txn, transfer->keys[i], value_bytes(store, store->values[i]),
                                VERSHM_ANY);
    }
    return status;
}

static uint64_t run_transfer(struct store *store, const void *keys, uint64_t work_ns,
                             bool lock_first, const vershm_retry *retry)
{
    struct transfer transfer = {
        .store = store,
        .keys = {key_bytes(store, keys), key_bytes(store, key_at(&store->shape, keys, 1))},
        .lock_first = lock_first,
        .work_ns = work_ns,
    };
    must(vershm_transact(store->db, transfer_body, &transfer, retry));
    return transfer.attempts;
}

static void transfer(void *handle, const void *keys)
{
    run_transfer(handle, keys, 0, false, NULL);
}

static uint64_t optimistic_transfer(void *handle, const void *keys, uint64_t work_ns)
{
    return run_transfer(handle, keys, work_ns, false, NULL);
}

static uint64_t pessimistic_transfer(void *handle, const void *keys, uint64_t work_ns)
{
    return run_transfer(handle, keys, work_ns, true, NULL);
}

static uint64_t escalating_transfer(void *handle, const void *keys, uint64_t work_ns)
{
    vershm_retry retry = VERSHM_RETRY_INIT;
    retry.escalate_after = ESCALATE_AFTER_CONFLICTS;
    return run_transfer(handle, keys, work_ns, false, &retry);
}

static vershm_status visit_record(const vershm_record *record, void *scan)
{
    scan_found(scan, record->key.data, record->value.data);
    return VERSHM_OK;
}

static void scan_from(void *handle, const void *from, struct scan *scan)
{
    struct store *store = handle;
    vershm_range range = VERSHM_RANGE_INIT;
    range.from = key_bytes(store, from);
    range.limit = scan->limit;
    must(vershm_scan_range(store->db, &range, visit_record, scan));
}

/* A job's key is the time, and then its id to make it unique. */
static void enqueue(void *handle, const void *job)
{
    uint64_t key[MAX_KEY_SIZE / sizeof(uint64_t)] = {field_load(JOB_PREFIX, 0), htobe64(clock_ns()),
                                                     htobe64(field_load(job, 0))};
    insert(handle, key, job);
}

static void dequeue(void *handle, void *job)
{
    struct store *store = handle;
    vershm_range range = VERSHM_RANGE_INIT;
    range.prefix = vershm_str(JOB_PREFIX);
    char key[VERSHM_MAX_KEY_SIZE];
    size_t key_size;
    vershm_txn *txn;
    must(vershm_begin(store->db, &txn));
    must(vershm_lock_next(txn, &range, VERSHM_PESSIMISTIC_WRITE, VERSHM_FOREVER, key, &key_size));
    must(vershm_txn_get(txn, vershm_mem(key, key_size), job, store->shape.value_size, NULL));
    must(vershm_txn_delete(txn, vershm_mem(key, key_size), VERSHM_ANY));
    must(vershm_commit(txn));
}

static void fetch(void *handle, struct entry *entry)
{
    struct store *store = handle;
    vershm_info info;
    vershm_status status =
        vershm_get(store->db, key_bytes(store, entry->key), entry->value, entry->size, &info);
    if (status != VERSHM_NOT_FOUND)
        must(status);
    entry->found_size = status == VERSHM_OK ? info.size : 0;
}

static void fill(void *handle, const struct entry *entry)
{
    struct store *store = handle;
    must(vershm_put(store->db, key_bytes(store, entry->key), vershm_mem(entry->value, entry->size),
                    VERSHM_ANY, NULL));
}

static uint64_t evictions(void *handle)
{
    struct store *store = handle;
    vershm_stats stats = VERSHM_STATS_INIT;
    must(vershm_stat(store->db, VERSHM_STAT_QUICK, &stats));
    return stats.evictions;
}

static uint64_t count(void *handle)
{
    struct store *store = handle;
    vershm_stats stats = VERSHM_STATS_INIT;
    must(vershm_stat(store->db, 0, &stats));
    return stats.records;
}

static struct usage usage(void *handle)
{
    struct store *store = handle;
    vershm_stats stats = VERSHM_STATS_INIT;
    must(vershm_stat(store->db, 0, &stats));
    return (struct usage){stats.used_bytes, stats.tree_bytes};
}

static void check(void *handle)
{
    struct store *store = handle;
    must(vershm_check(store->db, NULL, NULL));
}

#define COMMON_CALLS                                                                          \
    .close = store_close, .get = get, .get_many = get_many, .insert = insert, .count = count, \
    .check = check

const struct engine engine_vershm = {
    .name = "vershm",
    .title = "vershm",
    .role = ROLE_SUBJECT,
    .version = vershm_version,
    .open = store_open,
    .put = put,
    .update = update,
    .locked_update = locked_update,
    .transfer = transfer,
    .remove = remove_record,
    .hold = hold,
    .fetch = fetch,
    .fill = fill,
    .evictions = evictions,
    .scan = scan_from,
    .enqueue = enqueue,
    .dequeue = dequeue,
    .usage = usage,
    COMMON_CALLS,
};

/* Takes part only beside an ordered store, to show what the order costs. */
const struct engine engine_unordered = {
    .name = "unordered",
    .title = "vershm, unordered",
    .role = ROLE_FLOOR,
    .open = open_unordered,
    .put = put,
    .update = update,
    .remove = remove_record,
    COMMON_CALLS,
};

#define STRATEGY(label, call)                                                              \
    {                                                                                      \
        .name = (label), .title = (label), .role = ROLE_STRATEGY, .slow_transfer = (call), \
        .open = store_open, COMMON_CALLS                                                   \
    }

const struct engine engine_optimistic = STRATEGY("optimistic", optimistic_transfer);
const struct engine engine_pessimistic = STRATEGY("pessimistic", pessimistic_transfer);
const struct engine engine_escalating = STRATEGY("escalating", escalating_transfer);
