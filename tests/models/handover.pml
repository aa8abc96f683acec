/* Handing a lock over when its holder or a waiter dies, or a waiter or an adopter is frozen.
 *
 * Models   Threads that take a client slot, lock one record, add one to it and commit. A waiter
 *          looks at the holder's robust mutex and sleeps on it; it evicts a dead holder, marks its
 *          slot, adopts and frees it. A waiter of release 1.0 takes the mutex instead. One thread
 *          may be killed at any step, with its process or alone, and a new one then takes its
 *          place. The other may be frozen for good at any step at which it does not hold the lock.
 *          The kernel marks a dead thread's mutexes first, and drops its process's identity later.
 * Checks   A live client is never taken for dead. A slot has one adopter, and has nothing in force
 *          once it has one. No mutex is initialised under a visitor that holds it. Each commit
 *          counts once. Every thread that runs gets the lock.
 * Omits    The queue (line.pml), deadlocks (deadlock.pml) and shared locks (sharing.pml). Witnessed
 *          clients and the death of an adopter (witness.pml). A view of a claim is one step
 *          (commit.pml). A sleep or a poll lasts until there is something new to see (waking.pml).
 *          A thread that dies alone beside release 1.0, or while its handle is being closed.
 * Mirrors  src/clients/mutex.c, src/recovery/recovery.c, src/txn/txn.c, src/locks/lock.c,
 *          clear_dead() in src/locks/queue.c */
#include "common.pml"

#define PROCESSES 2
#define SLOTS 5
#define IDENTITIES 8

promise the_living_are_left_alone, one_adopter, evicted_before_adopted, visitors_are_safe,
    each_commit_counts_once;

#define STATUS_LOCKS 3
#define NO_MUTEX 3
#define STATUS_COMMITTED 4
#define STATUS_STEP 8
#define number_of(status) ((status) / STATUS_STEP)
#define still_holds (statuses[holder] == theirs)

#define identity_dead(status) (IDENTITIES + number_of(status))
#define is_alive(owner) (owner < IDENTITIES && present[owner])
#define FIRST_NEWCOMER 4 /* The first thread to take a dead one's place. */
#define UNLOCKED 0 /* A mutex is that, or the thread that holds it, or: */
#define OWNER_DIED 1
#define mutex_of(slot, locks) (2 * (slot) + (locks) - 1)
#define NONE 255

byte owners[SLOTS];
byte statuses[SLOTS];
byte mutexes[2 * SLOTS];
byte visiting[SLOTS] = NONE; /* GUARD_PAGE */
bool present[IDENTITIES];
byte unlisted; /* The set of slots whose tenant is of release 1.0. */
byte threads = 2; /* 0 and 1 mean other things in a mutex. A process is named after its first. */
byte claimant = NONE; /* The slot whose claim stands in the record's word. */
byte value;

/* Not in the store. */
mtype = {RUNNING, KILLED, KILLED_ALONE, FROZEN, ENDED};
mtype fates[PROCESSES];
bool dead[IDENTITIES]; /* Threads. */
byte dying; /* An identity that is dead and still present. */
byte keepers[SLOTS]; /* The thread that took or adopted the slot last. */
byte lock_holder = NONE; /* The process. */
byte commits;

#define is_locked (claimant != NONE && (statuses[claimant] & STATUS_LOCKS))
#define own_mutex(locks) mutexes[mutex_of(slot, locks)]
#define ANYBODY 255
#define visits(id, locks, among) ((among & bit_of(id)) && visiting[id] == mutex_of(slot, locks))
#define has_visitor(locks, among) \
    (visits(0, locks, among) || visits(1, locks, among) || visits(2, locks, among) || \
     visits(3, locks, among) || visits(4, locks, among))
#define can_be_won(mutex) (mutex == UNLOCKED || mutex == OWNER_DIED)

inline claim_settle() {
    value = value + (statuses[claimant] & STATUS_COMMITTED -> 1 : 0);
    claimant = NONE
}

inline recovery_end_transaction(id) {
    atomic {
        if
        :: claimant == id -> claim_settle()
        :: else
        fi
    }
    statuses[id] = (statuses[id] | (STATUS_STEP - 1)) + 1
}

/* Sets `evicted` if this call was the one that did. */
inline recovery_evict(evicted) {
    atomic {
        if
#ifdef EVICTION_IGNORES_NUMBER
        :: statuses[holder] & STATUS_LOCKS ->
#else
        :: number_of(statuses[holder]) == number_of(theirs) && (statuses[holder] & STATUS_LOCKS) ->
#endif
            require(the_living_are_left_alone, dead[keepers[holder]]);
            statuses[holder] = statuses[holder] & ~STATUS_LOCKS;
            evicted = true
        :: else
        fi
    }
}

/* Sets `owner` to the holder's, and `gone` if that is dead. */
inline ask_if_dead() {
    owner = owners[holder];
    gone = !is_alive(owner)
}

inline recovery_reap() {
    ask_if_dead();
    if
    :: owner && gone ->
        theirs = statuses[holder];
        if
        :: owners[holder] == owner ->
#ifndef ADOPTER_SKIPS_EVICTION
            recovery_evict(_);
#endif
            if
            :: atomic {
                owners[holder] == owner ->
                require(one_adopter, dead[keepers[holder]]);
                require(evicted_before_adopted, !(statuses[holder] & STATUS_LOCKS));
                owners[holder] = identity;
                keepers[holder] = thread;
                owner = 0; theirs = 0
            }
                visiting[holder] = NONE;
                recovery_end_transaction(holder);
                owners[holder] = 0
            :: else
            fi
        :: else
        fi
    :: else
    fi
}

#define awaited mutexes[mutex_of(holder, theirs & STATUS_LOCKS)]
#ifdef WAITER_IGNORES_MUTEX
#define is_orphaned false
#else
#define is_orphaned ((theirs & STATUS_LOCKS) != NO_MUTEX && awaited == OWNER_DIED)
#endif
#define has_news (!still_holds || !is_alive(owners[holder]))

inline mark_as_dead() {
    atomic {
        if
        :: owners[holder] == owner ->
            require(the_living_are_left_alone, dead[keepers[holder]]);
            owners[holder] = identity_dead(theirs)
        :: else
        fi
    }
}

inline recovery_condemn() {
#ifdef MARKER_READS_OWNER_LATE
    recovery_evict(gone);
    owner = owners[holder];
#else
    owner = owners[holder];
    recovery_evict(gone);
#endif
#ifdef EVERY_VISITOR_MARKS
    gone = true;
#endif
    if
    :: gone -> mark_as_dead()
    :: else
    fi
}

inline sleep_as_of_old() {
    if
    :: atomic { can_be_won(awaited) -> awaited = thread }
        owner = owners[holder];
        if
        :: still_holds -> mark_as_dead()
        :: else
        fi;
        atomic { require(visitors_are_safe, awaited == thread); awaited = UNLOCKED; owner = 0 }
    :: has_news
    fi
}

inline visit() {
    if
    :: (theirs & STATUS_LOCKS) == NO_MUTEX -> has_news
    :: else ->
        visiting[slot] = mutex_of(holder, theirs & STATUS_LOCKS);
        if
        :: old && still_holds -> sleep_as_of_old()
        :: old && !still_holds
        :: !old && (has_news || is_orphaned)
        fi;
        visiting[slot] = NONE
    fi
}

inline take_free_slot() {
    do
    :: atomic { owners[slot] == 0 -> owners[slot] = identity; keepers[slot] = thread }
        if
#ifndef TENANT_IGNORES_VISITORS
        :: has_visitor(1, ANYBODY) || has_visitor(2, ANYBODY) -> owners[slot] = 0; slot++
#endif
        :: else ->
            atomic {
                own_mutex(1) = UNLOCKED;
                own_mutex(2) = UNLOCKED;
                unlisted = unlisted & ~bit_of(slot) | old << slot
            }
            break
        fi
    :: else -> slot++
    od
}

inline mutex_take() {
#ifdef HOLDER_WAITS_FOR_MUTEX
    atomic { can_be_won(own_mutex(1)) -> own_mutex(1) = thread; locks = 1 }
#else
    locks = 1;
    do
    :: locks != NO_MUTEX && !has_visitor(locks, (old -> ANYBODY : unlisted)) ->
        if
        :: atomic { can_be_won(own_mutex(locks)) -> own_mutex(locks) = thread }
            break
        :: else -> locks++
        fi
    :: locks == NO_MUTEX -> break
    :: else -> locks++
    od
#endif
}

inline mutex_release() {
    atomic {
        if
        :: locks != NO_MUTEX -> own_mutex(locks) = UNLOCKED
        :: else
        fi;
        locks = 0
    }
}

inline forget_holder() {
    atomic { holder = 0; theirs = 0; owner = 0; gone = false }
}

/* The code asks the kernel only after a sleep in vain, or if it will not wait. */
inline clear_dead_or_visit() {
    if
    :: !old && is_orphaned ->
        if
        :: still_holds -> recovery_condemn(); recovery_reap()
        :: else
        fi
    :: else ->
        ask_if_dead();
        if
        :: gone -> recovery_evict(_); recovery_reap()
        :: else -> owner = 0; visit()
        fi
    fi
}

inline lock_acquire() {
    do
    :: atomic {
        claimant == NONE ->
        require(each_commit_counts_once, value == commits);
        claimant = slot;
        lock_holder = me
    }
        break
    :: atomic { claimant != NONE && !is_locked -> claim_settle() }
    :: atomic { is_locked -> holder = claimant; theirs = statuses[claimant] }
        clear_dead_or_visit();
        forget_holder()
    od
}

inline attach() {
    take_free_slot();
    /* A newcomer looks for the dead too. */
    if
    :: thread >= FIRST_NEWCOMER -> recovery_reap(); forget_holder()
    :: else
    fi
}

inline live() {
    attach();
    do
    :: transactions > 0 ->
        mutex_take();
        statuses[slot] = statuses[slot] | locks;
        lock_acquire();
#ifdef MUTEX_RELEASED_EARLY
        mutex_release();
#endif
        atomic {
            statuses[slot] = statuses[slot] & ~STATUS_LOCKS | STATUS_COMMITTED;
            commits++;
            lock_holder = NONE
        }
#ifndef MUTEX_RELEASED_EARLY
        mutex_release();
#endif
        recovery_end_transaction(slot);
        transactions--;
        if
        :: moves && transactions > 0 -> atomic { owners[slot] = 0; slot = 0 } take_free_slot()
        :: else
        fi
    :: else -> break
    od
}

/* One that `moves` gives its slot back between transactions, as threads do that come and go. */
proctype process(byte me; byte lifetime; bool moves; bool old) {
    byte thread, identity, transactions, slot, locks, holder, theirs, owner;
    bool gone;
    do
    :: atomic {
        thread = threads;
        threads++;
        identity = (fates[me] == KILLED_ALONE -> identity : thread);
        present[identity] = true;
        transactions = lifetime;
        fates[me] = RUNNING
    }
        { live(); fates[me] = ENDED } unless { fates[me] != RUNNING };
        atomic {
            locks = 0; holder = 0; theirs = 0; owner = 0; gone = false; transactions = 0; slot = 0;
            if
            :: fates[me] == KILLED || fates[me] == KILLED_ALONE ->
                dead[thread] = true;
                dying = (fates[me] == KILLED -> identity : 0);
                lock_holder = (lock_holder == me -> NONE : lock_holder);
                for (slot : 0 .. 2 * SLOTS - 1) {
                    mutexes[slot] = (mutexes[slot] == thread -> OWNER_DIED : mutexes[slot])
                }
                slot = 0
            :: else -> unfinished--; break
            fi
        }
    od
}

/* Kills process 0, at any step or only while it holds the lock; and freezes process 1. */
proctype kernel(byte kills; mtype fate; bool holding; byte freezes) {
    do
    :: atomic {
        kills > 0 && fates[0] == RUNNING && !dying && (!holding || lock_holder == 0) ->
        fates[0] = fate;
        kills--
    }
    :: atomic {
        freezes > 0 && fates[1] == RUNNING && lock_holder != 1 ->
        fates[1] = FROZEN;
        freezes--
    }
    :: atomic { dying -> present[dying] = false; dying = 0 }
    od
}

#define NEW false
#define OLD true

inline pair(lifetime_0, moves_0, old_0, lifetime_1, moves_1, old_1) {
    start(process(0, lifetime_0, moves_0, old_0));
    start(process(1, lifetime_1, moves_1, old_1))
}

init {
    atomic {
        if
#ifdef SOAK
        :: pair(3, false, NEW, 3, true, OLD); run kernel(0, KILLED, false, 1)
        :: pair(2, false, OLD, 2, true, NEW); run kernel(0, KILLED, false, 1)
        :: pair(1, false, NEW, 2, true, NEW); run kernel(1, KILLED, false, 0)
        :: pair(1, false, NEW, 1, false, OLD); run kernel(1, KILLED, false, 1)
        :: pair(1, false, OLD, 1, false, NEW); run kernel(1, KILLED, false, 1)
        :: pair(1, false, NEW, 1, false, NEW); run kernel(1, KILLED_ALONE, false, 1)
        :: pair(1, false, NEW, 1, false, NEW); run kernel(2, KILLED, true, 0)
#else
        :: pair(2, false, NEW, 1, false, OLD); run kernel(0, KILLED, false, 1)
        :: pair(2, true, NEW, 1, false, OLD)
        :: pair(1, false, NEW, 1, false, OLD); run kernel(1, KILLED, true, 0)
        :: pair(1, false, NEW, 1, false, NEW); run kernel(1, KILLED, false, 0)
        :: pair(1, false, NEW, 1, false, NEW); run kernel(1, KILLED_ALONE, true, 0)
#endif
        fi
    }
    judge_at_rest();
    require(each_commit_counts_once,
            commits == value + (claimant != NONE && (statuses[claimant] & STATUS_COMMITTED)))
}
