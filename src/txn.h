/* A transaction's life short of its commit: what it has read, its locks, and its end. */
#ifndef VERSHM_TXN_H
#define VERSHM_TXN_H

#include "workset.h"
#include "write.h"

/* What a thread's transactions, one under each handle, have in common. */
struct locker {
    uint32_t locking;  /* How many of them have locks. */
    bool met_own_lock; /* A call gave VERSHM_DEADLOCK because the thread would wait for itself. */
};

enum txn_state {
    TXN_CLOSED,
    TXN_OPEN,
    TXN_VICTIM, /* Of a deadlock: it has lost its locks and can only end. */
};

struct vershm_txn {
    struct actor *actor;
    struct locker *locker;
    int32_t lock_timeout_ms;
    enum txn_state state;
    uint32_t locks;  /* The STATUS_LOCKS bits of its status. */
    bool has_locked; /* At least one request was granted. */
    bool stale;      /* A lock that it could not give back covers a read that has changed. */
    bool in_store;   /* It has used its client's status or logs. */
    uint64_t drops_at_begin; /* Of its actor. */
    struct workset set;
};

HOT struct wait txn_wait(const vershm_txn *txn, int32_t timeout_ms)
{
    return (struct wait){.timeout_ms = timeout_ms, .holds_locks = txn->locker->locking > 0};
}

/* Leaves the queue; and if the wait made the transaction a victim, releases its locks. */
INTERNAL vershm_status txn_end_wait(vershm_txn *txn, struct wait *wait, vershm_status status);

/* Notes what a key was found to be. VERSHM_CONFLICT if an earlier reading differs. */
HOT vershm_status txn_observe(vershm_txn *txn, struct item *item, bool exists, uint64_t version);

/* Due before the transaction changes its client's status or logs. */
INTERNAL vershm_status txn_enter_store(vershm_txn *txn);

/* Raises the item's lock to a stronger mode. VERSHM_CONFLICT, and no more is held, if the record
 * has changed since it was read. */
INTERNAL vershm_status txn_lock(vershm_txn *txn, struct item *item, enum claim_mode mode,
                                struct wait *wait);

/* Releases the locks, and settles and frees whatever the transaction has in the store. */
INTERNAL void txn_leave_store(vershm_txn *txn);

/* record_write(), waiting for others' locks; whether or not the transaction is open. */
HOT vershm_status txn_write_now(vershm_txn *txn, const struct key *key, const struct change *change,
                                uint64_t *version);

HOT void txn_begin(vershm_txn *txn)
{
    txn->state = TXN_OPEN;
    txn->stale = false;
    txn->drops_at_begin = txn->actor->drops;
}

HOT void txn_end(vershm_txn *txn)
{
    if (txn->in_store)
        txn_leave_store(txn);
    workset_clear(&txn->set);
    txn->state = TXN_CLOSED;
}

/* Ends the transaction from wherever a cancelled thread has left it. Its client must be detached
 * next, which cleans up as after a death. */
INTERNAL void txn_abandon(vershm_txn *txn);

/* For a forked child, whose copy of the transaction is its parent's. */
static inline void txn_forget(vershm_txn *txn)
{
    txn->locks = 0;
    txn->in_store = txn->has_locked = false;
    txn_end(txn);
}

/* The rest is the inline part of the above. */

INTERNAL vershm_status txn_observe_change(vershm_txn *txn, struct item *item, bool exists,
                                          uint64_t version);
INTERNAL vershm_status txn_write_after_wait(vershm_txn *txn, const struct key *key,
                                            const struct change *change, uint64_t *version);

HOT vershm_status txn_observe(vershm_txn *txn, struct item *item, bool exists, uint64_t version)
{
    if (unlikely(item->read && (item->existed != exists || item->version != version)))
        return txn_observe_change(txn, item, exists, version);
    item->read = true;
    item->existed = exists;
    item->version = version;
    return VERSHM_OK;
}

HOT vershm_status txn_write_now(vershm_txn *txn, const struct key *key, const struct change *change,
                                uint64_t *version)
{
    vershm_status status = record_write(txn->actor, key, change, version);
    return unlikely(status == VERSHM_BUSY) ? txn_write_after_wait(txn, key, change, version)
                                           : status;
}

#endif
