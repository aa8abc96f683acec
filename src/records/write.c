#include "records/write.h"

#include "clients/contention.h"

OUT_OF_LINE vershm_status record_clear_way(struct actor *actor, const struct key *key,
                                           struct view *view)
{
    for (;;) {
        vershm_status status = index_search(actor, key, view);
        if (status != VERSHM_OK || !view->value || !(view->word & (WORD_FROZEN | WORD_CLAIM)))
            return status;
        if (view->word & WORD_FROZEN) {
            status = index_help(actor, view);
        } else if (claim_is_lock(actor, view)) {
            if (view_holds(actor, view))
                return VERSHM_BUSY;
        } else if (claim_is_undecided(view)) {
            contention_sample(actor, key->hash);
            (void)claim_decide(actor, view);
            if (actor_lost_commit(actor))
                return VERSHM_CONFLICT;
        } else {
            (void)claim_settle(actor, view);
        }
        if (status != VERSHM_OK)
            return status;
    }
}

/* Makes room for a key that the view did not find. Sets *ready if the view's slot can take it; else
 * the caller looks again. The view is a copy, so that the caller's can stay in registers. */
static OUT_OF_LINE vershm_status make_room(struct actor *actor, struct view view, bool *ready)
{
    vershm_status status = index_rebuild(actor, &view);
    /* Without space for a larger segment, a crowded one will do. */
    *ready = status == VERSHM_FULL && view.slot && view.word == WORD_EMPTY;
    return *ready ? VERSHM_OK : status;
}

HOT vershm_status change_check(const struct change *change, const struct view *view)
{
    if (change->expected != VERSHM_ANY && change->expected != view_version(view))
        return VERSHM_STALE;
    if (change->version && change->version <= view_version(view))
        return VERSHM_STALE;
    return change->erase && !view_exists(view) ? VERSHM_NOT_FOUND : VERSHM_OK;
}

OUT_OF_LINE vershm_status record_write(struct actor *actor, const struct key *key,
                                       const struct change *change, uint64_t *version)
{
    version_word fresh = 0;
    vershm_status status;
    for (;;) {
        struct view view;
        if (unlikely((status = record_locate(actor, key, &view)) != VERSHM_OK))
            break;
        *version = view_version(&view);
        if (unlikely((status = change_check(change, &view)) != VERSHM_OK))
            break;
        bool ready = view.value || index_has_room(&view);
        if (unlikely(!ready) && (status = make_room(actor, view, &ready)) != VERSHM_OK)
            break;
        if (unlikely(!ready))
            continue;

        view_guard(actor, &view);
        if (fresh || change->erase)
            guard_fence();
        else if ((status = value_create(actor, key, change->value, GUARD_FRESH, &fresh)) !=
                 VERSHM_OK)
            break;
        uint64_t next = change->erase ? 0 : change->version ? change->version : view.version + 1;
        if (likely(record_replace(actor, &view, fresh, next))) {
            record_finish(actor, key);
            *version = next;
            return VERSHM_OK;
        }
    }
    if (fresh)
        value_free(actor, fresh);
    guard_clear(actor);
    return status;
}

vershm_status record_hold_place(struct actor *actor, const struct key *key, const struct view *view)
{
    bool ready = index_has_room(view);
    vershm_status status = ready ? VERSHM_OK : make_room(actor, *view, &ready);
    if (!ready)
        return status;
    version_word placeholder;
    view_guard(actor, view);
    status = value_create(actor, key, vershm_mem(NULL, 0), GUARD_OTHER, &placeholder);
    if (status != VERSHM_OK)
        return status;
    struct block *block = (void *)block_state(actor, placeholder);
    store_relaxed(&block->shape, key->shape | SHAPE_PLACEHOLDER);
    /* With the floor for its version, the key reads exactly as it did without a slot. */
    if (record_replace(actor, view, placeholder | WORD_TOMBSTONE, view->version))
        value_note_tombstone(actor, placeholder);
    else
        value_free(actor, placeholder);
    return VERSHM_OK;
}
