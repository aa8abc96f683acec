#include "records/walk.h"

#include "records/read.h"
#include "system/error.h"

#include <stdlib.h>

struct walk {
    const struct span *span;
    struct buffer *keys; /* Each is a struct key, whose data is the bytes that follow it. */
    size_t keys_size;
    key_visitor *visit;
    void *context;
};

static bool is_plainly_unused(version_word word)
{
    return word == WORD_EMPTY || word == WORD_DROPPED ||
           (word_is_record(word) && (word & WORD_FLAGS) == WORD_TOMBSTONE);
}

static vershm_status list_keys(struct actor *actor, struct walk *walk, struct view *view,
                               bool *again)
{
    walk->keys_size = 0;
    for (uint32_t slot = 0; slot < entry_slots(view->entry_word); slot++) {
        struct slot_key slot_key;
        /* The first and the last are read in full, which shows that the segment stayed the same. */
        if (slot > 0 && slot + 1 < entry_slots(view->entry_word) &&
            is_plainly_unused(load_seq(&view->segment->slots[slot])))
            continue;
        if ((*again = !index_read_slot(actor, view, slot, &slot_key)))
            break;
        if (!slot_key.sound)
            return fail_to_reach(actor, "record", view->word);
        if (!view_exists(view) || !span_has(walk->span, key_bytes(&slot_key.key)))
            continue;
        size_t at = walk->keys_size;
        walk->keys_size += sizeof(struct key) + shape_key_size(slot_key.key.shape);
        vershm_status status = buffer_fit(walk->keys, walk->keys_size);
        if (status != VERSHM_OK)
            return status;
        memcpy(walk->keys->bytes + at, &slot_key.key, sizeof(struct key));
        memcpy(walk->keys->bytes + at + sizeof(struct key), slot_key.key.data,
               shape_key_size(slot_key.key.shape));
    }
    return VERSHM_OK;
}

static vershm_status walk_entry(struct actor *actor, struct view *view, uint64_t hash,
                                void *context, bool *again)
{
    (void)hash;
    struct walk *walk = context;
    if (!view)
        return fail_to_reach(actor, "entry of the index", 0);
    if (!view->segment)
        return VERSHM_OK;
    vershm_status status = list_keys(actor, walk, view, again);
    for (size_t at = 0; status == VERSHM_OK && !*again && at < walk->keys_size;) {
        struct key key;
        memcpy(&key, walk->keys->bytes + at, sizeof key);
        key.data = walk->keys->bytes + at + sizeof key;
        at += sizeof key + shape_key_size(key.shape);
        status = walk->visit(actor, &key, walk->context);
    }
    return status;
}

vershm_status walk_keys(struct actor *actor, const struct span *span, struct buffer *keys,
                        key_visitor *visit, void *context)
{
    return index_walk(actor, walk_entry, &(struct walk){span, keys, 0, visit, context});
}

static void keep_first(struct sorting *sorting, size_t count)
{
    while (sorting->count > count)
        free((void *)sorting->entries[--sorting->count].key.data);
}

static int compare_heads(const void *a, const void *b)
{
    const struct tree_entry *first = a;
    const struct tree_entry *second = b;
    if (first->link == second->link)
        return keys_compare(first->key, second->key);
    return first->link < second->link ? -1 : 1;
}

static int compare_heads_descending(const void *a, const void *b)
{
    return compare_heads(b, a);
}

/* With a head in each link, most comparisons need not fetch the keys. */
static void sort_collected(struct sorting *sorting)
{
    struct tree_entry *entries = sorting->entries;
    size_t common = SIZE_MAX;
    for (size_t i = 0; i < sorting->count; i++)
        common = keys_common(entries[0].key, entries[i].key, common);
    for (size_t i = 0; i < sorting->count; i++)
        entries[i].link = keys_head(entries[i].key, common);
    if (sorting->count > 1)
        qsort(entries, sorting->count, sizeof *entries,
              sorting->span.reverse ? compare_heads_descending : compare_heads);
}

static vershm_status make_room_for_key(struct sorting *sorting)
{
    enum { FEWEST = 1024 };
    if (sorting->wanted && sorting->count / 2 >= sorting->wanted) {
        sort_collected(sorting);
        keep_first(sorting, sorting->wanted);
        span_end_with(&sorting->span, sorting->entries[sorting->count - 1].key);
        sorting->partial = true;
        return VERSHM_OK;
    }
    size_t capacity = max_u64(2 * sorting->capacity, FEWEST);
    struct tree_entry *entries = realloc(sorting->entries, capacity * sizeof *entries);
    if (!entries)
        return fail_memory();
    sorting->entries = entries;
    sorting->capacity = capacity;
    return VERSHM_OK;
}

static vershm_status collect_key(struct actor *actor, const struct key *key, void *context)
{
    struct sorting *sorting = context;
    vershm_bytes bytes = key_bytes(key);
    /* Expired keys must not use up a limit, or a store full of them would take many walks. */
    struct reading reading = {.exists = true};
    vershm_status status = sorting->wanted ? record_look(actor, key, &reading) : VERSHM_OK;
    if (status == VERSHM_OK && sorting->count == sorting->capacity)
        status = make_room_for_key(sorting);
    if (status != VERSHM_OK || !reading.exists || !span_has(&sorting->span, bytes))
        return status;
    void *copy = malloc(bytes.size);
    if (!copy)
        return fail_memory();
    sorting->entries[sorting->count++].key =
        vershm_mem(memcpy(copy, bytes.data, bytes.size), bytes.size);
    return VERSHM_OK;
}

vershm_status walk_and_sort(struct actor *actor, struct sorting *sorting)
{
    vershm_status status = walk_keys(actor, &sorting->span, &sorting->work, collect_key, sorting);
    if (status == VERSHM_OK)
        sort_collected(sorting);
    return status;
}

void sorting_end(struct sorting *sorting)
{
    keep_first(sorting, 0);
    free(sorting->entries);
    free(sorting->work.bytes);
    *sorting = (struct sorting){0};
}
