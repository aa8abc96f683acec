#include "recovery/audit.h"

enum verdict { GONE, STAYS, UNDECIDED };

static enum verdict free_if_orphan(struct actor *actor, uint64_t offset, uint32_t size_class)
{
    /* Under our guard the tag cannot wrap, so an unchanged state is the same block. */
    guard_set(actor, GUARD_WORD, offset);
    guard_fence();
    uint64_t state = load_seq(block_state(actor, offset));
    if (state_kind(state) == BLOCK_FREE)
        return GONE;
    if (!reach_is_orphan(actor, offset, state, size_class, GUARD_WORD))
        return UNDECIDED;
    if (state_kind(state) == BLOCK_NODE)
        index_free(actor, offset);
    else
        value_free(actor, offset);
    return GONE;
}

static enum verdict drop_tombstone(struct actor *actor, const struct view *view)
{
    if (view->claim && (claim_is_lock(actor, view) || claim_is_undecided(view))) {
        pageset_add(actor, PAGES_WITH_TOMBSTONES, page_of(view->value));
        return STAYS;
    }
    if (view->word & WORD_FROZEN)
        (void)index_help(actor, view);
    else if (view->claim)
        (void)claim_settle(actor, view);
    if ((view->word & (WORD_FROZEN | WORD_CLAIM)) || !index_drop(actor, view))
        return UNDECIDED;
    add_relaxed(&actor->control->drops, 1);
    return GONE;
}

static enum verdict audit_block(struct actor *actor, uint64_t offset, uint32_t size_class)
{
    enum block_kind kind = state_kind(load_seq(block_state(actor, offset)));
    if (kind == BLOCK_FREE)
        return GONE;
    struct view view;
    switch (reach_of(actor, offset, kind, &view)) {
    case REACH_NONE:
        return free_if_orphan(actor, offset, size_class);
    case REACH_TOMBSTONE:
        return drop_tombstone(actor, &view);
    case REACH_HELD:
        return UNDECIDED;
    default:
        return STAYS;
    }
}

void audit_page(struct actor *actor, uint32_t page)
{
    guard_set(actor, GUARD_PAGE, page_start(page));
    guard_fence();
    add_seq(&actor->control->audits, 1);
    pageset_remove(actor, PAGES_SUSPECT, page);
    pageset_remove(actor, PAGES_WITH_TOMBSTONES, page);
    /* Its carver either finds it empty or makes it suspect again. */
    if (load_seq(page_state(actor, page)) & PAGE_BUSY)
        return;

    uint32_t size_class = page_class(actor, page);
    uint32_t blocks = size_class == CLASS_NONE ? 0 : class_blocks(size_class);
    uint32_t counts[UNDECIDED + 1] = {0};
    for (uint32_t index = 0; index < blocks; index++)
        counts[audit_block(actor, block_in_page(page, size_class, index), size_class)]++;
    page_expect_tombstones(actor, page, counts[STAYS]);
    heap_flush(actor);
    page_offer_all(actor, page);
    if (counts[UNDECIDED])
        pageset_add(actor, PAGES_SUSPECT, page);
}
