/* Handing a lock over when its holder or a waiter dies, or a waiter or an adopter is frozen.
 *
 * Models   Processes that take a client slot, lock one record, add one to it and commit. A waiter
 *          visits the holder's robust mutex, marks a dead holder's slot, evicts, adopts and frees
 *          it. One process may be killed at any step, and a new one then takes its place. The other
 *          may be frozen for good at any step at which it does not hold the lock. The kernel marks
 *          a dead thread's mutexes first, and drops its process's identity later.
 * Checks   A live client is never taken for dead. A slot has one adopter, and has nothing in force
 *          once it has one. No mutex is initialised under a visitor. Each commit counts once. Every
 *          process that runs gets the lock.
 * Omits    The queue, which only orders tries, and deadlocks. Shared locks. A view of a claim is
 *          one step (commit.pml). A sleep or a poll lasts until there is something new to see,
 *          where the code looks after each slice. A thread that dies without its process.
 *          The death of an adopter.
 * Mirrors  src/mutex.c, src/recovery.c, src/txn.c, src/lock.c, clear_dead() in src/queue.c */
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
#define FIRST_NEWCOMER 4 /* The identity of the first to take a dead process's place. */
#define UNLOCKED 0 /* A mutex is that, or its holder's identity, or: */
#define OWNER_DIED 1
#define mutex_of(slot, locks) (2 * (slot) + (locks) - 1)
#define NONE 255

byte owners[SLOTS];
byte statuses[SLOTS];
byte mutexes[2 * SLOTS];
byte visiting[SLOTS] = NONE; /* GUARD_PAGE */
bool present[IDENTITIES];
byte identities = 2; /* 0 and 1 mean other things in a mutex. */
byte claimant = NONE; /* The slot whose claim stands in the record's word. */
byte value;

/* Not in the store. */
mtype = {RUNNING, KILLED, FROZEN, ENDED};
mtype fates[PROCESSES];
bool dead[IDENTITIES];
byte dying; /* An identity that is dead and still present. */
byte keepers[SLOTS]; /* The identity that took or adopted the slot last. */
byte lock_holder = NONE; /* The process. */
byte commits;

#define is_locked (claimant != NONE && (statuses[claimant] & STATUS_LOCKS))
#define own_mutex(locks) mutexes[mutex_of(slot, locks)]
#define visits(id, locks) (visiting[id] == mutex_of(slot, locks))
#define has_visitor(locks) \
    (visits(0, locks) || visits(1, locks) || visits(2, locks) || visits(3, locks) || \
     visits(4, locks))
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

inline recovery_evict() {
    atomic {
        if
#ifdef EVICTION_IGNORES_NUMBER
        :: statuses[holder] & STATUS_LOCKS ->
#else
        :: number_of(statuses[holder]) == number_of(theirs) && (statuses[holder] & STATUS_LOCKS) ->
#endif
            require(the_living_are_left_alone, dead[keepers[holder]]);
            statuses[holder] = statuses[holder] & ~STATUS_LOCKS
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
            recovery_evict();
#endif
            if
            :: atomic {
                owners[holder] == owner ->
                require(one_adopter, dead[keepers[holder]]);
                require(evicted_before_adopted, !(statuses[holder] & STATUS_LOCKS));
                owners[holder] = identity;
                keepers[holder] = identity;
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
#define has_news (!still_holds || !is_alive(owners[holder]))

inline sleep_on() {
    if
    :: atomic { can_be_won(awaited) -> awaited = identity }
        owner = owners[holder];
        if
        :: still_holds ->
            if
            :: atomic {
                owners[holder] == owner ->
                require(the_living_are_left_alone, dead[keepers[holder]]);
                owners[holder] = identity_dead(theirs)
            }
            :: else
            fi
        :: else
        fi;
        atomic { require(visitors_are_safe, awaited == identity); awaited = UNLOCKED; owner = 0 }
    :: has_news
    fi
}

inline mutex_visit() {
    if
    :: (theirs & STATUS_LOCKS) == NO_MUTEX -> has_news
    :: else ->
        visiting[slot] = mutex_of(holder, theirs & STATUS_LOCKS);
        if
        :: still_holds -> sleep_on()
        :: else
        fi;
        visiting[slot] = NONE
    fi
}

inline take_free_slot() {
    do
    :: atomic { owners[slot] == 0 -> owners[slot] = identity; keepers[slot] = identity }
        if
#ifndef TENANT_IGNORES_VISITORS
        :: has_visitor(1) || has_visitor(2) -> owners[slot] = 0; slot++
#endif
        :: else ->
            atomic { own_mutex(1) = UNLOCKED; own_mutex(2) = UNLOCKED }
            break
        fi
    :: else -> slot++
    od
}

inline mutex_take() {
#ifdef HOLDER_WAITS_FOR_MUTEX
    atomic { can_be_won(own_mutex(1)) -> own_mutex(1) = identity; locks = 1 }
#else
    locks = 1;
    do
    :: locks != NO_MUTEX && !has_visitor(locks) ->
        if
        :: atomic { can_be_won(own_mutex(locks)) -> own_mutex(locks) = identity }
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
        ask_if_dead();
        if
        :: gone -> recovery_evict(); recovery_reap()
        :: else -> owner = 0; mutex_visit()
        fi;
        forget_holder()
    od
}

inline attach() {
    take_free_slot();
    /* A newcomer looks for the dead too. */
    if
    :: identity >= FIRST_NEWCOMER -> recovery_reap(); forget_holder()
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
proctype process(byte me; byte lifetime; bool moves) {
    byte identity, transactions, slot, locks, holder, theirs, owner;
    bool gone;
    do
    :: atomic {
        identity = identities;
        identities++;
        present[identity] = true;
        transactions = lifetime;
        fates[me] = RUNNING
    }
        { live(); fates[me] = ENDED } unless { fates[me] == KILLED || fates[me] == FROZEN };
        atomic {
            locks = 0; holder = 0; theirs = 0; owner = 0; gone = false; transactions = 0; slot = 0;
            if
            :: fates[me] == KILLED ->
                dead[identity] = true;
                dying = identity;
                lock_holder = (lock_holder == me -> NONE : lock_holder);
                for (slot : 0 .. 2 * SLOTS - 1) {
                    mutexes[slot] = (mutexes[slot] == identity -> OWNER_DIED : mutexes[slot])
                }
                slot = 0
            :: else -> unfinished--; break
            fi
        }
    od
}

/* Kills process 0, at any step or only while it holds the lock; and freezes process 1. */
proctype kernel(byte kills; bool holding; byte freezes) {
    do
    :: atomic {
        kills > 0 && fates[0] == RUNNING && !dying && (!holding || lock_holder == 0) ->
        fates[0] = KILLED;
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

init {
    atomic {
        if
#ifdef SOAK
        :: start(process(0, 3, false)); start(process(1, 3, true)); run kernel(0, false, 1)
        :: start(process(0, 1, false)); start(process(1, 2, true)); run kernel(1, false, 0)
        :: start(process(0, 1, false)); start(process(1, 1, false)); run kernel(2, true, 0)
#else
        :: start(process(0, 2, false)); start(process(1, 1, false)); run kernel(0, false, 1)
        :: start(process(0, 2, true)); start(process(1, 1, false))
        :: start(process(0, 1, false)); start(process(1, 1, false)); run kernel(1, false, 1)
#endif
        fi
    }
    judge_at_rest();
    require(each_commit_counts_once,
            commits == value + (claimant != NONE && (statuses[claimant] & STATUS_COMMITTED)))
}
