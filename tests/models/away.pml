/* Waking without a mutex, and being woken while away.
 *
 * Models   A context that holds a key, and wakes the line itself when its lock ends. Waiters that
 *          sleep, or that go away and leave the sleep to their callers, who take it in slices. One
 *          may be an upgrade, and one may be cancelled at any time that it is away. Also a waiter
 *          that goes away from a visit to a thread's mutex, and is then found to be a victim.
 * Checks   Every waiter gets the lock or learns that it is a victim, with no nap running out.
 * Omits    Deaths, which only a later look finds (handover.pml). Order, lapsing and parking
 *          (line.pml): the line is in the order of the waiters' numbers, and a walk of it is one
 *          step. The release of a mutex (waking.pml).
 * Mirrors  src/locks/pause.c, line_wake_front() and line_wake() in src/locks/line.c, doze() in
 *          src/locks/queue.c, announce_unlocked() in src/txn/txn.c */
#include "common.pml"

#ifdef SOAK
#define WAITERS 3
#else
#define WAITERS 2
#endif
#define LAST (WAITERS - 1)

bool held = true;
bool has_mutex;   /* The holder is a thread, and waits for the victim to fall. */
bool is_victim;   /* Waiter 0. */
bool waiters_bit; /* In the futex of that mutex. */

/* Sets of waiters. */
byte queued, upgrading, visiting;
byte turned; /* `turn` has changed since the look began. */

/* Not in the store. */
byte asleep; /* On its turn, or on the mutex if the holder has one. */

#define first_of(set) ((set) & -(set))
#define is_behind (!is(upgrading) && ((queued & (bit_of(me) - 1)) || upgrading))
#define word_has_changed (has_mutex -> !waiters_bit : is(turned))

inline wake_turn(set) {
    turned = turned | set;
    atomic { asleep = (has_mutex -> asleep : asleep & ~set); set = 0 }
}

inline line_wake_front() {
#ifdef UPGRADE_NOT_WOKEN
    woken = first_of(queued);
#else
    woken = first_of(queued) | (queued & upgrading);
#endif
    wake_turn(woken)
}

proctype context_holder() {
    byte woken;
#if defined(HOLDER_WAKES_NOBODY)
    held = false
#elif defined(HOLDER_WAKES_TOO_SOON)
    line_wake_front();
    held = false
#else
    held = false;
    line_wake_front()
#endif
}

/* Closes a cycle, and calls line_wake(). */
proctype elder() {
    byte woken = bit_of(0);
    is_victim = true;
    wake_turn(woken);
    if
    :: visiting ->
        atomic { woken = waiters_bit; waiters_bit = false }
        atomic { asleep = (woken -> 0 : asleep); woken = 0 }
    :: else
    fi
}

#ifdef DUE_IGNORES_TURN
#define is_disturbed word_has_changed
#else
#define is_disturbed (word_has_changed || is(turned))
#endif

inline futex_wait() {
    atomic { asleep = asleep | (word_has_changed -> 0 : bit_of(me)) }
}

/* The caller's loop of vershm_context_sleep(). A slice may run out, but the nap may not. */
inline stay_away() {
    remove_from(visiting);
#ifndef AWAY_HIDES_VISIT
    visiting = visiting | (has_mutex -> bit_of(me) : 0);
#endif
    do
    :: is_disturbed -> break
    :: else ->
        futex_wait();
        if
        :: !is(asleep) -> break
        :: atomic { is(asleep) && slices > 0 -> remove_from(asleep); slices-- }
        fi
    :: cancels -> cancelled = true; break
    od
}

inline doze() {
    if
    :: has_mutex -> add_to(visiting); waiters_bit = true
    :: else
    fi;
    if
    :: has_mutex && is(turned)
    :: else ->
        if
        :: futex_wait(); !is(asleep)
        :: stay_away()
        fi
    fi;
    remove_from(visiting)
}

proctype waiter(byte me; bool cancels) {
    byte woken, slices = 1;
    bool cancelled;
    add_to(queued);
    do
    :: cancelled -> break
    :: else ->
#ifndef TURN_READ_LATE
        remove_from(turned);
#endif
        if
        :: is_victim || (!held && !is_behind) -> break
        :: else
        fi;
#ifdef TURN_READ_LATE
        remove_from(turned);
#endif
        doze()
    od;
    atomic { remove_from(queued); remove_from(upgrading) }
#ifdef CANCEL_WAKES_NOBODY
    woken = (cancelled -> 0 : first_of(queued));
#else
    woken = first_of(queued);
#endif
    wake_turn(woken);
    atomic { slices = 0; cancelled = false; unfinished-- }
}

inline start_line(first_cancels) {
    run context_holder();
    start(waiter(0, first_cancels));
    for (id : 1 .. LAST) {
        start(waiter(id, false))
    }
}

init {
    byte id;
    atomic {
        if
        :: start_line(false)
        :: start_line(true)
        :: upgrading = bit_of(LAST); start_line(false)
        :: has_mutex = true; run elder(); start(waiter(0, false))
        fi
    }
    judge_at_rest()
}
