/* Finding cycles of waiters. Each waiter looks for one through itself, before every sleep.
 *
 * In a cycle of waits for held locks, the victim is the waiter that came last. So each looks only
 * at those who came before it, and exactly one finds the cycle. A cycle that also needs a wait for
 * an earlier waiter costs no victim: the one whose lock is free skips the queue.
 *
 * Tickets are read before the locks and again after them. A waiter releases nothing, so if all the
 * tickets on a cycle are unchanged, the cycle was there at one instant. */
#ifndef VERSHM_DEADLOCK_H
#define VERSHM_DEADLOCK_H

#include "ticket.h"

/* Returns the client on the cycle that waits for the actor, or NO_CLIENT. */
INTERNAL uint32_t deadlock_find(struct actor *actor, bool through_queues);

#endif
