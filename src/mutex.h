/* The robust mutex of a transaction that holds locks. It excludes nobody: it is what waiters sleep
 * on, so that the kernel wakes them when the holder ends its transaction or dies.
 *
 * The holder locks it before its status names it, and unlocks it after its status has stopped doing
 * so. So whoever wins a mutex that the status still names knows that the holder is dead.
 *
 * The traps of robust mutexes, and their answers:
 * - The kernel releases only 2048 for a dying thread. A transaction holds one.
 * - They hold thread ids, which mean something else in another PID namespace. A visitor from there
 *   polls; and visitors announce themselves, so that a slot with a stalled one is not let again.
 * - A visitor may be frozen while it has the mutex, or not yet be awake. The holder's next
 *   transaction takes its other mutex, or does without and is polled.
 * - A wake-up can be lost, and an exec or a reboot marks nothing. Visits are short, and between
 * them the visitor asks whether the holder's process is present.
 * - A visit that times out leaves glibc's pending-operation pointer set. Locking another robust
 *   mutex clears it. */
#ifndef VERSHM_MUTEX_H
#define VERSHM_MUTEX_H

#include "guard.h"

/* Readies the mutexes of a slot that the actor has just taken. False: they still have a visitor. */
INTERNAL bool mutex_move_in(struct actor *actor);

/* Takes one of the actor's own without waiting, and returns the STATUS_LOCKS bits for it. */
INTERNAL uint32_t mutex_take(struct actor *actor);
INTERNAL void mutex_release(struct actor *actor, uint32_t locks);

/* Sleeps while a client has this status, until the deadline at most; or for a moment if it cannot
 * be slept on. If it turns out to be dead, its slot is marked so. The actor must be queued. */
INTERNAL void mutex_visit(struct actor *actor, uint32_t id, uint64_t status, uint64_t deadline_ns);

#endif
