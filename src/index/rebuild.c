#include "index/rebuild.h"

#include "system/error.h"

enum { MAX_SLOTS = MAX_BUCKETS * BUCKET_SLOTS };
enum { LAST_SEGMENT_CLASS = FIRST_SEGMENT_CLASS + SEGMENT_CLASSES - 1 };

static uint32_t class_buckets(uint32_t size_class)
{
    return class_bytes[size_class] / LINE_BYTES - 1U;
}

/* The smallest class that these records and one more fill to 9/16 at most; a rebuild is due at 3/4.
 * CLASS_NONE if there is none. */
static uint32_t segment_class_for(uint64_t records)
{
    for (uint32_t size_class = FIRST_SEGMENT_CLASS; size_class <= LAST_SEGMENT_CLASS; size_class++)
        if ((records + 1) * 16 <= (uint64_t)class_buckets(size_class) * BUCKET_SLOTS * 9)
            return size_class;
    return CLASS_NONE;
}

static uint32_t largest_class_for(uint64_t records)
{
    uint32_t size_class = segment_class_for(records);
    return size_class == CLASS_NONE ? LAST_SEGMENT_CLASS : size_class;
}

static uint32_t node_class(void)
{
    uint32_t size_class = FIRST_SEGMENT_CLASS;
    while (class_buckets(size_class) * BUCKET_SLOTS < NODE_ENTRIES)
        size_class++;
    return size_class;
}

static bool entry_stands(const struct view *view)
{
    return load_seq(view->entry) == view->entry_word;
}

/* After this, nothing that the guard covers can be freed before we let go. */
static bool secure_while_current(struct actor *actor, const struct view *view, enum guard guard,
                                 uint64_t word)
{
    guard_set(actor, guard, word);
    guard_fence();
    return entry_stands(view);
}

static vershm_status block_create(struct actor *actor, uint32_t size_class, enum block_kind kind,
                                  struct place place, enum guard guard, uint64_t *entry)
{
    uint64_t reference;
    vershm_status status = heap_take(actor, size_class, BLOCK_RAW, guard, &reference);
    if (status != VERSHM_OK)
        return status;
    struct segment *segment = (void *)block_state(actor, reference);
    shared_clear(&segment->parent, class_bytes[size_class] - sizeof segment->state);
    store_relaxed(&segment->parent, place.parent);
    store_relaxed(&segment->index, place.index);
    uint64_t epoch = load_acquire(&actor->control->epoch);
    store_relaxed(&segment->born, epoch + 1);
    store_release(&segment->state, state_make(kind, word_tag(reference), 0));
    *entry = kind == BLOCK_NODE
                 ? reference | ENTRY_NODE
                 : word_with_top(reference | ENTRY_SEGMENT, class_buckets(size_class));
    return VERSHM_OK;
}

static vershm_status segment_create(struct actor *actor, uint64_t records, struct place place,
                                    enum guard guard, uint64_t *entry)
{
    vershm_status status =
        block_create(actor, largest_class_for(records), BLOCK_SEGMENT, place, guard, entry);
    if (status == VERSHM_OK)
        store_relaxed(&((struct segment *)(void *)block_state(actor, *entry))->used, records);
    return status;
}

void index_free(struct actor *actor, uint64_t word)
{
    struct segment *node = node_follow(actor, word);
    if (node && state_kind(load_relaxed(&node->state)) == BLOCK_NODE) {
        for (uint32_t child = 0; child < NODE_ENTRIES; child++) {
            uint64_t entry = load_relaxed(&node->slots[child]);
            guard_set(actor, GUARD_PART, entry);
            store_release(&node->slots[child], 0);
            if (segment_follow(actor, entry))
                heap_free(actor, entry);
        }
    }
    heap_free(actor, word);
}

bool index_drop(struct actor *actor, const struct view *view)
{
    if (!view_secure(actor, view))
        return false;
    /* The key's revision must not return to one that it had before it existed. */
    uint64_t floor = load_seq(&view->segment->floor);
    raise_to(&view->segment->floor, max_u64(view->version, floor + (view_revision(view) & 1)));
    if (!cas_seq(view->slot, view->word, WORD_DROPPED))
        return false;
    value_release(actor, view->word, GUARD_WORD);
    actor->drops++;
    return true;
}

/* Step 1. */
static void drop_tombstones(struct actor *actor, const struct view *whole)
{
    struct view view = *whole;
    for (uint32_t i = 0; i < entry_slots(view.entry_word); i++) {
        version_word word = load_relaxed(&view.segment->slots[i]);
        struct slot_key slot_key;
        if (word_is_record(word) && (word & WORD_TOMBSTONE) &&
            index_read_slot(actor, &view, i, &slot_key) && view.value &&
            (view.word & WORD_FLAGS) == WORD_TOMBSTONE)
            (void)index_drop(actor, &view);
    }
}

static uint32_t count_records(const struct view *view, bool seal)
{
    uint32_t records = 0;
    for (uint32_t i = 0; i < entry_slots(view->entry_word); i++) {
        shared_u64 *slot = &view->segment->slots[i];
        if (seal && load_seq(slot) == WORD_EMPTY)
            (void)cas_seq(slot, WORD_EMPTY, WORD_FROZEN);
        records += word_is_record(load_seq(slot));
    }
    return records;
}

/* The records of a sealed segment, in the order of their slots. */
struct census {
    uint32_t count;
    uint16_t slots[MAX_SLOTS];
    uint16_t buckets[MAX_SLOTS]; /* The bits of the hash that choose one. */
    uint8_t children[MAX_SLOTS];
};

/* Needs GUARD_SEGMENT. If the entry has moved on, the census is incomplete. */
static vershm_status take_census(struct actor *actor, const struct view *whole,
                                 struct census *census)
{
    struct view view = *whole;
    struct slot_key slot_key;
    census->count = 0;
    for (uint32_t i = 0;
         i < entry_slots(view.entry_word) && index_read_slot(actor, &view, i, &slot_key); i++) {
        if (!slot_key.sound)
            return fail_to_reach(actor, "record", view.word);
        if (!view.value)
            continue;
        census->slots[census->count] = (uint16_t)i;
        census->buckets[census->count] = (uint16_t)(slot_key.key.hash >> 8);
        census->children[census->count++] = (uint8_t)hash_child(slot_key.key.hash, view.depth);
    }
    return VERSHM_OK;
}

static vershm_status node_create(struct actor *actor, const struct view *view, uint64_t *entry)
{
    struct census census;
    vershm_status status = take_census(actor, view, &census);
    if (status == VERSHM_OK)
        status = block_create(actor, node_class(), BLOCK_NODE, view->place, GUARD_OTHER, entry);
    if (status != VERSHM_OK)
        return status;

    uint32_t records[NODE_ENTRIES] = {0};
    for (uint32_t i = 0; i < census.count; i++)
        records[census.children[i]]++;
    struct segment *node = (void *)block_state(actor, *entry);
    for (uint32_t child = 0; child < NODE_ENTRIES; child++) {
        uint64_t segment;
        status = segment_create(actor, records[child], (struct place){word_offset(*entry), child},
                                GUARD_PART, &segment);
        if (status != VERSHM_OK) {
            index_free(actor, *entry);
            return status;
        }
        store_release(&node->slots[child], segment);
    }
    return VERSHM_OK;
}

/* Steps 1 and 2. */
static vershm_status offer_successor(struct actor *actor, const struct view *view, bool may_vacate)
{
    drop_tombstones(actor, view);
    /* In a full store, rather leave the empty slots usable than seal them in vain. */
    uint32_t records = count_records(view, false);
    vershm_status status = VERSHM_OK;
    if (records || !may_vacate)
        status = heap_prepare(actor, largest_class_for(records));
    if (status != VERSHM_OK)
        return status;

    records = count_records(view, true);
    uint64_t successor = ENTRY_TO_VACATE;
    if (segment_class_for(records) == CLASS_NONE && view->depth + NODE_BITS <= PATH_BITS)
        status = node_create(actor, view, &successor);
    else if (records >= class_buckets(LAST_SEGMENT_CLASS) * BUCKET_SLOTS)
        status = fail(VERSHM_FULL, "the index is full: too many keys have the same hash");
    else if (records || !may_vacate)
        status = segment_create(actor, records, view->place, GUARD_OTHER, &successor);
    if (status == VERSHM_OK && !cas_seq(&view->segment->successor, 0, successor) &&
        successor != ENTRY_TO_VACATE)
        index_free(actor, successor);
    return status;
}

/* Step 4, for the records of one child, or for all if `child` is NODE_ENTRIES. */
static vershm_status copy_words(struct actor *actor, const struct view *view,
                                const struct census *census, uint32_t child, uint64_t entry)
{
    /* Also shows that the census is whole. */
    if (!secure_while_current(actor, view, GUARD_PART, entry))
        return VERSHM_OK;
    struct segment *target = segment_follow(actor, entry);
    if (!target)
        return fail_to_reach(actor, "successor", entry);
    raise_to(&target->floor, load_seq(&view->segment->floor));

    uint8_t filled[MAX_BUCKETS] = {0};
    uint32_t buckets = word_top(entry);
    for (uint32_t i = 0, placed = 0; i < census->count; i++) {
        if (child != NODE_ENTRIES && census->children[i] != child)
            continue;
        if (placed++ == entry_slots(entry))
            return fail_damaged("successor", word_offset(entry));
        uint32_t bucket = hash_bucket((uint64_t)census->buckets[i] << 8, buckets);
        while (filled[bucket] == BUCKET_SLOTS)
            bucket = (bucket + 1) % buckets;
        shared_u64 *slot = &target->slots[bucket * BUCKET_SLOTS + filled[bucket]++];
        version_word word = word_thawed(load_seq(&view->segment->slots[census->slots[i]]));
        if (load_seq(slot) == WORD_EMPTY)
            (void)cas_seq(slot, WORD_EMPTY, word);
    }
    return VERSHM_OK;
}

static vershm_status fill_successor(struct actor *actor, const struct view *view,
                                    uint64_t successor)
{
    struct census census;
    vershm_status status = take_census(actor, view, &census);
    if (status != VERSHM_OK || entry_kind(successor) != ENTRY_NODE)
        return status != VERSHM_OK ? status
                                   : copy_words(actor, view, &census, NODE_ENTRIES, successor);
    struct segment *node = node_follow(actor, successor);
    if (!node)
        return fail_to_reach(actor, "successor", successor);
    for (uint32_t child = 0; child < NODE_ENTRIES && status == VERSHM_OK; child++)
        status = copy_words(actor, view, &census, child, load_seq(&node->slots[child]));
    return status;
}

/* Steps 3 to 5. Needs GUARD_SEGMENT. */
static vershm_status publish_successor(struct actor *actor, const struct view *view)
{
    uint64_t successor = load_seq(&view->segment->successor);
    if (!successor)
        return fail_damaged("frozen word in the segment", word_offset(view->entry_word));
    for (uint32_t i = 0; i < entry_slots(view->entry_word); i++) {
        version_word word = load_seq(&view->segment->slots[i]);
        if (word_is_record(word) && !(word & WORD_FROZEN))
            or_seq(&view->segment->slots[i], WORD_FROZEN);
    }

    vershm_status status = VERSHM_OK;
    if (successor == ENTRY_TO_VACATE)
        successor = entry_vacant(load_seq(&view->segment->floor));
    else if (word_offset(successor) == word_offset(view->entry_word))
        status = fail_damaged("successor", word_offset(successor));
    else
        status = fill_successor(actor, view, successor);
    if (status == VERSHM_OK && cas_seq(view->entry, view->entry_word, successor))
        heap_retire(actor, view->entry_word, GUARD_SEGMENT);
    return status;
}

/* The epoch too: before the guard was up, the entry's word could have recurred. */
static bool secure_segment(struct actor *actor, const struct view *view)
{
    return secure_while_current(actor, view, GUARD_SEGMENT, view->entry_word) &&
           load_seq(&actor->control->epoch) == view->epoch;
}

OUT_OF_LINE vershm_status index_help(struct actor *actor, const struct view *view)
{
    return secure_segment(actor, view) ? publish_successor(actor, view) : VERSHM_OK;
}

static vershm_status replace_segment(struct actor *actor, const struct view *view, bool may_vacate)
{
    if (!secure_segment(actor, view))
        return VERSHM_OK;
    if (!load_seq(&view->segment->successor)) {
        vershm_status status = offer_successor(actor, view, may_vacate);
        if (!load_seq(&view->segment->successor))
            return status;
    }
    return publish_successor(actor, view);
}

vershm_status index_rebuild(struct actor *actor, const struct view *view)
{
    if (view->segment)
        return replace_segment(actor, view, false);
    uint64_t entry;
    vershm_status status = segment_create(actor, 0, view->place, GUARD_OTHER, &entry);
    if (status != VERSHM_OK)
        return status;
    struct segment *segment = (void *)block_state(actor, entry);
    store_relaxed(&segment->floor, entry_floor(view->entry_word));
    if (!cas_seq(view->entry, view->entry_word, entry))
        heap_free(actor, entry);
    return VERSHM_OK;
}

static vershm_status compact_entry(struct actor *actor, struct view *view, uint64_t hash,
                                   void *context, bool *again)
{
    (void)hash, (void)context, (void)again;
    if (!view || !view->segment)
        return VERSHM_OK;
    uint32_t records = count_records(view, false);
    if (records && class_buckets(largest_class_for(records)) * 2 > word_top(view->entry_word))
        return VERSHM_OK;
    vershm_status status = replace_segment(actor, view, true);
    return status == VERSHM_FULL ? VERSHM_OK : status;
}

vershm_status index_compact(struct actor *actor)
{
    return index_walk(actor, compact_entry, NULL);
}
