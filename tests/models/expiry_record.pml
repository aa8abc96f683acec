/* The part of expiry.pml that is about one record: reading, writing and locking it. */

#define ATTEMPTS 2
#define CLIENTS 3

promise serializable, one_lease_holder, versions_rise, locked_records_stay, deadline_is_kept;
promise late_writes_began_in_time;

/* What a client does with a record. A put that follows a read expects what was read. */
#define READ 1
#define WRITE 2
#define LOCK 4
#define SHARE 8
#define KEEP (16 | WRITE)
#define TOUCH (32 | READ | WRITE)
#define GET (64 | READ) /* Outside any transaction. */
#define ELSEWHERE 128   /* The transaction also writes a record that nobody else uses. */
#define DIES 256        /* With its lock. */
#define role(key) ((key) == x -> role_x : role_y)
#define does(what) ((role(key) & (what)) == (what))
#define writes ((role_x | role_y) & (WRITE | ELSEWHERE))

#define STATUS_LOCKS 1
#define STATUS_COMMITTING 2
#define STATUS_COMMITTED 4
#define STATUS_READS 8

/* A value's word. Deadlines are ticks. */
#define SOON 1
#define LATER 2
#define NEVER 3
#define TOMBSTONE 4
#define value_word(version, deadline) ((version) * 8 + (deadline))
#define deadline_of(word) ((word) % 4)
#define version_of(word) ((word) % 64 / 8)
#define is_past(word) (!((word) & TOMBSTONE) && deadline_of(word) <= now)

/* A claim's word holds its old value, its owners, and its mode or the number of its attempt. */
#define EXCLUSIVE (ATTEMPTS + 1)
#define SHARED (ATTEMPTS + 2)
#define claim_word(old, owners, mode) ((old) + (owners) * 64 + (mode) * 512)
#define old_of(word) ((word) % 64)
#define owners_of(word) ((word) % 512 / 64)
#define owner_of(word) (owners_of(word) / 2) /* If it has only one. */
#define mode_of(word) ((word) / 512)
#define has_locks(id) ((statuses[id] & STATUS_LOCKS) << (id))
#define lockers (has_locks(0) | has_locks(1) | has_locks(2))
#define holders_of(word) (mode_of(word) < EXCLUSIVE -> 0 : owners_of(word) & lockers)
#define at(client, key) (2 * (client) + (key))

byte now;
bit x = 1; /* The key of the record that expires: its place in each transaction's order. */
short slots[2];
byte statuses[CLIENTS];
byte dead;
byte staged[2 * CLIENTS];

/* Not in the store. Revisions are twice the version, plus one once that version has gone. */
byte latest[2];
byte granted; /* The clients whose request for a lock on x has succeeded. */
byte revision_read[2 * CLIENTS];
byte revision_written[2 * CLIENTS];
byte returned;
byte began_after[CLIENTS];
byte excusable;    /* The clients that wrote nothing, and found a record expired. */
byte late_lockers; /* Those whose claim came after the deadline. */
bool landed_late;  /* A single write has; or somebody has seen another's late claim. */

#define is_undecided (theirs & STATUS_COMMITTING)
#define is_missing (expired || (value & TOMBSTONE))
#define revision (2 * version_of(value) + is_missing)
#define reading revision_read[at(me, key)]
#define others (holders & ~bit_of(me))
#define living(set) ((set) & ~dead)

inline forget_view() {
    word = 0; theirs = 0; holders = 0; value = 0; expired = false
}

inline open_claim() {
    holders = holders_of(word);
    theirs = (mode_of(word) && mode_of(word) != SHARED -> statuses[owner_of(word)] : 0);
    value = (theirs & STATUS_COMMITTED -> staged[at(owner_of(word), key)] : 0);
    value = (value -> value : old_of(word))
}

inline look_at_clock() {
#ifdef READER_IGNORES_LOCKS
    expired = is_past(value)
#else
    expired = !living(holders) && is_past(value)
#endif
}

/* Leaves a view that held. */
inline find() {
    do
    :: atomic { forget_view(); word = slots[key]; value = old_of(word) }
        if
        :: mode_of(word) -> atomic { open_claim() }
        :: else
        fi;
#ifndef CLOCK_READ_LAST
        look_at_clock();
#endif
        if
        :: atomic {
            slots[key] == word ->
            require(locked_records_stay, !expired || !(holders_of(word) & granted));
            landed_late = landed_late || (living(others) && late_lockers)
        }
            break
        :: else
        fi
    od;
#ifdef CLOCK_READ_LAST
    atomic {
        look_at_clock();
        require(locked_records_stay, !expired || !(holders_of(slots[key]) & granted))
    }
#endif
}

inline claim_decide() {
    atomic {
        i = owner_of(word);
        statuses[i] = (statuses[i] == theirs -> theirs & ~STATUS_COMMITTING : statuses[i]);
        i = 0; forget_view()
    }
}

#define view_holds (slots[key] == word)
#ifdef TOMBSTONE_BY_STORE
#define may_bury true
#else
#define may_bury view_holds
#endif
#ifdef WRITER_LEAVES_EXPIRED
#define must_bury false
#else
#define must_bury expired
#endif

/* Leaves a view of a lock in force, or of an unclaimed record that had not expired. */
inline record_locate() {
    do
    :: find();
        if
        :: holders || (!mode_of(word) && !must_bury) -> break
        :: atomic {
            !mode_of(word) && must_bury ->
            slots[key] = (may_bury -> word | TOMBSTONE : slots[key]); forget_view()
        }
        :: else ->
            if
            :: is_undecided -> claim_decide()
            :: atomic {
                !is_undecided -> slots[key] = (view_holds -> value : slots[key]); forget_view()
            }
            fi
        fi
    od
}

#ifdef DEADLINE_OF_FIRST_TRY
#define kept (staged[at(me, key)] -> staged[at(me, key)] : value)
#else
#define kept value
#endif

inline stage() {
    staged[at(me, key)] = value_word(
        version_of(value) + !does(TOUCH),
        (does(KEEP) && !is_missing -> deadline_of(kept) : (key == x -> LATER : NEVER)))
}

/* A write's commit point. */
inline take_effect(old) {
    i = staged[at(me, key)];
    require(one_lease_holder, !(old & TOMBSTONE) || is_past(latest[key]));
    require(versions_rise, version_of(i) == version_of(latest[key]) + !does(TOUCH));
    require(deadline_is_kept,
            !does(KEEP) || (old & TOMBSTONE) || deadline_of(i) == deadline_of(latest[key]));
    latest[key] = i;
    revision_written[at(me, key)] = (does(TOUCH) -> 0 : 2 * version_of(i));
    i = 0
}

/* A single write expects a version, or any absence. If it is refused, it has still read. */
inline record_write() {
    do
    :: record_locate();
        atomic {
            failed = holders != 0;
            refused = (reading && reading != revision && !(reading % 2 && is_missing)) ||
                      (does(TOUCH) && is_missing);
            stage()
        }
        if
        :: atomic { failed || refused -> reading = revision; forget_view() }
            break
        :: atomic {
            !failed && !refused && view_holds ->
            require(late_writes_began_in_time, is_missing || began_at < deadline_of(word));
            landed_late = landed_late || is_past(word);
            reading = (reading || does(KEEP) -> revision : 0);
            take_effect(word);
            slots[key] = staged[at(me, key)];
            forget_view()
        }
            break
        :: else
        fi
    od
}

#ifdef UPGRADE_READS_CLOCK
#define is_upgrade false
#else
#define is_upgrade is(holders)
#endif
#if defined(LOCKER_SKIPS_CLOCK)
#define is_kept_by_others true
#elif defined(DEAD_SHARERS_COUNT)
#define is_kept_by_others (holders_of(slots[key]) & ~bit_of(me))
#else
#define is_kept_by_others living(holders_of(slots[key]) & ~bit_of(me))
#endif

inline evict_dead_holders() {
    atomic {
        for (i : 0 .. CLIENTS - 1) {
            statuses[i] = (holders & dead & bit_of(i) -> 0 : statuses[i])
        }
        i = 0; forget_view()
    }
}

inline lock_undo() {
    i = holders_of(slots[key]) & ~bit_of(me) | is(holders);
    slots[key] = claim_word(old_of(slots[key]), i, (i -> SHARED : 0));
    i = 0
}

#define is_busy(mode) (others && (mode == EXCLUSIVE || mode_of(word) == EXCLUSIVE))

/* A client that meets another's lock gives up. */
inline lock_acquire(mode) {
    do
    :: record_locate();
        if
        :: atomic { is_busy(mode) -> failed = true }
            break
        :: atomic {
            !is_busy(mode) && view_holds ->
            late_lockers = late_lockers | ((is_past(value) && !living(holders_of(word))) << me);
            slots[key] = claim_word(value, (holders | bit_of(me)), mode)
        }
            expired = !is_upgrade && is_past(value);
            if
#ifdef UNDO_LEAVES_SHARERS
            :: expired && !is_kept_by_others -> atomic { lock_undo() } evict_dead_holders()
#else
            :: atomic { expired && !is_kept_by_others -> lock_undo() } evict_dead_holders()
#endif
            :: atomic { !expired || is_kept_by_others -> granted = granted | ((key == x) << me) }
                break
            fi
        :: else
        fi
    od;
    atomic { forget_view() }
}
