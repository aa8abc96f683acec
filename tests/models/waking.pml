/* Sleeping on the futex of a holder's robust mutex, and being woken.
 *
 * Models   A holder that ends its transaction, gives the lock back and goes on, or is killed at any
 *          step. Visitors that sleep on its mutex's futex without taking it; and holders and
 *          visitors of release 1.0, which use the mutex as glibc does. The kernel marks a dead
 *          holder's mutex, and wakes one sleeper if FUTEX_WAITERS is set. One visitor may be frozen
 *          for good.
 * Checks   Every visitor that runs finds the key free, with no sleep running out. Two sleeps are
 *          excused, and cost a nap in the code: one that began after FUTEX_WAITERS was cleared and
 *          set again, and one whose waker was killed between clearing the bit and waking.
 * Omits    What a visitor does about a dead holder (handover.pml), and the holder's next
 *          transaction. A frozen visitor that is the only one to be woken, by a death or by release
 *          1.0. A lock that is given back under a visitor of 1.0, which sleeps on.
 * Mirrors  src/clients/mutex.c, visit_holder() in src/locks/queue.c, lock_undo() in
 *          src/locks/lock.c */
#include "common.pml"

#ifdef SOAK
#define VISITORS 3
#else
#define VISITORS 2
#endif

/* The futex. A visitor's thread id is its number plus 2. */
#define HOLDER 1
#define TID_MASK 7
#define WAITERS 8
#define OWNER_DIED 16
byte futex = HOLDER;

bool in_force = true; /* The holder's status names the mutex. */
bool claimed = true;  /* Its claim stands in the key's slot. */

/* Not in the store. The first two are sets of visitors. */
byte asleep;
byte armed;   /* Those that the bit has stayed set for, since they saw or set it. */
bool frozen;  /* Visitor 0. */
bool killed;
bool wake_is_owed;
bool unlocking; /* The holder's unlock has yet to wake one. If it dies, the kernel does. */

#define is_held (in_force && claimed)

inline wake_one() {
    if
    :: asleep & 1 -> asleep = asleep & ~1
    :: asleep & 2 -> asleep = asleep & ~2
    :: asleep & 4 -> asleep = asleep & ~4
    :: else
    fi
}

inline futex_wait() {
    atomic {
        asleep = asleep | (futex == seen && is(armed) -> bit_of(me) : 0);
        remove_from(armed)
    }
    !is(asleep) || (killed && wake_is_owed)
}

inline unlock(contended) {
    atomic { contended = (futex & WAITERS) != 0; futex = 0; armed = 0 }
    atomic {
        if
        :: contended -> wake_one()
        :: else
        fi;
        contended = false
    }
}

inline clear_waiters() {
    atomic {
        wake_is_owed = (futex & WAITERS) != 0;
#ifndef WAKER_LEAVES_BIT
        futex = futex & ~WAITERS;
        armed = 0
#endif
    }
}

inline wake_if_owed() {
    atomic { asleep = (wake_is_owed -> 0 : asleep); wake_is_owed = false }
}

inline mutex_release() {
#ifndef RELEASE_WAKES_ONE
    if
    :: !old -> clear_waiters()
    :: else
    fi;
#endif
    unlock(unlocking);
    wake_if_owed()
}

proctype holder(bool old; bool gives_back) provided (!killed) {
    if
    :: gives_back ->
        claimed = false;
#ifndef UNDO_WAKES_NOBODY
        clear_waiters();
        wake_if_owed()
#endif
    :: else ->
        in_force = false;
        mutex_release()
    fi
}

inline visit() {
    seen = futex;
    if
    :: !(seen & TID_MASK) -> in_force = false /* It is gone or dead: see handover.pml. */
    :: else ->
        if
        :: atomic {
            (seen & WAITERS) || futex == seen ->
            futex = (seen & WAITERS -> futex : seen | WAITERS);
            seen = seen | WAITERS;
            armed = armed | (futex == seen -> bit_of(me) : 0)
        }
            if
#ifndef VISITOR_SKIPS_RECHECK
            :: !is_held
#endif
            :: else ->
                futex_wait();
#ifndef WAKE_NOT_PASSED_ON
                if
                :: futex != seen -> asleep = 0
                :: else
                fi
#endif
            fi
        :: else
        fi
    fi
}

/* pthread_mutex_clocklock(), and the unlock. */
inline visit_as_of_old() {
    do
    :: atomic { !(futex & TID_MASK) -> futex = (me + 2) | ((futex | seen) & WAITERS) }
        break
    :: atomic {
        futex & TID_MASK ->
        futex = futex | WAITERS;
        seen = futex;
        add_to(armed)
    }
        futex_wait()
    od;
    unlock(contended);
    in_force = false
}

proctype visitor(byte me; bool old) {
    byte seen;
    bool contended;
    do
    :: is_held ->
        if
        :: old -> visit_as_of_old()
        :: else -> visit()
        fi;
        atomic { seen = 0; remove_from(armed) }
    :: else -> break
    od unless { me == 0 && frozen };
    atomic { seen = 0; unfinished-- }
}

proctype kernel() {
    bool contended;
    atomic {
        killed = true;
        contended = futex == (HOLDER | WAITERS) || unlocking;
        futex = ((futex & TID_MASK) == HOLDER -> (futex & WAITERS) | OWNER_DIED : futex)
    }
    if
    :: contended -> atomic { wake_one() }
    :: else
    fi
}

proctype freezer() {
    frozen = true
}

inline start_visitors(first_is_old) {
    start(visitor(0, first_is_old));
    for (id : 1 .. VISITORS - 1) {
        start(visitor(id, false))
    }
}

init {
    byte id;
    atomic {
        if
        :: run holder(false, false); start_visitors(false); run freezer()
        :: run holder(false, true); start_visitors(false); run freezer()
        :: run holder(false, true); start_visitors(false); run kernel()
        :: run holder(false, false); start_visitors(false); run kernel()
        :: run holder(false, false); start_visitors(true); run kernel()
        :: run holder(true, false); start_visitors(false); run kernel()
        :: run holder(true, false); start_visitors(true); run kernel()
        fi
    }
    judge_at_rest()
}
