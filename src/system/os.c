#include "system/os.h"

#include <errno.h>
#include <limits.h>
#include <linux/futex.h>
#include <pthread.h>
#include <signal.h>
#include <sys/random.h>
#include <sys/syscall.h>
#include <unistd.h>

/* The kernel's timer slack makes any sleep take about 50 microseconds. */
#define LONGEST_SPIN_NS (20 * NS_PER_US)

#ifdef VERSHM_TEST_BUILD
void (*vershm_test_step)(enum step_kind kind, const char *file, int line);
#endif

static uint64_t read_clock_ns(clockid_t clock)
{
    struct timespec now = {0, 0};
    (void)clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}

OUT_OF_LINE int64_t os_wall_ms(void)
{
    return (int64_t)(read_clock_ns(CLOCK_REALTIME) / NS_PER_MS);
}

uint64_t os_now_ns(void)
{
    return read_clock_ns(CLOCK_MONOTONIC);
}

static _Atomic uint64_t clock_offset_ns; /* Modulo 2^64, as it may be negative. */

uint64_t os_clock_offset_ns(void)
{
    return atomic_load_explicit(&clock_offset_ns, memory_order_relaxed);
}

void os_set_clock_offset(uint64_t offset_ns)
{
    atomic_store_explicit(&clock_offset_ns, offset_ns, memory_order_relaxed);
}

uint64_t os_host_ns(void)
{
    return os_now_ns() - os_clock_offset_ns();
}

uint32_t os_coarse_ms(void)
{
    return (uint32_t)((read_clock_ns(CLOCK_MONOTONIC_COARSE) - os_clock_offset_ns()) / NS_PER_MS);
}

uint64_t os_deadline_ns(int32_t timeout_ms)
{
    return timeout_ms < 0 ? NEVER : os_now_ns() + (uint64_t)timeout_ms * NS_PER_MS;
}

static struct timespec timespec_of(uint64_t ns)
{
    return (struct timespec){(time_t)(ns / NS_PER_S), (long)(ns % NS_PER_S)};
}

static void relax_processor(void)
{
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

int os_shield(void)
{
    int shield;
    (void)pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &shield);
    return shield;
}

void os_unshield(int shield)
{
    (void)pthread_setcancelstate(shield, &shield);
}

static void pass_time(uint64_t ns)
{
    STEP(PAUSE);
    uint64_t until_ns = os_now_ns() + ns;
    if (ns <= LONGEST_SPIN_NS) {
        do
            relax_processor();
        while (os_now_ns() < until_ns);
        return;
    }
    struct timespec until = timespec_of(until_ns);
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL) == EINTR)
        continue;
}

OUT_OF_LINE void os_pause_ns(uint64_t ns)
{
    int shield = os_shield();
    pass_time(ns);
    os_unshield(shield);
}

OUT_OF_LINE void os_wait_ns(uint64_t ns)
{
    pthread_testcancel();
    pass_time(ns);
}

/* Out of line, as the compiler takes syscall() for a place that no cancellation unwinds from. */
OUT_OF_LINE bool os_futex_wait(shared_u32 *word, uint32_t seen, uint64_t deadline_ns)
{
    STEP(PAUSE);
    struct timespec until = timespec_of(deadline_ns);
    /* The sleep changes nothing, so it may end at any instruction. */
    int type;
    (void)pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, &type);
    pthread_testcancel();
    long result =
        syscall(SYS_futex, word, FUTEX_WAIT_BITSET, seen, &until, NULL, FUTEX_BITSET_MATCH_ANY);
    (void)pthread_setcanceltype(type, &type);
    return result != 0 && errno != EAGAIN;
}

void os_futex_wake(shared_u32 *word)
{
    STEP(WRITE);
    (void)syscall(SYS_futex, word, FUTEX_WAKE, INT_MAX, NULL, NULL, 0);
}

bool os_futex_wake_one(shared_u32 *word)
{
    STEP(WRITE);
    return syscall(SYS_futex, word, FUTEX_WAKE, 1, NULL, NULL, 0) != 0;
}

bool os_random(void *bytes, size_t size)
{
    /* Up to 256 bytes, getrandom() gives all or fails. */
    ssize_t got;
    int shield = os_shield();
    do
        got = getrandom(bytes, size, 0);
    while (got < 0 && errno == EINTR);
    os_unshield(shield);
    return got == (ssize_t)size;
}

bool os_is_gone(int32_t pid, int32_t thread)
{
    long result = thread ? syscall(SYS_tgkill, pid, thread, 0) : kill(pid, 0);
    return result != 0 && errno == ESRCH;
}
