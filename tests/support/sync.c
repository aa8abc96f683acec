/* Shared memory, handshakes and time. */
#include "support.h"

#include <errno.h>
#include <limits.h>
#include <linux/futex.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { NS_PER_US = 1000, US_PER_MS = 1000, NS_PER_MS = 1000000, NS_PER_S = 1000000000 };

void *shared_alloc(size_t size)
{
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    must_say(memory != MAP_FAILED, "mmap of %zu bytes: %s", size, strerror(errno));
    return memory;
}

counter *counter_new(void)
{
    return shared_alloc(sizeof(counter));
}

uint32_t counter_raise(counter *count)
{
    uint32_t value = atomic_fetch_add(&count->value, 1) + 1;
    if (atomic_load(&count->sleepers) > 0)
        syscall(SYS_futex, &count->value, FUTEX_WAKE, INT_MAX, NULL, NULL, 0);
    return value;
}

uint32_t counter_read(const counter *count)
{
    return atomic_load(&count->value);
}

void counter_await(counter *count, uint32_t target)
{
    const struct timespec slice = {.tv_sec = 1};
    int64_t since_ms = now_ms();
    atomic_fetch_add(&count->sleepers, 1);
    for (uint32_t seen = counter_read(count); seen < target; seen = counter_read(count)) {
        must_say(now_ms() - since_ms < PATIENCE_MS, "a counter stayed at %u, short of %u", seen,
                 target);
        syscall(SYS_futex, &count->value, FUTEX_WAIT, seen, &slice, NULL, 0);
    }
    atomic_fetch_sub(&count->sleepers, 1);
}

int64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * NS_PER_S + now.tv_nsec;
}

int64_t now_ms(void)
{
    return now_ns() / NS_PER_MS;
}

void sleep_us(int64_t duration_us)
{
    int64_t end_ns = now_ns() + duration_us * NS_PER_US;
    struct timespec end = {.tv_sec = end_ns / NS_PER_S, .tv_nsec = end_ns % NS_PER_S};
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &end, NULL) == EINTR)
        continue;
}

void sleep_ms(int64_t duration_ms)
{
    sleep_us(duration_ms * US_PER_MS);
}
