#include "index/rebuild.h"

#include "index/order.h"
#include "system/error.h"
#include "tree/graft.h"

enum { MAX_SLOTS = MAX_BUCKETS * BUCKET_SLOTS };

/* After a rebuild that found no room, so many inserts make do with crowded segments. */
enum { CROWDED_INSERTS = 64 };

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

static void note_untidy(struct actor *actor, const struct view *view)
{
    actor->untidy_hash = view->hash;
    actor->has_untidy = true;
}

/* Leaves a segment to index_tidy_some(). */
static void put_off_tidying(struct actor *actor)
{
    if (!load_relaxed(&actor->control->cursors.untidy))
        store_relaxed(&actor->control->cursors.untidy, true);
}

HOT void count_removal(struct actor *actor, const struct view *view)
{
    /* A key that comes and goes should not take the smallest segment with it each time. */
    if (word_top(view->entry_word) == 1) {
        put_off_tidying(actor);
        return;
    }
    /* A count that racing deletes get slightly wrong only moves the look. */
    uint64_t left = load_relaxed(&view->segment->removals_to_look);
    if (left > 1)
        store_relaxed(&view->segment->removals_to_look, left - 1);
    else
        note_untidy(actor, view);
}

HOT bool drop_slot(struct actor *actor, const struct view *view)
{
    /* The key's revision must not return to one that it had before it existed. */
    uint64_t floor = load_seq(&view->segment->floor);
    raise_to(&view->segment->floor, max_u64(view->version, floor + (view_revision(view) & 1)));
    if (!cas_seq(view->slot, view->word, WORD_DROPPED))
        return false;
    value_release(actor, view->word, GUARD_WORD);
    actor->drops++;
    return true;
}

/* For a secured view, which is a copy. */
static OUT_OF_LINE vershm_status drop_in_order(struct actor *actor, struct view view, bool *dropped)
{
    vershm_status status = order_leave(actor, &view, dropped);
    *dropped = *dropped && drop_slot(actor, &view);
    return status;
}

OUT_OF_LINE bool index_drop(struct actor *actor, const struct view *view)
{
    if (!view_secure(actor, view))
        return false;
    if (!actor->ordered || (view->shape & SHAPE_NAME))
        return drop_slot(actor, view);
    /* Or inserts could undo each other's first step for ever. */
    if ((view->shape & SHAPE_PLACEHOLDER) && !(view->word & WORD_LEAVING) &&
        guard_is_held(actor, word_offset(view->word), 1, GUARD_WORD))
        return false;
    bool dropped;
    (void)drop_in_order(actor, *view, &dropped);
    return dropped;
}

vershm_status index_help_out(struct actor *actor, const struct view *view)
{
    bool dropped;
    if (!actor->ordered || view_exists(view))
        return view_holds(actor, view) ? fail_to_reach(actor, "record", view->word) : VERSHM_OK;
    return view_secure(actor, view) ? drop_in_order(actor, *view, &dropped) : VERSHM_OK;
}

/* The view is a copy, so that the caller's can stay in registers. */
static OUT_OF_LINE bool drop_buried(struct actor *actor, struct view view)
{
    view.word = view.value |= WORD_TOMBSTONE;
    view.claim = NULL;
    return index_drop(actor, &view);
}

void index_bury(struct actor *actor, const struct view *view, enum burial burial)
{
    heat_note_removal(actor, view->value);
    if (burial != BURY_LATER)
        count_removal(actor, view);
    bool needed =
        (view->shape & SHAPE_LARGE) || actor->ordered || load_relaxed(&actor->control->cramped);
    if (!(burial == BURY_NOW || (burial == BURY_IF_NEEDED && needed)) || !drop_buried(actor, *view))
        value_note_tombstone(actor, view->value);
}

/* Step 1. */
static void drop_tombstones(struct actor *actor, const struct view *whole)
{
    struct view view = *whole;
    for (uint32_t i = 0; i < entry_slots(view.entry_word); i++) {
        version_word word = load_relaxed(&view.segment->slots[i]);
        struct slot_key slot_key;
        client_show_progress_at(actor, i);
        if (word_is_record(word) && (word & WORD_TOMBSTONE) &&
            index_read_slot(actor, &view, i, &slot_key) && view.value &&
            (view.word & WORD_FLAGS & ~(uint64_t)WORD_LEAVING) == WORD_TOMBSTONE)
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
        client_show_progress_at(actor, i);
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

static vershm_status split(struct actor *actor, const struct view *view, uint64_t *entry)
{
    struct census census;
    vershm_status status = take_census(actor, view, &census);
    if (status == VERSHM_OK)
        status = node_create(actor, view->place, GUARD_OTHER, entry);
    if (status != VERSHM_OK)
        return status;

    uint32_t records[NODE_ENTRIES] = {0};
    for (uint32_t i = 0; i < census.count; i++)
        records[census.children[i]]++;
    struct segment *node = (void *)block_state(actor, *entry);
    for (uint32_t child = 0; child < NODE_ENTRIES; child++) {
        uint64_t segment;
        status = segment_create(actor, segment_fit(records[child]), records[child],
                                (struct place){word_offset(*entry), child}, GUARD_PART, &segment);
        if (status != VERSHM_OK) {
            index_free(actor, *entry);
            return status;
        }
        store_release(&node->slots[child], segment);
    }
    return VERSHM_OK;
}

/* Step 2, for a sealed segment. In a full store, one that should split may stay whole. */
static vershm_status create_successor(struct actor *actor, const struct view *view,
                                      uint32_t records, enum need need, uint64_t *successor)
{
    vershm_status status = VERSHM_FULL;
    bool may_split = view->depth + NODE_BITS <= PATH_BITS;
    if (need >= NEED_ROOM && may_split && segment_should_split(records) &&
        (status = split(actor, view, successor)) != VERSHM_FULL)
        return status;
    if (records >= segment_fit(records).buckets * BUCKET_SLOTS)
        return may_split ? status
                         : fail(VERSHM_FULL, "the index is full: too many keys have the same hash");
    struct fit fit;
    status = segment_prepare(actor, view, records, need == NEED_ROOM ? NEED_SLOT : need, &fit);
    /* One that had to make do goes on counting as churned: see segment_prepare(). */
    uint64_t used = records + (fit.buckets < segment_fit(records).buckets);
    if (status == VERSHM_OK)
        status = segment_create(actor, fit, used, view->place, GUARD_OTHER, successor);
    if (status == VERSHM_OK && segment_is_crowded(used, fit.buckets))
        actor->crowding = CROWDED_INSERTS;
    if (status == VERSHM_OK && page_of(*successor) == RESERVE_FOR_LOANS)
        note_untidy(actor, view);
    return status;
}

/* Steps 1 and 2. */
static vershm_status offer_successor(struct actor *actor, const struct view *view, enum need need)
{
    drop_tombstones(actor, view);
    /* In a full store, rather leave the empty slots usable than seal them in vain. */
    uint32_t records = count_records(view, false);
    struct fit fit;
    vershm_status status = VERSHM_OK;
    if (records || need >= NEED_ROOM)
        status = segment_prepare(actor, view, records, need, &fit);
    if (status != VERSHM_OK)
        return status;

    records = count_records(view, true);
    uint64_t successor = ENTRY_TO_VACATE;
    if (records || need >= NEED_ROOM)
        status = create_successor(actor, view, records, need, &successor);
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

static vershm_status replace_segment(struct actor *actor, const struct view *view, enum need need)
{
    if (!secure_segment(actor, view))
        return VERSHM_OK;
    if (!load_seq(&view->segment->successor)) {
        vershm_status status = offer_successor(actor, view, need);
        if (!load_seq(&view->segment->successor))
            return status;
    }
    return publish_successor(actor, view);
}

static vershm_status create_first_segment(struct actor *actor, const struct view *view)
{
    struct fit fit;
    uint64_t entry = 0;
    vershm_status status;
    if ((status = segment_prepare(actor, view, 0, NEED_SLOT, &fit)) != VERSHM_OK ||
        (status = segment_create(actor, fit, 0, view->place, GUARD_OTHER, &entry)) != VERSHM_OK)
        return status;
    struct segment *segment = (void *)block_state(actor, entry);
    store_relaxed(&segment->floor, entry_floor(view->entry_word));
    if (!cas_seq(view->entry, view->entry_word, entry))
        heap_free(actor, entry);
    return VERSHM_OK;
}

OUT_OF_LINE vershm_status index_make_room(struct actor *actor, struct view view, bool *ready)
{
    bool usable = view.slot && view.word == WORD_EMPTY;
    if ((*ready = usable && actor->crowding)) {
        actor->crowding--;
        return VERSHM_OK;
    }
    if (!view.segment)
        return create_first_segment(actor, &view);
    vershm_status status = replace_segment(actor, &view, usable ? NEED_ROOM : NEED_SLOT);
    if (status == VERSHM_OK)
        index_tidy(actor);
    if (!(*ready = usable && status == VERSHM_FULL))
        return status;
    actor->crowding = CROWDED_INSERTS;
    return VERSHM_OK;
}

/* The records that a rebuild would keep. */
static uint32_t count_live(const struct view *view)
{
    uint32_t live = 0;
    for (uint32_t i = 0; i < entry_slots(view->entry_word); i++) {
        version_word word = load_relaxed(&view->segment->slots[i]);
        live += word_is_record(word) && !(word & WORD_TOMBSTONE);
    }
    return live;
}

static vershm_status tidy_segment(struct actor *actor, const struct view *view)
{
    if (!view->segment || !secure_segment(actor, view))
        return VERSHM_OK;
    uint32_t live = count_live(view);
    /* Halving, so that the last look comes when the last record has gone. */
    store_relaxed(&view->segment->removals_to_look, live / 2);
    bool lent = page_of(view->entry_word) == RESERVE_FOR_LOANS;
    /* With room to double, or it might soon grow again. */
    if (live && !lent && segment_fit(UINT64_C(2) * live).buckets >= word_top(view->entry_word))
        return VERSHM_OK;
    vershm_status status = replace_segment(actor, view, lent ? NEED_MOVE : NEED_SHRINK);
    if (lent)
        heap_flush(actor);
    if (status == VERSHM_FULL)
        put_off_tidying(actor);
    return status == VERSHM_FULL ? VERSHM_OK : status;
}

OUT_OF_LINE void index_tidy_noted(struct actor *actor)
{
    struct view view;
    bool has_segment = actor->has_untidy;
    actor->has_untidy = false;
    /* As cleaning up, which never searches for room: a delete must not evict or grow the file. */
    bool cleaning = guard_is_cleaning(actor);
    guard_clear_but_fresh(actor);
    if (!cleaning)
        guard_begin_cleanup(actor);
    if (has_segment && index_descend(actor, actor->untidy_hash, &view))
        (void)tidy_segment(actor, &view);
    if (actor->sparse_leaf)
        graft_tidy_noted(actor);
    if (!cleaning)
        guard_end_cleanup(actor);
}

/* A hash that leads to a segment, if the block is one and is current. */
static uint64_t hash_leading_to(struct actor *actor, uint64_t offset)
{
    uint64_t hash = 0;
    for (uint32_t depth = ROOT_BITS; depth <= PATH_BITS; depth += NODE_BITS) {
        struct segment *block = actor_follow(actor, offset, sizeof *block);
        if (!block)
            break;
        uint32_t bits = (offset = load_relaxed(&block->parent)) ? NODE_BITS : ROOT_BITS;
        hash = load_relaxed(&block->index) << (64 - bits) | hash >> bits;
    }
    return hash;
}

bool index_move_segment(struct actor *actor, uint64_t offset)
{
    struct view view;
    if (!index_descend(actor, hash_leading_to(actor, offset), &view))
        return false;
    if (!view.segment || word_offset(view.entry_word) != offset)
        return true;
    return replace_segment(actor, &view, NEED_MOVE) == VERSHM_OK && !entry_stands(&view);
}

bool index_tidy_some(struct actor *actor)
{
    enum { BUCKETS_AT_A_TIME = 4096 };
    struct cursors *cursors = &actor->control->cursors;
    uint64_t hash = load_relaxed(&cursors->tidy);
    if (!hash && !cas_seq(&cursors->untidy, true, false))
        return false;
    uint32_t buckets = 0;
    do {
        struct view view;
        if (index_descend(actor, hash, &view) && view.segment) {
            buckets += word_top(view.entry_word);
            (void)tidy_segment(actor, &view);
        }
        hash = (hash | UINT64_MAX >> view.depth) + 1;
    } while (hash && ++buckets < BUCKETS_AT_A_TIME);
    store_relaxed(&cursors->tidy, hash);
    return true;
}

static vershm_status tidy_entry(struct actor *actor, struct view *view, uint64_t hash,
                                void *context, bool *again)
{
    (void)hash, (void)context, (void)again;
    return view ? tidy_segment(actor, view) : VERSHM_OK;
}

vershm_status index_tidy_all(struct actor *actor)
{
    return index_walk(actor, tidy_entry, NULL);
}
