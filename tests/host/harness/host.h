/* What the tests of the library as a guest in someone else's process share. */
#ifndef TESTS_HOST_H
#define TESTS_HOST_H

#include "field.h"

#include <pthread.h>

/* Threads and processes (tasks.c) */

/* The first in an ordinary run. The second in the soak, which also lifts the test's time limit. */
uint64_t short_or_long(uint64_t ordinary, uint64_t soak);

pthread_t thread_start(void *(*run)(void *), void *context);
/* Returns the thread's result. Fails after PATIENCE_MS. */
void *thread_join(pthread_t thread);
/* As child_join(), but a child that hangs fails the test after PATIENCE_MS. */
void child_join_soon(pid_t pid);
/* Runs a child to its end in that way. */
void in_child(child_main *run, unsigned index, void *context);

/* Whether vershm_list_clients() shows the process. */
bool is_client(vershm *db, pid_t pid);

/* The state of a process or thread as ps shows it: 'S' for a sleep that a signal would end. */
char task_state(pid_t task);
void await_asleep(pid_t task);
/* How often it has gone to sleep. */
uint64_t task_sleeps(pid_t task);
/* A size from /proc/self/status, such as "VmSize". */
uint64_t own_size_bytes(const char *name);

/* A second copy of the library, loaded from a file of another name (copy.c) */

struct library {
    __typeof__(vershm_open) *open;
    __typeof__(vershm_close) *close;
    __typeof__(vershm_put) *put;
    __typeof__(vershm_begin) *begin;
    __typeof__(vershm_txn_put) *txn_put;
    __typeof__(vershm_lock) *lock;
    __typeof__(vershm_commit) *commit;
    __typeof__(vershm_abort) *abort;
};
/* The library that this program is linked with. */
extern const struct library linked;
const char *linked_path(void);
struct library copy_load(void);

/* Opens store_path(). Writes on the handle do not wait for locks. */
vershm *library_open(const struct library *library);
vershm_status library_put(const struct library *library, vershm *db, const char *key);
/* Begins a transaction that locks key and writes the key's own text to it. */
vershm_txn *library_hold(const struct library *library, vershm *db, const char *key);
/* Makes the file more than twice as large, so that it is mapped anew. */
void library_grow(const struct library *library, vershm *db);

/* Following a child's system calls (tracer.c) */

void need_ptrace(void);
/* For a child: its parent follows it from here to its end. */
void trace_me(void);
/* Starts a child, and returns once that has stopped in trace_me(). */
pid_t traced_start(child_main *run, unsigned index, void *context);
/* Lets the child make one system call and stops it afterwards. Returns the call's number, or
 * TRACE_END once the child has ended, which it must with success. */
enum { TRACE_END = -1 };
long traced_next_call(pid_t pid);
/* Runs the child to its end, and returns how many instructions that took. */
uint64_t traced_count_instructions(pid_t pid);
/* Calls `cause` while the child sleeps, and follows the child to its end. Returns whether it got
 * there without any sleep running out. `cause` must not wait for the child. */
bool is_woken_by(pid_t sleeper, void (*cause)(void *), void *context);
/* On a loaded machine a sleep can run out first, so a test of waking tries this often. */
enum { WAKING_TRIES = 100 };

/* A child that runs transactions one call at a time, as it is told (player.c) */

struct player;
struct player *player_start(vershm *db);
pid_t player_pid(const struct player *player);
/* Aborts its transaction, if any, and begins one that is younger than all so far. */
void player_begin(struct player *player);
/* Takes a lock that is free. */
void player_take(struct player *player, const char *key, vershm_lock_mode mode);
/* Asks for an exclusive lock, and returns at once. */
void player_ask(struct player *player, const char *key);
/* The same, but returns once it sleeps in the queue. */
void player_queue(struct player *player, const char *key);
/* Waits for the answer to either. */
vershm_status player_answer(struct player *player);
void player_commit(struct player *player);
/* Makes it exit after the call that it is in. The caller waits for it. */
void player_dismiss(struct player *player);
void player_finish(struct player *player);

/* The library's clocks (player.c) */

/* Lets the coarsest of the kernel's clocks tick, so that two transactions differ in age. */
void let_age(void);
/* What the fine or the coarse monotonic clock is to show, in microseconds. 0: the real time. */
typedef int64_t clock_substitute(bool coarse);
/* For this thread and the children that it forks later, in the library too. NULL ends that. */
void clock_replace(clock_substitute *read_us);

/* Many processes that wait (crowd.c) */

enum crowd_kind {
    CROWD_EXCLUSIVE, /* For LOCKED_KEY, as are the next two. */
    CROWD_MIXED,     /* Runs of shared requests between exclusive ones. */
    CROWD_HOLDING,   /* Each holds a lock of its own. */
    CROWD_SPREAD,    /* Each for its own key. */
    CROWD_WATCHING,  /* Each in vershm_wait() on its own key. */
};

struct crowd;
/* Stops the clock by which waiters judge that another is late, in this process and in children
 * forked later. Then no stall costs a waiter its turn, and a frozen one holds up all behind it. */
void crowd_stop_clock(int64_t time_ms);
/* Locks what the crowd will wait for. */
struct crowd *crowd_new(vershm *db, enum crowd_kind kind, unsigned capacity);
/* Adds a waiter, and returns once that sleeps. With `own_handle` it opens the store itself. */
pid_t crowd_add(struct crowd *crowd, bool own_handle);
struct crowd *crowd_gather(vershm *db, enum crowd_kind kind, unsigned size);
pid_t crowd_pid(const struct crowd *crowd, unsigned index);
/* How often its members have gone to sleep, in all. */
uint64_t crowd_sleeps(const struct crowd *crowd);
void crowd_release(struct crowd *crowd);
void crowd_await_served(struct crowd *crowd, unsigned count);
/* The fewest of those served who must be left out for the rest to be in order of arrival. */
unsigned crowd_out_of_order(const struct crowd *crowd);
/* A rare race can leave a waiter in the wrong part of the line (see line_look()), so a test of
 * exact order tries this often. */
enum { ORDER_TRIES = 2 };
/* Kills the members from `first` on, `count` of them. */
void crowd_kill(struct crowd *crowd, unsigned first, unsigned count);
void crowd_end(struct crowd *crowd);

#endif
