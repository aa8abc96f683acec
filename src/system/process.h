/* What belongs to this process alone. The kernel zeroes it in a forked child, so the child finds
 * its mutexes free, and can tell that the rest of the library's memory is still its parent's:
 * before any fork handler has run, and after a _Fork() that runs none.
 *
 * So the library holds nothing across a fork, and the application's own handlers may call it or
 * wait for threads that do. */
#ifndef VERSHM_PROCESS_H
#define VERSHM_PROCESS_H

#include "system/base.h"

#include <pthread.h>
#include <sys/types.h>

struct process {
    _Atomic uint64_t generation; /* 0: the registry is the parent's. See registry.h. */
    pthread_mutex_t registry;
    pthread_mutex_t streams; /* See descriptor.h. */
    _Atomic uint32_t forks;  /* Under way. */
    _Atomic bool forks_held;
    _Atomic pid_t pid; /* Noted before a fork. */
};

INTERNAL struct process *this_process(void);

/* Due once, as the library is loaded. `in_child` runs in each child of fork(), perhaps after some
 * of the application's handlers. False: errno says why a child could not be told from its parent.
 */
INTERNAL bool process_watch_forks(void (*in_child)(void));

/* Keeps other threads from forking, for a few system calls, while the caller has a descriptor that
 * no child may inherit. One thread at a time. False: a fork is under way and has not ended soon,
 * perhaps because the caller is one of its handlers. */
INTERNAL bool process_hold_forks(void);
INTERNAL void process_release_forks(void);

#endif
