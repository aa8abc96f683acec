/* The allocator of vershm-starved. */
#include "starvation.h"

#include <dlfcn.h>
#include <errno.h>
#include <execinfo.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

/* A sanitizer calls malloc() before it is ready for instrumented code. */
#define UNSANITIZED __attribute__((no_sanitize("address", "undefined")))

#define ALLOCATOR(type, name, parameters)                                              \
    type libc_##name parameters __asm__("__libc_" #name);                              \
    __attribute__((weak)) type asan_##name parameters __asm__("__interceptor_" #name); \
    type starved_##name parameters __asm__(#name)
#define REAL(name) (asan_##name ? asan_##name : libc_##name)

ALLOCATOR(void *, malloc, (size_t size));
ALLOCATOR(void *, calloc, (size_t count, size_t size));
ALLOCATOR(void *, realloc, (void *old, size_t size));
ALLOCATOR(void *, memalign, (size_t alignment, size_t size));
ALLOCATOR(void, free, (void *memory));
void *starved_aligned_alloc(size_t alignment, size_t size) __asm__("aligned_alloc");
void *starved_reallocarray(void *old, size_t count, size_t size) __asm__("reallocarray");

enum { MAX_TRACKED = 512 };

static struct starvation *plan;
static void *_Atomic tracked[MAX_TRACKED];
static _Thread_local bool spared;
static int (*libc_getattr)(pthread_t thread, pthread_attr_t *attributes);

/* A sanitizer calls this as each thread starts, and aborts if it fails. The command never does. */
int spared_getattr(pthread_t thread, pthread_attr_t *attributes) __asm__("pthread_getattr_np");
UNSANITIZED int spared_getattr(pthread_t thread, pthread_attr_t *attributes)
{
    spared = true;
    int error = libc_getattr(thread, attributes);
    spared = false;
    return error;
}

__attribute__((constructor)) static void read_plan(void)
{
    const char *path = getenv(STARVATION_VARIABLE);
    int fd = path ? open(path, O_RDWR) : -1;
    void *shared = mmap(NULL, sizeof *plan, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (shared == MAP_FAILED)
        abort();
    close(fd);
    *(void **)&libc_getattr = dlsym(RTLD_NEXT, "pthread_getattr_np");
    plan = shared;
}

static bool is_for_curses(void)
{
    enum { MAX_FRAMES = 16 };
    spared = true; /* The first backtrace() allocates. */
    void *frames[MAX_FRAMES];
    int count = backtrace(frames, MAX_FRAMES);
    bool found = false;
    for (int i = 0; i < count && !found; i++) {
        Dl_info place;
        found = dladdr(frames[i], &place) &&
                (strstr(place.dli_fname, "libncurses") || strstr(place.dli_fname, "libtinfo"));
    }
    spared = false;
    return found;
}

UNSANITIZED static bool refuses(void)
{
    if (!plan || !plan->armed || spared || (plan->spares_curses && is_for_curses()))
        return false;
    if (++plan->seen != plan->target && !(plan->lasting && plan->failed > 0))
        return false;
    plan->failed++;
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
    if (memory && plan && plan->armed && plan->tracks) {
        if (!swap_tracked(NULL, memory))
            abort();
        plan->held++;
    }
    return memory;
}

UNSANITIZED static void untrack(void *memory)
{
    if (memory && plan && plan->held > 0 && swap_tracked(memory, NULL))
        plan->held--;
}

UNSANITIZED void *starved_malloc(size_t size)
{
    return refuses() ? NULL : track(REAL(malloc)(size));
}

UNSANITIZED void *starved_calloc(size_t count, size_t size)
{
    return refuses() ? NULL : track(REAL(calloc)(count, size));
}

UNSANITIZED void *starved_memalign(size_t alignment, size_t size)
{
    return refuses() ? NULL : track(REAL(memalign)(alignment, size));
}

UNSANITIZED void *starved_aligned_alloc(size_t alignment, size_t size)
{
    return starved_memalign(alignment, size);
}

UNSANITIZED void *starved_realloc(void *old, size_t size)
{
    if (refuses())
        return NULL;
    untrack(old);
    return track(REAL(realloc)(old, size));
}

UNSANITIZED void *starved_reallocarray(void *old, size_t count, size_t size)
{
    return starved_realloc(old, count * size);
}

UNSANITIZED void starved_free(void *memory)
{
    untrack(memory);
    REAL(free)(memory);
}
