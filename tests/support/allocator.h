/* allocator.c replaces malloc() and its kin, so that a program can make allocations fail and count
 * those that are never freed. The program defines the three hooks. */
#ifndef TESTS_ALLOCATOR_H
#define TESTS_ALLOCATOR_H

#include <stdbool.h>

/* For the hooks too: a sanitizer calls malloc() before it is ready for instrumented code. */
#define UNSANITIZED __attribute__((no_sanitize("address", "undefined")))

bool allocation_is_refused(void);
bool allocation_is_tracked(void);
/* Told of each tracked allocation with 1, and with -1 when it is freed. */
void allocation_count(int change);

bool allocator_is_sanitizers(void);

#endif
