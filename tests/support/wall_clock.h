/* A wall clock that a test can set. Add wall_clock_source to a program's sources, and it replaces
 * clock_gettime() for CLOCK_REALTIME, in the library too. Timeouts use other clocks, which run on.
 *
 * It shows the real time until it is first set or advanced, and from then on stands still between
 * those calls. Forked children share it; a program that is executed does not. Nothing here asserts,
 * so programs without Criterion can use it. */
#ifndef TESTS_WALL_CLOCK_H
#define TESTS_WALL_CLOCK_H

#include <stdint.h>

/* Times are Unix times in milliseconds, and never negative. */
void wall_clock_set(int64_t time_ms);
/* Steps it forward, or back if the step is negative. Returns the new time. */
int64_t wall_clock_advance(int64_t step_ms);
int64_t wall_clock_ms(void);
/* How often this thread has read it through clock_gettime(). */
uint64_t wall_clock_reads(void);

#endif
