#include "txn/workset.h"

#include "system/error.h"

#include <stdlib.h>

enum { UNINDEXED_ITEMS = 16, KEPT_ITEMS = 1024, KEPT_ARENA_BYTES = 1 << 20 };

HOT bool item_is(const struct workset *set, const struct item *item, const struct key *key)
{
    return item->hash == key->hash && item->key_shape == key->shape &&
           bytes_equal(set->arena.bytes + item->key_at, key->data, shape_key_size(key->shape));
}

/* The key's cell in the table, which has twice as many as there can be items; or a vacant one. */
static OUT_OF_LINE uint32_t *cell_of(const struct workset *set, const struct key *key)
{
    uint32_t mask = 2 * set->capacity - 1;
    uint32_t cell = (uint32_t)key->hash & mask;
    while (set->table[cell] && !item_is(set, &set->items[set->table[cell] - 1], key))
        cell = (cell + 1) & mask;
    return &set->table[cell];
}

struct item *workset_find(const struct workset *set, const struct key *key)
{
    if (unlikely(set->table)) {
        uint32_t number = *cell_of(set, key);
        return number ? &set->items[number - 1] : NULL;
    }
    for (uint32_t i = 0; i < set->count; i++)
        if (item_is(set, &set->items[i], key))
            return &set->items[i];
    return NULL;
}

static vershm_status index_items(struct workset *set)
{
    set->table = calloc(2 * (size_t)set->capacity, sizeof *set->table);
    if (!set->table)
        return fail_memory();
    for (uint32_t i = 0; i < set->count; i++) {
        struct key key = item_key(set, &set->items[i]);
        *cell_of(set, &key) = i + 1;
    }
    return VERSHM_OK;
}

static COLD vershm_status make_room_for_item(struct workset *set)
{
    if (set->count == VERSHM_MAX_TXN_RECORDS)
        return fail(VERSHM_TOO_BIG, "a transaction may touch at most %d records",
                    VERSHM_MAX_TXN_RECORDS);
    if (set->count == set->capacity) {
        uint32_t capacity = set->capacity ? 2 * set->capacity : UNINDEXED_ITEMS;
        struct item *items = realloc(set->items, capacity * sizeof *items);
        if (!items)
            return fail_memory();
        free(set->table);
        set->table = NULL;
        set->items = items;
        set->capacity = capacity;
    }
    return set->count >= UNINDEXED_ITEMS && !set->table ? index_items(set) : VERSHM_OK;
}

HOT vershm_status arena_take(struct workset *set, size_t size, size_t *at)
{
    if (unlikely(set->arena_used + size > set->arena.capacity)) {
        vershm_status status = buffer_fit(&set->arena, set->arena_used + size);
        if (status != VERSHM_OK)
            return status;
    }
    *at = set->arena_used;
    set->arena_used += size;
    return VERSHM_OK;
}

vershm_status workset_get(struct workset *set, const struct key *key, struct item **item)
{
    if ((*item = workset_find(set, key)))
        return VERSHM_OK;
    size_t key_at = 0;
    vershm_status status = VERSHM_OK;
    if (unlikely(set->count >= UNINDEXED_ITEMS || set->count == set->capacity))
        status = make_room_for_item(set);
    if (status == VERSHM_OK)
        status = arena_take(set, shape_key_size(key->shape), &key_at);
    if (status != VERSHM_OK)
        return status;
    bytes_copy(set->arena.bytes + key_at, key->data, shape_key_size(key->shape));
    if (set->table)
        *cell_of(set, key) = set->count + 1;
    *item = &set->items[set->count++];
    **item = (struct item){.hash = key->hash, .key_at = key_at, .key_shape = key->shape};
    return VERSHM_OK;
}

vershm_status workset_put(struct workset *set, struct item *item, vershm_bytes value,
                          int64_t deadline_ms)
{
    if (value.size > item->value_capacity) {
        /* Doubling, so that a value which keeps growing leaves little behind. */
        size_t capacity = max_u64(value.size, 2 * (size_t)item->value_capacity);
        vershm_status status = arena_take(set, capacity, &item->value_at);
        if (status != VERSHM_OK)
            return status;
        item->value_capacity = (uint32_t)capacity;
    }
    bytes_copy(set->arena.bytes + item->value_at, value.data, value.size);
    item->value_size = (uint32_t)value.size;
    /* What there is to keep is that of the transaction's own last write. */
    if (unlikely(deadline_ms == VERSHM_KEEP_EXPIRY) && item->write)
        deadline_ms = item_is_put(item) ? item->deadline_ms : VERSHM_NO_EXPIRY;
    item->deadline_ms = deadline_ms;
    item->write = WRITE_PUT;
    return VERSHM_OK;
}

vershm_status workset_begin_range(struct workset *set, const struct span *span,
                                  struct range_read **range)
{
    if (!(*range = calloc(1, sizeof **range)))
        return fail_memory();
    (*range)->older = set->ranges;
    span_copy(&(*range)->span, span);
    set->ranges = *range;
    return VERSHM_OK;
}

vershm_status workset_extend_range(const struct workset *set, struct range_read *range,
                                   const struct item *item)
{
    vershm_status status = buffer_fit(&range->items, (range->count + 1) * sizeof(uint32_t));
    if (status == VERSHM_OK)
        ((uint32_t *)(void *)range->items.bytes)[range->count++] = (uint32_t)(item - set->items);
    return status;
}

static OUT_OF_LINE void forget_ranges(struct workset *set)
{
    while (set->ranges) {
        /* In this order, as another thread may fork meanwhile. */
        struct range_read *range = set->ranges;
        set->ranges = range->older;
        atomic_signal_fence(memory_order_seq_cst);
        free(range->items.bytes);
        free(range);
    }
}

void workset_shrink(struct workset *set, uint32_t count)
{
    for (; set->count > count; set->count--) {
        struct item *item = &set->items[set->count - 1];
        if (item->read || item->write || item->increment || hold_mode(&item->hold))
            return;
        /* No other key's search passes over the cell that was filled last. */
        struct key key = item_key(set, item);
        if (set->table)
            *cell_of(set, &key) = 0;
        if (item->key_at + shape_key_size(item->key_shape) == set->arena_used)
            set->arena_used = item->key_at;
    }
}

void workset_keep_only_locks(struct workset *set)
{
    for (uint32_t i = 0; i < set->count; i++) {
        struct item *item = &set->items[i];
        *item = (struct item){.hash = item->hash,
                              .key_at = item->key_at,
                              .key_shape = item->key_shape,
                              .value_at = item->value_at,
                              .value_capacity = item->value_capacity,
                              .hold = item->hold};
    }
    for (struct range_read *range = set->ranges; range; range = range->older)
        range->forgotten = true;
}

void workset_clear(struct workset *set)
{
    if (unlikely(set->ranges))
        forget_ranges(set);
    if (unlikely(set->table)) {
        free(set->table);
        set->table = NULL;
    }
    if (unlikely(set->capacity > KEPT_ITEMS || set->arena.capacity > KEPT_ARENA_BYTES))
        workset_destroy(set);
    set->count = 0;
    set->arena_used = 0;
}

void workset_destroy(struct workset *set)
{
    /* In this order, as another thread may fork meanwhile. */
    struct workset old = *set;
    *set = (struct workset){0};
    atomic_signal_fence(memory_order_seq_cst);
    forget_ranges(&old);
    free(old.items);
    free(old.table);
    free(old.arena.bytes);
}
