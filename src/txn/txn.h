/* A transaction's life short of its commit: what it has read, its locks, and its end. */
#ifndef VERSHM_TXN_H
#define VERSHM_TXN_H

#include "records/write.h"
#include "txn/workset.h"

/* What a thread's transactions, one under each handle, have in common. */
struct locker {
    uint32_t locking;  /* How many of them have locks. */
    uint32_t lockless; /* Transactions that have begun since the last that locked, up to a limit. */
    uint64_t born_ns;  /* Of the last that began to lock, for a plain write's wait. */
    uint64_t victim_ns; /* When it was last a victim, until a transaction takes over that age. */
    uint64_t victim_born_ns;
    /* Why a call last gave VERSHM_DEADLOCK: the thread's client whose lock was on the cycle; or
     * NO_CLIENT if the thread would have waited for itself. */
    struct deadlock {
        uint64_t store_id; /* 0: none has. */
        uint32_t holder;
    } deadlock;
};

enum txn_state {
    TXN_CLOSED,
    TXN_OPEN,
    TXN_VICTIM, /* Of a deadlock: it has lost its locks and can only end. */
};

struct txn {
    struct actor *actor;
    struct locker *locker;
    struct pause *pause; /* A non-blocking context's, else NULL. */
    uint64_t token;      /* What the caller knows it by while it is open, else 0: see api/txn.h. */
    uint64_t born_ns;    /* 0: not noted yet. */
    bool was_victim;     /* It has taken over a victim's age. */
    bool inherited;      /* Its workset is as a fork found it. */
    int32_t lock_timeout_ms;
    enum txn_state state;
    uint32_t locks;          /* The STATUS_LOCKS bits of its status. */
    bool has_locked;         /* At least one request was granted. */
    bool has_provisional;    /* Some item may have such a lock. */
    bool stale;              /* A read has changed, in a way that validation would no longer see. */
    bool in_store;           /* It has used its client's status or claim lists. */
    uint64_t drops_at_begin; /* Of its actor. */
    uint64_t last_request;   /* A fingerprint of the request that took its provisional locks. */
    struct workset set;
};

/* Tells a wait which locks the thread holds just now. */
HOT void txn_brief_wait(const struct txn *txn, struct wait *wait)
{
    wait->was_victim = txn->locks && txn->was_victim;
    wait->holds_elsewhere = txn->locker->locking > (txn->locks != 0);
    uint64_t born_ns = txn->locks ? txn->born_ns : txn->locker->born_ns;
    wait->born_ns = wait->holds_elsewhere || txn->has_locked ? born_ns : 0;
}

HOT struct wait txn_wait(const struct txn *txn, int32_t timeout_ms)
{
    struct wait wait = {.timeout_ms = timeout_ms, .pause = txn->pause};
    txn_brief_wait(txn, &wait);
    return wait;
}

/* Leaves the queue; and if the wait made the transaction a victim, releases its locks. */
INTERNAL vershm_status txn_end_wait(struct txn *txn, struct wait *wait, vershm_status status);

/* Notes what a key was found to be. VERSHM_CONFLICT if an earlier reading differs. */
HOT vershm_status txn_observe(struct txn *txn, struct item *item, bool exists, uint64_t version);

/* Due before the transaction changes its client's status or claim lists. */
INTERNAL vershm_status txn_enter_store(struct txn *txn);

/* Raises the item's lock to a stronger mode. VERSHM_CONFLICT, and no more is held, if the record
 * has changed since it was read. */
INTERNAL vershm_status txn_lock(struct txn *txn, struct item *item, enum claim_mode mode,
                                struct wait *wait);

/* Gives up the pending call, if any: its place in line, and the locks that it has taken. */
INTERNAL void txn_end_pause(struct txn *txn);

/* The same if it has taken any. Due before any other call locks, waits or commits. */
HOT void txn_end_provisional(struct txn *txn)
{
    if (unlikely(txn->has_provisional))
        txn_end_pause(txn);
}

/* A wait for a change. Its state is that of a pause, whether or not it pauses. It goes on from the
 * pending call if that had this hash and timeout. False: the nap is left to the caller. */
INTERNAL struct pause txn_begin_watch(struct txn *txn, uint64_t hash, int32_t timeout_ms);
INTERNAL bool txn_take_watch_nap(struct txn *txn, struct pause *watch, struct visit on,
                                 uint64_t until_ns);

/* Releases the locks, and settles and frees whatever the transaction has in the store. */
INTERNAL void txn_leave_store(struct txn *txn);

/* record_write(), waiting for others' locks; whether or not the transaction is open. */
HOT vershm_status txn_write_now(struct txn *txn, const struct key *key, const struct change *change,
                                uint64_t *version);

HOT void txn_begin(struct txn *txn, uint64_t token)
{
    /* Only a deadlock asks for a transaction's age, so a thread that has long taken no lock saves
     * the look at the clock, and its next one counts from its first request. */
    enum { LOCKLESS_STREAK = 64 };
    bool may_lock = txn->locker->lockless < LOCKLESS_STREAK;
    txn->locker->lockless += may_lock;
    txn->born_ns = may_lock ? os_host_ns() : 0;
    txn->token = token;
    txn->state = TXN_OPEN;
    txn->stale = false;
    txn->drops_at_begin = txn->actor->drops;
}

HOT void txn_end(struct txn *txn)
{
    if (txn->in_store)
        txn_leave_store(txn);
    workset_clear(&txn->set);
    txn->state = TXN_CLOSED;
    txn->token = 0;
}

/* Ends the transaction from wherever a cancelled thread has left it. Its client must be detached
 * next, which cleans up as after a death. */
INTERNAL void txn_abandon(struct txn *txn);

/* For a forked child, whose copy of the transaction is its parent's. The workset is left be. */
static inline void txn_disown(struct txn *txn)
{
    txn->locks = 0;
    txn->in_store = txn->has_locked = txn->has_provisional = false;
    txn->state = TXN_CLOSED;
    txn->token = 0;
    txn->inherited = true;
    if (txn->pause)
        *txn->pause = (struct pause){0};
}

/* The rest is the inline part of the above. */

INTERNAL vershm_status txn_observe_change(struct txn *txn, struct item *item, bool exists,
                                          uint64_t version);
INTERNAL vershm_status txn_write_after_wait(struct txn *txn, const struct key *key,
                                            const struct change *change, uint64_t *version);

HOT vershm_status txn_observe(struct txn *txn, struct item *item, bool exists, uint64_t version)
{
    if (unlikely(item->read && (item->existed != exists || item->version != version)))
        return txn_observe_change(txn, item, exists, version);
    item->read = true;
    item->existed = exists;
    item->version = version;
    return VERSHM_OK;
}

HOT vershm_status txn_write_now(struct txn *txn, const struct key *key, const struct change *change,
                                uint64_t *version)
{
    vershm_status status = record_write(txn->actor, key, change, version);
    return unlikely(status == VERSHM_BUSY) ? txn_write_after_wait(txn, key, change, version)
                                           : status;
}

#endif
