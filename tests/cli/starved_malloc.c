/* The allocator of vershm-starved. */
#include "allocator.h"
#include "starvation.h"

#include <dlfcn.h>
#include <execinfo.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static struct starvation *plan;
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

UNSANITIZED bool allocation_is_refused(void)
{
    if (!plan || !plan->armed || spared || (plan->spares_curses && is_for_curses()))
        return false;
    if (++plan->seen != plan->target && !(plan->lasting && plan->failed > 0))
        return false;
    plan->failed++;
    return true;
}

UNSANITIZED bool allocation_is_tracked(void)
{
    return plan && plan->armed && plan->tracks;
}

UNSANITIZED void allocation_count(int change)
{
    if (change > 0)
        plan->held++;
    else if (plan->held > 0)
        plan->held--;
}
