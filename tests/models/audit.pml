/* The audit's rule for orphans: which blocks it may free, and that it misses none.
 *
 * Models   One block. Workers take it, link it into the index, unlink it, and free it or leave it
 *          to an audit; its tag wraps at every second take. Auditors judge it meanwhile. Anybody
 *          may be killed at any step, and is then cleaned up after.
 * Checks   An audit frees only a block that nothing leads to and no live client has in hand. When
 *          all is over, one more audit of a suspect page leaves no orphan.
 * Omits    How each kind of block is looked up: reach is one step. Carving (replace.pml). The marks
 *          of a backup (backup.pml).
 * Mirrors  src/recovery/audit.c, reach_is_orphan() in src/recovery/reach.c, heap_take() in
 *          src/heap/heap.h, src/clients/guard.c, clean_slot() in src/recovery/recovery.c */
#include "common.pml"

#define TAG_MAX 2
#define CLIENTS 4

promise only_orphans_are_freed, no_block_is_lost;

#define FREE 0
#define RAW 1
#define VALUE 2
#define state_of(kind, tag) ((tag) * 4 + (kind))
#define kind_of(state) ((state) % 4)
#define tag_of(state) ((state) / 4)
#define next_tag (tag_of(state) + 1)

byte state = state_of(FREE, TAG_MAX - 1);
bool linked;
bool suspect = true;
bool guards_block[CLIENTS];
bool guards_page[CLIENTS];

/* Not in the store. */
#define NOBODY CLIENTS
byte in_hand_of = NOBODY;
bool killed[CLIENTS];
#define is_orphan (kind_of(state) != FREE && !linked && in_hand_of == NOBODY)

inline guard_is_held() {
    for (i : 0 .. CLIENTS - 1) {
        held = held || (i != me && guards_block[i])
    }
}

inline leave_to_audit() {
    atomic { suspect = true; in_hand_of = NOBODY }
}

inline take_and_link() {
    if
    :: atomic {
        kind_of(state) == FREE ->
        state = (next_tag < TAG_MAX -> state_of(VALUE, next_tag) : state_of(RAW, TAG_MAX));
        in_hand_of = me
    }
        if
        :: kind_of(state) == RAW ->
            guard_is_held();
            state = (held -> state : state_of(VALUE, 0))
        :: else
        fi;
        if
        :: held -> leave_to_audit()
        :: else -> atomic { linked = true; in_hand_of = NOBODY }
        fi
    :: else
    fi
}

inline unlink_and_free() {
    if
    :: atomic { linked -> linked = false; in_hand_of = me }
        if
        :: atomic { state = state_of(FREE, tag_of(state)); in_hand_of = NOBODY }
        :: leave_to_audit()
        fi
    :: else
    fi
}

/* Sets `held` unless the block that was seen in this state is lost for good. */
inline reach_is_orphan() {
#ifndef NO_GUARDS_BEFORE
    guard_is_held();
#endif
#ifndef NO_STATE_BETWEEN
    held = held || state != seen;
#endif
    held = held || (kind_of(seen) == VALUE && linked);
#ifndef NO_GUARDS_AFTER
    guard_is_held();
#endif
#ifndef NO_STATE_AFTER
    held = held || state != seen
#endif
}

inline audit_page() {
    guards_page[me] = true;
    suspect = false;
    if
    :: kind_of(state) != FREE && !linked ->
#ifndef AUDITOR_UNGUARDED
        guards_block[me] = true;
#endif
        seen = state;
        if
        :: kind_of(seen) != FREE ->
            reach_is_orphan();
            if
            :: held -> suspect = true
            :: else ->
                atomic {
                    require(only_orphans_are_freed, is_orphan);
                    state = state_of(FREE, tag_of(state))
                }
            fi
        :: else
        fi
    :: else
    fi
}

inline guard_clear() {
    atomic { guards_block[me] = false; guards_page[me] = false; held = false; seen = 0; i = 0 }
}

/* Recovery runs as the dead client's own last steps, at any later time. */
inline recover() {
    atomic { in_hand_of = (in_hand_of == me -> NOBODY : in_hand_of); held = false; seen = 0; i = 0 }
#ifndef RECOVERY_SUSPECTS_NOTHING
    suspect = suspect || guards_block[me] || guards_page[me];
#endif
    guard_clear()
}

proctype client(byte me; byte writes; byte audits) {
    byte seen, i;
    bool held;
    {
        do
        :: atomic { writes > 0 -> guards_block[me] = true; writes-- }
            if
            :: linked -> unlink_and_free()
            :: else -> take_and_link()
            fi;
            guard_clear()
        :: atomic { writes == 0 && audits > 0 -> audits-- }
            audit_page();
            guard_clear()
        :: else -> break
        od
    } unless { atomic { killed[me] -> writes = 0; audits = 0 } recover() };
    unfinished--
}

proctype killer() {
    if
    :: killed[0] = true
    :: killed[1] = true
    fi
}

init {
    atomic {
        if
#ifdef SOAK
        :: start(client(0, 3, 0)); start(client(1, 0, 1)); start(client(2, 0, 1))
        :: start(client(0, 5, 1)); start(client(1, 2, 1)); run killer()
#else
        :: start(client(0, 5, 0)); start(client(1, 0, 1)); run killer()
        :: start(client(0, 2, 1)); start(client(1, 0, 1))
#endif
        fi
    }
    judge_at_rest();
    if
    :: suspect -> atomic { start(client(3, 0, 1)) } unfinished == 0
    :: else
    fi;
    require(no_block_is_lost, !is_orphan)
}
