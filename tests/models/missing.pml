/* Validating the read of a missing key, across inserts, deletes and the removal of tombstones.
 *
 * Models   One key in one segment. Clients put it, delete it, give it a placeholder, drop its
 *          tombstone, and raise the floor as the drop of another key does. A reader looks twice.
 * Checks   If both looks find the key missing at the same revision, it did not exist between them.
 *          No version recurs, though an insert may count from an old floor.
 * Omits    Rebuilds (rebuild.pml) and claims (commit.pml). A probe is one step.
 * Mirrors  view_revision() in src/index/index.h, find() in src/index/index.c, index_drop() in
 *          src/index/rebuild.c, src/records/write.c */
#include "common.pml"

promise absence_is_validated, no_version_recurs;

mtype = {EMPTY, VALUE, TOMBSTONE, PLACEHOLDER};

/* The key's slot, else the first empty one. A drop moves on to the next. */
byte slot;
mtype kind = EMPTY;
byte slot_version;
byte floor;

/* Not in the store. */
byte latest;
bool has_existed; /* Since the reader's last look. */
bool existed;     /* Between its last two. */

#define view_holds (slot == seen_slot && kind == seen && (kind == EMPTY || slot_version == version))
#ifdef TOMBSTONE_READS_AS_FLOOR
#define revision (2 * version)
#else
#define revision (2 * version + (seen == TOMBSTONE))
#endif

inline find(is_reader) {
    do
    :: atomic { seen_slot = slot; seen = kind; version = slot_version }
        version = (seen == EMPTY -> floor : version);
        if
        :: atomic {
            view_holds ->
            existed = (is_reader -> has_existed : existed);
            has_existed = has_existed && !is_reader
        }
            break
        :: else
        fi
    od
}

inline put() {
    require(no_version_recurs, version >= latest);
    kind = VALUE;
    slot_version = version + 1;
    latest = slot_version;
    has_existed = true
}

inline index_drop() {
#ifndef DROP_MAY_KEEP_FLOOR
    least = floor + (seen == TOMBSTONE);
#endif
    atomic {
        least = (least < version -> version : least);
        floor = (floor < least -> least : floor);
        least = 0
    }
    if
    :: atomic { view_holds -> slot++; kind = EMPTY; slot_version = 0 }
    :: else
    fi
}

/* A call whose CAS fails has done nothing, so it is not tried again. */
proctype client(byte calls) {
    byte seen_slot, version, least;
    mtype seen;
    do
    :: calls > 0 ->
        find(false);
        if
        :: atomic { view_holds -> put() }
        :: atomic { view_holds && seen == VALUE -> kind = TOMBSTONE }
        :: atomic { view_holds && seen == EMPTY -> kind = PLACEHOLDER; slot_version = version }
        :: seen == TOMBSTONE || seen == PLACEHOLDER -> index_drop()
        :: floor++
        fi;
        atomic { seen_slot = 0; seen = 0; version = 0; calls-- }
    :: else -> break
    od;
    unfinished--
}

proctype reader() {
    byte seen_slot, version, first;
    mtype seen;
    find(true);
    if
    :: seen != VALUE ->
        first = revision;
        find(true);
        require(absence_is_validated, seen == VALUE || revision != first || !existed)
    :: else
    fi;
    atomic { seen_slot = 0; seen = 0; version = 0; first = 0; unfinished-- }
}

init {
    atomic {
        start(reader());
#ifdef SOAK
        start(client(5)); start(client(1))
#else
        start(client(3)); start(client(1))
#endif
    }
    judge_at_rest()
}
