#include "system/process.h"

#include "system/os.h"

#include <errno.h>
#include <sys/mman.h>
#include <unistd.h>

#ifdef __x86_64__
enum { LARGEST_PAGE_BYTES = 4096 };
#else
enum { LARGEST_PAGE_BYTES = 65536 };
#endif

#define FORK_POLL_NS (50 * NS_PER_US)
#define FORK_PATIENCE_NS (20 * NS_PER_MS)

/* A whole page without an initializer is anonymous memory, which is all that can be wiped. */
static _Alignas(LARGEST_PAGE_BYTES) union {
    struct process process;
    unsigned char page[LARGEST_PAGE_BYTES];
} wiped;

static void (*renew_child)(void);

struct process *this_process(void)
{
    return &wiped.process;
}

static void before_fork(void)
{
    wiped.process.pid = getpid();
    wiped.process.forks++;
    while (wiped.process.forks_held)
        os_pause_ns(FORK_POLL_NS);
}

static void after_fork_in_parent(void)
{
    wiped.process.forks--;
}

static void after_fork_in_child(void)
{
    int cause = errno;
    /* A kernel before Linux 4.14, or an emulator, has left the page as it was. */
    if (wiped.process.forks && wiped.process.pid != getpid())
        memset(&wiped.process, 0, sizeof wiped.process);
    renew_child();
    errno = cause;
}

bool process_watch_forks(void (*in_child)(void))
{
    renew_child = in_child;
    (void)madvise(&wiped, sizeof wiped, MADV_WIPEONFORK);
    return !(errno = pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child));
}

bool process_hold_forks(void)
{
    /* Each side shows itself before it looks for the other. */
    for (uint64_t waited_ns = 0; waited_ns < FORK_PATIENCE_NS; waited_ns += 2 * FORK_POLL_NS) {
        wiped.process.forks_held = true;
        if (!wiped.process.forks)
            return true;
        process_release_forks();
        os_pause_ns(FORK_POLL_NS);
    }
    return false;
}

void process_release_forks(void)
{
    wiped.process.forks_held = false;
}
