/* Time in milliseconds. */
#ifndef BASE_CLOCK_H
#define BASE_CLOCK_H

#include <stdint.h>
#include <time.h>

static inline int64_t clock_ms(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

/* For measuring how long something takes. */
static inline int64_t now_ms(void)
{
    return clock_ms(CLOCK_MONOTONIC);
}

/* For comparing with a record's deadline. */
static inline int64_t unix_time_ms(void)
{
    return clock_ms(CLOCK_REALTIME);
}

static inline void sleep_ms(int64_t duration_ms)
{
    nanosleep(&(struct timespec){duration_ms / 1000, duration_ms % 1000 * 1000000}, NULL);
}

#endif
