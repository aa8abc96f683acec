#include "locks/lock.h"

#include "clients/lookout.h"
#include "clients/mutex.h"
#include "locks/line.h"
#include "records/claim_list.h"
#include "records/write.h"
#include "recovery/recovery.h"

/* One change of the actor's part in a key's lock. */
struct relock {
    const struct key *key;
    enum claim_mode to;
    bool unless_shared; /* Others' shared locks count as in the way. */
    bool raising;       /* It needs a claim list entry. */
    uint64_t entry;     /* The reference to that. */
    uint64_t share;     /* A private block, kept from try to try. */
    uint32_t share_class;
    int64_t deadline_ms; /* Of the record that it locked. */
};

/* Counts the other clients that share the view's lock, and lists up to `room` of them. */
static uint32_t other_sharers(struct actor *actor, const struct view *view, shared_u64 *list,
                              uint32_t room)
{
    uint32_t count = 0;
    uint32_t others = 0;
    shared_u64 *txn_ids =
        view->claim && view->mode == CLAIM_SHARED ? claim_sharers(actor, view, &count) : NULL;
    for (uint32_t i = 0; i < count; i++) {
        uint64_t txn_id = load_relaxed(&txn_ids[i]);
        if (txn_id_client(txn_id) == actor->client_id || !txn_id_has_locks(actor, txn_id))
            continue;
        if (others < room)
            store_relaxed(&list[others], txn_id);
        others++;
    }
    return others;
}

static vershm_status fit_share(struct actor *actor, struct relock *relock, uint32_t holders)
{
    uint32_t size_class = class_for(sizeof(struct share) + holders * sizeof(shared_u64));
    if (relock->share && relock->share_class >= size_class)
        return VERSHM_OK;
    if (relock->share)
        heap_free(actor, relock->share);
    relock->share = 0;
    relock->share_class = size_class;
    return heap_take(actor, size_class, BLOCK_SHARE, GUARD_FRESH, &relock->share);
}

static version_word fill_share(struct actor *actor, const struct relock *relock,
                               const struct view *view, uint32_t others)
{
    struct share *share = (void *)block_state(actor, relock->share);
    uint64_t count = min_u64(other_sharers(actor, view, share->txn_ids, others), others);
    uint64_t own = txn_id_of(actor->client_id, load_relaxed(&actor->client->status));
    if (relock->to == CLAIM_SHARED)
        store_relaxed(&share->txn_ids[count++], own);
    store_relaxed(&share->count, count);
    store_relaxed(&share->claim.old, view->value);
    store_relaxed(&share->claim.staged, 0);
    store_relaxed(&share->claim.hash, relock->key->hash);
    store_relaxed(&share->claim.owner, claim_owner(actor->client_id, CLAIM_SHARED));
    return claim_word(relock->share + offsetof(struct share, claim), relock->key->hash);
}

/* Tries the CAS on a view of a record that is unclaimed, shared, or the actor's alone. */
static vershm_status try_relock(struct actor *actor, struct relock *relock, const struct view *view,
                                bool *done)
{
    uint32_t others = other_sharers(actor, view, NULL, 0);
    if (others && (relock->to == CLAIM_EXCLUSIVE || relock->unless_shared))
        return view_holds(actor, view) ? VERSHM_BUSY : VERSHM_OK;
    bool sharing = others || relock->to == CLAIM_SHARED;
    vershm_status status = sharing ? fit_share(actor, relock, others + 1) : VERSHM_OK;
    if (status != VERSHM_OK || !view_secure(actor, view))
        return status;

    version_word word = sharing ? fill_share(actor, relock, view, others)
                        : relock->to == CLAIM_EXCLUSIVE
                            ? claim_word(relock->entry, relock->key->hash)
                            : view->value;
    if (relock->raising)
        claim_list_append(actor, CLAIMS_OF_LOCKS, relock->to, relock->key->hash, view->value, 0);
    *done = cas_seq(view->slot, view->word, word);
    relock->deadline_ms = view->deadline_ms;
    if (!*done && relock->raising)
        claim_list_retract(actor, CLAIMS_OF_LOCKS);
    if (*done && sharing)
        relock->share = 0;
    if (*done && view->claim && view->mode == CLAIM_SHARED)
        heap_free(actor, view->word - offsetof(struct share, claim));
    return VERSHM_OK;
}

/* VERSHM_BUSY, without a sentence, if somebody else's lock is in the way. */
static vershm_status run_relock(struct actor *actor, struct relock *relock)
{
    vershm_status status =
        relock->raising ? claim_list_reserve(actor, CLAIMS_OF_LOCKS, &relock->entry) : VERSHM_OK;
    for (bool done = false; status == VERSHM_OK && !done;) {
        struct view view;
        status = record_locate(actor, relock->key, &view);
        /* Joining a dead client's lock would bring an expired record back. */
        if (unlikely(status == VERSHM_BUSY) && relock->raising && view_has_expired(actor, &view)) {
            status = recovery_reap_holders(actor, relock->key);
            continue;
        }
        if (status == VERSHM_BUSY && (view.mode == CLAIM_SHARED || view.owner == actor->client_id))
            status = VERSHM_OK;
        if (status == VERSHM_OK)
            status = view.value ? try_relock(actor, relock, &view, &done)
                                : record_hold_place(actor, relock->key, &view);
    }
    if (relock->share)
        heap_free(actor, relock->share);
    relock->share = 0;
    guard_clear(actor);
    return status;
}

static void give_back(struct actor *actor, const struct key *key, struct hold *hold,
                      bool unless_shared)
{
    bool upgraded = hold->exclusive_entry && hold->shared_entry;
    struct relock relock = {
        .key = key, .to = upgraded ? CLAIM_SHARED : CLAIM_NONE, .unless_shared = unless_shared};
    if (run_relock(actor, &relock) != VERSHM_OK)
        return;
    /* The sharers that we listed may all have ended meanwhile, leaving the settling to us. */
    struct view view;
    (void)record_locate(actor, key, &view);
    uint64_t *entry = hold->exclusive_entry ? &hold->exclusive_entry : &hold->shared_entry;
    claim_list_void(actor, *entry);
    *entry = 0;
    guard_clear(actor);
    if ((load_relaxed(&actor->client->status) & STATUS_LOCKS) == STATUS_LOCKS_NO_MUTEX)
        line_wake_front(actor, key->hash);
    else
        mutex_wake_visitors(actor);
    if (actor->ordered && !(key->shape & SHAPE_NAME))
        lookout_notify(actor, key_bytes(key));
}

/* For a record whose deadline came before the claim on it. Only another live lock keeps it. */
static OUT_OF_LINE void give_back_expired(struct actor *actor, const struct key *key,
                                          struct hold *hold)
{
    if (recovery_reap_holders(actor, key) == VERSHM_OK)
        give_back(actor, key, hold, true);
}

vershm_status lock_acquire(struct actor *actor, const struct key *key, enum claim_mode mode,
                           struct hold *hold, struct wait *wait)
{
    bool upgrade = hold->shared_entry;
    uint32_t flags =
        (mode == CLAIM_EXCLUSIVE ? TICKET_EXCLUSIVE : 0) | (upgrade ? TICKET_UPGRADE : 0);
    vershm_status status;
    do {
        struct relock relock = {.key = key, .to = mode, .raising = true};
        status =
            queue_is_contested(actor, wait, key, flags) ? VERSHM_BUSY : run_relock(actor, &relock);
        while (status == VERSHM_BUSY && (status = queue_wait(actor, wait, key, flags)) == VERSHM_OK)
            status = run_relock(actor, &relock);
        queue_leave(actor, wait);
        if (status != VERSHM_OK)
            break;
        *(mode == CLAIM_EXCLUSIVE ? &hold->exclusive_entry : &hold->shared_entry) = relock.entry;
        /* The clock after the claim: see expiry.h. The next try finds a tombstone. */
        if (!upgrade && deadline_has_passed(relock.deadline_ms))
            give_back_expired(actor, key, hold);
    } while (unlikely(hold_mode(hold) == CLAIM_NONE));
    return status;
}

OUT_OF_LINE void lock_undo(struct actor *actor, const struct key *key, struct hold *hold)
{
    give_back(actor, key, hold, false);
}
