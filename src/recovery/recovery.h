/* Taking a client slot, giving it back, and cleaning up after a client that died in it.
 *
 * Cleaning up has two parts. Eviction ends the dead client's locks and aborts its undecided commit
 * by one CAS on its status; anybody may do that, and nothing else holds others up. Then one client
 * adopts the slot, by a CAS on its owner, and does what the dead one would have done: it settles
 * the claim lists, which rolls a commit forward or back, and has the pages under its guards
 * audited. Every step can be repeated, so if the adopter dies too the next one starts over. A
 * frozen adopter delays only that slot and that memory. */
#ifndef VERSHM_RECOVERY_H
#define VERSHM_RECOVERY_H

#include "records/claim_list.h"

/* Gives the actor a client. Its process must be present. VERSHM_TOO_BIG. */
INTERNAL vershm_status recovery_attach(struct actor *actor);

/* Whether the slot is still that of the actor's process. Any thread may ask. */
INTERNAL bool recovery_owns(const struct actor *actor, struct client *client);

/* The actor must have no transaction's mutex. Only its own thread can let go of a witness: false
 * means that the slot is clean, but stays taken until that thread calls recovery_vacate(), which
 * touches nothing but the control region. */
INTERNAL bool recovery_detach(struct actor *actor, bool by_own_thread);

/* False: the slot was taken from it, and its witness is still on the thread's robust list. */
INTERNAL bool recovery_vacate(struct actor *actor);

/* For a forked child, whose actor has its parent's client. */
INTERNAL void recovery_forget(struct actor *actor);

/* Settles and frees both claim lists of a transaction that has no claim in force, and ends it. */
INTERNAL vershm_status recovery_end_transaction(struct actor *actor, uint32_t id);

/* Ends whatever a client that is known to be dead had in force under this status. Returns whether
 * this call was the one that did. */
INTERNAL bool recovery_evict(struct actor *actor, uint32_t id, uint64_t status);

/* The same for a client whose mutex shows that its thread has died. Its process may live on, so the
 * slot is marked as dead. */
INTERNAL void recovery_condemn(struct actor *actor, uint32_t id, uint64_t status);

/* Cleans up after a client if it is dead, and returns whether it was. */
INTERNAL bool recovery_reap(struct actor *actor, uint32_t id);

/* The same for each client that has the key locked. */
INTERNAL vershm_status recovery_reap_holders(struct actor *actor, const struct key *key);

/* The same for the next `count` slots. The caller has switched to the guards for cleaning up. */
INTERNAL void recovery_reap_some(struct actor *actor, uint32_t count);

#endif
