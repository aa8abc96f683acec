/* Waiting for a lock, as a locker or as a writer. The caller tries, and waits between tries:
 *
 *     do status = try(...); while (status == VERSHM_BUSY && (status = queue_wait(...)) ==
 * VERSHM_OK); queue_leave(...);
 *
 * A locker yields to earlier waiters that it conflicts with, so nobody starves. The first in line
 * sleeps on the holder's mutex and the others on a futex of their own, which whoever leaves the
 * queue wakes. Every sleep ends within a slice, so a lost wake-up costs no more than that. A waiter
 * beats after each; one that has stopped beating is passed over.
 *
 * A sleeper takes a hundred short transactions' time to wake, and strict order would leave a hot
 * lock idle meanwhile. So a newcomer may take a free lock, exclusively, ahead of those who have
 * waited for less than a millisecond.
 *
 * The queue only orders tries. Exclusion rests on the claims alone. */
#ifndef VERSHM_QUEUE_H
#define VERSHM_QUEUE_H

#include "ticket.h"

struct wait {
    int32_t timeout_ms;   /* Set by the caller, as is the next; the rest starts as 0. */
    bool holds_locks;     /* The thread does, under any handle, so it could be on a cycle. */
    bool met_own_lock;    /* Why it gave VERSHM_DEADLOCK, if it was not as a victim. */
    uint64_t deadline_ns; /* One for all the keys that it is used for. */
    struct waiter waiter;
};

/* Whether a newcomer who wants these TICKET_ flags would have to queue even for a free lock. */
INTERNAL bool queue_is_contested(struct actor *actor, const struct key *key, uint32_t flags);

/* Returns VERSHM_OK when it is time to try again; or VERSHM_BUSY, VERSHM_TIMEOUT or
 * VERSHM_DEADLOCK. */
INTERNAL vershm_status queue_wait(struct actor *actor, struct wait *wait, const struct key *key,
                                  uint32_t flags);

INTERNAL void queue_withdraw(struct actor *actor, struct wait *wait);

HOT void queue_leave(struct actor *actor, struct wait *wait)
{
    if (unlikely(wait->waiter.ticket))
        queue_withdraw(actor, wait);
}

#endif
