#include "maintenance/census.h"

#include "heap/due.h"
#include "records/expiry.h"

static uint64_t tombstone_bytes(struct actor *actor, const struct view *view)
{
    uint64_t chunks = 0;
    if ((view->shape & SHAPE_LARGE) && !value_chunks(actor, view->value, view->shape, &chunks))
        chunks = 0;
    return chunks + class_bytes[page_class_of_block(actor, view->value)];
}

/* Looks at a record's block only if its word cannot say that it exists. */
static vershm_status count_entry(struct actor *actor, struct view *view, uint64_t hash,
                                 void *context, bool *again)
{
    (void)hash;
    vershm_stats *stats = context;
    if (!view)
        return fail_to_reach(actor, "entry of the index", 0);
    bool dated = due_is_kept(actor);
    uint64_t records = 0;
    uint64_t deleted_bytes = 0;
    for (uint32_t slot = 0; view->segment && slot < entry_slots(view->entry_word); slot++) {
        version_word word = load_relaxed(&view->segment->slots[slot]);
        struct slot_key slot_key;
        if (!word_is_record(word))
            continue;
        bool plain = !dated && !(word & (WORD_CLAIM | WORD_TOMBSTONE));
        if (!plain && (*again = !index_read_slot(actor, view, slot, &slot_key)))
            return VERSHM_OK;
        if (!plain && view->value)
            (void)view_apply_expiry(actor, view);
        if (plain || view_exists(view))
            records++;
        else if (view->value)
            deleted_bytes += tombstone_bytes(actor, view);
    }
    view->slot = NULL;
    if (!(*again = !view_holds(actor, view))) {
        stats->records += records;
        stats->fragment_bytes += deleted_bytes;
    }
    return VERSHM_OK;
}

static uint64_t count_tree_bytes(struct actor *actor, uint32_t page, uint32_t size_class)
{
    uint64_t nodes = 0;
    for (uint32_t index = 0; index < class_blocks(size_class); index++) {
        uint64_t state = load_relaxed(block_state(actor, block_in_page(page, size_class, index)));
        nodes += state_kind(state) == BLOCK_TREE;
    }
    return nodes * class_bytes[size_class];
}

vershm_status census_take(struct actor *actor, uint32_t pages, vershm_stats *stats)
{
    vershm_status status = index_walk(actor, count_entry, stats);
    uint64_t empty_bytes = 0;
    for (uint32_t page = CONTROL_PAGES; page < pages; page++) {
        if (!page_holds_blocks(actor, page))
            continue;
        uint32_t size_class = page_class(actor, page);
        uint32_t offered = size_class ? page_count_offered(actor, page, size_class) : 0;
        if (actor->ordered && size_class >= FIRST_TREE_CLASS && size_class <= LAST_TREE_CLASS)
            stats->tree_bytes += count_tree_bytes(actor, page, size_class);
        if (load_seq(page_state(actor, page)) & PAGE_HOLE)
            stats->trimmed_bytes += PAGE_BYTES;
        if (size_class == CLASS_NONE || offered == class_blocks(size_class))
            empty_bytes += PAGE_BYTES;
        else
            stats->fragment_bytes += (uint64_t)offered * class_bytes[size_class];
    }
    stats->free_bytes = min_u64(empty_bytes + stats->fragment_bytes, stats->file_bytes);
    stats->fragment_bytes = stats->free_bytes - empty_bytes;
    stats->used_bytes = stats->file_bytes - stats->free_bytes;
    return status;
}
