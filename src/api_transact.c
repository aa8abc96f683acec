/* vershm_transact(): retrying, backing off, and escalating to locks. */
#include "api_txn.h"
#include "commit.h"
#include "os.h"

#include <inttypes.h>
#include <stdlib.h>

/* The keys that earlier attempts conflicted on, and that the next one locks first. */
struct contended {
    struct workset set;
    vershm_bytes *keys;
};

/* Adds each key that is no longer as the transaction read it. Without memory, fewer get locked. */
static void note_contended(vershm_txn *txn, struct contended *contended)
{
    for (uint32_t i = 0; i < txn->set.count; i++) {
        struct item *item = &txn->set.items[i];
        struct key key = item_key(&txn->set, item);
        struct reading now;
        if (item->read && record_look(txn->actor, &key, &now) == VERSHM_OK &&
            (now.exists != item->existed || now.version != item->version))
            (void)workset_get(&contended->set, &key, &item);
    }
    free(contended->keys);
    contended->keys = calloc(contended->set.count + 1, sizeof *contended->keys);
    for (uint32_t i = 0; contended->keys && i < contended->set.count; i++) {
        struct key key = item_key(&contended->set, &contended->set.items[i]);
        contended->keys[i] = key_bytes(&key);
    }
}

/* Leaves the transaction for the caller to end. */
static vershm_status run_once(vershm_txn *txn, vershm_body *body, void *context,
                              const struct contended *contended)
{
    vershm_status status = VERSHM_OK;
    if (unlikely(contended->keys))
        status = vershm_lock_all(txn, contended->keys, contended->set.count,
                                 VERSHM_PESSIMISTIC_WRITE, txn->lock_timeout_ms);
    if (status != VERSHM_OK)
        return status;
    status = body(txn, context);
    if (status == VERSHM_OK)
        return txn_try_commit(txn);
    if (status == VERSHM_CONFLICT || status == VERSHM_DEADLOCK)
        return status;
    vershm_status consistent = check_txn(txn);
    if (consistent == VERSHM_OK)
        consistent = commit_validate_all(txn);
    return consistent == VERSHM_OK ? status : consistent;
}

static bool may_retry(const vershm_txn *txn, const vershm_retry *retry, vershm_status status)
{
    /* A thread that would wait for itself will do so again. */
    return status == VERSHM_CONFLICT || (status == VERSHM_DEADLOCK && !txn->locker->met_own_lock) ||
           ((status == VERSHM_BUSY || status == VERSHM_TIMEOUT) &&
            (retry->flags & VERSHM_RETRY_LOCKED));
}

/* Pauses for half to all of *delay_ns, and lengthens that. False: no time for another attempt. */
static bool back_off(struct actor *actor, const vershm_retry *retry, uint64_t deadline_ns,
                     uint64_t *delay_ns)
{
    uint64_t longest_ns = min_u64(min_u64(*delay_ns, retry->max_delay_ns), UINT64_MAX / 4);
    uint64_t pause_ns = longest_ns - actor_random(actor) % (longest_ns / 2 + 1);
    uint64_t now_ns = os_now_ns();
    if (now_ns >= deadline_ns)
        return false;
    os_pause_ns(min_u64(pause_ns, deadline_ns - now_ns));
    bool overflow = __builtin_mul_overflow(longest_ns, retry->multiplier_percent, delay_ns);
    *delay_ns = overflow ? retry->max_delay_ns : (*delay_ns + 99) / 100;
    return deadline_ns == NEVER || os_now_ns() < deadline_ns;
}

static vershm_status take_retry(vershm_retry *retry, const vershm_retry *given)
{
    *retry = (vershm_retry)VERSHM_RETRY_INIT;
    vershm_status status = take_struct(retry, given, sizeof *retry, "vershm_retry");
    if (status == VERSHM_OK && (retry->flags & ~(uint32_t)VERSHM_RETRY_LOCKED))
        return fail(VERSHM_INVALID, "the retry flags %#" PRIx32 " are not all known", retry->flags);
    return status == VERSHM_OK ? check_timeout(retry->timeout_ms) : status;
}

vershm_status vershm_transact(vershm *db, vershm_body *body, void *context,
                              const vershm_retry *retry)
{
    vershm_retry policy;
    vershm_status status = body ? take_retry(&policy, retry) : fail(VERSHM_INVALID, "body is NULL");
    if (status != VERSHM_OK)
        return status;
    uint64_t deadline_ns = os_deadline_ns(policy.timeout_ms);
    uint64_t delay_ns = policy.delay_ns;
    struct contended contended = {0};
    vershm_txn *txn;
    for (uint64_t attempts = 1, conflicts = 0; (status = vershm_begin(db, &txn)) == VERSHM_OK;
         attempts++) {
        txn->locker->met_own_lock = false;
        status = run_once(txn, body, context, &contended);
        bool again = unlikely(may_retry(txn, &policy, status)) && attempts != policy.max_attempts;
        conflicts += status == VERSHM_CONFLICT;
        if (again && status == VERSHM_CONFLICT && policy.escalate_after &&
            conflicts >= policy.escalate_after && db->store.file.writable)
            note_contended(txn, &contended);
        vershm_abort(txn);
        if (!again || !back_off(txn->actor, &policy, deadline_ns, &delay_ns))
            break;
    }
    if (unlikely(contended.keys || contended.set.items)) {
        free(contended.keys);
        workset_destroy(&contended.set);
    }
    return status;
}
