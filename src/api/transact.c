/* vershm_transact(): retrying, backing off, and escalating to locks; and the parts of it that a
 * binding needs to write its own. */
#include "api/txn.h"
#include "system/os.h"
#include "txn/validate.h"

#include <inttypes.h>
#include <stdlib.h>

/* The keys that earlier attempts conflicted on, and that the next one locks first. */
struct contended {
    struct workset set;
    vershm_bytes *keys;
};

/* Adds each key that is no longer as the transaction read it. Without memory, fewer get locked. */
static void note_contended(struct txn *txn, struct contended *contended)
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

/* One call of vershm_transact(). */
struct run {
    vershm *db;
    vershm_body *body;
    void *context;
    vershm_retry policy;
    vershm_txn *token; /* Of the latest attempt. */
    struct contended contended;
    struct pause *pause; /* A non-blocking context's, which is set aside meanwhile. */
};

static vershm_status validate_reads(const vershm_txn *token)
{
    struct txn *txn;
    vershm_status status = check_txn(token, &txn);
    return status == VERSHM_OK ? validate_all(txn) : status;
}

vershm_status vershm_validate(vershm_txn *txn)
{
    return txn_return(txn, validate_reads(txn));
}

/* Leaves the transaction for the caller to end. */
static vershm_status run_once(struct run *run)
{
    vershm_status status = VERSHM_OK;
    if (unlikely(run->contended.keys))
        status = vershm_lock_all(run->token, run->contended.keys, run->contended.set.count,
                                 VERSHM_PESSIMISTIC_WRITE, run->db->lock_timeout_ms);
    if (status != VERSHM_OK)
        return status;
    status = run->body(run->token, run->context);
    if (status == VERSHM_OK)
        return txn_try_commit(run->token);
    if (status == VERSHM_CONFLICT || status == VERSHM_DEADLOCK)
        return status;
    vershm_status consistent = validate_reads(run->token);
    return consistent == VERSHM_OK ? status : consistent;
}

/* A thread that would wait for itself will do so again. So will one whose lock on the cycle is not
 * this transaction's to release. */
static bool is_deadlock_broken(const struct txn *txn)
{
    struct deadlock deadlock = txn->locker->deadlock;
    if (!deadlock.store_id)
        return true;
    if (deadlock.holder == NO_CLIENT)
        return false;
    if (txn->actor->threadless)
        return deadlock.holder == txn->actor->client_id;
    for (struct session *session = this_thread()->sessions; session; session = session->next)
        if (&session->txn != txn && session->db && session->txn.locks &&
            session->actor.client_id == deadlock.holder &&
            session->actor.store->header.store_id == deadlock.store_id)
            return false;
    return true;
}

bool vershm_deadlock_is_broken(vershm *db)
{
    struct session *session;
    vershm_status status = session_return(db, session_enter(db, TO_READ, &session));
    return status == VERSHM_OK && is_deadlock_broken(&session->txn);
}

static bool may_retry(const struct txn *txn, const vershm_retry *retry, vershm_status status)
{
    return status == VERSHM_CONFLICT || (status == VERSHM_DEADLOCK && is_deadlock_broken(txn)) ||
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
    os_wait_ns(min_u64(pause_ns, deadline_ns - now_ns));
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

static vershm_status run_attempts(struct run *run)
{
    const vershm_retry *policy = &run->policy;
    uint64_t deadline_ns = os_deadline_ns(policy->timeout_ms);
    uint64_t delay_ns = policy->delay_ns;
    uint64_t born_ns = 0;
    vershm_status status;
    for (uint64_t attempts = 1, conflicts = 0;
         (status = vershm_begin(run->db, &run->token)) == VERSHM_OK; attempts++) {
        struct txn *txn = txn_find(run->token);
        txn->locker->deadlock.store_id = 0;
        if (born_ns)
            txn->born_ns = born_ns;
        status = run_once(run);
        if (likely(!may_retry(txn, policy, status)) || attempts == policy->max_attempts)
            break;
        conflicts += status == VERSHM_CONFLICT;
        if (status == VERSHM_CONFLICT && policy->escalate_after &&
            conflicts >= policy->escalate_after && txn_find(run->token) &&
            txn->actor->store->file.writable)
            note_contended(txn, &run->contended);
        born_ns = txn->born_ns;
        vershm_abort(run->token);
        if (!back_off(txn->actor, policy, deadline_ns, &delay_ns))
            break;
    }
    return status;
}

/* Also if the thread is cancelled, or the body throws. */
static void end_run(void *ended)
{
    struct run *run = ended;
    vershm_abort(run->token);
    if (run->pause)
        run->db->context->session.txn.pause = run->pause;
    if (unlikely(run->contended.keys || run->contended.set.items)) {
        free(run->contended.keys);
        workset_destroy(&run->contended.set);
    }
}

vershm_status vershm_transact(vershm *db, vershm_body *body, void *context,
                              const vershm_retry *retry)
{
    struct run run = {.db = db, .body = body, .context = context};
    vershm_status status =
        body ? take_retry(&run.policy, retry) : fail(VERSHM_INVALID, "body is NULL");
    if (status != VERSHM_OK)
        return session_return(db, status);
    if (db && db->context) {
        context_cancel(db->context);
        run.pause = db->context->session.txn.pause;
        db->context->session.txn.pause = NULL;
    }
    pthread_cleanup_push(end_run, &run);
    status = run_attempts(&run);
    pthread_cleanup_pop(true);
    return session_return(db, status);
}
