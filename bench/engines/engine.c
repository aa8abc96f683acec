#include "engines/engine.h"

#include "basics.h"

const struct engine *const engines[ENGINE_COUNT] = {
    &engine_vershm,     &engine_lmdb,        &engine_tdb,        &engine_sqlite,
    &engine_redis,      &engine_memcached,   &engine_floor,      &engine_unordered,
    &engine_optimistic, &engine_pessimistic, &engine_escalating,
};

size_t engine_index(const struct engine *engine)
{
    size_t index = 0;
    while (engines[index] != engine)
        index++;
    return index;
}

void site_path(const struct site *site, const char *name, char path[PATH_MAX])
{
    format_text(path, PATH_MAX, "%s/%s", site->directory, name);
}

void entry_found(struct entry *entry, const void *value, size_t size)
{
    memcpy(entry->value, value, MIN(size, entry->size));
    entry->found_size = size;
}

bool scan_found(struct scan *scan, const void *key, const void *value)
{
    const struct shape *shape = scan->shape;
    if (scan->count == scan->limit)
        die("a scan went past its limit");
    memcpy(scan->keys + scan->count * shape->key_size, key, shape->key_size);
    memcpy(value_at(shape, scan->values, scan->count), value, shape->value_size);
    return ++scan->count < scan->limit;
}

void engine_get_many(const struct engine *engine, void *store, const struct shape *shape,
                     const void *keys, size_t count, void *values)
{
    if (engine->get_many) {
        engine->get_many(store, keys, count, values);
        return;
    }
    for (size_t i = 0; i < count; i++)
        engine->get(store, key_at(shape, keys, i), value_at(shape, values, i));
}

size_t keys_make_batch(const struct shape *shape, char *keys, uint64_t first)
{
    size_t count = MIN(BATCH_RECORDS, shape->records - first);
    for (size_t i = 0; i < count; i++)
        key_make(shape, keys + i * shape->key_size, first + i);
    return count;
}

static uint64_t *shuffled_ids(uint64_t count)
{
    uint64_t *ids = allocate(count, sizeof *ids);
    for (uint64_t id = 0; id < count; id++) {
        uint64_t place = scramble(~id) % (id + 1);
        ids[id] = ids[place];
        ids[place] = id;
    }
    return ids;
}

void engine_load(const struct engine *engine, void *store, const struct shape *shape)
{
    char keys[BATCH_RECORDS * MAX_KEY_SIZE];
    char values[BATCH_RECORDS * MAX_VALUE_SIZE];
    memset(values, FILLER, sizeof values);
    bool shuffles = shape->key_style == SHUFFLED_TOKENS || (is_ordered(shape) && !engine->load);
    uint64_t *ids = shuffles ? shuffled_ids(shape->records) : NULL;
    for (uint64_t first = 0; first < shape->records; first += BATCH_RECORDS) {
        size_t count = MIN(BATCH_RECORDS, shape->records - first);
        for (size_t i = 0; i < count; i++) {
            uint64_t id = ids ? ids[first + i] : first + i;
            key_make(shape, keys + i * shape->key_size, id);
            value_stamp(shape, value_at(shape, values, i), id, 0);
            if (!engine->load)
                engine->insert(store, key_at(shape, keys, i), value_at(shape, values, i));
        }
        if (engine->load)
            engine->load(store, keys, count, values);
    }
    free(ids);
}
