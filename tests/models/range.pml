/* Validating the read of a range, while others insert into it and delete from it.
 *
 * Models   A range of four keys in two leaves. Two transactions each scan it and insert a key of
 *          their own, or only scan it. A plain writer moves a token between the other two keys: it
 *          puts the new one before it deletes the old, so the range is never empty. Its delete may
 *          leave the entry in the tree, for the next put to use again.
 * Checks   What a committed scan found was the whole range at one instant of its transaction. Of
 *          two that both inserted, one saw the other's key. One that runs alone commits.
 * Omits    How an entry and a slot keep in step, and grafts (order.pml): a leaf's state is a count
 *          of its changes. How a revision is made (missing.pml): it moves only when it must, which
 *          is when a value goes. Settling claims, and further attempts (commit.pml). Limits,
 *          locks and expiry. A probe is one step, and so is the copy of a leaf.
 * Mirrors  src/txn/validate.c, src/txn/commit.c, src/api/txn_scan.c, src/tree/cursor.c */
#include "common.pml"

#define KEYS 4
#define MAX_VALIDATIONS 2

promise range_was_whole, no_write_skew, own_insert_is_no_conflict;

/* The transactions have the outer keys, and the token the inner ones. */
#define leaf_of(key) ((key) / 2)
#define key_of(id) (3 * (id))
#define owner_of(key) ((key) / 3)

byte values = bit_of(2); /* The keys that exist, as bits. */
byte entries = bit_of(2);
byte claims; /* The keys under an undecided claim. */
byte revisions[KEYS];
byte leaves[2];

/* Not in the store. */
unsigned history_0 : 16; /* Each set of keys that there has been since a transaction began. */
unsigned history_1 : 16;
byte scanned[2];   /* What each has found. */
byte scanning;     /* Those whose history is kept. */
byte held;         /* Those whose finding has been true. */
byte blind;        /* Those that have committed an insert without seeing the other's. */
bool is_alone;

inline set_values(keys) {
    values = keys;
    history_0 = (scanning & 1 -> history_0 | bit_of(values) : 0);
    history_1 = (scanning & 2 -> history_1 | bit_of(values) : 0);
    held = held | (!(scanning & 1) && scanned[0] == values) |
           (!(scanning & 2) && scanned[1] == values) << 1
}

inline add_entry(key) {
    leaves[leaf_of(key)] = leaves[leaf_of(key)] + !(entries & bit_of(key));
    entries = entries | bit_of(key)
}

proctype mover(byte moves) {
    byte from = 2;
    do
    :: atomic { moves > 0 -> add_entry(3 - from) }
        d_step { set_values(values | bit_of(3 - from)) }
        d_step { set_values(values & ~bit_of(from)); revisions[from]++ }
        atomic {
            if
            :: entries = entries & ~bit_of(from); leaves[leaf_of(from)]++
            :: skip
            fi;
            from = 3 - from;
            moves--
        }
    :: else -> break
    od;
    atomic { from = 0; unfinished-- }
}

/* `listed` is the keys that a process has yet to look up, as bits. It takes the lowest first. */
#define key_in_turn (listed & 1 -> 0 : (listed & 2 -> 1 : (listed & 4 -> 2 : 3)))
#define exists (values & bit_of(key_in_turn))
#define next_key() listed = listed & (listed - 1)
#define keys_of_leaf (entries & 3 << 2 * leaf)

inline scan() {
    do
    :: d_step { !listed && leaf < 2 -> listed = keys_of_leaf; leaf++ }
    :: d_step {
        listed ->
        scanned[me] = scanned[me] | exists;
        versions[key_in_turn] = (exists -> revisions[key_in_turn] : 0);
        next_key()
    }
    :: atomic {
        !listed && leaf == 2 ->
        held = held & ~bit_of(me) | ((me -> history_1 : history_0) >> scanned[me] & 1) << me;
        remove_from(scanning);
        set_values(values);
        leaf = 0;
        break
    }
    od
}

#define leave_mark(mark, value) differs = differs || mark != (value); mark = (value)

#ifdef SURVEY_PASSES_CLAIMS
#define is_in_doubt false
#else
#define is_in_doubt (claims & bit_of(key_in_turn) && owner_of(key_in_turn) != me)
#endif

/* claim_decide() may wait for the other's commit, or abort it: the scheduler chooses. */
inline survey() {
    do
    :: d_step {
        ok && !listed && leaf < 2 ->
        listed = keys_of_leaf & ~scanned[me];
#ifdef TRAIL_OMITS_LEAVES
        leave_mark(leaf_marks[leaf], listed);
#else
        leave_mark(leaf_marks[leaf], leaves[leaf]);
#endif
        leaf++
    }
    :: d_step { ok && listed && is_in_doubt -> claims = claims & ~bit_of(key_in_turn) }
    :: d_step {
        ok && listed && !is_in_doubt ->
        ok = !exists;
#ifndef TRAIL_OMITS_REVISIONS
        leave_mark(key_marks[key_in_turn], revisions[key_in_turn]);
#endif
        next_key()
    }
    :: atomic { !ok || (!listed && leaf == 2) -> leaf = 0; listed = 0; break }
    od
}

inline validate_items() {
    do
    :: d_step {
        ok && listed ->
        ok = exists && revisions[key_in_turn] == versions[key_in_turn];
        next_key()
    }
    :: atomic { !ok || !listed -> listed = 0; break }
    od
}

inline validate() {
#ifndef ONE_SURVEY
    survey();
#endif
    do
    :: atomic { ok && passes < MAX_VALIDATIONS -> passes++; differs = false; listed = scanned[me] }
        validate_items();
        survey();
#ifdef ONE_SURVEY
        break
#else
        if
        :: atomic { !differs -> break }
        :: else
        fi
#endif
    :: atomic { !ok || passes == MAX_VALIDATIONS -> ok = false; break }
    od
}

proctype transaction(byte me; bool inserts) {
    byte leaf, listed, passes, key;
    byte versions[KEYS], key_marks[KEYS], leaf_marks[2];
    bool ok = true, differs;
    d_step { add_to(scanning); set_values(values) }
    scan();
    if
    :: inserts ->
#ifndef ENTRY_AFTER_VALIDATION
        d_step { add_entry(key_of(me)) }
#endif
        claims = claims | bit_of(key_of(me))
    :: else
    fi;
    validate();
#ifdef ENTRY_AFTER_VALIDATION
    if
    :: d_step { inserts -> add_entry(key_of(me)) }
    :: else
    fi;
#endif
    atomic {
        ok = ok && (!inserts || claims & bit_of(key_of(me)));
        require(own_insert_is_no_conflict, ok || !is_alone);
        require(range_was_whole, !ok || is(held));
        if
        :: ok && inserts ->
            blind = blind | !(scanned[me] & bit_of(key_of(1 - me))) << me;
            require(no_write_skew, blind != 3);
            set_values(values | bit_of(key_of(me)))
        :: else
        fi;
        claims = claims & ~bit_of(key_of(me));
        remove_from(held);
        scanned[me] = 0;
        for (key : 0 .. KEYS - 1) { versions[key] = 0; key_marks[key] = 0 }
        leaf_marks[0] = 0; leaf_marks[1] = 0; passes = 0; ok = false; differs = false;
        unfinished--
    }
}

init {
    atomic {
        if
        :: is_alone = true; start(transaction(0, true))
        :: start(transaction(0, true)); start(transaction(1, true))
        :: start(transaction(0, true)); start(mover(5))
#ifdef SOAK
        :: start(transaction(0, false)); start(mover(7))
        :: start(transaction(0, true)); start(transaction(1, false)); start(mover(2))
        :: start(transaction(0, true)); start(transaction(1, true)); start(mover(2))
#else
        :: start(transaction(0, true)); start(transaction(1, true)); start(mover(1))
#endif
        fi
    }
    judge_at_rest()
}
