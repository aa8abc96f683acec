#include "recovery/audit.h"

#include "heap/due.h"
#include "records/write.h"
#include "tree/leaf.h"

/* An expired record that has to stay for now is not looked at again for so long. */
enum { EXPIRY_RETRY_MS = 100 };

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

static bool is_in_use(struct actor *actor, const struct view *view)
{
    return view->claim && (claim_is_lock(actor, view) || claim_is_undecided(view));
}

static enum verdict drop_tombstone(struct actor *actor, const struct view *view)
{
    if (is_in_use(actor, view)) {
        pageset_add(actor, PAGES_WITH_TOMBSTONES, page_of(view->value));
        return STAYS;
    }
    if (!claim_nudge(actor, view) || !index_drop(actor, view))
        return UNDECIDED;
    add_relaxed(&actor->control->drops, 1);
    return GONE;
}

static enum verdict drop_expired(struct actor *actor, const struct view *view)
{
    if (is_in_use(actor, view))
        return STAYS;
    return claim_nudge(actor, view) && record_expire(actor, view, BURY_NOW) ? GONE : UNDECIDED;
}

/* Whoever left it sparse may have died, or found no room to merge it. */
static void note_if_sparse(struct actor *actor, uint64_t offset)
{
    struct node node;
    if (node_open(actor, offset, &node) && node.level == 0 &&
        node_is_sparse(leaf_count(&node, load_relaxed(&node.shared->status)), node.cells))
        leaf_note_sparse(actor, offset);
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
    case REACH_EXPIRED:
        return drop_expired(actor, &view);
    case REACH_HELD:
        return UNDECIDED;
    default:
        if (kind == BLOCK_TREE)
            note_if_sparse(actor, offset);
        return STAYS;
    }
}

bool audit_frees(struct actor *actor, uint64_t offset, uint32_t size_class)
{
    enum verdict verdict = audit_block(actor, offset, size_class);
    if (verdict == UNDECIDED)
        page_suspect(actor, offset);
    return verdict == GONE;
}

/* Published or not: its maker may have noted it before we made the page forget. */
static int64_t deadline_in_block(struct actor *actor, uint64_t offset)
{
    return state_holds_record(load_seq(block_state(actor, offset)))
               ? value_deadline_at(actor, offset)
               : VERSHM_NO_EXPIRY;
}

static void judge_blocks(struct actor *actor, uint32_t page, bool all)
{
    /* Its carver either finds it empty or makes it suspect again. */
    if (!page_holds_blocks(actor, page) || (load_seq(page_state(actor, page)) & PAGE_BUSY))
        return;
    bool dated = due_is_kept(actor);
    int64_t now_ms = dated ? os_wall_ms() : 0;
    int64_t soonest_ms = VERSHM_NO_EXPIRY;
    if (dated)
        due_forget(actor, page);

    uint32_t size_class = page_class(actor, page);
    uint32_t blocks = size_class == CLASS_NONE ? 0 : class_blocks(size_class);
    uint32_t counts[UNDECIDED + 1] = {0};
    for (uint32_t index = 0; index < blocks; index++) {
        uint64_t offset = block_in_page(page, size_class, index);
        client_show_progress_at(actor, index);
        int64_t deadline_ms = dated ? deadline_in_block(actor, offset) : VERSHM_NO_EXPIRY;
        bool passed = deadline_ms <= now_ms;
        enum verdict verdict = all || passed ? audit_block(actor, offset, size_class) : STAYS;
        counts[verdict]++;
        index_tidy(actor);
        if (verdict != GONE)
            soonest_ms = min_i64(soonest_ms, passed ? now_ms + EXPIRY_RETRY_MS : deadline_ms);
    }
    if (soonest_ms != VERSHM_NO_EXPIRY)
        due_note(actor, page, soonest_ms);
    if (all)
        page_expect_tombstones(actor, page, counts[STAYS]);
    heap_flush(actor);
    if (all)
        page_offer_all(actor, page);
    if (counts[UNDECIDED])
        pageset_add(actor, PAGES_SUSPECT, page);
}

static void audit(struct actor *actor, uint32_t page, bool all)
{
    guard_hold_page(actor, page_start(page));
    add_seq(&actor->control->audits, 1);
    if (all) {
        pageset_remove(actor, PAGES_SUSPECT, page);
        pageset_remove(actor, PAGES_WITH_TOMBSTONES, page);
    }
    judge_blocks(actor, page, all);
    guard_clear_but_fresh(actor);
    guard_hold_page(actor, 0);
}

void audit_page(struct actor *actor, uint32_t page)
{
    audit(actor, page, true);
}

void audit_expired(struct actor *actor, uint32_t page)
{
    audit(actor, page, false);
}
