/* What the library asks of the system, beside its file: time, sleep, and who a process is. */
#ifndef VERSHM_OS_H
#define VERSHM_OS_H

#include "shared.h"

#include <time.h>

#define NEVER UINT64_MAX

/* All times are on CLOCK_MONOTONIC, which neither the wall clock nor a signal disturbs. */
INTERNAL uint64_t os_now_ns(void);
INTERNAL uint32_t os_coarse_ms(void); /* Cheaper, and good to a few milliseconds. It wraps. */
INTERNAL uint64_t os_deadline_ns(int32_t timeout_ms);
INTERNAL struct timespec os_timespec(uint64_t ns);

/* Spins through a short pause and sleeps through a long one. */
INTERNAL void os_pause_ns(uint64_t ns);

/* Sleeps while *word holds `seen`, until the deadline at most. It may return early. */
INTERNAL void os_futex_wait(shared_u32 *word, uint32_t seen, uint64_t deadline_ns);
INTERNAL void os_futex_wake(shared_u32 *word);

INTERNAL bool os_random(void *bytes, size_t size);

/* A hash of the kernel's boot id, and the caller's PID namespace. 0: unknown. */
INTERNAL uint64_t os_boot_id(void);
INTERNAL uint32_t os_pid_namespace(void);

INTERNAL bool os_is_stopped(int32_t pid);

/* False if the administrator has turned transparent huge pages off. */
INTERNAL bool os_allows_huge_pages(void);

/* Closes, and leaves errno as it was. */
INTERNAL void os_close(int fd);

#endif
