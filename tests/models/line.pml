/* The line of waiters for one key: order, waking, lapsing, parking and moving up.
 *
 * Models   Lockers that each ask once for a key that is held at first, shared or exclusive, and
 *          then release it. One may upgrade, or give up. The front is tiny. A sleep lasts until it
 *          is woken. One waiter may be frozen at any step, for good or for some turns. A turn
 *          passes only while it is, and nobody can run: it ends every sleep, and the frozen one
 *          lapses, unless it has said that it will sleep long.
 * Checks   Nobody gets the lock before a waiter that it conflicts with and that had joined the line
 *          when it came, unless that one has lapsed or it is an upgrade. Everybody is served: with
 *          no turn passing if nobody is frozen, and else within TURNS.
 * Omits    Exclusion (sharing.pml) and deadlocks (deadlock.pml). The head start of an exclusive
 *          newcomer. Release 1.0. A walk of one part of the roster is one step, and so is a visit
 *          to the holder (waking.pml). The roster's hints are right. A waiter comes once, so no
 *          mover finds it back at the tail.
 * Mirrors  src/locks/line.c, src/clients/roster.c, src/locks/ticket.h, wait_once() in
 *          src/locks/queue.c */
#include "common.pml"

#define WAITERS 3 /* In the long form. The short one has two. */
#define LEAST_FRONT 1
#define TURNS 2
byte batch = 1;

promise order_of_arrival;

#define NONE 7
#define count_of(set) (((set) & 1) + ((set) >> 1 & 1) + ((set) >> 2 & 1))
#define FIRST_HOLDER bit_of(WAITERS)

/* The bytes are sets of clients. */
byte holders = FIRST_HOLDER;
bool held_exclusively = true;
byte exclusive, upgrading; /* The flags of the tickets. */
byte queued;
byte parked;
byte lapsed;
byte napping;   /* The beat is in the future, */
byte late;      /* or more than a turn ago. */
byte woken;     /* `turn` has changed since the look began. */

/* Not in the store. The first four are sets too. */
byte disturbed;     /* Their sleep is over, wherever it is. */
byte served;        /* They have had the lock, or given up. */
byte ever_late;
byte owed[WAITERS]; /* Those in line when this one came, that have not lapsed since. */
byte arrivals;      /* Lockers are numbered as they take a ticket, or the lock without one. */
bool one_by_one;    /* Each begins only when the one before it has joined, or is frozen. */
byte freezable = NONE, frozen = NONE; /* Process ids. */

#define frozen_one bit_of(frozen - 1)
#define others(set) ((set) & ~bit_of(me))
#define conflicting (is(exclusive) -> 255 : exclusive)
#define blockers (held_exclusively || is(exclusive) -> others(holders) : 0)
#define earlier (bit_of(me) - 1)
#define before_me (is(queued) -> earlier : 255)
#if defined(UPGRADE_YIELDS)
#define yields true
#elif defined(SHARERS_PASS_WRITERS)
#define yields is(exclusive & ~upgrading)
#else
#define yields !is(upgrading)
#endif
#define to_yield_to(set) (yields -> others(set) & conflicting & before_me : 0)
#define first_of(set) ((set) & -(set))

/* Reads the members of one part of the line into `found`, and notes who has lapsed. The code sets
 * that bit and then looks at the beat again, which comes to the same. */
inline walk(part) {
    found = queued & (part) & ~lapsed;
#ifndef NOBODY_LAPSES
    lapsed = lapsed | (found & late);
    found = found & ~late
#endif
}

inline forgive(set) {
    owed[0] = owed[0] & ~(set);
    owed[1] = owed[1] & ~(set);
    owed[2] = owed[2] & ~(set)
}

inline line_beat() {
    remove_from(napping);
    remove_from(late);
    remove_from(lapsed)
}

inline move_up() {
    do
    :: atomic {
#ifdef LATEST_MOVED_UP
        next = (found & ~first_of(found) -> found & ~first_of(found) : found);
#else
        next = first_of(found);
#endif
        napping = napping & ~next;
        parked = parked & ~next;
        moved = moved | next;
        found = (count_of(moved) < batch -> found & ~next : 0);
        next = 0;
        if
        :: !found -> break
        :: else
        fi
    }
    od;
    atomic { woken = woken | (moved & queued); moved = 0 }
}

/* Leaves the front in `found`. */
inline fill_front() {
    atomic { walk(~parked) }
    if
#ifndef NOBODY_MOVES_UP
    :: count_of(found) < LEAST_FRONT ->
        atomic { walk(parked) }
        if
        :: found -> move_up(); atomic { walk(~parked) }
        :: else
        fi
#endif
    :: else
    fi
}

#define count_earlier count_of(found & earlier)
#define has_later (others(found) & ~upgrading & ~earlier)
#define is_in_place (count_earlier < 2 * batch || is(upgrading))
#define belongs_behind (count_earlier >= batch || (count_earlier && !has_later))

/* Sets `ahead`, to a set of one or none, and brings `is_parked` up to date. */
inline line_look() {
    fill_front();
    if
    :: atomic { !is_parked && is_in_place -> ahead = first_of(to_yield_to(found)); found = 0 }
    :: atomic { !is_parked && !is_in_place -> add_to(parked); ahead = first_of(found); found = 0 }
    :: atomic {
        is_parked && belongs_behind && is(parked) -> ahead = first_of(others(found)); found = 0
    }
    :: atomic {
        is_parked && !(belongs_behind && is(parked)) ->
        remove_from(parked); is_parked = false; found = 0
    }
        atomic { walk(~parked); ahead = first_of(to_yield_to(found)); found = 0 }
    fi
}

inline line_is_ahead() {
#ifdef NEWCOMER_READS_FRONT_FIRST
    atomic { walk(~parked); ahead = to_yield_to(found); found = 0 }
    atomic { walk(parked); ahead = ahead | (is(upgrading) -> 0 : found); found = 0 }
#else
    atomic { walk(parked); ahead = (is(upgrading) -> 0 : found); found = 0 }
    atomic { walk(~parked); ahead = ahead | to_yield_to(found); found = 0 }
#endif
}

inline line_join() {
    atomic { arrivals == me -> ahead = 0; arrivals++ }
#ifndef JOINER_IGNORES_PARKED
    atomic { walk(parked); is_parked = found != 0; found = 0 }
#endif
    atomic {
        walk(~parked);
        is_parked = !is(upgrading) && (is_parked || count_of(found) >= batch);
        found = 0
    }
    atomic { line_beat(); parked = parked | is_parked << me; add_to(queued); is_parked = false }
}

inline line_leave() {
    atomic {
        remove_from(queued); remove_from(woken); remove_from(disturbed);
        add_to(served);
        forgive(bit_of(me))
    }
    fill_front();
    atomic {
#ifndef LEAVER_WAKES_NOBODY
        woken = woken | first_of(found);
#endif
        found = 0
    }
}

inline line_summon() {
    atomic {
        if
#ifndef NOBODY_SUMMONS
        :: napping & ahead ->
            napping = napping & ~ahead;
            disturbed = disturbed | ahead
#endif
        :: else
        fi
    }
}

#define is_woken (is(disturbed) || (holder -> !(holders & holder) : is(woken)))

/* In a crowd, one in the front may sleep long too, on the holder's mutex. */
inline doze() {
    atomic {
        line_beat();
        if
        :: is_parked -> add_to(napping); holder = 0
        :: !is_parked && holder && _pid == freezable -> add_to(napping)
        :: !is_parked -> holder = (ahead -> 0 : holder)
        fi;
        ahead = 0; is_parked = false
    }
    if
    :: atomic { is_woken -> line_beat(); holder = 0 }
    :: atomic { gives_up -> line_beat(); holder = 0; done = true }
    fi
}

inline try_lock() {
    atomic {
        if
        :: !blockers ->
            require(order_of_arrival, is(upgrading) || !(owed[me] & conflicting));
            held_exclusively = is(exclusive) != 0;
            add_to(holders);
            add_to(served);
            forgive(bit_of(me));
            owed[me] = 0;
            done = true
        :: else
        fi
    }
}

inline wait_once() {
    atomic {
        remove_from(woken);
        remove_from(disturbed);
        holder = first_of(blockers);
        is_parked = is(parked) != 0
    }
    line_look();
    if
    :: !holder && !ahead -> try_lock()
    :: !holder && ahead -> line_summon(); doze()
    :: else -> doze()
    fi
}

inline lock_acquire() {
    atomic {
        !one_by_one || !(earlier & ~queued & ~served & ~frozen_one) ->
        owed[me] = queued & ~served & ~ever_late
    }
    line_is_ahead();
    if
    :: atomic { !ahead && arrivals == me -> try_lock(); arrivals = arrivals + done }
    :: ahead || blockers
    fi;
    if
    :: !done ->
        line_join();
        do
        :: !done -> wait_once()
        :: else -> break
        od;
        line_leave()
    :: else
    fi
}

proctype locker(bool gives_up) provided (_pid != frozen) {
    byte me = _pid - 1, found, next, moved, ahead, holder;
    bool is_parked, done;
    lock_acquire();
    atomic { remove_from(holders); held_exclusively = held_exclusively && holders; unfinished-- }
}

proctype first_holder() {
    atomic { holders = holders & ~FIRST_HOLDER; held_exclusively = false }
}

inline freeze_one() {
    atomic { arrivals >= freezable && !(holders & bit_of(freezable - 1)) -> frozen = freezable }
    do
    :: atomic {
        timeout && turns < TURNS ->
        turns++;
        late = late | (frozen_one & ~napping);
        ever_late = ever_late | late;
        forgive(late);
        disturbed = queued
    }
    :: atomic { timeout && turns == TURNS -> require(nobody_is_stuck, unfinished <= 1); break }
    :: thaws && late -> break
    od;
    atomic { frozen = NONE; turns = 0; thaws = false }
    /* Nobody wakes one that has lapsed. */
    atomic { timeout -> disturbed = queued }
}

inline upgrade(id) {
    upgrading = bit_of(id);
    holders = holders | upgrading;
    held_exclusively = false
}

init {
    byte turns;
    bool gives_up, thaws;
    atomic {
        if
#ifdef SOAK
        :: select(exclusive : 1 .. 7); select(batch : 1 .. 2); one_by_one = true
        :: exclusive = 3; select(freezable : 1 .. 2); one_by_one = true
        :: exclusive = 3; gives_up = true; held_exclusively = false; one_by_one = true
        :: exclusive = 3; upgrade(1); one_by_one = true
        :: exclusive = 5
#else
        :: select(exclusive : 1 .. 3); select(batch : 1 .. 2)
        :: exclusive = 3; select(batch : 1 .. 2); freezable = 1
        :: exclusive = 1; gives_up = true; held_exclusively = false
        :: exclusive = 3; upgrade(1)
#endif
        fi;
        start(locker(gives_up));
        start(locker(false));
#ifdef SOAK
        start(locker(false));
#endif
        run first_holder()
    }
    if
    :: freezable != NONE -> select(thaws : 0 .. 1); freeze_one()
    :: else
    fi;
    judge_at_rest()
}
