#include "records/claim.h"

#include "system/os.h"

bool txn_id_has_locks(const struct actor *actor, uint64_t txn_id)
{
    uint64_t status = load_seq(&client_at(actor, txn_id_client(txn_id))->status);
    return (status & STATUS_LOCKS) && txn_id_of(txn_id_client(txn_id), status) == txn_id;
}

shared_u64 *claim_sharers(struct actor *actor, const struct view *view, uint32_t *count)
{
    uint64_t offset = word_offset(view->word) - offsetof(struct share, claim);
    struct share *share = actor_at(actor, offset, sizeof *share);
    *count = share ? (uint32_t)min_u64(load_relaxed(&share->count), VERSHM_MAX_CLIENTS) : 0;
    share = actor_at(actor, offset, sizeof *share + *count * sizeof(shared_u64));
    if (!share)
        *count = 0;
    return share ? share->txn_ids : NULL;
}

bool claim_is_lock(struct actor *actor, const struct view *view)
{
    if (view->mode != CLAIM_SHARED)
        return view->mode == CLAIM_EXCLUSIVE && (view->status & STATUS_LOCKS);
    uint32_t count;
    shared_u64 *txn_ids = claim_sharers(actor, view, &count);
    for (uint32_t i = 0; i < count; i++)
        if (txn_id_has_locks(actor, load_relaxed(&txn_ids[i])))
            return true;
    return false;
}

static void holders_add(struct holders *holders, enum claim_mode mode, uint32_t id)
{
    holders->mode = mode;
    holders->bits[id / 64] |= bit_of(id);
}

static void list_holders(struct actor *actor, const struct view *view, struct holders *holders)
{
    uint32_t count = 0;
    shared_u64 *txn_ids = view->mode == CLAIM_SHARED ? claim_sharers(actor, view, &count) : NULL;
    for (uint32_t i = 0; i < count; i++) {
        uint64_t txn_id = load_relaxed(&txn_ids[i]);
        if (txn_id_has_locks(actor, txn_id))
            holders_add(holders, CLAIM_SHARED, txn_id_client(txn_id));
    }
    if (view->mode == CLAIM_EXCLUSIVE && claim_is_lock(actor, view))
        holders_add(holders, CLAIM_EXCLUSIVE, view->owner);
}

vershm_status claim_find_holders(struct actor *actor, const struct key *key,
                                 struct holders *holders)
{
    struct view view;
    do {
        *holders = (struct holders){.mode = CLAIM_NONE};
        vershm_status status =
            key->data ? index_search(actor, key, &view) : index_find_claim(actor, key->hash, &view);
        if (status != VERSHM_OK || !view.claim)
            return status;
        list_holders(actor, &view, holders);
    } while (!view_holds(actor, &view));
    return VERSHM_OK;
}

/* In this order: whoever adopts a dead client's slot, and so makes it look alive, ends its locks
 * first. */
static bool txn_id_lives_with_locks(const struct actor *actor, uint64_t txn_id)
{
    return txn_id_has_locks(actor, txn_id) && client_is_alive(actor, txn_id_client(txn_id)) &&
           txn_id_has_locks(actor, txn_id);
}

OUT_OF_LINE bool claim_has_live_holder(struct actor *actor, const struct view *view)
{
    uint32_t count = 0;
    shared_u64 *txn_ids = view->mode == CLAIM_SHARED ? claim_sharers(actor, view, &count) : NULL;
    for (uint32_t i = 0; i < count; i++)
        if (txn_id_lives_with_locks(actor, load_relaxed(&txn_ids[i])))
            return true;
    if (view->mode != CLAIM_EXCLUSIVE || !(view->status & STATUS_LOCKS))
        return false;
    /* It was alive when the view was taken if it has committed since. */
    return txn_id_lives_with_locks(actor, txn_id_of(view->owner, view->status)) ||
           (load_seq(&client_at(actor, view->owner)->status) & STATUS_COMMITTED);
}

uint32_t holders_next(const struct holders *holders, uint32_t from)
{
    for (; holders->mode != CLAIM_NONE && from < VERSHM_MAX_CLIENTS; from = (from / 64 + 1) * 64)
        if (holders->bits[from / 64] >> (from % 64))
            return from + lowest_bit(holders->bits[from / 64] >> (from % 64));
    return NO_CLIENT;
}

OUT_OF_LINE bool claim_decide(struct actor *actor, const struct view *view)
{
    struct client *owner = client_at(actor, view->owner);
    shared_u64 *theirs = &owner->status;
    uint64_t power = (view->status & STATUS_LOW_BITS) >> STATUS_PATIENCE_SHIFT;
    uint64_t patience_ns = NS_PER_US << min_u64(power, MAX_PATIENCE);
    /* Of two commits that wait for each other, the lower client gives up first, and wins. */
    if (actor->attempt && actor->client_id > view->owner)
        patience_ns *= 2;

    uint32_t beat_ms = load_relaxed(&owner->beat_ms);
    for (uint64_t start_ns = os_now_ns(), waited_ns = 0; waited_ns < patience_ns;
         waited_ns = os_now_ns() - start_ns) {
        os_pause_ns(min_u64(waited_ns / 2, NS_PER_MS));
        if (load_seq(theirs) != view->status || actor_lost_commit(actor))
            return true;
        uint32_t later_ms = load_relaxed(&owner->beat_ms);
        if (later_ms != beat_ms)
            start_ns = os_now_ns();
        beat_ms = later_ms;
#ifdef VERSHM_TEST_BUILD
        break; /* A schedule that is to replay cannot depend on the clock. */
#endif
    }
    if (!actor->store->file.writable)
        return false;
    (void)cas_seq(theirs, view->status, view->status & ~(uint64_t)STATUS_COMMITTING);
    return true;
}

bool claim_settle(struct actor *actor, const struct view *view)
{
    version_word old = load_relaxed(&view->claim->old);
    version_word staged = load_acquire(&view->claim->staged);
    version_word winner = view->value;
    version_word loser = winner == old ? staged : old;
    /* A delete stages its old block, as a tombstone. */
    if (word_offset(loser) == word_offset(winner) || !actor_follow(actor, loser, LINE_BYTES / 2))
        loser = 0;

    guard_set(actor, GUARD_OTHER, loser ? loser : winner);
    if (!view_secure(actor, view) || !cas_seq(view->slot, view->word, winner))
        return false;
    bool deleted = (winner & WORD_TOMBSTONE) && !(old & WORD_TOMBSTONE);
    if (unlikely(deleted))
        index_bury(actor, view, BURY_IF_NEEDED);
    else if (winner & WORD_TOMBSTONE)
        value_note_tombstone(actor, winner);
    if (loser)
        value_release(actor, loser, GUARD_OTHER);
    if (view->mode == CLAIM_SHARED)
        heap_free(actor, view->word - offsetof(struct share, claim));
    return true;
}

bool claim_nudge(struct actor *actor, const struct view *view)
{
    if (view->word & WORD_FROZEN)
        (void)index_help(actor, view);
    else if (view->claim && !claim_is_lock(actor, view) && !claim_is_undecided(view))
        (void)claim_settle(actor, view);
    return !(view->word & (WORD_FROZEN | WORD_CLAIM));
}
