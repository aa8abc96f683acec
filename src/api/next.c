/* vershm_lock_next(): taking the first free record of a range, and sleeping until there is one. */
#include "api/txn.h"
#include "clients/lookout.h"
#include "system/hash.h"
#include "tree/cursor.h"
#include "tree/leaf.h"

struct quest {
    struct txn *txn;
    vershm_range range;
    struct span span;
    vershm_lock_mode mode;
    void *key;
    size_t *key_size;

    /* Of one pass over the range. */
    bool thorough;   /* It asks the kernel about each holder that has no mutex to show its death. */
    uint64_t passed; /* Records that it could not have. */
    uint32_t to_probe;
};

/* Or every taker would wade through what has expired, or what a killed deleter has left. A
 * placeholder is most likely that of an insert which is under way. */
static void clear_away(struct actor *actor, const struct key *key, struct view *view)
{
    if (!view->value || view->claim || (view->shape & SHAPE_PLACEHOLDER))
        return;
    if (record_clear_way(actor, key, view) == VERSHM_OK && view->value && !view_exists(view))
        (void)index_drop(actor, view);
    index_tidy(actor);
    guard_clear(actor);
}

static bool is_plainly_locked(struct quest *quest, const struct view *view)
{
    struct actor *actor = quest->txn->actor;
    if (quest->thorough || quest->mode < VERSHM_PESSIMISTIC_READ || !view->claim ||
        view->mode != CLAIM_EXCLUSIVE || !claim_is_lock(actor, view))
        return false;
    enum mutex_state state = mutex_state_of(actor, view->owner, view->status);
    if (state != MUTEX_HELD && state != MUTEX_NONE)
        return false;
    quest->to_probe = queue_next_to_probe(actor, quest->to_probe, view->owner);
    return true;
}

/* VERSHM_NOT_FOUND and VERSHM_BUSY come without a sentence. */
static vershm_status try_record(struct quest *quest, vershm_bytes bytes)
{
    struct txn *txn = quest->txn;
    struct key key = key_make(txn->actor, bytes.data, (uint32_t)bytes.size);
    struct view view;
    vershm_status status = index_find(txn->actor, &key, &view);
    if (status != VERSHM_OK)
        return status;
    if (!view_exists(&view) || view_has_expired(txn->actor, &view)) {
        clear_away(txn->actor, &key, &view);
        return VERSHM_NOT_FOUND;
    }
    struct item *item = workset_find(&txn->set, &key);
    if (item && item->write && !item_is_put(item))
        return VERSHM_NOT_FOUND;
    if ((item && (hold_mode(&item->hold) != CLAIM_NONE || item->increment)) ||
        is_plainly_locked(quest, &view))
        return VERSHM_BUSY;
    return txn_lock_if_free(txn, bytes, quest->mode, &quest->to_probe);
}

static bool has_reached_limit(const struct quest *quest)
{
    return quest->range.limit && quest->passed == quest->range.limit;
}

/* VERSHM_NOT_FOUND, without a sentence, if it has locked nothing. */
static vershm_status try_range(struct quest *quest)
{
    struct actor *actor = quest->txn->actor;
    struct cursor cursor;
    span_copy(&cursor.rest, &quest->span);
    quest->passed = 0;
    quest->to_probe = NO_CLIENT;
    for (cursor_begin(&cursor); !cursor.done && !has_reached_limit(quest);) {
        vershm_status status = cursor_step(actor, &cursor);
        if (status != VERSHM_OK)
            return status;
        if (cursor.is_empty && !cursor.done) {
            leaf_note_sparse(actor, cursor.leaf);
            index_tidy(actor);
        }
        for (uint32_t i = 0; i < cursor.count && !has_reached_limit(quest); i++) {
            vershm_bytes key = cursor.entries[i].key;
            if ((status = try_record(quest, key)) == VERSHM_OK)
                memcpy(quest->key, key.data, *quest->key_size = key.size);
            if (status != VERSHM_BUSY && status != VERSHM_NOT_FOUND)
                return status;
            quest->passed += status == VERSHM_BUSY;
        }
    }
    return VERSHM_NOT_FOUND;
}

static vershm_status take_first_free(struct quest *quest, bool thorough)
{
    quest->thorough = thorough;
    for (;;) {
        vershm_status status = try_range(quest);
        bool freed =
            quest->to_probe != NO_CLIENT && queue_probe(quest->txn->actor, quest->to_probe);
        if (status != VERSHM_NOT_FOUND || !freed)
            return status;
    }
}

static vershm_status give_up_quest(struct quest *quest, int32_t timeout_ms)
{
    vershm_status status =
        quest->passed && !quest->thorough ? take_first_free(quest, true) : VERSHM_NOT_FOUND;
    if (status != VERSHM_NOT_FOUND)
        return status;
    const char *why = quest->passed ? "every record of the range is locked" : "the range is empty";
    if (timeout_ms != VERSHM_NOWAIT)
        return fail(VERSHM_TIMEOUT, "timed out after %d ms: %s", timeout_ms, why);
    return fail(quest->passed ? VERSHM_BUSY : VERSHM_NOT_FOUND, "%s", why);
}

static vershm_status await_record(struct quest *quest, int32_t timeout_ms)
{
    struct txn *txn = quest->txn;
    const vershm_range *range = &quest->range;
    const struct span *span = &quest->span;
    struct lookout lookout = lookout_for(txn->actor, span_prefix(span),
                                         range->from.size || range->to.size || range->limit ||
                                             span_prefix(span).size != range->prefix.size);
    uint64_t hash = XXH3_64bits_withSeed(span->low.bytes, span->low.size,
                                         XXH3_64bits(span->high.bytes, span->high.size));
    for (struct pause watch = txn_begin_watch(txn, hash, timeout_ms);;) {
        uint32_t armed = lookout_arm(txn->actor, &lookout);
        uint64_t nap_ns = watch_nap_ns(txn->actor, &watch.watcher);
        /* In a crowd, it is enough that each asks about one holder. */
        vershm_status status =
            take_first_free(quest, watch.watcher.idle && nap_ns == WATCH_SHORTEST_NAP_NS);
        if (status != VERSHM_NOT_FOUND) {
            lookout_wake(&lookout);
            return status;
        }
        uint64_t now_ns = os_now_ns();
        if (now_ns >= watch.deadline_ns)
            return give_up_quest(quest, timeout_ms);
        if (!txn_take_watch_nap(txn, &watch, (struct visit){lookout.word, armed, 0},
                                now_ns + nap_ns))
            return fail(VERSHM_PENDING, "still waiting for a record of the range");
    }
}

static vershm_status lock_next(vershm_txn *token, const vershm_range *range, struct quest *quest,
                               int32_t timeout_ms)
{
    vershm_status status;
    if ((status = check_request(token, quest->mode, timeout_ms, &quest->txn)) != VERSHM_OK ||
        (status = txn_need_client(quest->txn)) != VERSHM_OK ||
        (status = take_range(&quest->range, range, &quest->span)) != VERSHM_OK ||
        (status = check_given(quest->key, "key")) != VERSHM_OK ||
        (status = check_given(quest->key_size, "key_size")) != VERSHM_OK ||
        (status = store_need_order(quest->txn->actor->store, "lock the next record")) != VERSHM_OK)
        return status;
    struct txn *txn = quest->txn;
    txn_end_provisional(txn);
    /* A repeat may have been the one that was woken, and then has to wake the next. */
    bool repeats =
        txn->pause && txn->pause->kind == PAUSE_FOR_CHANGE && timeout_ms != VERSHM_NOWAIT;
    if (!repeats &&
        (status = take_first_free(quest, queue_probe_is_due(txn->actor))) != VERSHM_NOT_FOUND)
        return status;
    return timeout_ms == VERSHM_NOWAIT ? give_up_quest(quest, timeout_ms)
                                       : await_record(quest, timeout_ms);
}

vershm_status vershm_lock_next(vershm_txn *txn, const vershm_range *range, vershm_lock_mode mode,
                               int32_t timeout_ms, void *key, size_t *key_size)
{
    /* Not zeroed as a whole: most of it is room for the bounds. */
    struct quest quest;
    quest.mode = mode;
    quest.key = key;
    quest.key_size = key_size;
    return txn_return(txn, lock_next(txn, range, &quest, timeout_ms));
}
