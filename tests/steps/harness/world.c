#include "harness/world.h"

#include "harness/puppet.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

/* meson.build renames the library's calls to these. */
__typeof__(clock_gettime) world_clock_gettime;
__typeof__(clock_nanosleep) world_clock_nanosleep;
__typeof__(syscall) world_syscall;
__typeof__(getrandom) world_getrandom;
__typeof__(fsync) world_fsync, world_fdatasync;
__typeof__(mmap) world_mmap;
__typeof__(munmap) world_munmap;
__typeof__(madvise) world_madvise;
__typeof__(msync) world_msync;
__typeof__(fallocate) world_fallocate;
__typeof__(renameat2) world_renameat2;
__typeof__(unlink) world_unlink;

static struct world {
    struct world_state state;
    void *store;
} * world;

void world_reset(void *store)
{
    if (!world)
        world = shared_alloc(sizeof *world);
    *world = (struct world){.state = {.now_ns = 1000 * NS_PER_S, .tick = 1}, .store = store};
}

struct world_state *world_state(void)
{
    return &world->state;
}

static void pass_time_until(const struct timespec *end)
{
    uint64_t end_ns = (uint64_t)end->tv_sec * NS_PER_S + (uint64_t)end->tv_nsec;
    world->state.now_ns = max_u64(world->state.now_ns, end_ns);
}

int world_clock_gettime(clockid_t clock, struct timespec *now)
{
    if (!world)
        return clock_gettime(clock, now);
    if (clock == CLOCK_REALTIME) {
        *now = (struct timespec){.tv_sec = (time_t)world->state.tick * TICK_MS / 1000};
        return 0;
    }
    world->state.now_ns += NS_PER_US;
    *now = (struct timespec){(time_t)(world->state.now_ns / NS_PER_S),
                             (long)(world->state.now_ns % NS_PER_S)};
    return 0;
}

int world_clock_nanosleep(clockid_t clock, int flags, const struct timespec *end,
                          struct timespec *left)
{
    if (!world)
        return clock_nanosleep(clock, flags, end, left);
    must_eq(flags, TIMER_ABSTIME);
    puppet_halt(HALT_ASLEEP);
    pass_time_until(end);
    return 0;
}

/* The mutexes are real, so it is the kernel that reports a holder's death. */
long world_syscall(long number, ...)
{
    va_list arguments;
    va_start(arguments, number);
    if (number == SYS_tgkill) {
        pid_t process = va_arg(arguments, pid_t);
        pid_t thread = va_arg(arguments, pid_t);
        va_end(arguments);
        return syscall(number, process, thread, 0);
    }
    must_eq(number, SYS_futex);
    shared_u32 *word = va_arg(arguments, shared_u32 *);
    int operation = va_arg(arguments, int);
    uint32_t value = va_arg(arguments, uint32_t);
    const struct timespec *end = va_arg(arguments, const struct timespec *);
    va_end(arguments);

    if (!world)
        return syscall(number, word, operation, value, end, NULL, FUTEX_BITSET_MATCH_ANY);
    if (operation == FUTEX_WAKE)
        return 0;
    must_eq(operation, FUTEX_WAIT_BITSET);
    puppet_halt(HALT_ASLEEP);
    if (*word != value)
        return 0;
    pass_time_until(end);
    errno = ETIMEDOUT;
    return -1;
}

ssize_t world_getrandom(void *bytes, size_t size, unsigned flags)
{
    if (!world)
        return getrandom(bytes, size, flags);
    rng random = {puppet_self() ? puppet_self()->index : 0};
    rng_fill(&random, bytes, size);
    return (ssize_t)size;
}

/* A shared mapping without access keeps a process's liveness lock, and must be real. */
void *world_mmap(void *address, size_t size, int protection, int flags, int fd, off_t offset)
{
    if (world && world->store && !(protection == PROT_NONE && (flags & MAP_SHARED)))
        return world->store;
    return mmap(address, size, protection, flags, fd, offset);
}

static bool is_in_store(const void *address)
{
    return world && world->store &&
           (uintptr_t)address - (uintptr_t)world->store < WORLD_STORE_BYTES;
}

int world_munmap(void *address, size_t size)
{
    return is_in_store(address) ? 0 : munmap(address, size);
}

int world_madvise(void *address, size_t size, int advice)
{
    return is_in_store(address) ? 0 : madvise(address, size, advice);
}

/* Zeroes stand in for a hole in the shared mapping, which would have to be faulted in again. */
int world_fallocate(int fd, int mode, off_t start, off_t size)
{
    bool punching = mode & FALLOC_FL_PUNCH_HOLE;
    for (off_t at = start; world && at < start + size && at < WORLD_STORE_BYTES; at += PAGE_BYTES)
        world->state.punched[at / PAGE_BYTES] = punching;
    if (!punching || !world || !world->store)
        return fallocate(fd, mode, start, size);
    memset((char *)world->store + start, 0, (size_t)size);
    return 0;
}

static void step_at_file(int line)
{
    if (world && world->state.steps_at_files)
        test_step(STEP_WRITE, __FILE__, line);
}

int world_renameat2(int from_directory, const char *from, int to_directory, const char *to,
                    unsigned flags)
{
    step_at_file(__LINE__);
    return renameat2(from_directory, from, to_directory, to, flags);
}

int world_unlink(const char *path)
{
    step_at_file(__LINE__);
    return unlink(path);
}

/* No machine goes down in these tests, and on a disk the syncs would be all of their time. */

int world_fsync(int fd)
{
    (void)fd;
    step_at_file(__LINE__);
    return 0;
}

int world_fdatasync(int fd)
{
    return world_fsync(fd);
}

int world_msync(void *address, size_t size, int flags)
{
    (void)address, (void)size, (void)flags;
    return 0;
}
