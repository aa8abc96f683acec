/* The cut of a backup, while a single write and a commit may each stall across it.
 *
 * Models   Two records in a row of pages of one block each. One client puts, one commits a write of
 *          both records, and one takes a backup.
 * Checks   The backup misses no key. It has all that landed before the cut, and nothing of a write
 *          that saw the cut, that landed once the walk could begin, or that follows such a write. A
 *          commit is wholly in or wholly out.
 * Omits    Deletes and the floor. Locks. Cancelling, and a second backup. Words never recur
 *          (replace.pml), and a view of a claim is one step (commit.pml).
 * Mirrors  src/maintenance/backup.c, src/index/snapshot.h, record_replace() in src/records/write.c,
 *          attempt() in src/txn/commit.c, value_release() in src/index/value.h */
#include "common.pml"

#define BLOCKS 5

promise no_key_is_missed, earlier_writes_are_in, later_writes_are_out, commits_are_whole;

#define NONE 255
#define MARK_WRITTEN 2 /* Of the one backup. Earlier writes have the mark 0. */
#define MARK_KEPT 3

mtype = {IDLE, COMMITTING, COMMITTED};

bool cut;              /* The backup's number. */
byte next_page = NONE;
byte slots[2] = {1, 2}; /* Blocks. Under a claim, the old one. */
byte staged[2] = NONE;  /* Not NONE: the record is claimed. */
mtype status = IDLE;
byte guard_word = NONE; /* The putter's, as is the next. */
byte guard_fresh = NONE;
bool taken[BLOCKS] = {0, 1, 1, 0, 0};
bool keys[BLOCKS] = {0, 0, 1, 0, 0};
byte versions[BLOCKS] = {0, 1, 1, 0, 0};
byte marks[BLOCKS];

/* Not in the store: versions, by key. */
byte archived[2];
byte at_cut[2];
byte first_out[2] = NONE;
byte committed[2];
bool stragglers_caught;

#define current(key) (staged[key] != NONE && status == COMMITTED -> staged[key] : slots[key])
#define is_current(block) (block == current(0) || block == current(1))
#define must_be_out (saw_cut || stragglers_caught)
#define view_holds (staged[key] == NONE && slots[key] == old && versions[old] == version)

inline read_backup_word() {
    atomic { saw_cut = cut; wanted_from = next_page }
}

/* In the first free page or the last, so that the walk meets it before or after the old value. */
inline value_create() {
    atomic {
        fresh = (from_the_end -> BLOCKS - 1 : 0);
        do
        :: taken[fresh] -> fresh = (from_the_end -> fresh - 1 : fresh + 1)
        :: else -> break
        od;
        taken[fresh] = true;
        keys[fresh] = key
    }
}

inline heap_free(block) {
    taken[block] = false; keys[block] = 0; versions[block] = 0; marks[block] = 0
}

inline snapshot_keep() {
    if
    :: old >= wanted_from && versions[old] == version && keys[old] == key && marks[old] == 0 ->
        marks[old] = MARK_KEPT
    :: else
    fi
}

inline keep_and_stamp() {
    atomic {
#ifndef WRITERS_KEEP_NOTHING
        snapshot_keep();
#endif
        versions[fresh] = version + 1;
#ifndef WRITES_UNSTAMPED
        marks[fresh] = (saw_cut -> MARK_WRITTEN : 0)
#endif
    }
}

inline value_release() {
    if
    :: atomic { old >= next_page && marks[old] == MARK_KEPT -> old = 0 }
    :: else -> atomic { heap_free(old); old = 0 }
    fi
}

inline note_landing(k, landed) {
    first_out[k] = (must_be_out && first_out[k] == NONE -> landed : first_out[k])
}

inline abort_commit() {
    status = (status == COMMITTING -> IDLE : status)
}

inline claim_settle() {
    if
    :: atomic {
        staged[key] != NONE && status != COMMITTING ->
        old = (status == COMMITTED -> slots[key] : staged[key]);
        slots[key] = current(key);
        staged[key] = NONE
    }
        value_release()
    :: else
    fi
}

proctype putter(bool key; byte puts; bool from_the_end) {
    byte old, version, wanted_from;
    byte fresh = NONE;
    bool saw_cut;
    do
    :: atomic { puts > 0 && staged[key] != NONE -> abort_commit() }
        claim_settle()
    :: puts > 0 && staged[key] == NONE ->
#ifdef NUMBER_READ_FIRST
        read_backup_word();
#endif
        atomic { old = slots[key]; version = versions[old] }
        guard_word = old;
        if
        :: atomic { fresh == NONE -> value_create(); guard_fresh = fresh }
        :: else
        fi;
#ifndef NUMBER_READ_FIRST
        read_backup_word();
#endif
        if
        :: view_holds ->
            keep_and_stamp();
            if
            :: atomic {
                view_holds ->
                slots[key] = fresh;
                note_landing(key, version + 1);
                fresh = NONE; puts--
            }
                value_release()
            :: else
            fi
        :: else
        fi;
        atomic {
            guard_word = NONE; guard_fresh = fresh;
            old = 0; version = 0; saw_cut = false; wanted_from = 0
        }
    :: puts == 0 -> break
    od;
    unfinished--
}

proctype committer(bool from_the_end) {
    byte key, old, version, fresh, wanted_from;
    bool saw_cut, same_backup;
    read_backup_word();
    status = COMMITTING;
    for (key : 0 .. 1) {
        value_create();
        do
        :: atomic { old = slots[key]; version = versions[old] }
            keep_and_stamp();
            if
            :: atomic { view_holds -> staged[key] = fresh; old = 0; version = 0; fresh = 0 }
                break
            :: else
            fi
        od
    }
#ifdef COMMIT_IGNORES_CUT
    same_backup = true;
#else
    same_backup = cut == saw_cut;
#endif
    atomic {
        if
        :: same_backup && status == COMMITTING ->
            status = COMMITTED;
            for (key : 0 .. 1) {
                committed[key] = versions[staged[key]];
                note_landing(key, committed[key])
            }
        :: else -> status = IDLE
        fi;
        same_backup = false; saw_cut = false; wanted_from = 0
    }
    for (key : 0 .. 1) {
        claim_settle()
    }
    unfinished--
}

inline catch_stragglers() {
#ifndef COMMITS_NOT_ABORTED
    abort_commit();
#endif
#ifndef GUARDS_NOT_KEPT
    old = guard_word;
    if
    :: atomic { old != NONE && is_current(old) -> key = keys[old]; version = versions[old] }
        atomic { snapshot_keep(); key = 0; old = 0; version = 0 }
    :: else -> old = 0
    fi;
#endif
#ifndef LATE_BLOCK_COPIED
    late = guard_fresh;
    late = (late != NONE && is_current(late) -> NONE : late);
    late = (late != NONE && marks[late] == MARK_KEPT -> NONE : late);
#endif
    stragglers_caught = true
}

/* Follows the lookup. Of two copies of a key, a restore takes the later. */
inline copy_block() {
    wanted = marks[next_page] == MARK_KEPT || (wanted && marks[next_page] != MARK_WRITTEN);
    atomic {
        if
        :: wanted && keys[next_page] == key && versions[next_page] == version ->
            archived[key] = (archived[key] < version -> version : archived[key])
        :: else
        fi;
        key = 0; version = 0; wanted = false
    }
}

#define is_worth_a_look (taken[next_page] && next_page != late)

proctype backup() {
    byte key, old, version;
    byte wanted_from = 0;
    byte late = NONE;
    bool wanted;
    atomic {
        cut = true;
        next_page = 0;
        at_cut[0] = versions[current(0)];
        at_cut[1] = versions[current(1)]
    }
    catch_stragglers();
    do
    :: atomic { next_page < BLOCKS && !is_worth_a_look -> next_page++ }
    :: atomic {
        next_page < BLOCKS && is_worth_a_look ->
        key = keys[next_page];
        version = versions[next_page];
        wanted = is_current(next_page)
    }
        copy_block();
        next_page++
    :: else -> break
    od;
    unfinished--
}

init {
    byte key;
    atomic {
        start(backup());
        if
#ifdef SOAK
        :: start(putter(0, 1, false)); start(committer(true))
        :: start(putter(0, 1, true)); start(committer(false))
        :: start(putter(1, 1, false)); start(committer(false))
        :: start(putter(1, 1, true)); start(committer(true))
#else
        :: start(putter(0, 2, false))
        :: start(committer(false))
        :: start(putter(0, 1, true)); start(committer(false))
#endif
        fi
    }
    judge_at_rest();
    atomic {
        for (key : 0 .. 1) {
            require(no_key_is_missed, archived[key] != 0);
            require(earlier_writes_are_in, archived[key] >= at_cut[key]);
            require(later_writes_are_out, archived[key] < first_out[key])
        }
        require(commits_are_whole, (archived[0] >= committed[0]) == (archived[1] >= committed[1]))
    }
}
