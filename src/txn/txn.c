#include "txn/txn.h"

#include "clients/contention.h"
#include "clients/lookout.h"
#include "clients/mutex.h"
#include "heap/due.h"
#include "locks/line.h"
#include "recovery/recovery.h"
#include "system/error.h"

vershm_status txn_end_wait(struct txn *txn, struct wait *wait, vershm_status status)
{
    queue_leave(txn->actor, wait);
    if (status != VERSHM_DEADLOCK)
        return status;
    struct locker *locker = txn->locker;
    locker->deadlock = (struct deadlock){txn->actor->store->header.store_id, wait->holder};
    if (wait->met_own_lock) {
        locker->deadlock.holder = NO_CLIENT;
        return status;
    }
    locker->victim_ns = os_host_ns();
    locker->victim_born_ns = wait->born_ns;
    if (txn->state == TXN_OPEN) {
        txn_leave_store(txn);
        txn->state = TXN_VICTIM;
    }
    return status;
}

static bool drops_are_routine(const struct actor *actor)
{
    return actor->ordered || due_is_kept(actor) || load_relaxed(&actor->control->cramped);
}

/* Whether all that the caller was told of the item is true of this other reading too. */
static bool is_as_told(const struct txn *txn, const struct item *item, bool exists,
                       uint64_t version)
{
    if (item->contradicted || exists != item->existed)
        return false;
    if (exists)
        return item->any_version;
    /* A missing key's revision also moves when it is given a tombstone for having expired, when
     * its tombstone is dropped, or when any other of its segment is. The last cannot be told from
     * its having come and gone. It is taken for no change where drops are routine, and elsewhere
     * when the transaction has made some itself: the key is missing, as the caller was told. Forced
     * increments would then miss each other, so they are excepted where that is likely. */
    if ((item->version & ~REVISION_EXPIRED) == (version | 1))
        return true;
    bool has_tombstone = version & 1;
    return !has_tombstone &&
           (drops_are_routine(txn->actor) ? !item->increment
                                          : txn->actor->drops != txn->drops_at_begin);
}

OUT_OF_LINE vershm_status txn_observe_change(struct txn *txn, struct item *item, bool exists,
                                             uint64_t version)
{
    /* The commit validates the newer reading like any other. */
    if (is_as_told(txn, item, exists, version)) {
        item->version = version;
        return VERSHM_OK;
    }
    struct key key = item_key(&txn->set, item);
    error_note(SETBACK_CONFLICT, key_bytes(&key), item->existed ? item->version : VERSHM_ABSENT,
               exists ? version : VERSHM_ABSENT);
    contention_count(txn->actor, key.hash);
    return VERSHM_CONFLICT;
}

vershm_status txn_enter_store(struct txn *txn)
{
    struct actor *actor = txn->actor;
    vershm_status status = VERSHM_OK;
    /* The last transaction may have been unable to clean up. */
    if (!txn->in_store && unlikely(load_relaxed(&actor->client->claim_lists[CLAIMS_OF_LOCKS]) ||
                                   load_relaxed(&actor->client->claim_lists[CLAIMS_OF_ATTEMPT]))) {
        status = recovery_end_transaction(actor, actor->client_id);
        guard_clear(actor);
    }
    txn->in_store = status == VERSHM_OK;
    return status;
}

/* A victim that starts again keeps its age, so it becomes the oldest in the end, and wins. */
static void settle_age(struct txn *txn)
{
    struct locker *locker = txn->locker;
    txn->was_victim = locker->victim_ns && os_host_ns() - locker->victim_ns < NS_PER_S;
    if (txn->was_victim)
        txn->born_ns = locker->victim_born_ns;
    else if (!txn->born_ns)
        txn->born_ns = os_host_ns();
    locker->born_ns = txn->born_ns;
    locker->victim_ns = 0;
    locker->lockless = 0;
}

static vershm_status start_locking(struct txn *txn)
{
    vershm_status status = txn_enter_store(txn);
    if (status != VERSHM_OK)
        return status;
    shared_u64 *word = &txn->actor->client->status;
    uint64_t idle = load_relaxed(word);
    txn->locks = mutex_take(txn->actor);
    settle_age(txn);
    txn->locker->locking++;
    store_release(word, idle | txn->locks);
    return VERSHM_OK;
}

OUT_OF_LINE FLATTEN vershm_status txn_lock(struct txn *txn, struct item *item, enum claim_mode mode,
                                           struct wait *wait)
{
    struct key key = item_key(&txn->set, item);
    /* The record is on its way while the transaction takes its mutex. */
    index_prefetch(txn->actor, key.hash);
    vershm_status status = txn->locks ? VERSHM_OK : start_locking(txn);
    if (status != VERSHM_OK)
        return status;
    txn_brief_wait(txn, wait);
    status = txn_end_wait(txn, wait, lock_acquire(txn->actor, &key, mode, &item->hold, wait));
    if (status != VERSHM_OK)
        return status;
    txn->has_locked = true;
    if (!item->read)
        return VERSHM_OK;

    struct reading reading;
    status = record_look(txn->actor, &key, &reading);
    if (status == VERSHM_OK)
        status = txn_observe(txn, item, reading.exists, reading.version);
    if (status != VERSHM_OK)
        lock_undo(txn->actor, &key, &item->hold);
    txn->stale |= status != VERSHM_OK && hold_mode(&item->hold) == mode;
    return status;
}

void txn_end_pause(struct txn *txn)
{
    pause_end(txn->actor, txn->pause);
    for (uint32_t i = 0; txn->has_provisional && i < txn->set.count; i++) {
        struct item *item = &txn->set.items[i];
        struct key key = item_key(&txn->set, item);
        for (; item->provisional; item->provisional--)
            lock_undo(txn->actor, &key, &item->hold);
    }
    txn->has_provisional = false;
}

struct pause txn_begin_watch(struct txn *txn, uint64_t hash, int32_t timeout_ms)
{
    struct pause *pending = txn->pause;
    if (pending && pending->kind == PAUSE_FOR_CHANGE && pending->waiter.hash == hash &&
        pending->timeout_ms == timeout_ms) {
        struct pause watch = *pending;
        watch.watcher.idle =
            pause_is_over(txn->actor, pending) && !pause_is_disturbed(txn->actor, pending);
        watch.woken = false;
        return watch;
    }
    if (pending)
        txn_end_pause(txn);
    return (struct pause){.kind = PAUSE_FOR_CHANGE,
                          .timeout_ms = timeout_ms,
                          .deadline_ns = os_deadline_ns(timeout_ms),
                          .waiter.hash = hash,
                          .watcher.began_ns = os_now_ns()};
}

bool txn_take_watch_nap(struct txn *txn, struct pause *watch, struct visit on, uint64_t until_ns)
{
    watch->nap = (struct nap){.on = on, .until_ns = min_u64(watch->deadline_ns, until_ns)};
    if (txn->pause)
        *txn->pause = *watch;
    else
        watch->watcher.idle = nap_take(&watch->nap, NEVER);
    return !txn->pause;
}

static OUT_OF_LINE void wake_lines(struct txn *txn)
{
    for (uint32_t i = 0; i < txn->set.count; i++)
        if (hold_mode(&txn->set.items[i].hold) != CLAIM_NONE)
            line_wake_front(txn->actor, txn->set.items[i].hash);
}

/* Due once the transaction's status shows no locks: see mutex.h. */
static void announce_unlocked(struct txn *txn)
{
    if (unlikely(txn->locks == STATUS_LOCKS_NO_MUTEX))
        wake_lines(txn);
    else
        mutex_release(txn->actor, txn->locks);
    txn->locker->locking--;
}

/* For the records that the transaction has unlocked, or may have added. */
static OUT_OF_LINE void notify_lookouts(struct txn *txn)
{
    bool committed = load_relaxed(&txn->actor->client->status) & STATUS_COMMITTED;
    for (uint32_t i = 0; i < txn->set.count; i++) {
        struct item *item = &txn->set.items[i];
        struct key key = item_key(&txn->set, item);
        enum write_kind write = committed ? item->write : WRITE_NONE;
        bool unlocked = hold_mode(&item->hold) != CLAIM_NONE && !(key.shape & SHAPE_NAME);
        if (write == WRITE_PUT ? unlocked || !item->existed : unlocked && write == WRITE_NONE)
            lookout_notify(txn->actor, key_bytes(&key));
    }
}

void txn_leave_store(struct txn *txn)
{
    struct actor *actor = txn->actor;
    if (!txn->in_store)
        return;
    if (txn->locks) {
        /* A commit has ended the locks already. */
        uint64_t status = load_relaxed(&actor->client->status);
        if (status & STATUS_LOCKS)
            store_seq(&actor->client->status, status & ~(uint64_t)STATUS_LOCKS);
        announce_unlocked(txn);
    }
    if (unlikely(actor->ordered) && load_seq(&actor->control->lookout_sizes))
        notify_lookouts(txn);
    /* The outcome stands even if this fails: others settle what they meet. */
    (void)recovery_end_transaction(actor, actor->client_id);
    guard_clear(actor);
    txn->locks = 0;
    txn->in_store = txn->has_locked = txn->has_provisional = false;
}

void txn_abandon(struct txn *txn)
{
    struct actor *actor = txn->actor;
    actor->attempt = 0;
    if (txn->pause)
        pause_end(actor, txn->pause);
    if (txn->locks) {
        (void)recovery_evict(actor, actor->client_id, load_seq(&actor->client->status));
        announce_unlocked(txn);
    }
    txn->locks = 0;
    txn->in_store = txn->has_locked = txn->has_provisional = false;
    txn_end(txn);
}

OUT_OF_LINE vershm_status txn_write_after_wait(struct txn *txn, const struct key *key,
                                               const struct change *change, uint64_t *version)
{
    txn_end_provisional(txn);
    struct wait wait = txn_wait(txn, txn->lock_timeout_ms);
    vershm_status status;
    while ((status = queue_wait(txn->actor, &wait, key, TICKET_EXCLUSIVE)) == VERSHM_OK &&
           (status = record_write(txn->actor, key, change, version)) == VERSHM_BUSY)
        continue;
    return txn_end_wait(txn, &wait, status);
}
