/* Telling whether a witnessed client is alive, where no file lock can be believed.
 *
 * Models   Threads that take a free slot or a dead one's, take its witness, clean up after the dead
 *          in other slots, and give their own back. They judge from one PID namespace or from two.
 *          A thread may be killed at any step, with its process or alone, and a new one then takes
 *          its place. The kernel marks its witness first; its id and its PID go later.
 * Checks   An owner that is judged dead is dead. A slot has one adopter. In the end, a judge in
 *          another PID namespace can free every slot, except that of a thread that was killed as it
 *          moved in or out.
 * Omits    Locks, and what cleaning up does (handover.pml). Release 1.0. A slot that another thread
 *          than its own gives up. Serials and PIDs do not come round again.
 * Mirrors  is_witnessed_alive() in src/file/presence.c, src/recovery/recovery.c,
 *          mutex_take_witness() in src/clients/mutex.c */
#include "common.pml"

#define RUNNERS 2
#define SLOTS 2
#define THREADS 12

promise the_living_are_left_alone, one_adopter, the_dead_are_found;

/* An owner is 0, OWNER_DEAD with the slot's number, or a serial: here, the thread. */
#define HAS_WITNESS 64
#define OWNER_DEAD 128
#define serial_of(owner) ((owner) & ~HAS_WITNESS)
#define UNLOCKED 0 /* A witness is that, or the thread that holds it, or: */
#define OWNER_DIED 1

byte owners[SLOTS];
byte witnesses[SLOTS];
byte numbers[SLOTS];
byte threads = 2;
byte process_of[THREADS]; /* The PID and the namespace are a part of the owner. */
byte namespace_of[THREADS];

/* Not in the store. A process is named after its first thread. */
mtype = {RUNNING, KILLED, KILLED_ALONE};
mtype fates[RUNNERS];
bool dead[THREADS];
bool thread_is_gone[THREADS];
bool process_is_gone[THREADS];
byte dying; /* A thread that is dead and not yet gone. */
bool dying_alone;
byte keepers[SLOTS]; /* The thread that took or adopted the slot last. */
bool moving[SLOTS];  /* Its keeper is moving in or out. */

#ifdef OWNER_WITHOUT_SERIAL
#define own_serial process_of[thread]
#else
#define own_serial thread
#endif
#ifdef PIDS_CROSS_NAMESPACES
#define is_gone (namespace_of[serial_of(owner)] != namespace || has_ended)
#else
#define is_gone (namespace_of[serial_of(owner)] == namespace && has_ended)
#endif
#define pid process_of[serial_of(owner)]
#define has_ended \
    (word == UNLOCKED -> process_is_gone[pid] : process_of[word] != pid || thread_is_gone[word])

/* Sets `gone` if the owner of slot `id` is dead. */
inline ask_if_dead() {
    owner = owners[id];
    if
    :: owner == 0 || (owner & OWNER_DEAD) -> gone = owner != 0
    :: else ->
#ifdef WITNESS_ALWAYS_BELIEVED
        word = witnesses[id];
#else
        word = (owner & HAS_WITNESS -> witnesses[id] : UNLOCKED);
#endif
        d_step { gone = word == OWNER_DIED || is_gone; word = 0 }
        d_step {
#ifndef OWNER_NOT_REREAD
            gone = gone && owners[id] == owner;
#endif
            require(the_living_are_left_alone,
                    !gone || dead[(owners[id] == owner -> keepers[id] : serial_of(owner))])
        }
    fi
}

inline give_up_adopted() {
    for (other : 0 .. SLOTS - 1) {
        if
        :: owners[other] == serial_of(owner) ->
            word = numbers[other];
            d_step {
                if
                :: owners[other] == serial_of(owner) ->
                    require(the_living_are_left_alone, dead[keepers[other]]);
                    owners[other] = OWNER_DEAD | word
                :: else
                fi;
                word = 0
            }
        :: else
        fi
    }
    other = 0
}

inline adopt_if_dead(to_move_in) {
    ask_if_dead();
#ifndef ADOPTED_SLOTS_KEPT
    if
    :: gone && (owner & HAS_WITNESS) -> give_up_adopted()
    :: else
    fi;
#endif
    d_step {
        taken = gone && owners[id] == owner;
        if
        :: taken ->
            require(one_adopter, dead[keepers[id]]);
            owners[id] = own_serial;
            keepers[id] = thread;
            moving[id] = to_move_in
        :: else
        fi;
        owner = 0; gone = false
    }
}

inline free_slot() {
    d_step { owners[id] = 0; keepers[id] = 0; moving[id] = false; taken = false }
}

inline recovery_reap() {
    adopt_if_dead(false);
    if
    :: taken -> numbers[id]++; free_slot()
    :: else
    fi
}

/* Leaves `taken` unset if there is no slot to be had. */
inline take_slot() {
    do
    :: d_step {
        id < SLOTS && owners[id] == 0 ->
        owners[id] = own_serial;
        keepers[id] = thread;
        moving[id] = true;
        taken = true
    }
        break
    :: d_step { id < SLOTS && owners[id] != 0 -> id++ }
    :: id == SLOTS ->
        id = 0;
        adopt_if_dead(true);
        numbers[id] = numbers[id] + taken;
        break
    od
}

inline live() {
    take_slot();
    if
    :: taken ->
#ifdef WITNESS_ANNOUNCED_EARLY
        owners[id] = own_serial | HAS_WITNESS;
#endif
        witnesses[id] = UNLOCKED;
        witnesses[id] = thread;
        d_step { owners[id] = own_serial | HAS_WITNESS; moving[id] = false; id = 1 - id }
        recovery_reap();
        d_step { id = 1 - id; owners[id] = own_serial; moving[id] = true }
        witnesses[id] = UNLOCKED;
        free_slot()
    :: else
    fi
}

/* Runs threads one after the other: `lives` that end by themselves, and one more for each kill. */
proctype runner(byte me; byte namespace; byte lives) {
    byte thread, id, other, owner, word;
    bool gone, taken;
    do
    :: d_step {
        lives > 0 ->
        process_of[threads] = (thread && fates[me] != KILLED -> process_of[thread] : threads);
        namespace_of[threads] = namespace;
        thread = threads;
        threads++;
        fates[me] = RUNNING
    }
        live() unless { fates[me] != RUNNING };
        d_step {
            if
            :: fates[me] == RUNNING -> thread_is_gone[thread] = true; lives--
            :: else ->
                dead[thread] = true;
                dying = thread;
                dying_alone = fates[me] == KILLED_ALONE;
                for (id : 0 .. SLOTS - 1) {
                    witnesses[id] = (witnesses[id] == thread -> OWNER_DIED : witnesses[id])
                }
            fi;
            id = 0; other = 0; owner = 0; word = 0; gone = false; taken = false
        }
    :: atomic { lives == 0 -> fates[me] = 0; unfinished--; break }
    od
}

#define all_run (fates[0] != fate && fates[1] != fate)

/* Kills threads of runner 0, or of either. */
proctype kernel(byte kills; mtype fate; bool either) {
    do
    :: d_step { kills > 0 && !dying && all_run && fates[0] == RUNNING -> fates[0] = fate; kills-- }
    :: d_step {
        kills > 0 && !dying && all_run && either && fates[1] == RUNNING ->
        fates[1] = fate;
        kills--
    }
    :: d_step {
        dying ->
        thread_is_gone[dying] = true;
        process_is_gone[process_of[dying]] = !dying_alone;
        dying = 0; dying_alone = false
    }
    od
}

/* A client from a namespace of its own looks at every slot twice. */
inline judge_from_afar() {
    thread = threads;
    for (look : 0 .. 2 * SLOTS - 1) {
        id = look % SLOTS;
        recovery_reap()
    }
    for (id : 0 .. SLOTS - 1) {
        require(the_dead_are_found, owners[id] == 0 || moving[id])
    }
}

init {
    byte thread, namespace = 3, look, id, other, owner, word;
    bool gone, taken;
    atomic {
        if
#ifdef SOAK
        :: start(runner(0, 1, 1)); start(runner(1, 2, 1)); run kernel(2, KILLED, true)
        :: start(runner(0, 1, 1)); start(runner(1, 1, 1)); run kernel(2, KILLED, true)
        :: start(runner(0, 1, 2)); start(runner(1, 1, 2)); run kernel(1, KILLED_ALONE, true)
#else
        :: start(runner(0, 1, 1)); start(runner(1, 1, 1)); run kernel(1, KILLED_ALONE, false)
        :: start(runner(0, 1, 1)); start(runner(1, 2, 1)); run kernel(1, KILLED, false)
        :: start(runner(0, 1, 1)); run kernel(2, KILLED, false)
#endif
        fi
    }
    judge_at_rest();
    atomic { judge_from_afar() }
}
