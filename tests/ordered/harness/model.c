#include "harness/model.h"

#include <stdlib.h>

enum { LONGEST_VALUE = 200, LONGEST_BOUND = 3 * VERSHM_MAX_KEY_SIZE };

struct entry {
    struct key key;
    bool exists;
    uint64_t version; /* As committed. */
    uint64_t tag;
    size_t size;
};

struct model {
    rng random;
    size_t count;
    struct entry entries[];
};

static unsigned char draw_byte(rng *random)
{
    static const unsigned char edges[] = {0x00, 0x00, 0x01, 0x7f, 0x80, 0xfe, 0xff, 0xff};
    uint64_t choice = rng_below(random, COUNT_OF(edges) + 2);
    return choice < COUNT_OF(edges) ? edges[choice] : (unsigned char)rng_next(random);
}

/* Keeps the start of an earlier key, and goes on with a run of one byte and a few others. */
static void draw_key(rng *random, const struct key *earlier, struct key *key)
{
    *key = *earlier;
    if (rng_below(random, 2))
        key->size = rng_below(random, 2) ? rng_below(random, earlier->size + 1) : 0;
    size_t room = VERSHM_MAX_KEY_SIZE - key->size;
    size_t run = rng_below(random, 8) ? 0 : random_size(random, VERSHM_MAX_KEY_SIZE);
    run = run < room ? run : room;
    memset(key->bytes + key->size, draw_byte(random), run);
    key->size += run;
    for (uint64_t tail = rng_below(random, 4) + !key->size; tail > 0; tail--) {
        key->size += key->size < VERSHM_MAX_KEY_SIZE;
        key->bytes[key->size - 1] = draw_byte(random);
    }
}

static int compare_entries(const void *a, const void *b)
{
    const struct entry *first = a, *second = b;
    return compare_keys(key_bytes(&first->key), key_bytes(&second->key));
}

struct model *model_new(uint64_t stream, size_t keys)
{
    struct model *model = shared_alloc(sizeof *model + keys * sizeof(struct entry));
    struct entry *entries = model->entries;
    model->random = rng_new(stream);
    /* The lowest and the highest key, of the least and the greatest size. */
    for (size_t i = 0; i < 4; i++) {
        entries[i].key.size = i < 2 ? 1 : VERSHM_MAX_KEY_SIZE;
        memset(entries[i].key.bytes, i % 2 ? 0xff : 0x00, VERSHM_MAX_KEY_SIZE);
    }
    for (size_t i = 4; i < keys; i++)
        draw_key(&model->random, &entries[rng_below(&model->random, i)].key, &entries[i].key);
    qsort(entries, keys, sizeof *entries, compare_entries);
    for (size_t i = 0; i < keys; i++)
        if (i == 0 || compare_entries(&entries[i], &entries[model->count - 1]) != 0)
            entries[model->count++] = entries[i];
    return model;
}

void model_change(struct model *model, vershm *db, vershm_txn *txn, size_t count,
                  unsigned put_percent)
{
    for (; count > 0; count--) {
        struct entry *entry = &model->entries[rng_below(&model->random, model->count)];
        vershm_bytes key = key_bytes(&entry->key);
        bool existed = entry->exists;
        entry->exists = rng_below(&model->random, 100) < put_percent;
        if (entry->exists) {
            char buffer[LONGEST_VALUE];
            entry->tag = rng_next(&model->random);
            entry->size = rng_below(&model->random, sizeof buffer);
            vershm_bytes value = payload_fill(buffer, entry->size, entry->tag);
            must_ok(txn ? vershm_txn_put(txn, key, value, VERSHM_ANY)
                        : vershm_put(db, key, value, VERSHM_ANY, &entry->version));
        } else if (existed) {
            must_ok(txn ? vershm_txn_delete(txn, key, VERSHM_ANY)
                        : vershm_delete(db, key, VERSHM_ANY, &entry->version));
        }
    }
}

void model_commit(struct model *model, vershm *db, vershm_txn *txn)
{
    must_ok(vershm_commit(txn));
    for (struct entry *entry = model->entries; entry < model->entries + model->count; entry++) {
        char value[LONGEST_VALUE];
        vershm_info info = {0};
        must_give(vershm_get(db, key_bytes(&entry->key), value, sizeof value, &info),
                  entry->exists ? VERSHM_OK : VERSHM_NOT_FOUND);
        entry->version = entry->exists ? info.version : VERSHM_ABSENT;
    }
}

/* Ranges */

struct query {
    const struct model *model;
    vershm_range range;
    size_t passed; /* Entries, in the range's direction. */
    uint64_t found;
    unsigned char bounds[3][LONGEST_BOUND];
};

/* A key of the model, or something just beside one, which may be longer than any key. */
static vershm_bytes draw_bound(struct model *model, size_t place, unsigned char *bytes)
{
    rng *random = &model->random;
    const struct key *key = &model->entries[place % model->count].key;
    size_t size = key->size;
    memcpy(bytes, key->bytes, size);
    switch (rng_below(random, 6)) {
    case 0:
        return vershm_mem(bytes, rng_below(random, size + 1));
    case 1:
        bytes[size] = draw_byte(random);
        return vershm_mem(bytes, size + 1);
    case 2:
        bytes[size - 1] = draw_byte(random);
        return vershm_mem(bytes, size);
    case 3:
        memset(bytes + size, draw_byte(random), LONGEST_BOUND - size);
        return vershm_mem(bytes, rng_below(random, 2) ? LONGEST_BOUND
                                                      : VERSHM_MAX_KEY_SIZE + rng_below(random, 3));
    default:
        return vershm_mem(bytes, size);
    }
}

static void draw_query(struct model *model, struct query *query)
{
    rng *random = &model->random;
    size_t place = rng_below(random, model->count);
    size_t width = random_size(random, model->count);
    *query = (struct query){.model = model, .range = VERSHM_RANGE_INIT};
    vershm_range *range = &query->range;
    if (rng_below(random, 2))
        range->prefix = draw_bound(model, place + width / 2, query->bounds[0]);
    if (rng_below(random, 2))
        range->prefix.size = random_size(random, range->prefix.size + 2) % (range->prefix.size + 1);
    if (rng_below(random, 3))
        range->from = draw_bound(model, place, query->bounds[1]);
    if (rng_below(random, 3))
        range->to = draw_bound(model, place + width, query->bounds[2]);
    range->limit = rng_below(random, 2) ? 0 : random_size(random, model->count);
    range->flags = (uint32_t)rng_below(random, (VERSHM_REVERSE | VERSHM_KEYS_ONLY) + 1);
}

static bool is_within(const vershm_range *range, vershm_bytes key)
{
    vershm_bytes prefix = range->prefix;
    return (!prefix.size ||
            (key.size >= prefix.size && memcmp(key.data, prefix.data, prefix.size) == 0)) &&
           (!range->from.size || compare_keys(key, range->from) >= 0) &&
           (!range->to.size || compare_keys(key, range->to) < 0);
}

/* NULL at the end. */
static const struct entry *next_answer(struct query *query)
{
    const struct model *model = query->model;
    const vershm_range *range = &query->range;
    while (query->passed < model->count && (!range->limit || query->found < range->limit)) {
        size_t i = query->passed++;
        const struct entry *entry =
            &model->entries[range->flags & VERSHM_REVERSE ? model->count - 1 - i : i];
        if (entry->exists && is_within(range, key_bytes(&entry->key))) {
            query->found++;
            return entry;
        }
    }
    return NULL;
}

static vershm_status match_record(const vershm_record *record, void *context)
{
    struct query *query = context;
    const struct entry *entry = next_answer(query);
    must_say(entry, "a scan went on after its %" PRIu64 " records", query->found);
    must_eq(compare_keys(record->key, key_bytes(&entry->key)), 0);
    must_eq(record->struct_size, sizeof *record);
    must_eq(record->version, entry->version);
    must_eq(record->expires_at_ms, VERSHM_NO_EXPIRY);
    must_eq(record->value.size, entry->size);
    if (query->range.flags & VERSHM_KEYS_ONLY)
        must(!record->value.data);
    else
        must(!entry->size || payload_matches(record->value.data, entry->size, entry->tag));
    return VERSHM_OK;
}

void model_must_match(struct model *model, vershm *db, vershm_txn *txn, size_t count)
{
    for (struct query query; count > 0; count--) {
        draw_query(model, &query);
        must_ok(txn ? vershm_txn_scan_range(txn, &query.range, match_record, &query)
                    : vershm_scan_range(db, &query.range, match_record, &query));
        must_say(!next_answer(&query), "a scan ended before record %" PRIu64, query.found);
    }
}

void model_must_match_locks(struct model *model, vershm *db, size_t count)
{
    enum { MOST_TAKEN = 8 };
    for (struct query query; count > 0; count--) {
        draw_query(model, &query);
        vershm_txn *txn = begin(db);
        for (bool more = true; more && query.found < MOST_TAKEN;) {
            struct key key;
            vershm_status at_end = query.found ? VERSHM_BUSY : VERSHM_NOT_FOUND;
            const struct entry *entry = next_answer(&query);
            must_give(
                vershm_lock_next(txn, &query.range, EXCLUSIVE, VERSHM_NOWAIT, key.bytes, &key.size),
                entry ? VERSHM_OK : at_end);
            if ((more = entry))
                must_eq(compare_keys(key_bytes(&key), key_bytes(&entry->key)), 0);
        }
        vershm_abort(txn);
    }
}
