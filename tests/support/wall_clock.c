#include "wall_clock.h"

#include <dlfcn.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { MS_PER_S = 1000, NS_PER_MS = 1000000, RUNNING = -1 };

/* Both are NULL while earlier constructors, such as a sanitizer's, ask for the time. */
static _Atomic int64_t *shown_ms;
static __typeof__(clock_gettime) *libc_clock_gettime;

static _Thread_local uint64_t reads;

__attribute__((constructor)) static void share_clock(void)
{
    _Atomic int64_t *memory =
        mmap(NULL, sizeof *memory, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED) {
        perror("mmap of the wall clock");
        _exit(EXIT_FAILURE);
    }
    *memory = RUNNING;
    shown_ms = memory;
    *(void **)&libc_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
}

static int read_real_clock(clockid_t clock, struct timespec *now)
{
    return libc_clock_gettime ? libc_clock_gettime(clock, now)
                              : (int)syscall(SYS_clock_gettime, clock, now);
}

__attribute__((visibility("default"))) int
substitute_clock_gettime(clockid_t clock, struct timespec *now) __asm__("clock_gettime");
int substitute_clock_gettime(clockid_t clock, struct timespec *now)
{
    bool is_wall = clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE;
    if (!is_wall || !shown_ms)
        return read_real_clock(clock, now);
    reads++;
    int64_t time_ms = *shown_ms;
    if (time_ms == RUNNING)
        return read_real_clock(clock, now);
    *now = (struct timespec){time_ms / MS_PER_S, time_ms % MS_PER_S * NS_PER_MS};
    return 0;
}

void wall_clock_set(int64_t time_ms)
{
    *shown_ms = time_ms;
}

int64_t wall_clock_advance(int64_t step_ms)
{
    int64_t running = RUNNING;
    atomic_compare_exchange_strong(shown_ms, &running, wall_clock_ms());
    return atomic_fetch_add(shown_ms, step_ms) + step_ms;
}

int64_t wall_clock_ms(void)
{
    int64_t time_ms = *shown_ms;
    if (time_ms != RUNNING)
        return time_ms;
    struct timespec now;
    read_real_clock(CLOCK_REALTIME, &now);
    return now.tv_sec * MS_PER_S + now.tv_nsec / NS_PER_MS;
}

uint64_t wall_clock_reads(void)
{
    return reads;
}
