#include "recovery/pack.h"

#include "records/write.h"
#include "tree/graft.h"

enum { LOOKS_PER_CLASS = 64, TRIES_PER_RECORD = 4 };

static bool is_free_block(const struct actor *actor, uint64_t offset)
{
    return state_kind(load_seq(block_state(actor, offset))) == BLOCK_FREE;
}

static bool is_packable(uint32_t size_class)
{
    return size_class != CLASS_NONE && size_class != CLAIM_LIST_CLASS;
}

static bool clear_blocks(struct actor *actor, uint32_t page, uint32_t size_class,
                         const struct packer *packer)
{
    uint32_t blocks = class_blocks(size_class);
    for (uint32_t index = 0; index < blocks; index++) {
        uint64_t offset = block_in_page(page, size_class, index);
        if (!is_free_block(actor, offset) && !packer->may_clear(actor, offset, packer->context))
            return false;
    }
    page_withdraw(actor, page, size_class);
    bool cleared = true;
    for (uint32_t index = 0; cleared && index < blocks; index++) {
        uint64_t offset = block_in_page(page, size_class, index);
        cleared = is_free_block(actor, offset) ||
                  packer->clear(actor, offset, size_class, packer->context);
        client_show_progress_at(actor, index);
        heap_forget_page(actor, page);
        index_tidy(actor);
    }
    heap_flush(actor);
    page_offer_all(actor, page);
    return page_count_offered(actor, page, size_class) == blocks;
}

bool pack_page(struct actor *actor, uint32_t page, const struct packer *packer)
{
    /* It could not be carved anyway. This also spares the record that our own call is replacing. */
    guard_clear_but_fresh(actor);
    if (guard_is_held(actor, page_start(page), PAGE_BYTES, CALL_GUARDS))
        return false;
    guard_hold_page(actor, page_start(page));
    uint32_t size_class = page_class(actor, page);
    bool emptied = is_packable(size_class) && page_is_open(actor, page, size_class) &&
                   clear_blocks(actor, page, size_class, packer);
    guard_hold_page(actor, 0);
    guard_clear_but_fresh(actor);
    return emptied;
}

bool pack_move_out(struct actor *actor, uint64_t offset, uint32_t size_class)
{
    for (uint32_t tries = 0; tries < TRIES_PER_RECORD; tries++) {
        struct slot_key slot_key;
        struct view view;
        bool current;
        if (index_find_block(actor, offset, &slot_key, &view, &current) != VERSHM_OK)
            return false;
        if (!current || deadline_has_passed(view.deadline_ms))
            return audit_frees(actor, offset, size_class);
        if ((view.shape & SHAPE_LARGE) || snapshot_would_keep(actor, view.value) ||
            !heap_refill_elsewhere(actor, size_class, page_of(offset)))
            return false;
        if (claim_nudge(actor, &view) && record_move(actor, &slot_key.key, &view))
            return true;
    }
    return false;
}

static bool can_move(struct actor *actor, uint64_t offset, void *context)
{
    (void)context;
    enum block_kind kind = state_kind(load_seq(block_state(actor, offset)));
    return kind == BLOCK_VALUE || kind == BLOCK_SEGMENT || kind == BLOCK_TREE;
}

static bool move_out(struct actor *actor, uint64_t offset, uint32_t size_class, void *context)
{
    (void)context;
    if (class_is_for_data(size_class))
        return pack_move_out(actor, offset, size_class);
    bool of_tree = state_kind(load_seq(block_state(actor, offset))) == BLOCK_TREE;
    return heap_refill_elsewhere(actor, size_class, page_of(offset)) &&
           (of_tree ? graft_move_node(actor, offset) : index_move_segment(actor, offset));
}

static const struct packer mover = {can_move, move_out, NULL};

/* The first sparse page from `from` on, if it and those that follow have enough free. */
static uint32_t find_sparse_page(struct actor *actor, uint32_t size_class, uint32_t share,
                                 uint32_t *from)
{
    uint32_t blocks = class_blocks(size_class);
    /* Unless room is very short, the class keeps some, or it would soon take the page back. */
    uint32_t wanted = blocks + blocks / share;
    uint32_t first = NO_PAGE;
    uint32_t sparse = NO_PAGE;
    uint32_t all_free = 0;
    for (uint32_t looks = 0; looks < LOOKS_PER_CLASS; looks++) {
        uint32_t page = pageset_next_round(actor, size_class, *from);
        if (page == NO_PAGE || page == first)
            break;
        first = first == NO_PAGE ? page : first;
        *from = page + 1;
        bool open = page >= FIRST_COMMON_PAGE && page_is_open(actor, page, size_class);
        uint32_t offered = open ? page_count_offered(actor, page, size_class) : 0;
        all_free += offered;
        if (sparse == NO_PAGE && offered * share >= blocks)
            sparse = page;
        if (sparse != NO_PAGE && all_free >= wanted) {
            *from = sparse + 1;
            return sparse;
        }
    }
    return NO_PAGE;
}

enum pack_result pack_sparse_page(struct actor *actor, uint32_t share)
{
    enum { PACKED_CLASSES = CLAIM_LIST_CLASS - FIRST_DATA_CLASS };
    if (!actor->store->annex_pages)
        return PACK_NONE_FOUND;
    struct cursors *cursors = &actor->control->cursors;
    uint32_t last = load_relaxed(&cursors->pack_class) % PACKED_CLASSES;
    for (uint32_t turn = last + 1; turn <= last + PACKED_CLASSES; turn++) {
        uint32_t size_class = FIRST_DATA_CLASS + turn % PACKED_CLASSES;
        uint32_t start = load_relaxed(&cursors->pack[size_class]);
        uint32_t from = start;
        uint32_t page = find_sparse_page(actor, size_class, share, &from);
        if (from != start)
            store_relaxed(&cursors->pack[size_class], from);
        if (page != NO_PAGE) {
            store_relaxed(&cursors->pack_class, turn);
            return pack_page(actor, page, &mover) ? PACK_EMPTIED : PACK_FAILED;
        }
    }
    return PACK_NONE_FOUND;
}

void pack_all(struct actor *actor, uint32_t share)
{
    /* From the top, as the records go to the lowest pages that have room. */
    for (uint32_t page = actor_pages(actor); page-- > FIRST_COMMON_PAGE;) {
        uint32_t size_class = page_holds_blocks(actor, page) ? page_class(actor, page) : CLASS_NONE;
        if (is_packable(size_class) &&
            page_count_offered(actor, page, size_class) * share >= class_blocks(size_class) &&
            pageset_next(actor, size_class, FIRST_COMMON_PAGE) < page)
            (void)pack_page(actor, page, &mover);
    }
}
