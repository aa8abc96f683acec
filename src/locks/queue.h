/* Waiting for a lock, as a locker or as a writer. The caller tries, and waits between tries:
 *
 *     do
 *         status = try(...);
 *     while (status == VERSHM_BUSY && (status = queue_wait(...)) == VERSHM_OK);
 *     queue_leave(...);
 *
 * A locker yields to earlier waiters that it conflicts with, so nobody starves: see line.h. The
 * first in line sleeps on the holder's mutex and the others on a futex of their own, which whoever
 * leaves the line wakes. Every sleep has an end, so a lost wake-up costs no more than the rest of a
 * nap. That is a slice; but in a crowd, those for whom nothing moves sleep longer, up to
 * LONGEST_NAP_MS.
 *
 * A sleeper takes a hundred short transactions' time to wake, and strict order would leave a hot
 * lock idle meanwhile. So a newcomer may take a free lock, exclusively, ahead of those who have
 * waited for less than a millisecond.
 *
 * The queue only orders tries. Exclusion rests on the claims alone. */
#ifndef VERSHM_QUEUE_H
#define VERSHM_QUEUE_H

#include "clients/roster.h"
#include "locks/pause.h"

struct wait {
    /* Set by the caller; the rest starts as 0. */
    int32_t timeout_ms;
    bool skips;           /* It will not wait, and wants no sentence and no system call. */
    bool was_victim;      /* So it leaves a free lock to whoever it was aborted for. */
    bool holds_elsewhere; /* The thread holds locks under another handle. */
    uint64_t born_ns;     /* The age of its locks, under any handle. 0: it has none. */
    struct pause *pause;  /* Where to leave a sleep to the caller. NULL: it sleeps. */

    /* Why it gave VERSHM_BUSY or VERSHM_DEADLOCK. */
    bool met_own_lock;
    uint32_t holder; /* In its way; or for a victim, the thread's own client on the cycle. */

    bool idle;            /* Its last sleep was in vain. */
    bool in_cycle;        /* It had found one before that sleep. */
    uint64_t deadline_ns; /* One for all the keys that it is used for. */
    struct waiter waiter;
};

/* Whether a newcomer who wants these TICKET_ flags would have to queue even for a free lock. */
HOT bool queue_is_contested(struct actor *actor, const struct wait *wait, const struct key *key,
                            uint32_t flags);

/* Returns VERSHM_OK when it is time to try again; or VERSHM_BUSY, VERSHM_TIMEOUT or
 * VERSHM_DEADLOCK. A thread that is cancelled here leaves the queue. After VERSHM_PENDING, the
 * pause holds the place and the wait does not. */
INTERNAL vershm_status queue_wait(struct actor *actor, struct wait *wait, const struct key *key,
                                  uint32_t flags);

HOT void queue_leave(struct actor *actor, struct wait *wait);

/* A skipping request trusts a holder's mutex, which a few kinds of death leave unmarked. So those
 * who skip ask the kernel too, about one holder a slice, in turn. The first says which of two
 * holders is next, and the second returns whether that one was dead. */
INTERNAL uint32_t queue_next_to_probe(const struct actor *actor, uint32_t one, uint32_t other);
INTERNAL bool queue_probe(struct actor *actor, uint32_t holder);
INTERNAL bool queue_probe_is_due(const struct actor *actor);

/* The rest is the inline part of the above. */

INTERNAL bool queue_has_ahead(struct actor *actor, const struct wait *wait, const struct key *key,
                              uint32_t flags);
INTERNAL void queue_withdraw(struct actor *actor, struct wait *wait);

HOT bool queue_is_contested(struct actor *actor, const struct wait *wait, const struct key *key,
                            uint32_t flags)
{
    return unlikely(roster_may_have(actor, key->hash)) && queue_has_ahead(actor, wait, key, flags);
}

HOT void queue_leave(struct actor *actor, struct wait *wait)
{
    if (unlikely(wait->waiter.ticket))
        queue_withdraw(actor, wait);
}

#endif
