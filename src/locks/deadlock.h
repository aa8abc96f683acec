/* Finding cycles of waiters. Each waiter that holds locks looks for one through itself, before
 * every sleep, so the last to join a cycle finds it.
 *
 * In a cycle of waits for held locks, the victim is the youngest transaction. A waiter is a victim
 * only if it finds a cycle of older ones, so each cycle has exactly one; another that finds the
 * cycle wakes it. Release 1.0 shows no age and takes the last arrival for the victim, so that rule
 * holds in any cycle with one of its waiters.
 *
 * A sharer can also wait for an earlier waiter alone, and that one for the key's holders. A cycle
 * through such a wait costs no victim: the sharer skips the queue at its next look.
 *
 * A cycle's tickets are read before its locks and again after them. A waiter takes and releases
 * nothing, so if they are all unchanged, the cycle was there at one instant. The search follows the
 * waits from the actor on, and so costs nothing for waiters that it does not lead to. */
#ifndef VERSHM_DEADLOCK_H
#define VERSHM_DEADLOCK_H

#include "locks/ticket.h"

struct cycle {
    bool found;
    bool is_victim;  /* The actor is. */
    uint32_t waiter; /* The client on it that waits for the actor's thread. */
    uint32_t holder; /* The client of the actor's thread that it waits for. */
};

/* For an actor that waits for a holder. Without memory it finds none this time. Waking a victim
 * wakes all who sleep beside it, so one who was woken that way must not do it again. */
INTERNAL struct cycle deadlock_find(struct actor *actor, bool wakes_victim);

/* For one that only an earlier waiter keeps from its lock. */
INTERNAL bool deadlock_runs_through_queue(struct actor *actor);

#endif
