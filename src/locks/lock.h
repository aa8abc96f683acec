/* Taking and giving up a lock on one key, for a client whose status has STATUS_LOCKS.
 *
 * An exclusive lock is a claim in the client's claim list. A shared one is a block that lists its
 * holders, and joining or leaving replaces that block. Either way one CAS on the key's slot does
 * it, and the claim list has an entry for it first. A missing key gets a tombstone to hang the
 * claim on.
 *
 * A transaction's end needs none of this: one change of status ends all of its locks. */
#ifndef VERSHM_LOCK_H
#define VERSHM_LOCK_H

#include "locks/queue.h"

/* A transaction's lock on one key. */
struct hold {
    uint64_t shared_entry; /* References to claim list entries. 0: not held in this mode. */
    uint64_t exclusive_entry;
};

HOT enum claim_mode hold_mode(const struct hold *hold)
{
    return hold->exclusive_entry ? CLAIM_EXCLUSIVE : hold->shared_entry ? CLAIM_SHARED : CLAIM_NONE;
}

/* Raises a hold to a stronger mode, waiting as `wait` allows. */
INTERNAL vershm_status lock_acquire(struct actor *actor, const struct key *key,
                                    enum claim_mode mode, struct hold *hold, struct wait *wait);

/* Takes back the last lock_acquire(). Leaving others in a shared lock takes a block; without one
 * the hold stays as it is. */
INTERNAL void lock_undo(struct actor *actor, const struct key *key, struct hold *hold);

#endif
