/* Shared and exclusive locks on one key, with upgrades, and locks that are given back.
 *
 * Models   Transactions that ask for the key in either mode without waiting, upgrade, take their
 *          last request back, and end by one change of their status. Anybody settles a claim that
 *          no longer binds. An eviction is the same change of status as an end.
 * Checks   An exclusive lock has no other holder beside it. A request is refused only if another
 *          transaction was in its way at some time during it.
 * Omits    Waiting (line.pml, deadlock.pml), the claim lists and the values (commit.pml). A CAS fails if
 *          the word has changed at all, as the guards ensure (replace.pml). The sharers are listed
 *          once, where the code counts them first.
 * Mirrors  src/locks/lock.c, claim_is_lock() and txn_id_has_locks() in src/records/claim.c */
#include "common.pml"

#define CLIENTS 3

promise locks_exclude, only_holders_refuse;

#define NO_LOCK 0
#define SHARED 1
#define EXCLUSIVE 2

/* The claim in the key's slot: its mode, and the number of each transaction that it lists. */
byte mode;
byte txn_ids[CLIENTS];
byte numbers[CLIENTS] = 1;
bool in_force[CLIENTS]; /* STATUS_LOCKS */

/* Not in the store. The first two are sets of clients. */
byte viewing;   /* Those whose view still holds. */
byte contested; /* Those that have had a holder in their way during their request. */
byte wanted[CLIENTS];
byte held[CLIENTS];

#define view_holds is(viewing)
#define held_by(step) held[(me + step) % CLIENTS]
#define excludes(one, other) ((one) && (other) && (one) + (other) > 2 * SHARED)
#define is_in_the_way(lock) (excludes(lock, held_by(1)) || excludes(lock, held_by(2)))
#ifdef TENURE_WITHOUT_NUMBER
#define txn_id_has_locks(id) in_force[id]
#else
#define txn_id_has_locks(id) (in_force[id] && numbers[id] == listed[id])
#endif

inline forget_view() {
    for (id : 0 .. CLIENTS - 1) {
        listed[id] = 0
    }
    remove_from(viewing);
    id = 0; seen = 0; others = false
}

/* Leaves the other holders in `listed`. */
inline take_view() {
    atomic {
        for (id : 0 .. CLIENTS - 1) {
            listed[id] = (id == me -> 0 : txn_ids[id])
        }
        add_to(viewing);
        id = 0; seen = mode
    }
    do
    :: atomic {
        id < CLIENTS ->
        listed[id] = (txn_id_has_locks(id) -> listed[id] : 0);
        others = others || listed[id];
        id++
    }
    :: else -> break
    od
}

inline publish(to) {
    for (id : 0 .. CLIENTS - 1) {
#ifdef LEAVER_DROPS_OTHERS
        listed[id] = (to == NO_LOCK -> 0 : listed[id]);
#endif
        txn_ids[id] = (id == me && to != NO_LOCK -> numbers[me] : listed[id]);
        contested = contested | (id != me && excludes(to, wanted[id]) -> bit_of(id) : 0)
    }
    mode = (others && to != EXCLUSIVE -> SHARED : to);
    viewing = 0;
    held[me] = to;
    require(locks_exclude, !is_in_the_way(to))
}

#ifdef UPGRADE_IGNORES_SHARERS
#define is_busy(to) (others && !held[me] && (seen == EXCLUSIVE || to == EXCLUSIVE))
#else
#define is_busy(to) (others && (seen == EXCLUSIVE || to == EXCLUSIVE))
#endif
#ifdef JOIN_BY_STORE
#define cas_succeeds(to) (view_holds || to == SHARED)
#else
#define cas_succeeds(to) view_holds
#endif

inline run_relock(to) {
    atomic { wanted[me] = to; contested = contested | (is_in_the_way(to) -> bit_of(me) : 0) }
    do
    :: take_view();
        if
        :: atomic {
            is_busy(to) && view_holds ->
            require(only_holders_refuse, is(contested));
            forget_view()
        }
            break
        :: atomic { !is_busy(to) && cas_succeeds(to) -> publish(to); forget_view() }
            break
        :: else -> atomic { forget_view() }
        fi
    od;
    atomic { wanted[me] = NO_LOCK; remove_from(contested) }
}

inline claim_settle() {
    take_view();
    atomic {
        if
#ifdef SETTLER_IGNORES_SHARERS
        :: seen && view_holds && (!others || seen == SHARED) ->
#else
        :: seen && view_holds && !others ->
#endif
            forget_view();
            publish(NO_LOCK)
        :: else
        fi;
        forget_view()
    }
}

/* Each transaction makes up to `most` changes to its lock. */
proctype client(byte me; byte transactions; byte most) {
    byte listed[CLIENTS], id, seen, changes, before, next;
    bool others;
    do
    :: transactions > 0 ->
        in_force[me] = true;
        do
        :: atomic {
            changes < most ->
            if
            :: held[me] == NO_LOCK -> next = SHARED; before = NO_LOCK
            :: held[me] != EXCLUSIVE -> next = EXCLUSIVE; before = held[me]
            :: held[me] > before -> next = before; before = NO_LOCK /* lock_undo() */
            fi;
            changes++
        }
            run_relock(next)
        :: atomic {
            changes > 0 ->
            in_force[me] = false;
            held[me] = NO_LOCK;
            changes = 0; before = 0; next = 0
        }
            break
        od;
        claim_settle();
        atomic { numbers[me]++; transactions-- }
    :: else -> break
    od;
    unfinished--
}

init {
    atomic {
        if
#ifdef SOAK
        :: start(client(0, 2, 2)); start(client(1, 1, 2)); start(client(2, 1, 1))
        :: start(client(0, 3, 4)); start(client(1, 2, 4))
#else
        :: start(client(0, 2, 2)); start(client(1, 1, 3))
#endif
        fi
    }
    judge_at_rest()
}
