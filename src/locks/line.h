/* The line of waiters for one key: who is ahead, and whom to wake.
 *
 * A waiter beats: its slot says when it will next look. One that is a turn late has lapsed, and is
 * ignored until it beats again. So a frozen or dead waiter costs those behind it one turn.
 *
 * Only the front of a line, its first two dozen or so, takes part. Later arrivals are parked: they
 * sleep long, and nobody looks at them. Whoever finds the front short moves the earliest of them up
 * in a batch. So serving one waiter costs about the same however long the line is. If the whole
 * front stops, the first parked waiter to wake finds that out.
 *
 * Nothing here is needed for safety, and whatever a kill leaves half done, the next look does. */
#ifndef VERSHM_LINE_H
#define VERSHM_LINE_H

#include "locks/ticket.h"

enum {
    SLICE_MS = 25, /* The usual sleep between two looks. */
    TURN_MS = 100,
    LEAST_FRONT = 8,
    LONGEST_NAP_MS = 2400,
};

/* Shows a waiter's key and ticket in its slot. */
INTERNAL void line_join(struct actor *actor, const struct waiter *waiter, bool holds_elsewhere);

/* Withdraws them, and wakes the next in line. */
INTERNAL void line_leave(struct actor *actor, uint64_t hash);

/* Says that the actor will look again after this long. */
INTERNAL void line_beat(struct actor *actor, uint32_t nap_ms);

/* Whether one who has not joined would have to let somebody go first. */
INTERNAL bool line_is_ahead(struct actor *actor, const struct waiter *newcomer);

struct standing {
    uint32_t ahead; /* A waiter that this one has to let go first, or NO_CLIENT. */
    bool parked;
};
INTERNAL struct standing line_look(struct actor *actor, const struct waiter *waiter, bool joined);

/* Makes a waiter look now, wherever it sleeps. */
INTERNAL void line_wake(const struct actor *actor, uint32_t id);

/* The same if it meant to sleep long. Its turn runs from now. */
INTERNAL void line_summon(const struct actor *actor, uint32_t id);

/* For a holder without a mutex, once its lock on the key has ended: wakes those who would have
 * slept on the mutex. A waiter joins before it looks at the lock, so one sees the other. */
INTERNAL void line_wake_front(struct actor *actor, uint64_t hash);

#endif
