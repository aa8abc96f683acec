#include "allocator.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>

#define ALLOCATOR(type, name, parameters)                                              \
    type libc_##name parameters __asm__("__libc_" #name);                              \
    __attribute__((weak)) type asan_##name parameters __asm__("__interceptor_" #name); \
    type failing_##name parameters __asm__(#name)
#define REAL(name) (asan_##name ? asan_##name : libc_##name)

ALLOCATOR(void *, malloc, (size_t size));
ALLOCATOR(void *, calloc, (size_t count, size_t size));
ALLOCATOR(void *, realloc, (void *old, size_t size));
ALLOCATOR(void *, memalign, (size_t alignment, size_t size));
ALLOCATOR(void, free, (void *memory));
void *failing_aligned_alloc(size_t alignment, size_t size) __asm__("aligned_alloc");
void *failing_reallocarray(void *old, size_t count, size_t size) __asm__("reallocarray");

enum { MAX_TRACKED = 1024 };
static void *_Atomic tracked[MAX_TRACKED];
static _Atomic size_t tracked_count;

bool allocator_is_sanitizers(void)
{
    return asan_malloc;
}

UNSANITIZED static bool refuses(void)
{
    if (!allocation_is_refused())
        return false;
    errno = ENOMEM;
    return true;
}

UNSANITIZED static bool swap_tracked(void *from, void *to)
{
    for (size_t i = 0; i < MAX_TRACKED; i++) {
        void *expected = from;
        if (tracked[i] == from && atomic_compare_exchange_strong(&tracked[i], &expected, to))
            return true;
    }
    return false;
}

UNSANITIZED static void *track(void *memory)
{
    if (memory && allocation_is_tracked()) {
        if (!swap_tracked(NULL, memory))
            abort();
        tracked_count++;
        allocation_count(1);
    }
    return memory;
}

UNSANITIZED static void untrack(void *memory)
{
    if (memory && tracked_count > 0 && swap_tracked(memory, NULL)) {
        tracked_count--;
        allocation_count(-1);
    }
}

UNSANITIZED void *failing_malloc(size_t size)
{
    return refuses() ? NULL : track(REAL(malloc)(size));
}

UNSANITIZED void *failing_calloc(size_t count, size_t size)
{
    return refuses() ? NULL : track(REAL(calloc)(count, size));
}

UNSANITIZED void *failing_memalign(size_t alignment, size_t size)
{
    return refuses() ? NULL : track(REAL(memalign)(alignment, size));
}

UNSANITIZED void *failing_aligned_alloc(size_t alignment, size_t size)
{
    return failing_memalign(alignment, size);
}

UNSANITIZED void *failing_realloc(void *old, size_t size)
{
    if (refuses())
        return NULL;
    untrack(old);
    return track(REAL(realloc)(old, size));
}

UNSANITIZED void *failing_reallocarray(void *old, size_t count, size_t size)
{
    return failing_realloc(old, count * size);
}

UNSANITIZED void failing_free(void *memory)
{
    untrack(memory);
    REAL(free)(memory);
}
