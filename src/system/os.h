/* What the library asks of the system, beside files: time, sleep and chance. */
#ifndef VERSHM_OS_H
#define VERSHM_OS_H

#include "system/shared.h"

#include <time.h>

#define NEVER UINT64_MAX

/* Unix time, for records' deadlines. */
INTERNAL int64_t os_wall_ms(void);

/* All other times are on CLOCK_MONOTONIC, which neither the wall clock nor a signal disturbs. */
INTERNAL uint64_t os_now_ns(void);
INTERNAL uint64_t os_deadline_ns(int32_t timeout_ms);

/* That clock without the offset of a time namespace, for times that other processes compare. */
INTERNAL uint64_t os_host_ns(void);
INTERNAL uint32_t os_coarse_ms(void); /* Cheaper, and good to a few milliseconds. It wraps. */
INTERNAL uint64_t os_clock_offset_ns(void);
INTERNAL void os_set_clock_offset(uint64_t offset_ns);

/* A thread may be cancelled only where it waits for another, or in long work, and those places
 * clean up after themselves. Other calls of libc that are cancellation points go between these. */
INTERNAL int os_shield(void);
INTERNAL void os_unshield(int shield);

/* Spins through a short pause and sleeps through a long one. Only the second can be cancelled. */
INTERNAL void os_pause_ns(uint64_t ns);
INTERNAL void os_wait_ns(uint64_t ns);

/* Sleeps while *word holds `seen`, until the deadline at most. It may return early, and it can be
 * cancelled. True: nobody woke it, and the word had not changed. */
INTERNAL bool os_futex_wait(shared_u32 *word, uint32_t seen, uint64_t deadline_ns);
INTERNAL void os_futex_wake(shared_u32 *word);
INTERNAL bool os_futex_wake_one(shared_u32 *word); /* False: nobody slept there. */

INTERNAL bool os_random(void *bytes, size_t size);

/* Whether a process of the caller's PID namespace, or unless that is 0 one of its threads, is known
 * to be gone. */
INTERNAL bool os_is_gone(int32_t pid, int32_t thread);

#endif
