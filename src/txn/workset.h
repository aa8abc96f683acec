/* What a transaction has read, written and locked, in the process's own memory. */
#ifndef VERSHM_WORKSET_H
#define VERSHM_WORKSET_H

#include "locks/lock.h"
#include "records/read.h"
#include "tree/span.h"

enum write_kind {
    WRITE_NONE,
    WRITE_PUT,
    WRITE_ERASE,
    WRITE_TOUCH, /* A forced increment of a missing key: it stays missing, under a new version. */
};

/* One key. Its bytes and its value's lie in the workset's arena, which may move. */
struct item {
    uint64_t hash;
    size_t key_at;
    size_t value_at;
    uint32_t key_shape;
    uint32_t value_size;
    uint32_t value_capacity;
    enum write_kind write;
    bool increment;
    bool read; /* The next five say what was read. */
    bool existed;
    bool any_version;  /* The caller was told only that it exists. */
    bool implied;      /* By the result of a delete or of lock_any; the caller has yet to get it. */
    bool contradicted; /* The caller has since been told of another state. */
    uint8_t provisional; /* Times that a request which is still pending has raised its lock. */
    uint64_t version;
    int64_t deadline_ms; /* Of a put. May be VERSHM_KEEP_EXPIRY. */
    uint64_t committed;  /* The version that the commit gives it. */
    struct hold hold;
};

/* A range that a transaction has read, or is reading. */
struct range_read {
    struct range_read *older;
    struct span span;
    bool forgotten;
    bool complete;       /* If not, it was read as far as its last item. */
    struct buffer items; /* The uint32_t numbers of those that it met, in the span's direction. */
    uint32_t count;
};

struct workset {
    struct item *items;
    uint32_t count;
    uint32_t capacity;
    uint32_t *table; /* Item numbers from 1, by hash. NULL while a search in order is faster. */
    struct buffer arena;
    size_t arena_used;
    struct range_read *ranges;
};

HOT struct key item_key(const struct workset *set, const struct item *item)
{
    return (struct key){set->arena.bytes + item->key_at, item->hash, item->key_shape};
}

HOT vershm_bytes item_value(const struct workset *set, const struct item *item)
{
    return vershm_mem(set->arena.bytes + item->value_at, item->value_size);
}

/* For an item that is written: whether the transaction sees a record there. */
HOT bool item_is_put(const struct item *item)
{
    return item->write == WRITE_PUT &&
           (item->deadline_ms == VERSHM_KEEP_EXPIRY || !deadline_has_passed(item->deadline_ms));
}

INTERNAL struct item *workset_find(const struct workset *set, const struct key *key);

/* The same in a small set without hashing the key, which is that of a record. NULL says nothing. */
HOT struct item *workset_recall(const struct workset *set, vershm_bytes key)
{
    enum { FEW_ITEMS = 4 };
    for (uint32_t i = 0; set->count <= FEW_ITEMS && i < set->count && key.data; i++) {
        struct item *item = &set->items[i];
        if (item->key_shape == key.size && !(item->key_shape & SHAPE_NAME) &&
            bytes_equal(set->arena.bytes + item->key_at, key.data, key.size))
            return item;
    }
    return NULL;
}

/* Finds or adds. Adding moves the other items. VERSHM_TOO_BIG. */
INTERNAL vershm_status workset_get(struct workset *set, const struct key *key, struct item **item);

/* Makes the item a write of this value; on failure it is as it was. */
INTERNAL vershm_status workset_put(struct workset *set, struct item *item, vershm_bytes value,
                                   int64_t deadline_ms);

INTERNAL vershm_status workset_begin_range(struct workset *set, const struct span *span,
                                           struct range_read **range);
INTERNAL vershm_status workset_extend_range(const struct workset *set, struct range_read *range,
                                            const struct item *item);

static inline vershm_bytes range_key(const struct workset *set, const struct range_read *range,
                                     uint32_t index)
{
    struct key key = item_key(set, &set->items[((uint32_t *)(void *)range->items.bytes)[index]]);
    return key_bytes(&key);
}

/* Forgets the newest items, down to `count`, as far as they stand for nothing. */
INTERNAL void workset_shrink(struct workset *set, uint32_t count);

/* The items and ranges stay where they are, as a scan may be under way. */
INTERNAL void workset_keep_only_locks(struct workset *set);

/* Forgets everything, and keeps as much memory as a usual transaction needs. */
INTERNAL void workset_clear(struct workset *set);
INTERNAL void workset_destroy(struct workset *set);

#endif
