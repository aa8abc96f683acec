/* Finding cycles of waiters, choosing the victim, and skipping the queue.
 *
 * Models   Transactions that follow a script of shared and exclusive locks, upgrades, plain writes
 *          and locks given back, on up to three keys. A waiter that holds locks searches for a
 *          cycle before each sleep, a vertex at a time, and checks what it finds. It may give up.
 *          A victim may start again. An exclusive newcomer may take a free lock out of turn. One
 *          waiter may be of release 1.0, which shows no age and searches the earlier waiters. A
 *          context may go away instead of sleeping, and give its wait up by making another call.
 * Checks   A victim was on a cycle at some instant of its search. It was that cycle's one victim:
 *          the youngest or, beside release 1.0, the last to arrive. It began after the one that it
 *          makes way for, counting from their first attempts. Every transaction ends.
 * Omits    How a lock is taken (sharing.pml), and parking and lapsing (line.pml). A sleep lasts
 *          until there is something new to see, so nobody has to wake the victim. Dead waiters.
 *          A thread's handles count as one client. Times are kept only as an order, and a
 *          ticket shows at the instant that it names.
 * Mirrors  src/locks/deadlock.c, src/locks/ticket.h, wait_once() and queue_wait() in
 *          src/locks/queue.c, settle_age() in src/txn/txn.c, src/locks/pause.c */
#include "common.pml"

#define CLIENTS 3
#define KEYS 3
#define EVERYBODY 7
#define STEPS 4

promise victims_are_on_cycles, one_victim_a_cycle, victims_keep_their_age;

/* A request is a key with these flags. A shared one for a key that the thread shares already is
 * made under another handle. */
#define A 0
#define B 1
#define C 2
#define key_of(request) ((request) & 3)
#define SHARED 4
#define EXCLUSIVE 8
#define WRITE (16 | EXCLUSIVE) /* Waits as exclusive, and holds nothing. */
#define GIVE_BACK 32
#define IMPATIENT 64
#define PAUSES 128

/* The bytes are sets of clients, but for `wanted` and `scripts`. */
byte holders[KEYS];
bool is_exclusive[KEYS];
byte wanted[CLIENTS];  /* The request of one that has a ticket. */
byte earlier[CLIENTS]; /* Whose tickets are earlier than this one's. */
byte older[CLIENTS];   /* Whose transactions are, as they show it. */
byte queued, trying, showing_age;

/* Not in the store. */
byte scripts[CLIENTS * STEPS]; /* The transactions begin in the order of their clients. */
byte waiting;            /* Those whose request is neither granted nor given up. */
byte unchanged[CLIENTS]; /* Those who still have the ticket that this one's search read. */
byte informed;           /* Those for whom nothing has changed since their look began. */
byte searching, on_cycle, due; /* The last two: at some instant of the search. */

#define lowest(set) ((set) & 1 -> 0 : ((set) & 2 -> 1 : 2))
#define blockers(id, request) \
    (is_exclusive[key_of(request)] || ((request) & EXCLUSIVE) -> \
         holders[key_of(request)] & ~bit_of(id) : 0)
#define holds_locks is(holders[A] | holders[B] | holders[C])
#define is_upgrade ((request & EXCLUSIVE) && is(holders[key_of(request)]))
#define conflicts(id) \
    ((key_of(wanted[id]) == key_of(request) && ((wanted[id] | request) & EXCLUSIVE)) << id)
#define before_me (is(queued) -> earlier[me] : queued)
#define is_behind (!is_upgrade && (before_me & (conflicts(0) | conflicts(1) | conflicts(2))))

#define strike(sets) remove_from(sets[0]); remove_from(sets[1]); remove_from(sets[2])

/* The truth, which is noted whenever a cycle may be about to go. */
#define waits_for(one, other) \
    ((waiting & bit_of(one)) && (blockers(one, wanted[one]) & bit_of(other)))

inline note_cycle(members) {
    on_cycle = on_cycle | (members & searching);
    for (id : 0 .. CLIENTS - 1) {
        set = (members & ~showing_age -> earlier[id] : older[id]) | bit_of(id);
        due = due | (members & ~set -> 0 : members & searching & bit_of(id))
    }
}

inline note_cycles() {
    for (from : 0 .. CLIENTS - 1) {
        next = (from + 1) % CLIENTS;
        set = bit_of(from) | bit_of(next);
        members = (waits_for(from, next) && waits_for(next, from) -> set : 0);
        note_cycle(members)
    }
    members = ((waits_for(0, 1) && waits_for(1, 2) && waits_for(2, 0)) ||
               (waits_for(0, 2) && waits_for(2, 1) && waits_for(1, 0)) -> EVERYBODY : 0);
    note_cycle(members);
    members = 0; from = 0; next = 0; id = 0; set = 0
}

mtype = {ALL_WAITERS, OLDER_WAITERS, EARLIER_WAITERS, QUEUES_TOO};

#define request_of(id) (requests[id] | (scope == QUEUES_TOO -> EXCLUSIVE : 0))
#ifdef OWN_LOCK_CLOSES_NO_CYCLE
#define own_lock 0
#else
#define own_lock (scope == QUEUES_TOO && from == me -> is(holders[key_of(request)]) : 0)
#endif
#ifdef TRIERS_COUNT_AS_WAITING
#define is_waiting(id) (queued & bit_of(id))
#else
#define is_waiting(id) (queued & ~trying & bit_of(id))
#endif
#define is_in_scope \
    (scope == OLDER_WAITERS -> seen_older & bit_of(id) \
                            : scope != EARLIER_WAITERS || (seen_earlier & bit_of(id)))

/* Its ticket and key, and then its age. */
inline add_vertex() {
    d_step {
        requests[id] = (is_waiting(id) -> wanted[id] : 0);
        unchanged[me] = unchanged[me] | (requests[id] -> bit_of(id) : 0);
        seen_earlier = (requests[id] -> earlier[me] & bit_of(id) : 0)
    }
    d_step {
        if
        :: requests[id] ->
            ageless = ageless & ~bit_of(id) | (~showing_age & bit_of(id));
            seen_older = seen_older & ~bit_of(id) | (showing_age & older[me] & bit_of(id))
        :: else
        fi;
        if
        :: requests[id] && is_in_scope ->
            reached = reached | bit_of(id);
            unfollowed = unfollowed | bit_of(id);
            reached_from[id] = from
        :: else -> requests[id] = 0; unchanged[me] = unchanged[me] & ~bit_of(id)
        fi;
        seen_earlier = 0; id = 0
    }
}

/* Sets `found`, and `members` to the others on the cycle. */
inline cycle_stands() {
    atomic { reached_from[me] = from; id = me; found = true }
    do
    :: d_step {
        next = reached_from[id];
#ifndef LOCKS_NOT_REREAD
        found = found && ((blockers(next, request_of(next)) | own_lock) & bit_of(id));
#endif
        members = members | (next == me -> 0 : bit_of(next));
        id = next; next = members
    }
        if
        :: id == me -> break
        :: else
        fi
    od;
    do
    :: found && next ->
        id = lowest(next);
        next = next & ~bit_of(id);
#ifndef TICKETS_NOT_REREAD
        found = is_waiting(id) && (unchanged[me] & bit_of(id))
#endif
    :: else -> break
    od;
    atomic { members = (found -> members : 0); next = 0 }
}

inline search() {
    d_step { requests[me] = request; reached = bit_of(me); unfollowed = reached; members = 0 }
    do
    :: !found && !set && unfollowed ->
        from = lowest(unfollowed);
        unfollowed = unfollowed & ~bit_of(from);
        set = blockers(from, request_of(from)) | own_lock
    :: !found && set ->
        id = lowest(set);
        set = set & ~bit_of(id);
        if
        :: id == me -> cycle_stands()
        :: id != me && !(reached & bit_of(id)) -> add_vertex()
        :: else -> id = 0
        fi
    :: found || !(set || unfollowed) -> break
    od;
    atomic {
        made_way_for = (found -> reached_from[me] : 0);
        is_mixed = (members & ageless) != 0;
        is_youngest = !(members & ~seen_older);
        for (id : 0 .. CLIENTS - 1) {
            requests[id] = 0;
            reached_from[id] = 0
        }
        members = 0; ageless = 0; seen_older = 0; reached = 0; unfollowed = 0;
        from = 0; id = 0; set = 0
    }
}

#ifdef EVERY_FINDER_FALLS
#define falls_at_once true
#else
#define falls_at_once is_youngest
#endif
#ifdef LAST_ARRIVAL_FALLS_ON_ANY_CYCLE
#define falls_as_last true
#else
#define falls_as_last (old || is_mixed)
#endif

/* deadlock_find() and deadlock_runs_through_queue(). Leaves `found` set for a victim or a skip. */
inline find_cycle() {
    do
    :: search();
        d_step {
            if
            :: scope == ALL_WAITERS && found && !falls_at_once ->
                found = false; scope = OLDER_WAITERS; met_old = is_mixed
#ifndef AGELESS_CYCLES_IGNORED
            :: scope == OLDER_WAITERS && !found && met_old -> scope = EARLIER_WAITERS
#endif
            :: scope == EARLIER_WAITERS -> found = found && falls_as_last; scope = 0
            :: else -> scope = 0
            fi;
            is_youngest = false; is_mixed = is_mixed && found
        }
        if
        :: !scope -> break
        :: else
        fi
    od
}

mtype = {TRY, GRANTED, GAVE_UP, VICTIM, AWAY};

inline fall_victim() {
    note_cycles();
    require(victims_are_on_cycles, is(on_cycle));
    require(one_victim_a_cycle, is(due));
    require(victims_keep_their_age, old || is_mixed || made_way_for < me);
    outcome = VICTIM
}

#ifdef NOBODY_SKIPS
#define searches (holds_locks && is_held)
#else
#define searches holds_locks
#endif

inline wait_once() {
    atomic { add_to(informed); is_held = blockers(me, request) != 0 }
    atomic {
        if
        :: !is_held && !is_behind -> outcome = TRY
        :: (is_held || is_behind) && (request & IMPATIENT) -> outcome = GAVE_UP
        :: is_held && searches ->
            scope = (old -> EARLIER_WAITERS : ALL_WAITERS);
            add_to(searching)
        :: !is_held && is_behind && searches -> scope = QUEUES_TOO
        :: (is_held || is_behind) && !searches
        fi
    }
    if
    :: scope ->
        find_cycle();
        atomic {
            if
            :: found && is_held -> fall_victim()
            :: found && !is_held -> outcome = TRY
            :: else
            fi;
            remove_from(searching); remove_from(on_cycle); remove_from(due); unchanged[me] = 0;
            found = false; is_mixed = false; met_old = false; made_way_for = 0
        }
    :: else
    fi;
    is_held = false;
    if
    :: outcome
    :: !outcome -> !is(informed)
    :: !outcome && (request & PAUSES) -> outcome = AWAY
    fi
}

inline try_lock() {
    if
    :: !blockers(me, request) ->
        if
        :: (request & WRITE) != WRITE ->
            add_to(holders[key_of(request)]);
            is_exclusive[key_of(request)] = is_exclusive[key_of(request)] || (request & EXCLUSIVE)
        :: else
        fi;
        remove_from(waiting);
        informed = 0;
        outcome = GRANTED
    :: else -> outcome = 0
    fi
}

/* Ends a wait; or for one that was away, begins its next call. */
inline come_back() {
    note_cycles();
    waiting = waiting & ~(outcome == TRY -> 0 : bit_of(me));
#ifndef TRIERS_COUNT_AS_WAITING
    remove_from(showing_age);
#endif
    add_to(trying);
    informed = 0
}

inline queue_wait() {
    d_step {
        showing_age = showing_age | (holds_locks && !old -> bit_of(me) : 0);
        earlier[me] = before_me;
        wanted[me] = request;
        add_to(queued); add_to(waiting); remove_from(trying);
        informed = 0
    }
    do
    :: !outcome -> wait_once()
    :: else -> break
    od;
    atomic {
        if
#ifdef NEXT_CALL_STAYS_AWAY
        :: outcome == AWAY
#endif
        :: else -> come_back()
        fi
    }
}

inline queue_leave() {
    remove_from(queued); remove_from(trying); remove_from(showing_age);
    strike(earlier); strike(unchanged);
    earlier[me] = 0; wanted[me] = 0; informed = 0
}

/* A ticket that was left with a pause stays until the next call ends, or has to wait itself. */
inline leave_if_queued() {
    if
    :: is(queued) -> note_cycles(); remove_from(waiting); queue_leave()
    :: else
    fi
}

/* Even if it has not come back, it is truly waiting until its next call has an effect. */
inline note_cycles_if_queued() {
    if
    :: is(queued) -> note_cycles()
    :: else
    fi
}

inline lock_acquire() {
    atomic {
        note_cycles_if_queued();
        if
        :: !is_behind || ((request & EXCLUSIVE) && !was_victim) -> try_lock()
        :: is_behind
        fi
    }
    if
    :: atomic { !outcome -> leave_if_queued() }
        do
        :: outcome == TRY -> d_step { try_lock() }
        :: !outcome -> queue_wait()
        :: else -> break
        od;
    :: else
    fi;
    atomic {
        if
        :: outcome != AWAY -> leave_if_queued()
        :: else
        fi
    }
}

inline give_back(key) {
    remove_from(holders[key]);
    is_exclusive[key] = is_exclusive[key] && holders[key];
    informed = 0
}

inline release_all() {
    give_back(A); give_back(B); give_back(C)
}

inline start_again() {
    release_all();
#ifdef VICTIM_LOSES_AGE
    strike(older);
    older[me] = EVERYBODY & ~bit_of(me);
#endif
    was_victim = true;
    step = (retries > 0 -> 0 : STEPS);
    retries = (retries > 0 -> retries - 1 : 0)
}

proctype client(byte me; bool old; byte retries) {
    byte step, request;
    byte requests[CLIENTS], reached_from[CLIENTS], reached, unfollowed, from, id, next, set;
    byte members, ageless, seen_older, seen_earlier, made_way_for;
    mtype scope, outcome;
    bool was_victim, is_held, found, is_mixed, is_youngest, met_old;
    do
    :: atomic { outcome == VICTIM -> start_again(); outcome = 0; request = 0 }
    :: outcome != VICTIM ->
        request = (step < STEPS -> scripts[me * STEPS + step] : 0);
        step++;
        outcome = 0;
        if
        :: atomic { request & GIVE_BACK -> note_cycles_if_queued(); give_back(key_of(request)) }
            atomic { leave_if_queued() }
        :: request & (SHARED | EXCLUSIVE) -> lock_acquire()
        :: !request -> break
        fi
    od;
    atomic { release_all(); step = 0; retries = 0; was_victim = false; unfinished-- }
}

#define NEW false
#define OLD true
#define S(key) (SHARED | key)
#define X(key) (EXCLUSIVE | key)

inline long_script(id, release, first, second, third, fourth) {
    scripts[id * STEPS] = first;
    scripts[id * STEPS + 1] = second;
    scripts[id * STEPS + 2] = third;
    scripts[id * STEPS + 3] = fourth;
    older[id] = bit_of(id) - 1;
    start(client(id, release, retries))
}

#define script(id, release, first, second) long_script(id, release, first, second, 0, 0)

inline choose(request) {
    if
    :: request = S(A)
    :: request = X(A)
    :: request = S(B)
    :: request = X(B)
    fi
}

init {
    byte retries, one, two, three;
    atomic {
        if
#ifdef SOAK
        :: script(0, NEW, X(A), X(B) | IMPATIENT); script(1, NEW, X(B), X(C));
           script(2, NEW, X(C), X(A))
        :: script(0, NEW, X(A), X(B)); script(1, NEW, S(B), X(A)); script(2, OLD, S(B), X(A))
        :: script(0, NEW, S(A), X(A)); script(1, NEW, S(A), X(A)); script(2, NEW, S(A), X(A))
        :: script(0, NEW, X(A), X(B)); script(2, NEW, X(A), X(B));
           retries = 1; script(1, NEW, X(B), X(A))
        :: retries = 1; choose(one); choose(two); choose(three);
           script(0, NEW, S(A), one); script(1, NEW, two, three)
        :: retries = 1; choose(one); choose(two); choose(three);
           script(0, NEW, X(A), one); script(1, OLD, two, three)
#else
        :: retries = 1; script(0, NEW, X(A), X(B)); script(1, NEW, X(B), X(A))
        :: script(0, NEW, S(A), X(A)); script(1, NEW, S(A), X(A))
        :: script(0, OLD, X(A), X(B)); script(1, NEW, X(B), X(A))
        :: script(0, NEW, S(A), S(A)); script(1, NEW, X(A), 0)
        :: script(0, NEW, S(A), X(B)); script(1, NEW, X(B), S(A)); script(2, NEW, X(A), 0)
        :: long_script(0, NEW, X(B), GIVE_BACK | B, X(C), X(A)); script(1, NEW, X(A), X(B))
        :: script(0, NEW, X(A), WRITE | B); long_script(1, NEW, X(B), GIVE_BACK | B, X(B), X(A))
        :: long_script(0, NEW, X(A), X(B) | PAUSES, GIVE_BACK | A, 0); script(1, NEW, X(B), X(A))
        :: long_script(0, NEW, X(A), X(B) | PAUSES, X(C), 0); script(1, NEW, X(B), X(C))
#endif
        fi
    }
    judge_at_rest()
}
