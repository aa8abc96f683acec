/* The robust mutex of a transaction that holds locks. It excludes nobody: it is what waiters sleep
 * on, so that they are woken when the holder ends its transaction or dies.
 *
 * The holder locks it before its status names it, and unlocks it after its status has stopped doing
 * so. So if the kernel has marked a mutex that the status still names, the holder is dead.
 *
 * A waiter visits: it sets FUTEX_WAITERS in the mutex's futex and sleeps on that, but never takes
 * the mutex. So it can be of any PID namespace, be cancelled or frozen at no cost to the holder,
 * and be woken early. Whoever wakes visitors clears the bit first, for one that is about to sleep.
 *
 * The traps of robust mutexes, and their answers:
 * - The kernel releases only 2048 for a dying thread. A transaction holds one.
 * - A death wakes a single visitor, which therefore wakes the others.
 * - A wake-up can be lost, and a reboot or an exec by another thread than the first marks nothing.
 *   Visits are short, and after one in vain the visitor asks whether the holder is present.
 * - A visitor of release 1.0 does take the mutex, and may be frozen with it or not yet be awake. It
 *   announces itself, so that its slot is not let again; and the holder's next transaction takes
 *   its other mutex, or does without.
 * - Only the thread that locked it can unlock it. So a context's transaction does without.
 *
 * A holder without a mutex wakes the lines for its keys itself, unless it is of release 1.0. Only a
 * waiter's next look shows its death. */
#ifndef VERSHM_MUTEX_H
#define VERSHM_MUTEX_H

#include "clients/guard.h"

/* Readies the mutexes of a slot that the actor has just taken. False: they still have a visitor. */
INTERNAL bool mutex_move_in(struct actor *actor);

/* Takes one of the actor's own without waiting, and returns the STATUS_LOCKS bits for it. */
INTERNAL uint32_t mutex_take(struct actor *actor);

/* Not for STATUS_LOCKS_NO_MUTEX. */
INTERNAL void mutex_release(struct actor *actor, uint32_t locks);

/* Wakes the visitors of a transaction that has given a lock back, and goes on. */
INTERNAL void mutex_wake_visitors(struct actor *actor);

/* See presence.h. False: the kernel would not report this thread's death. */
INTERNAL bool mutex_take_witness(struct actor *actor);
INTERNAL void mutex_release_witness(struct actor *actor);

/* What its mutex says of a client that had this status. It takes no system call. */
enum mutex_state {
    MUTEX_RELEASED, /* It has that status no longer. */
    MUTEX_HELD,     /* As far as the kernel has told, it is alive. */
    MUTEX_ORPHANED,
    MUTEX_NONE,
};
INTERNAL enum mutex_state mutex_state_of(const struct actor *actor, uint32_t id, uint64_t status);

/* Whether the calling thread holds that mutex itself, through another copy of the library. */
INTERNAL bool mutex_is_callers(const struct actor *actor, uint32_t id, uint64_t status);

/* A visit to a client that has this status, in three steps: between the first two, the caller
 * checks that it still has reason to sleep. The actor must be queued. */
struct visit {
    shared_u32 *word; /* NULL: there is nothing to sleep on any more. */
    uint32_t seen;
    uint64_t mutex; /* Its offset, which GUARD_PAGE holds during the visit. */
};
INTERNAL struct visit mutex_begin_visit(struct actor *actor, uint32_t id, uint64_t status);
INTERNAL bool mutex_sleep(struct visit visit, uint64_t deadline_ns); /* As os_futex_wait(). */
INTERNAL void mutex_end_visit(struct actor *actor);

/* Wakes a client if it is on a visit. */
INTERNAL void mutex_wake_visitor(const struct actor *actor, uint32_t visitor);

#endif
