#include "records/write.h"

#include "clients/contention.h"
#include "clients/lookout.h"
#include "index/order.h"

bool record_erase(struct actor *actor, const struct view *view, enum burial burial)
{
    view_guard(actor, view);
    guard_fence();
    if (!record_replace(actor, view, 0, 0))
        return false;
    watch_notify(actor, view->hash);
    index_bury(actor, view, burial);
    return true;
}

OUT_OF_LINE bool record_expire(struct actor *actor, const struct view *view, enum burial burial)
{
    bool expired = record_erase(actor, view, burial);
    if (expired)
        add_relaxed(&actor->control->expirations, 1);
    return expired;
}

bool record_move(struct actor *actor, const struct key *key, const struct view *view)
{
    /* The bytes may be those of a reused block, but then the view does not hold below. */
    vershm_bytes value = vershm_mem(view->block->bytes + shape_head_size(view->shape),
                                    shape_value_size(view->shape));
    version_word fresh;
    view_guard(actor, view);
    if (BLOCK_HEADER_BYTES + shape_head_size(view->shape) + value.size > MAX_INLINE_BYTES ||
        value_create(actor, key, value, view->deadline_ms, GUARD_OTHER, &fresh) != VERSHM_OK)
        return false;
    if (actor->evicts)
        heat_set(actor, fresh, heat_of(actor, view->word));
    bool moved = record_replace(actor, view, fresh, view->version);
    if (!moved)
        value_free(actor, fresh);
    return moved;
}

OUT_OF_LINE vershm_status record_clear_way(struct actor *actor, const struct key *key,
                                           struct view *view)
{
    for (;;) {
        vershm_status status = index_search(actor, key, view);
        if (status != VERSHM_OK || !view->value)
            return status;
        if (likely(!(view->word & (WORD_FROZEN | WORD_CLAIM | WORD_LEAVING)))) {
            if (!deadline_has_passed(view->deadline_ms))
                return VERSHM_OK;
            (void)record_expire(actor, view, view->shape & SHAPE_LARGE ? BURY_NOW : BURY_LATER);
        } else if (view->word & WORD_FROZEN) {
            status = index_help(actor, view);
        } else if (!view->claim) {
            status = index_help_out(actor, view);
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

HOT vershm_status change_check(const struct change *change, const struct view *view)
{
    if (change->expected != VERSHM_ANY && change->expected != view_version(view))
        return VERSHM_STALE;
    if (change->version && change->version <= view_version(view))
        return VERSHM_STALE;
    return VERSHM_OK;
}

OUT_OF_LINE FLATTEN vershm_status record_delete(struct actor *actor, const struct key *key,
                                                uint64_t expected, uint64_t *version)
{
    vershm_status status;
    struct view view;
    while ((status = record_locate(actor, key, &view)) == VERSHM_OK) {
        *version = view_version(&view);
        if (unlikely(expected != VERSHM_ANY && expected != *version) ||
            unlikely(!view_exists(&view))) {
            status =
                expected == VERSHM_ANY || expected == *version ? VERSHM_NOT_FOUND : VERSHM_STALE;
            break;
        }
        if (likely(record_erase(actor, &view, BURY_IF_NEEDED))) {
            *version = VERSHM_ABSENT;
            count_one(&actor->client->commits);
            index_tidy(actor);
            break;
        }
    }
    guard_clear(actor);
    return status;
}

/* For a guarded view whose slot has room. Sets *word to the placeholder, or to 0 if it lost. */
static vershm_status put_placeholder(struct actor *actor, const struct key *key,
                                     const struct view *view, version_word *word)
{
    vershm_status status =
        value_create(actor, key, vershm_mem(NULL, 0), VERSHM_NO_EXPIRY, GUARD_OTHER, word);
    if (status != VERSHM_OK)
        return status;
    struct block *block = (void *)block_state(actor, *word);
    store_relaxed(&block->shape, key->shape | SHAPE_PLACEHOLDER);
    /* With the floor for its version, the key reads exactly as it did without a slot. */
    if (record_replace(actor, view, *word |= WORD_TOMBSTONE, view->version)) {
        value_note_tombstone(actor, *word);
    } else {
        value_free(actor, *word);
        *word = 0;
    }
    return VERSHM_OK;
}

/* Brings a missing key into the tree. Sets *word to the tombstone that its value is to replace, or
 * to 0 if the caller must look again. The view is a copy, and guarded. */
static OUT_OF_LINE vershm_status enter_in_order(struct actor *actor, const struct key *key,
                                                struct view view, struct spot *spot,
                                                version_word *word)
{
    vershm_status status = VERSHM_OK;
    bool entered = false;
    if (!view.value) {
        status = put_placeholder(actor, key, &view, word);
        guard_set(actor, GUARD_WORD, view.word = *word);
    }
    if (status == VERSHM_OK && view.word)
        status = order_enter(actor, spot, &view, &entered);
    *word = entered ? view.word : 0;
    return status;
}

OUT_OF_LINE vershm_status record_put(struct actor *actor, const struct key *key,
                                     const struct change *change, uint64_t *version)
{
    version_word fresh = 0;
    vershm_status status;
    struct spot spot;
    if (unlikely(actor->ordered) && change->expected == VERSHM_ABSENT) {
        (void)index_prefetch_bucket(actor, key->hash);
        order_approach(actor, key, &spot);
    }
    for (;;) {
        struct view view;
        /* A key that should be new is not worth a guess. */
        status = change->expected == VERSHM_ABSENT ? record_search(actor, key, &view)
                                                   : record_locate(actor, key, &view);
        if (unlikely(status != VERSHM_OK))
            break;
        *version = view_version(&view);
        if (unlikely((status = change_check(change, &view)) != VERSHM_OK))
            break;
        bool ready = view.value || index_has_room(&view);
        if (unlikely(!ready) && (status = index_make_room(actor, view, &ready)) != VERSHM_OK)
            break;
        if (unlikely(!ready))
            continue;

        bool enters = unlikely(actor->ordered) && !view_exists(&view);
        if (enters && change->expected != VERSHM_ABSENT)
            order_approach(actor, key, &spot);
        view_guard(actor, &view);
        int64_t deadline_ms = deadline_after(change->deadline_ms, view.deadline_ms);
        if ((status = value_provide(actor, key, change->value, deadline_ms, &fresh)) != VERSHM_OK)
            break;
        heat_note_write(actor, fresh, view.value);
        if (enters) {
            version_word tombstone;
            if ((status = enter_in_order(actor, key, view, &spot, &tombstone)) != VERSHM_OK)
                break;
            if (!(view.word = view.value = tombstone))
                continue;
        }
        uint64_t next = change->version ? change->version : view.version + !change->touch;
        if (likely(record_replace(actor, &view, fresh, next))) {
            record_finish(actor, key);
            if (enters)
                lookout_notify(actor, key_bytes(key));
            *version = next;
            return VERSHM_OK;
        }
    }
    if (fresh)
        value_free(actor, fresh);
    guard_clear(actor);
    return status;
}

OUT_OF_LINE vershm_status record_hold_place(struct actor *actor, const struct key *key,
                                            const struct view *view)
{
    bool ready = index_has_room(view);
    vershm_status status = ready ? VERSHM_OK : index_make_room(actor, *view, &ready);
    if (!ready)
        return status;
    version_word placeholder;
    view_guard(actor, view);
    return put_placeholder(actor, key, view, &placeholder);
}
