/* Expiry: a record that changes though its word does not.
 *
 * Models   Up to three clients with one call or transaction each, on a record with a deadline and
 *          one without, and a clock that ticks twice. They get, put, renew, take over, touch, keep
 *          the deadline, lock, share, upgrade and commit. One may die with its lock.
 * Checks   A lease has one holder, and versions rise. A locked record expires for nobody. A kept
 *          deadline is the replaced one. Calls and commits are strictly serializable, with each
 *          expiry as a delete. The one exception: a call that writes nothing may find a record
 *          expired, although a write or a lock that began in time still lands.
 * Omits    As commit.pml. Deletes, and the removal of tombstones (missing.pml). A clock that is set
 *          back.
 * Mirrors  src/records/expiry.h, src/records/write.c, src/locks/lock.c, src/txn/commit.c */
#include "common.pml"
#include "expiry_record.pml"

#define rests_on_value (!is_missing && (reading || does(KEEP)))

inline claim_item() {
    do
    :: record_locate();
        atomic { failed = holders || (reading && reading != revision); stage() }
        if
        :: atomic { failed -> forget_view() }
            break
        :: atomic {
            !failed && view_holds ->
            slots[key] = claim_word(word, bit_of(me), attempt);
            valid_until = (rests_on_value && key == x -> deadline_of(word) : valid_until);
            forget_view()
        }
            break
        :: else
        fi
    od
}

#define idle ((role_x | role_y) & (LOCK | SHARE) -> STATUS_LOCKS : 0)
#define needs_validation(key) ((role(key) & ~ELSEWHERE) == READ)
#ifdef EXPIRED_CLAIM_IS_PASSED
#define is_in_doubt (is_undecided && (theirs & STATUS_READS))
#else
#define is_in_doubt (is_undecided && ((theirs & STATUS_READS) || expired))
#endif

#if defined(COMMIT_LEAVES_EXPIRED)
#define must_make_final false
#elif defined(DEAD_LOCK_IS_FINAL)
#define must_make_final (expired && (attempt || idle) && !holders)
#else
#define must_make_final (expired && (attempt || idle))
#endif

/* A read-only handle cannot abort a commit that is in doubt, and fails instead. */
inline validate_item() {
    do
    :: find();
#ifdef VALIDATION_IGNORES_DEADLINE
        expired = expired && reading % 2;
#endif
        if
        :: must_make_final -> record_locate(); evict_dead_holders()
        :: !must_make_final && is_in_doubt -> claim_decide()
        :: atomic {
            !must_make_final && !is_in_doubt ->
            failed = reading != revision;
#ifndef TOMBSTONE_RENEWS_NOTHING
            again = again || (key == x && expired != read_as_expired);
#endif
            read_as_expired = (key == x -> expired : read_as_expired);
            forget_view()
        }
            break
        fi
    od
}

inline validate() {
    do
    :: for (key : 0 .. 1) {
            if
            :: !failed && needs_validation(key) -> validate_item()
            :: else
            fi
        }
        if
        :: atomic { again -> again = false }
        :: else -> break
        fi
    od
}

inline claim_list_settle(locks_too) {
    for (key : 0 .. 1) {
        atomic {
            word = slots[key];
            open_claim();
            if
            :: is(owners_of(word)) && (mode_of(word) <= ATTEMPTS || (locks_too && !holders)) ->
                slots[key] = value
            :: else
            fi;
            forget_view()
        }
    }
}

#define committing \
    (idle | STATUS_COMMITTING | (needs_validation(0) || needs_validation(1) -> STATUS_READS : 0))

inline try_to_commit() {
    atomic { attempt++; statuses[me] = committing; valid_until = NEVER }
    for (key : 0 .. 1) {
        if
        :: !failed && does(WRITE) && !(role(key) & (LOCK | SHARE)) -> claim_item()
        :: atomic {
            !failed && does(WRITE) && (role(key) & (LOCK | SHARE)) ->
            value = old_of(slots[key]); stage(); forget_view()
        }
        :: else
        fi
    }
    validate();
#ifndef COMMIT_SKIPS_CLOCK
    atomic { refused = valid_until <= now; valid_until = 0 }
#endif
    if
    :: atomic {
        !failed && !refused && statuses[me] == committing ->
        statuses[me] = STATUS_COMMITTED;
        committed = true;
        for (key : 0 .. 1) {
            if
            :: does(WRITE) -> take_effect(slots[key])
            :: else
            fi
        }
        key = 0
    }
    :: else -> atomic { statuses[me] = idle; refused = false } claim_list_settle(false)
    fi
}

inline commit_claims() {
    for (key : 0 .. 1) {
        if
        :: !failed && does(SHARE | WRITE) -> lock_acquire(EXCLUSIVE)
        :: else
        fi
    }
    do
    :: !failed && !committed && attempt < ATTEMPTS -> try_to_commit()
    :: else -> break
    od
}

proctype client(byte me; short role_x; byte role_y) {
    short word;
    byte key, theirs, holders, value, attempt, valid_until, began_at, i;
    bool expired, read_as_expired, again, failed, refused, committed;
    atomic { began_after[me] = returned; statuses[me] = idle; began_at = now }
    for (key : 0 .. 1) {
        if
        :: !failed && does(LOCK) -> lock_acquire(EXCLUSIVE)
        :: !failed && does(SHARE) -> lock_acquire(SHARED)
        :: else
        fi;
        if
        :: !failed && does(READ) ->
            find();
            atomic {
                reading = revision;
                read_as_expired = read_as_expired || expired;
                /* A get does not ask what becomes of a commit that it finds undecided. */
                committed = does(GET) && !(expired && is_undecided);
                forget_view()
            }
        :: else
        fi
    }

    if
    /* Recovery runs as the dead client's own last steps, at any later time. */
    :: atomic { role_x & DIES -> add_to(dead); remove_from(granted) }
    :: (failed || role_x == GET) && !(role_x & DIES)
    :: else ->
        if
        :: !writes -> validate(); committed = !failed
        :: writes && role_x * role_y == 0 && !idle ->
            key = (role_x -> x : 1 - x); record_write(); committed = !failed
        :: else -> commit_claims()
        fi
    fi;
    if
    :: idle || attempt -> statuses[me] = statuses[me] & ~STATUS_LOCKS; claim_list_settle(true)
    :: else
    fi;
    atomic {
        for (key : 0 .. 1) {
            staged[at(me, key)] = 0;
            reading = (committed -> reading : 0)
        }
        began_after[me] = (committed -> began_after[me] : 0);
        returned = returned | (committed << me);
        excusable = excusable | ((committed && read_as_expired && !writes) << me);
        statuses[me] = 0; remove_from(granted);
        key = 0; attempt = 0; valid_until = 0; began_at = 0; read_as_expired = false;
        failed = false; refused = false; committed = false; role_x = 0; role_y = 0;
        unfinished--
    }
}

proctype clock(byte end) {
    do
    :: atomic { now < end -> now++ }
    :: else -> break
    od
}

/* Whether a has to come before b in any serial order. */
#define saw_less(a, b) \
    (revision_read[a] < revision_read[b] || revision_read[a] < revision_written[b])
#define is_overtaken(a, b) \
    (revision_written[a] < revision_written[b] || revision_written[a] <= revision_read[b])
#define orders(a, b) \
    ((revision_read[a] && saw_less(a, b)) || (revision_written[a] && is_overtaken(a, b)))
#define is_excused(a) (landed_late && (excusable >> a & 1))
#define precedes(a, b) \
    (!is_excused(a) && \
     ((began_after[b] >> a & 1) || orders(at(a, 0), at(b, 0)) || orders(at(a, 1), at(b, 1))))
#define is_cycle(a, b, c) (precedes(a, b) && (precedes(b, a) || (precedes(b, c) && precedes(c, a))))

inline race(a_x, a_y, b_x, b_y, ticks) {
    start(client(0, a_x, a_y)); start(client(1, b_x, b_y)); run clock(ticks)
}

init {
    byte a, b, c;
    bool cycle;
    atomic {
#ifdef SOAK
        if
        :: x = 0
        :: x = 1
        fi;
#endif
        slots[x] = value_word(1, SOON); latest[x] = slots[x];
        slots[1 - x] = value_word(1, NEVER); latest[1 - x] = slots[1 - x];
        if
#ifdef SOAK
        /* A late touch shows the record again, between a commit's read and its validation. */
        :: x == 1 -> start(client(0, TOUCH, 0)); run clock(1);
            now == 1 -> start(client(1, READ, READ | ELSEWHERE));
            returned & 1 -> start(client(2, READ, WRITE));
            returned & 4 -> run clock(2)
        :: x == 1 -> race(READ | WRITE, 0, READ | WRITE, 0, 1); now == 1 -> start(client(2, GET, 0))
        /* A put that stalls across a lock, its holder's death, and a commit. */
        :: x == 1 -> race(READ | WRITE, 0, LOCK | DIES, 0, 0);
            dead -> now++; start(client(2, READ, WRITE))
        :: x == 1 -> race(SHARE, 0, SHARE, 0, 1); granted && now == 1 -> start(client(2, GET, 0))
        :: race(READ | WRITE, READ, READ, READ | WRITE, 1)
        :: race(READ | WRITE | LOCK, READ, READ, READ | WRITE, 1)
        :: race(READ | WRITE | SHARE, WRITE, READ, READ, 2)
        :: race(KEEP, WRITE, TOUCH, 0, 2)
        :: race(READ | WRITE, WRITE, READ, READ, 2)
#else
        /* A lease: its renewal against another, or a take-over. */
        :: race(READ | WRITE, 0, READ | WRITE, 0, 1)
        :: race(KEEP, 0, TOUCH, 0, 2)
        /* Locks, against a reader and each other. */
        :: race(READ | WRITE | LOCK, WRITE, READ, READ, 1)
        :: race(READ | WRITE | SHARE, 0, READ | SHARE, 0, 1)
        /* A dead client's shared lock, which a newcomer joins after the deadline. */
        :: start(client(0, SHARE | DIES, 0));
            dead -> now++; start(client(1, GET, 0));
            returned -> start(client(2, READ | SHARE, 0))
        /* Those who rely on the record, against those who rely on its absence. */
        :: race(READ | WRITE, WRITE, READ, READ, 1)
        :: race(READ, WRITE, READ, READ, 1)
        :: race(READ | WRITE, 0, READ, WRITE, 1)
#endif
        fi
    }
    judge_at_rest();
    atomic {
        for (a : 0 .. 2) {
            b = (a + 1) % 3;
            c = (a + 2) % 3;
            cycle = cycle || is_cycle(a, b, c) || is_cycle(a, c, b)
        }
        require(serializable, !cycle)
    }
}
