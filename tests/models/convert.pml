/* Replacing a store's file, which a rename does without regard to those who use it.
 *
 * Models   Two converters, and two writers. A writer opens the path; or has the first file mapped
 *          already, as a forked child does, and joins; or has lost its locks, and is witnessed, and
 *          perhaps cannot ask about locks either. Anybody may be killed at any step. The kernel
 *          then drops its locks.
 * Checks   No write goes to a file that has been replaced, and a new file has every acknowledged
 *          write. Once the converters have ended or died, a writer gets in.
 * Omits    Release 1.0, which does not read the word. Other names for the file. How a witness shows
 *          death (witness.pml). Copying is one step.
 * Mirrors  src/file/replace.c, prepare_to_write() in src/session/session.c, become_user() in
 *          src/session/handle.c, open_past_conversions() in src/api/open.c */
#include "common.pml"

#define FILES 3
#define PROCESSES 5
#define LATECOMER 2

promise no_write_is_lost, only_converters_refuse;

mtype = {OPENER, CHILD, WITNESSED, BLIND};

byte path; /* The file that it leads to. */
byte files = 1;
byte read_lockers[FILES];
byte exclusive_locker[FILES];
byte replacing[FILES];
byte clients[FILES]; /* The witnessed ones that are alive. */
byte writes[FILES];

/* Not in the store. */
byte acknowledged;
bool killed[PROCESSES];

#define is_locked (read_lockers[file] || exclusive_locker[file])

inline unlock() {
    atomic {
        remove_from(read_lockers[file]);
        remove_from(exclusive_locker[file]);
        remove_from(clients[file]);
        file = 0; word = 0; refused = false
    }
}

proctype converter(byte me) {
    byte file, word;
    bool refused;
    {
        file = path;
        if
        :: atomic { !is_locked -> add_to(exclusive_locker[file]) }
#ifndef WORD_SET_LAST
            replacing[file] = me;
#endif
#ifndef CONVERTER_SKIPS_PATH
            refused = path != file;
#endif
#ifndef WITNESSES_IGNORED
            refused = refused || clients[file];
#endif
#ifdef WORD_SET_LAST
            replacing[file] = me;
#endif
            if
            :: !refused ->
                word = writes[file];
#ifdef UNLOCKED_BEFORE_RENAME
                remove_from(exclusive_locker[file]);
#endif
                atomic {
                    path = files; files++; writes[path] = word;
                    require(no_write_is_lost, writes[path] == acknowledged)
                }
            :: else ->
#ifdef QUITTER_CLEARS_WORD
                replacing[file] = 0
#else
                skip
#endif
            fi
        :: else
        fi
    } unless { killed[me] };
    unlock();
    unfinished--
}

inline join() {
    atomic {
        refused = exclusive_locker[file] != 0;
        read_lockers[file] = read_lockers[file] | (!refused << me)
    }
}

#ifdef UNKNOWN_LOCK_IS_NO_LOCK
#define may_be_excluded (kind != BLIND && exclusive_locker[file])
#else
#define may_be_excluded (kind == BLIND || exclusive_locker[file])
#endif

inline replace_vet() {
    word = replacing[file];
    if
    :: word && !refused ->
#ifdef PATH_BEFORE_LOCK
        refused = path != file;
        refused = refused || may_be_excluded;
#else
        refused = may_be_excluded;
        refused = refused || path != file;
#endif
#ifdef WORD_CLEARED_BY_STORE
        replacing[file] = (refused -> replacing[file] : 0)
#else
        replacing[file] = (!refused && replacing[file] == word -> 0 : replacing[file])
#endif
    :: else
    fi
}

/* An anchored client shows only by its lock. */
inline take_slot() {
    clients[file] = clients[file] | ((kind == WITNESSED || kind == BLIND) << me)
}

proctype writer(byte me; mtype kind; byte file) {
    byte word;
    bool refused;
    {
        if
        :: kind == OPENER ->
            do
            :: file = path;
                atomic { !exclusive_locker[file] -> add_to(read_lockers[file]) }
                replace_vet();
                if
                :: refused -> unlock()
                :: else -> break
                fi
            od
        :: kind == CHILD -> join()
        :: else
        fi;
#ifdef WORD_READ_BEFORE_SLOT
        replace_vet(); take_slot();
#else
        take_slot(); replace_vet();
#endif
        atomic {
            require(only_converters_refuse, !refused || (kind != OPENER && me != LATECOMER));
            require(no_write_is_lost, refused || path == file);
            writes[file] = writes[file] + !refused;
            acknowledged = acknowledged + !refused
        }
    } unless { killed[me] };
    unlock();
    unfinished--
}

proctype killer(byte victim) {
    killed[victim] = true
}

inline start_writer(id) {
    if
    :: start(writer(id, OPENER, 0))
    :: start(writer(id, CHILD, 0))
    :: start(writer(id, WITNESSED, 0))
    :: start(writer(id, BLIND, 0))
    fi
}

init {
    atomic {
        start(converter(3)); start(converter(4)); run killer(3);
#ifdef SOAK
        start_writer(0); start_writer(1); run killer(0); run killer(4)
#else
        if
        :: start_writer(0)
        :: start(writer(0, WITNESSED, 0)); start(writer(1, WITNESSED, 0))
        fi
#endif
    }
    judge_at_rest();
    atomic { start(writer(LATECOMER, WITNESSED, path)) }
}
