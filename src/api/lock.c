/* The API's calls that lock. */
#include "api/txn.h"

#include <stdlib.h>

static enum claim_mode claim_mode_of(vershm_lock_mode mode)
{
    return mode < VERSHM_PESSIMISTIC_READ    ? CLAIM_NONE
           : mode == VERSHM_PESSIMISTIC_READ ? CLAIM_SHARED
                                             : CLAIM_EXCLUSIVE;
}

vershm_status check_request(const vershm_txn *token, vershm_lock_mode mode, int32_t timeout_ms,
                            struct txn **txn)
{
    if (mode < VERSHM_OPTIMISTIC || mode > VERSHM_PESSIMISTIC_FORCE_INCREMENT)
        return fail(VERSHM_INVALID, "%d is no lock mode", (int)mode);
    vershm_status status = check_timeout(timeout_ms);
    if (status != VERSHM_OK)
        return status;
    return mode == VERSHM_OPTIMISTIC ? check_txn(token, txn) : check_txn_writes(token, txn);
}

/* One key of a request. */
struct target {
    uint64_t hash;
    uint32_t item;
    bool raised; /* By this request. */
};

static int compare_targets(const void *a, const void *b)
{
    uint64_t first = ((const struct target *)a)->hash;
    uint64_t second = ((const struct target *)b)->hash;
    return (first > second) - (first < second);
}

static vershm_status add_target(struct txn *txn, vershm_bytes key, uint32_t space,
                                struct target *target)
{
    struct key hashed;
    struct item *item;
    vershm_status status;
    if ((status = check_key(txn->actor, key, space, &hashed)) == VERSHM_OK &&
        (status = workset_get(&txn->set, &hashed, &item)) == VERSHM_OK)
        *target = (struct target){hashed.hash, (uint32_t)(item - txn->set.items), false};
    return status;
}

static vershm_status lock_target(struct txn *txn, struct target *target, vershm_lock_mode mode,
                                 struct wait *wait)
{
    struct item *item = &txn->set.items[target->item];
    enum claim_mode wanted = claim_mode_of(mode);
    if (wanted == CLAIM_NONE)
        return txn_read_version(txn, item);
    if (hold_mode(&item->hold) >= wanted)
        return VERSHM_OK;
    vershm_status status = txn_lock(txn, item, wanted, wait);
    target->raised = status == VERSHM_OK;
    return status;
}

/* Ends a request. If it failed, the transaction is as it was when it had `items_before`. The locks
 * of one that is pending are provisional: its repeat keeps them, or else txn_end_pause() gives them
 * back. */
static vershm_status conclude(struct txn *txn, const struct target *targets, size_t count,
                              vershm_lock_mode mode, uint32_t items_before, vershm_status status)
{
    bool forced =
        mode == VERSHM_OPTIMISTIC_FORCE_INCREMENT || mode == VERSHM_PESSIMISTIC_FORCE_INCREMENT;
    for (size_t i = count; txn->state == TXN_OPEN && i-- > 0;) {
        struct item *item = &txn->set.items[targets[i].item];
        struct key key = item_key(&txn->set, item);
        if (status == VERSHM_OK) {
            item->increment |= forced;
            if (claim_mode_of(mode) != CLAIM_NONE)
                item->provisional = 0;
        } else if (targets[i].raised && status == VERSHM_PENDING) {
            item->provisional++;
            txn->has_provisional = true;
        } else if (targets[i].raised) {
            lock_undo(txn->actor, &key, &item->hold);
        }
    }
    if (status != VERSHM_OK)
        workset_shrink(&txn->set, items_before);
    return status;
}

/* Only the repeat of a pending request keeps its provisional locks. */
static OUT_OF_LINE void note_request(struct txn *txn, const struct target *targets, size_t count,
                                     vershm_lock_mode mode)
{
    uint64_t fingerprint = mode;
    for (size_t i = 0; i < count; i++)
        fingerprint += targets[i].hash;
    if (fingerprint != txn->last_request)
        txn_end_provisional(txn);
    txn->last_request = fingerprint;
}

static vershm_status lock_targets(struct txn *txn, const vershm_bytes *keys, size_t count,
                                  uint32_t space, vershm_lock_mode mode, int32_t timeout_ms,
                                  struct target *targets)
{
    vershm_status status = VERSHM_OK;
    uint32_t items_before = txn->set.count;
    size_t added = 0;
    while (added < count &&
           (status = add_target(txn, keys[added], space, &targets[added])) == VERSHM_OK)
        added++;
    if (added > 1)
        qsort(targets, added, sizeof *targets, compare_targets);
    if (unlikely(txn->pause))
        note_request(txn, targets, added, mode);
    struct wait wait = txn_wait(txn, timeout_ms);
    for (size_t i = 0; i < added && status == VERSHM_OK; i++)
        status = lock_target(txn, &targets[i], mode, &wait);
    return conclude(txn, targets, added, mode, items_before, status);
}

static vershm_status lock_keys(const vershm_txn *token, const vershm_bytes *keys, size_t count,
                               uint32_t space, vershm_lock_mode mode, int32_t timeout_ms)
{
    struct txn *txn;
    vershm_status status;
    if ((status = check_request(token, mode, timeout_ms, &txn)) != VERSHM_OK ||
        (status = check_array(keys, count, "keys")) != VERSHM_OK)
        return status;
    struct target few[8];
    if (likely(count <= sizeof few / sizeof *few))
        return lock_targets(txn, keys, count, space, mode, timeout_ms, few);
    struct target *many = calloc(count, sizeof *many);
    if (!many)
        return fail_memory();
    pthread_cleanup_push(free, many);
    status = lock_targets(txn, keys, count, space, mode, timeout_ms, many);
    pthread_cleanup_pop(false);
    free(many);
    return status;
}

FLATTEN vershm_status vershm_lock(vershm_txn *txn, vershm_bytes key, vershm_lock_mode mode,
                                  int32_t timeout_ms)
{
    return txn_return(txn, lock_keys(txn, &key, 1, 0, mode, timeout_ms));
}

vershm_status vershm_lock_all(vershm_txn *txn, const vershm_bytes *keys, size_t count,
                              vershm_lock_mode mode, int32_t timeout_ms)
{
    return txn_return(txn, lock_keys(txn, keys, count, 0, mode, timeout_ms));
}

vershm_status vershm_lock_name(vershm_txn *txn, vershm_bytes name, vershm_lock_mode mode,
                               int32_t timeout_ms)
{
    vershm_status status =
        mode == VERSHM_PESSIMISTIC_READ || mode == VERSHM_PESSIMISTIC_WRITE
            ? lock_keys(txn, &name, 1, SHAPE_NAME, mode, timeout_ms)
            : fail(VERSHM_INVALID, "a name is locked with VERSHM_PESSIMISTIC_READ or _WRITE");
    return txn_return(txn, status);
}

/* VERSHM_NOT_FOUND, without a sentence, unless the key exists as the transaction sees it. With
 * `as_read`, a reading that it has already made decides. */
static vershm_status require_existing(struct txn *txn, const struct item *item, bool as_read)
{
    struct key key = item_key(&txn->set, item);
    struct reading reading = {.exists = item->write ? item_is_put(item) : item->existed};
    bool known = item->write || (as_read && item->read);
    vershm_status status = known ? VERSHM_OK : record_look(txn->actor, &key, &reading);
    return status == VERSHM_OK && !reading.exists ? VERSHM_NOT_FOUND : status;
}

vershm_status txn_lock_if_free(struct txn *txn, vershm_bytes key, vershm_lock_mode mode,
                               uint32_t *to_probe)
{
    uint32_t items_before = txn->set.count;
    struct target target;
    vershm_status status = add_target(txn, key, 0, &target);
    if (status != VERSHM_OK)
        return status;
    struct item *item = &txn->set.items[target.item];
    bool was_read = item->read;
    struct wait wait = txn_wait(txn, VERSHM_NOWAIT);
    wait.skips = true;
    /* Afterwards too: the last holder may have deleted it. */
    if ((status = require_existing(txn, item, false)) == VERSHM_OK &&
        (status = lock_target(txn, &target, mode, &wait)) == VERSHM_OK)
        status = require_existing(txn, item, !was_read);
    if (status == VERSHM_BUSY)
        *to_probe = queue_next_to_probe(txn->actor, *to_probe, wait.holder);
    /* An optimistic mode reads the key, and one that is skipped must not fail the commit. */
    if (status != VERSHM_OK && !was_read)
        item->read = item->existed = false;
    return conclude(txn, &target, 1, mode, items_before, wait.met_own_lock ? VERSHM_BUSY : status);
}

/* VERSHM_NOT_FOUND comes without a sentence, and leaves the keys unread. Sets *again if all were
 * locked, but one by a dead holder. */
static vershm_status lock_first_free(struct txn *txn, const vershm_bytes *keys, size_t count,
                                     vershm_lock_mode mode, size_t *index, bool *again)
{
    size_t locked = 0;
    uint32_t to_probe = NO_CLIENT;
    vershm_status status = VERSHM_NOT_FOUND;
    for (size_t i = 0; i < count && (status == VERSHM_BUSY || status == VERSHM_NOT_FOUND); i++) {
        status = txn_lock_if_free(txn, keys[i], mode, &to_probe);
        if (status == VERSHM_OK && index)
            *index = i;
        locked += status == VERSHM_BUSY;
    }
    bool freed = to_probe != NO_CLIENT && queue_probe(txn->actor, to_probe);
    if (!locked || (status != VERSHM_BUSY && status != VERSHM_NOT_FOUND))
        return status;
    *again = freed;
    return fail(VERSHM_BUSY, "of the %zu keys, all %zu that exist are locked", count, locked);
}

/* That none of the keys exists is a result like any other, so it takes a read of each. If one has
 * come meanwhile, this sets *appeared and forgets the reads. */
static vershm_status read_as_missing(struct txn *txn, const vershm_bytes *keys, size_t count,
                                     bool *appeared)
{
    uint32_t items_before = txn->set.count;
    vershm_status status = VERSHM_OK;
    for (size_t i = 0; i < count && status == VERSHM_OK && !*appeared; i++) {
        struct target target;
        if ((status = add_target(txn, keys[i], 0, &target)) != VERSHM_OK)
            break;
        struct item *item = &txn->set.items[target.item];
        if (!item->write && (status = txn_read_existence(txn, item)) == VERSHM_OK)
            *appeared = item->existed;
    }
    if (status == VERSHM_OK && !*appeared)
        return fail(VERSHM_NOT_FOUND, "none of the %zu keys exists", count);
    for (uint32_t i = items_before; i < txn->set.count; i++)
        txn->set.items[i].read = false;
    workset_shrink(&txn->set, items_before);
    return status;
}

static vershm_status lock_one_of(vershm_txn *txn_token, const vershm_bytes *keys, size_t count,
                                 vershm_lock_mode mode, size_t *index)
{
    struct txn *txn;
    vershm_status status;
    if ((status = check_request(txn_token, mode, VERSHM_NOWAIT, &txn)) != VERSHM_OK ||
        (status = check_array(keys, count, "keys")) != VERSHM_OK)
        return status;
    txn_end_provisional(txn);
    for (bool again = true; again;) {
        again = false;
        if ((status = lock_first_free(txn, keys, count, mode, index, &again)) == VERSHM_NOT_FOUND)
            status = read_as_missing(txn, keys, count, &again);
    }
    return status;
}

vershm_status vershm_lock_any(vershm_txn *txn, const vershm_bytes *keys, size_t count,
                              vershm_lock_mode mode, size_t *index)
{
    return txn_return(txn, lock_one_of(txn, keys, count, mode, index));
}
