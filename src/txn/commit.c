#include "txn/commit.h"

#include "clients/contention.h"
#include "clients/watch.h"
#include "index/order.h"
#include "records/claim_list.h"
#include "recovery/prospect.h"
#include "system/error.h"
#include "txn/validate.h"

#include <stdlib.h>

/* An attempt asks for this long, and a microsecond more for each record and kilobyte. */
enum { BASE_PATIENCE_US = 4, MAX_BACKOFF_POWER = 10, MAX_LONG_ABORTS = 4 };

/* Builds the item's new block under GUARD_FRESH, with a guard_fence(). A delete needs none. */
static vershm_status create_value(struct txn *txn, const struct item *item, const struct key *key,
                                  int64_t old_deadline_ms, version_word *fresh)
{
    if (item->write != WRITE_ERASE)
        return value_provide(txn->actor, key, item_value(&txn->set, item),
                             deadline_after(item->deadline_ms, old_deadline_ms), fresh);
    guard_fence();
    return VERSHM_OK;
}

/* The word that is to follow `old`, which is at `version`. */
static version_word stage(struct actor *actor, struct item *item, version_word old,
                          uint64_t version, version_word fresh, uint64_t backup)
{
    snapshot_keep(actor, backup, old);
    item->committed = item->write == WRITE_PUT ? version + 1 : VERSHM_ABSENT;
    if (!fresh)
        return old | WORD_TOMBSTONE;
    value_stamp(actor, fresh, version + 1, backup);
    heat_note_write(actor, fresh, old);
    return item->write == WRITE_PUT ? fresh : fresh | WORD_TOMBSTONE;
}

HOT bool needs_entry(const struct actor *actor, const struct item *item, version_word old)
{
    return unlikely(old & WORD_TOMBSTONE) && actor->ordered && item->write == WRITE_PUT;
}

static OUT_OF_LINE vershm_status try_to_enter(struct actor *actor, const struct key *key,
                                              const struct view *view, bool *entered)
{
    struct spot spot;
    order_approach(actor, key, &spot);
    return order_enter(actor, &spot, view, entered);
}

/* VERSHM_BUSY, without a sentence, if the record is locked. Lowers *valid_until_ms to the deadline
 * of a record that the write rests on. */
static vershm_status claim_item(struct txn *txn, struct item *item, uint64_t backup,
                                int64_t *valid_until_ms)
{
    struct actor *actor = txn->actor;
    struct key key = item_key(&txn->set, item);
    version_word fresh = 0;
    uint64_t entry = 0;
    vershm_status status = claim_list_reserve(actor, CLAIMS_OF_ATTEMPT, &entry);
    while (status == VERSHM_OK) {
        struct view view;
        if ((status = record_locate(actor, &key, &view)) != VERSHM_OK)
            break;
        if (item->read && (status = txn_observe(txn, item, view_exists(&view),
                                                view_revision(&view))) != VERSHM_OK)
            break;
        view_guard(actor, &view);
        if ((status = create_value(txn, item, &key, view.deadline_ms, &fresh)) != VERSHM_OK)
            break;
        if (unlikely(!view.value)) {
            status = record_hold_place(actor, &key, &view);
            continue;
        }
        bool entered = true;
        if (needs_entry(actor, item, view.word)) {
            /* Through a copy, so that the view can stay in registers. */
            struct view copy = view;
            status = try_to_enter(actor, &key, &copy, &entered);
        }
        if (unlikely(!entered || !view_holds(actor, &view)))
            continue;
        claim_list_append(actor, CLAIMS_OF_ATTEMPT, CLAIM_ATTEMPT, key.hash, view.word,
                          stage(actor, item, view.word, view.version, fresh, backup));
        if (likely(cas_seq(view.slot, view.word, claim_word(entry, key.hash)))) {
            if (item->read || item->deadline_ms == VERSHM_KEEP_EXPIRY)
                *valid_until_ms = min_i64(*valid_until_ms, view.deadline_ms);
            return VERSHM_OK;
        }
        claim_list_retract(actor, CLAIMS_OF_ATTEMPT);
    }
    if (fresh)
        value_free(actor, fresh);
    return status;
}

/* Takes back what an earlier attempt staged in a lock. While that is in force and we have not
 * committed, nobody else follows `staged`. */
HOT void unstage(struct actor *actor, struct claim *claim)
{
    version_word earlier = load_relaxed(&claim->staged);
    if (likely(!earlier))
        return;
    guard_set(actor, GUARD_FRESH, earlier);
    store_release(&claim->staged, 0);
    if (word_offset(earlier) != word_offset(load_relaxed(&claim->old)))
        value_free(actor, earlier);
}

static vershm_status stage_in_lock(struct txn *txn, struct item *item, uint64_t backup)
{
    struct actor *actor = txn->actor;
    struct key key = item_key(&txn->set, item);
    struct claim *claim = claim_list_entry(actor, item->hold.exclusive_entry);
    version_word old = load_relaxed(&claim->old);
    unstage(actor, claim);
    version_word fresh = 0;
    bool keeps = item->deadline_ms == VERSHM_KEEP_EXPIRY;
    int64_t old_deadline_ms = unlikely(keeps) ? value_deadline_at(actor, old) : VERSHM_NO_EXPIRY;
    vershm_status status = VERSHM_OK;
    for (bool entered = !needs_entry(actor, item, old); !entered && status == VERSHM_OK;)
        status = try_to_enter(actor, &key, NULL, &entered);
    if (status != VERSHM_OK ||
        (status = create_value(txn, item, &key, old_deadline_ms, &fresh)) != VERSHM_OK)
        return status;
    uint64_t version = load_relaxed(&((struct block *)(void *)block_state(actor, old))->version);
    version_word staged = stage(actor, item, old, version, fresh, backup);
    store_release(&claim->staged, staged);
    return VERSHM_OK;
}

/* Sets *lost if the attempt failed for no fault of the transaction's, and *locked to the item that
 * made it give VERSHM_BUSY. */
static vershm_status attempt(struct txn *txn, uint64_t flags, bool *lost, struct item **locked)
{
    struct actor *actor = txn->actor;
    shared_u64 *word = &actor->client->status;
    uint64_t idle = load_relaxed(word);
    uint64_t backup = load_seq(&actor->control->backup);
    actor->attempt = idle | STATUS_COMMITTING | flags;
    store_release(word, actor->attempt);

    vershm_status status = VERSHM_OK;
    int64_t valid_until_ms = VERSHM_NO_EXPIRY;
    for (uint32_t i = 0; i < txn->set.count; i++) {
        struct item *item = &txn->set.items[i];
        txn_show_progress(txn, i);
        if (!item->write)
            continue;
        *locked = item;
        status = item->hold.exclusive_entry ? stage_in_lock(txn, item, backup)
                                            : claim_item(txn, item, backup, &valid_until_ms);
        if (status != VERSHM_OK || unlikely(actor_lost_commit(actor)))
            break;
    }
    /* [claim] Each item has passed a guard_fence() since our status was stored, and its claim is a
     * seq_cst CAS. Other commits and a backup's cut do the same, so each side shows its own state
     * before it looks at the other's. */
    if (status == VERSHM_OK && (flags & STATUS_READS))
        status = validate_unprotected(txn);

    bool same_backup = backup_number(load_seq(&actor->control->backup)) == backup_number(backup);
    bool committed =
        status == VERSHM_OK && same_backup && !deadline_has_passed(valid_until_ms) &&
        cas_seq(word, actor->attempt, (idle & ~(uint64_t)STATUS_LOCKS) | STATUS_COMMITTED);
    *lost = !committed &&
            (status == VERSHM_OK || (status == VERSHM_CONFLICT && actor_lost_commit(actor)));
    actor->attempt = 0;
    if (committed)
        return VERSHM_OK;

    store_release(word, idle);
    vershm_status settled = claim_list_settle(actor, actor->client_id, CLAIMS_OF_ATTEMPT);
    guard_clear(actor);
    *lost &= settled == VERSHM_OK;
    return settled != VERSHM_OK ? settled : *lost ? VERSHM_CONFLICT : status;
}

struct plan {
    uint32_t writes;
    bool reads;
    uint64_t patience_us;
    uint64_t value_bytes;
};

static vershm_status commit_claims(struct txn *txn, const struct plan *plan, struct wait *wait)
{
    struct actor *actor = txn->actor;
    vershm_status status = txn_enter_store(txn);
    for (uint32_t aborts = 0, long_aborts = 0; status == VERSHM_OK;) {
        uint64_t patience = min_u64(highest_bit(plan->patience_us) + aborts, MAX_PATIENCE);
        bool lost = false;
        struct item *item = NULL;
        status = attempt(txn, patience << STATUS_PATIENCE_SHIFT | (plan->reads ? STATUS_READS : 0),
                         &lost, &item);
        if (lost) {
            count_one(&actor->client->conflicts);
            os_pause_ns(actor_random(actor) % (NS_PER_US << min_u64(aborts, MAX_BACKOFF_POWER)));
            if (patience == MAX_PATIENCE && ++long_aborts == MAX_LONG_ABORTS)
                return fail(VERSHM_CONFLICT, "the commit was too slow: others who needed its "
                                             "records kept aborting it");
            aborts++;
            status = VERSHM_OK;
        } else if (status == VERSHM_BUSY && item) {
            struct key key = item_key(&txn->set, item);
            status = queue_wait(actor, wait, &key, TICKET_EXCLUSIVE);
        } else {
            break;
        }
    }
    if (status != VERSHM_OK)
        return status;
    count_one(&actor->client->commits);
    for (uint32_t i = 0; i < txn->set.count; i++)
        if (txn->set.items[i].write)
            watch_notify(actor, txn->set.items[i].hash);
    return VERSHM_OK;
}

/* A transaction that is one write and nothing else commits with that write's CAS. */
static OUT_OF_LINE vershm_status commit_alone(struct txn *txn, struct item *item)
{
    struct key key = item_key(&txn->set, item);
    /* A write cannot expect a particular absence. */
    vershm_status status = item->read && !item->existed ? validate_item(txn, item) : VERSHM_OK;
    struct change change = {.value = item_value(&txn->set, item),
                            .erase = item->write == WRITE_ERASE,
                            .expected = VERSHM_ANY,
                            .deadline_ms = item->deadline_ms};
    while (status == VERSHM_OK) {
        if (item->read)
            change.expected = item->existed ? item->version : VERSHM_ABSENT;
        item->committed = VERSHM_ABSENT;
        status = txn_write_now(txn, &key, &change, &item->committed);
        if (status != VERSHM_STALE)
            return status == VERSHM_NOT_FOUND ? VERSHM_OK : status;
        status = txn_observe_change(txn, item, item->committed != VERSHM_ABSENT, item->committed);
    }
    return status;
}

/* Turns a forced increment into a write of the value that the record has. */
static OUT_OF_LINE vershm_status write_increment(struct txn *txn, struct item *item)
{
    struct key key = item_key(&txn->set, item);
    struct buffer buffer = {0};
    struct reading reading;
    vershm_status status = record_fetch(txn->actor, &key, &buffer, &reading);
    if (status == VERSHM_OK || status == VERSHM_NOT_FOUND)
        status = txn_observe(txn, item, reading.exists, reading.version);
    if (status == VERSHM_OK)
        status = workset_put(&txn->set, item, vershm_mem(buffer.bytes, reading.size),
                             VERSHM_KEEP_EXPIRY);
    if (status == VERSHM_OK && !reading.exists)
        item->write = WRITE_TOUCH;
    free(buffer.bytes);
    return status;
}

static vershm_status make_plan(struct txn *txn, struct plan *plan, struct wait *wait)
{
    *plan =
        (struct plan){.reads = txn->set.ranges, .patience_us = BASE_PATIENCE_US + txn->set.count};
    for (uint32_t i = 0; i < txn->set.count; i++) {
        struct item *item = &txn->set.items[i];
        vershm_status status = VERSHM_OK;
        if (unlikely(item->increment && !item->write))
            status = write_increment(txn, item);
        if (status == VERSHM_OK && item->write && unlikely(hold_mode(&item->hold) == CLAIM_SHARED))
            status = txn_lock(txn, item, CLAIM_EXCLUSIVE, wait);
        if (status != VERSHM_OK)
            return status;
        item->committed = item->existed ? item->version : VERSHM_ABSENT;
        plan->writes += item->write != WRITE_NONE;
        plan->reads |= item_is_unprotected(item);
        plan->value_bytes += item->value_size;
    }
    plan->patience_us += plan->value_bytes / 1024;
    return VERSHM_OK;
}

/* All that the transaction has read or will replace stays in the store until it has committed. */
static OUT_OF_LINE vershm_status check_fit(struct txn *txn)
{
    uint64_t bytes = 0;
    for (uint32_t i = 0; i < txn->set.count; i++) {
        struct item *item = &txn->set.items[i];
        struct key key = item_key(&txn->set, item);
        vershm_status status = prospect_add_spared(txn->actor, &key, &bytes);
        if (status != VERSHM_OK)
            return status;
        if (item->write == WRITE_PUT)
            bytes += value_footprint(key.shape, item->value_size) + sizeof(struct claim);
    }
    return prospect_check(txn->actor, bytes);
}

void commit_forget(struct txn *txn)
{
    txn_end_provisional(txn);
    for (uint32_t i = 0; i < txn->set.count; i++)
        if (txn->set.items[i].hold.exclusive_entry)
            unstage(txn->actor,
                    claim_list_entry(txn->actor, txn->set.items[i].hold.exclusive_entry));
    if (txn->locks)
        guard_clear(txn->actor);
    workset_keep_only_locks(&txn->set);
    txn->stale = false;
}

bool commit_writes(const struct txn *txn)
{
    for (uint32_t i = 0; i < txn->set.count; i++)
        if (txn->set.items[i].write || txn->set.items[i].increment)
            return true;
    return false;
}

FLATTEN vershm_status commit_run(struct txn *txn)
{
    if (unlikely(txn->stale))
        return validate_all(txn);
    struct wait wait = txn_wait(txn, txn->lock_timeout_ms);
    struct plan plan;
    vershm_status status = make_plan(txn, &plan, &wait);
    if (status != VERSHM_OK)
        return status;
    if (plan.writes == 0) {
        status = validate_unprotected(txn);
        if (status == VERSHM_OK && txn->has_locked)
            count_one(&txn->actor->client->commits);
        return status;
    }
    if (plan.value_bytes &&
        prospect_is_doubtful(txn->actor, plan.value_bytes + (uint64_t)plan.writes * LINE_BYTES) &&
        (status = check_fit(txn)) != VERSHM_OK)
        return status;
    if (txn->set.count == 1 && !txn->locks && !txn->set.ranges &&
        txn->set.items->write != WRITE_TOUCH)
        return commit_alone(txn, txn->set.items);
    return txn_end_wait(txn, &wait, commit_claims(txn, &plan, &wait));
}
