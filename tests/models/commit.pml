/* Claiming, validating, committing and aborting transactions on two records.
 *
 * Models   Three clients with one transaction each. For each record a transaction may read, write,
 *          and lock exclusively. One that only writes one record commits with a single CAS.
 * Checks   Commits are strictly serializable, and whole or absent. Each read is of a committed
 *          version that was current during the call. Every call ends, whoever halts.
 * Omits    Blocks (replace.pml): a word is a version, or a claim that never recurs. Missing keys
 *          (missing.pml), shared locks, and waiting for a lock (handover.pml): a client that meets
 *          one gives up. Patience is nil, so anybody aborts an undecided commit at once.
 * Mirrors  src/txn/commit.c, src/records/claim.c, src/records/claim_list.c, src/records/write.c,
 *          src/locks/lock.c, src/txn/txn.c, and view_open_claim() in src/index/index.c */
#include "common.pml"

#define ATTEMPTS 2
#define CLIENTS 3

promise serializable, all_or_nothing, reads_are_committed;

/* What a transaction does with a record. */
#define READ 1
#define WRITE 2
#define LOCK 4

#define STATUS_LOCKS 1
#define STATUS_COMMITTING 2
#define STATUS_COMMITTED 4
#define STATUS_READS 8
#define STATUS_NEXT_NUMBER 16

/* A claim's word names its owner and its entry: 0 for a lock, else the attempt's number. */
#define claim_word(owner, entry) (64 + (owner) * 4 + (entry))
#define is_claim(word) ((word) >= 64)
#define owner_of(word) ((word) % 64 / 4)
#define is_lock_claim(word) (is_claim(word) && (word) % 4 == 0)
#define at(client, key) (2 * (client) + (key))

byte slots[2] = 1;
byte statuses[CLIENTS];
byte old[2 * CLIENTS];
byte staged[2 * CLIENTS];

/* Not in the store: the history, for the judge. */
byte latest[2] = 1;
byte version_read[2 * CLIENTS];
byte version_written[2 * CLIENTS];
byte returned;              /* A bit for each client. */
byte began_after[CLIENTS];

#define role(key) ((key) == 0 -> role_x : role_y)
#define needs_validation(key) (role(key) == READ)
#define is_undecided (theirs & STATUS_COMMITTING)

inline forget_view() {
    word = 0; theirs = 0; value = 0
}

/* Leaves a view that held: the word, its owner's status, and the version that a reader sees. */
inline find() {
    do
    :: atomic { word = slots[key]; value = latest[key]; theirs = 0 }
        if
        :: atomic { !is_claim(word) -> require(reads_are_committed, word == value) }
            break
        :: else ->
            theirs = statuses[owner_of(word)];
            if
            :: atomic {
                slots[key] == word ->
                i = at(owner_of(word), key);
                i = ((theirs & STATUS_COMMITTED) && staged[i] -> staged[i] : old[i]);
                require(reads_are_committed, value <= i && i <= latest[key]);
                value = i; i = 0
            }
                break
            :: else
            fi
        fi
    od
}

inline claim_decide() {
#ifdef NOBODY_ABORTS
    skip
#else
    atomic {
        i = owner_of(word);
        statuses[i] = (statuses[i] == theirs -> theirs & ~STATUS_COMMITTING : statuses[i]);
        i = 0; forget_view()
    }
#endif
}

inline claim_settle() {
    atomic { slots[key] = (slots[key] == word -> value : slots[key]); forget_view() }
}

/* Leaves a view without a claim, unless the record is locked or is no longer as it was read. */
inline record_locate() {
    do
    :: find();
        if
        :: !is_claim(word) ->
            failed = version_read[at(me, key)] != 0 && version_read[at(me, key)] != value;
            break
        :: is_lock_claim(word) && (theirs & STATUS_LOCKS) -> failed = true; break
        :: else ->
            if
            :: is_undecided -> claim_decide()
            :: else -> claim_settle()
            fi
        fi
    od
}

/* One CAS that puts a lock's claim, an attempt's claim or a plain write into the slot. */
inline replace_word(successor) {
    do
    :: record_locate();
        if
        :: atomic { failed -> forget_view() }
            break
        :: atomic {
            !failed && slots[key] == word ->
            old[at(me, key)] = word;
            staged[at(me, key)] = (attempt -> word + 1 : 0);
            slots[key] = successor;
            if
            :: !is_claim(slots[key]) -> take_effect(key)
            :: else
            fi;
            forget_view()
        }
            break
        :: else
        fi
    od
}

inline take_effect(k) {
    require(all_or_nothing, old[at(me, k)] == latest[k]);
    latest[k]++;
    version_written[at(me, k)] = latest[k]
}

#ifdef VALIDATION_PASSES_CLAIMS
#define is_in_doubt false
#else
#define is_in_doubt (is_undecided && (theirs & STATUS_READS))
#endif

inline validate() {
    for (key : 0 .. 1) {
        do
        :: !failed && needs_validation(key) ->
            find();
            if
            :: is_in_doubt -> claim_decide()
            :: atomic { !is_in_doubt -> failed = value != version_read[at(me, key)]; forget_view() }
                break
            fi
        :: else -> break
        od
    }
}

/* Nothing can revive a claim of a commit that has ended, so its owner needs one look at each. */
inline claim_list_settle(locks_too) {
    for (key : 0 .. 1) {
        atomic {
            i = at(me, key);
            if
            :: is_claim(slots[key]) && owner_of(slots[key]) == me &&
                    (locks_too || !is_lock_claim(slots[key])) ->
                slots[key] = (committed && staged[i] -> staged[i] : old[i])
            :: else
            fi;
            i = 0
        }
    }
}

#define idle ((role_x | role_y) & LOCK -> STATUS_LOCKS : 0)
#ifdef STATUS_HIDES_READS
#define committing (idle | STATUS_COMMITTING)
#else
#define committing \
    (idle | STATUS_COMMITTING | (needs_validation(0) || needs_validation(1) -> STATUS_READS : 0))
#endif
#ifdef COMMIT_IGNORES_ABORT
#define still_committing true
#else
#define still_committing (statuses[me] == committing)
#endif

inline try_to_commit() {
    atomic { attempt++; statuses[me] = committing }
    for (key : 0 .. 1) {
        if
        :: !failed && (role(key) & (WRITE | LOCK)) == WRITE -> replace_word(claim_word(me, attempt))
        :: atomic {
            !failed && (role(key) & (WRITE | LOCK)) == (WRITE | LOCK) ->
            staged[at(me, key)] = old[at(me, key)] + 1
        }
        :: else
        fi
    }
#ifndef NO_VALIDATION
    validate();
#endif
    if
    :: atomic {
        !failed && still_committing ->
        statuses[me] = STATUS_COMMITTED;
        committed = true;
        for (key : 0 .. 1) {
            if
            :: role(key) & WRITE -> take_effect(key)
            :: else
            fi
        }
        key = 0
    }
    :: else -> statuses[me] = idle; claim_list_settle(false)
    fi
}

proctype client(byte me; byte role_x; byte role_y) {
    byte key, word, theirs, value, attempt, i;
    bool failed, committed;
    atomic { began_after[me] = returned; statuses[me] = idle }
    for (key : 0 .. 1) {
        if
        :: !failed && (role(key) & LOCK) -> replace_word(claim_word(me, 0))
        :: else
        fi;
        if
        :: !failed && (role(key) & READ) ->
            find();
            atomic { version_read[at(me, key)] = value; forget_view() }
        :: else
        fi
    }

    if
    :: !failed && !((role_x | role_y) & WRITE) -> validate(); committed = !failed
    :: !failed && ((role_x | role_y) & WRITE) ->
        if
        :: role_x * role_y == 0 && !idle ->
            key = role_x == 0;
            replace_word(word + 1);
            committed = !failed
        :: else ->
            do
            :: !failed && !committed && attempt < ATTEMPTS -> try_to_commit()
            :: else -> break
            od
        fi
    :: else
    fi;

    if
    :: idle || attempt ->
        statuses[me] = statuses[me] & ~STATUS_LOCKS;
#ifdef STATUS_REUSED_EARLY
        statuses[me] = STATUS_NEXT_NUMBER;
#endif
        claim_list_settle(true);
        statuses[me] = STATUS_NEXT_NUMBER
    :: else
    fi;
    atomic {
        for (key : 0 .. 1) {
            i = at(me, key);
            old[i] = 0; staged[i] = 0;
            version_read[i] = (committed -> version_read[i] : 0)
        }
        began_after[me] = (committed -> began_after[me] : 0);
        returned = returned | (committed << me);
        key = 0; i = 0; attempt = 0; failed = false; committed = false; role_x = 0; role_y = 0;
        unfinished--
    }
}

/* Whether transaction a has to come before b in any serial order. */
#define orders(a, b)                                                            \
    ((version_read[a] && version_read[a] < version_written[b]) ||               \
     (version_written[a] &&                                                     \
      (version_written[a] < version_written[b] || version_written[a] <= version_read[b])))
#define precedes(a, b) \
    ((began_after[b] >> a & 1) || orders(at(a, 0), at(b, 0)) || orders(at(a, 1), at(b, 1)))
#define is_cycle(a, b, c) (precedes(a, b) && (precedes(b, a) || (precedes(b, c) && precedes(c, a))))

inline choose_role(chosen) {
    if
    :: chosen = 0
    :: chosen = READ
    :: chosen = WRITE
    :: chosen = READ | WRITE
    :: chosen = READ | LOCK
    :: chosen = READ | WRITE | LOCK
    fi
}

init {
    byte a, b, c, d;
    bool cycle;
    atomic {
#ifdef SOAK
        if
        :: choose_role(a); choose_role(b); choose_role(c); choose_role(d);
            start(client(0, a, b)); start(client(1, c, d));
            a = 0; b = 0; c = 0; d = 0
        :: start(client(0, WRITE | LOCK, READ)); start(client(1, 0, WRITE | LOCK));
            start(client(2, READ, READ))
        :: start(client(0, READ | WRITE, READ)); start(client(1, READ, READ | WRITE));
            start(client(2, WRITE, 0))
        fi
#else
        if
        /* Write skew, with and without locks. */
        :: start(client(0, READ | WRITE, READ)); start(client(1, READ, READ | WRITE))
        :: start(client(0, READ | WRITE | LOCK, READ)); start(client(1, READ, READ | WRITE | LOCK))
        /* A commit without unclaimed reads, whose claims validation passes over. */
        :: start(client(0, READ | WRITE, READ)); start(client(1, WRITE, WRITE))
        /* A reader that may see the later of two commits and not the earlier. */
        :: start(client(0, WRITE, READ)); start(client(1, 0, WRITE)); start(client(2, READ, READ))
        /* A transfer beside an audit. */
        :: start(client(0, READ | WRITE, READ | WRITE)); start(client(1, READ, READ))
        fi
#endif
    }
    judge_at_rest();
    atomic {
        require(all_or_nothing, slots[0] == latest[0] && slots[1] == latest[1]);
        for (a : 0 .. 2) {
            b = (a + 1) % 3;
            c = (a + 2) % 3;
            cycle = cycle || is_cycle(a, b, c) || is_cycle(a, c, b)
        }
        require(serializable, !cycle)
    }
}
