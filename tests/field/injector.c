/* System calls go through a seccomp filter to a supervising thread, which lets them pass or answers
 * them with an error. That reaches the calls that libc and liburcu make for the library too.
 * Allocations go through tests/support/allocator.c. */
#include "injector.h"
#include "allocator.h"
#include "field.h"

#include <dlfcn.h>
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <malloc.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

static _Thread_local struct injector *own_injector;

UNSANITIZED static bool strikes(struct injector *injector, bool allocation)
{
    if (!injector || !injector->armed || allocation != (injector->fault == FAULT_ALLOCATION))
        return false;
    uint32_t number = ++injector->seen;
    bool strike = number == injector->target || (injector->lasting && injector->failed > 0);
    injector->failed += strike;
    return strike;
}

/* Allocations */

static _Atomic int64_t allocations;

UNSANITIZED bool allocation_is_refused(void)
{
    return strikes(own_injector, true);
}

UNSANITIZED bool allocation_is_tracked(void)
{
    return own_injector && own_injector->armed;
}

UNSANITIZED void allocation_count(int change)
{
    allocations += change;
}

/* System calls */

/* Calls that cannot fail when they are used rightly, and those that the test, malloc() or the start
 * of a thread makes. */
static const uint32_t spared_calls[] = {
    SYS_brk,         SYS_clock_gettime,   SYS_clock_nanosleep,
    SYS_clone,       SYS_close,           SYS_exit,
    SYS_exit_group,  SYS_futex,           SYS_getpid,
    SYS_getppid,     SYS_gettid,          SYS_geteuid,
    SYS_lseek,       SYS_mprotect,        SYS_munmap,
    SYS_rseq,        SYS_rt_sigprocmask,  SYS_sched_getaffinity,
    SYS_sched_yield, SYS_set_robust_list, SYS_sigaltstack,
    SYS_wait4,
};

static int install_filter(void)
{
    enum { SPARED = COUNT_OF(spared_calls) };
    struct sock_filter program[SPARED + 3] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        [SPARED + 1] = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_USER_NOTIF),
        [SPARED + 2] = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    for (size_t i = 0; i < SPARED; i++)
        program[i + 1] = (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, spared_calls[i],
                                                      (uint8_t)(SPARED - i), 0);
    struct sock_fprog filter = {COUNT_OF(program), program};
    must_eq(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
    return (int)syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_NEW_LISTENER,
                        &filter);
}

static void probe_filter(unsigned index, void *allowed)
{
    (void)index;
    int listener = install_filter();
    *(bool *)allowed = listener >= 0;
    close(listener);
    syscall(SYS_exit_group, EXIT_SUCCESS);
}

void need_injector(void)
{
    bool *allowed = shared_alloc(sizeof *allowed);
    child_join(child_start(probe_filter, 0, allowed));
    if (!*allowed)
        cr_skip_test("this machine forbids seccomp notifications");
}

static int likely_error(int call)
{
    switch (call) {
    case SYS_fallocate:
    case SYS_ftruncate:
    case SYS_linkat:
    case SYS_pwrite64:
    case SYS_write:
        return ENOSPC;
    case SYS_madvise:
    case SYS_mmap:
    case SYS_mremap:
        return ENOMEM;
    case SYS_openat:
        return EMFILE;
    case SYS_fcntl:
        return ENOLCK;
    default:
        return EIO;
    }
}

/* A sanitizer makes its own calls without libc, and ends the process if they fail. */
static bool made_by_libc(const struct seccomp_data *call)
{
    const void *address;
    memcpy(&address, &call->instruction_pointer, sizeof address);
    Dl_info object;
    return dladdr(address, &object) && strstr(object.dli_fname, "/libc.so");
}

struct run {
    struct injector *injector;
    void (*run)(void);
    int listener;
    counter listening;
};

static void answer(const struct run *run, const struct seccomp_notif *request)
{
    struct seccomp_notif_resp response = {.id = request->id};
    if (made_by_libc(&request->data) && strikes(run->injector, false)) {
        run->injector->last_call = request->data.nr;
        if (run->injector->fault == FAULT_DEATH)
            raise(SIGKILL);
        response.error = -likely_error(request->data.nr);
    } else {
        response.flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE;
    }
    must(ioctl(run->listener, SECCOMP_IOCTL_NOTIF_SEND, &response) == 0 || errno == ENOENT);
}

static void *supervise(void *context)
{
    struct run *run = context;
    counter_await(&run->listening, 1);
    struct pollfd listener = {.fd = run->listener, .events = POLLIN};
    while (poll(&listener, 1, -1) < 0 || listener.revents == POLLIN) {
        struct seccomp_notif request = {0};
        if (ioctl(run->listener, SECCOMP_IOCTL_NOTIF_RECV, &request) == 0)
            answer(run, &request);
    }
    return NULL;
}

static void *run_supervised(void *context)
{
    struct run *run = context;
    own_injector = run->injector;
    run->listener = install_filter();
    must_ge(run->listener, 0);
    counter_raise(&run->listening);
    run->run();
    return NULL;
}

/* What is left */

/* Under a sanitizer, anonymous memory is its heap, and only files can be judged. */
static uint64_t mapped_bytes(void)
{
    FILE *maps = fopen("/proc/self/maps", "re");
    must(maps);
    uint64_t total = 0;
    for (char line[8 * KIB]; fgets(line, sizeof line, maps);) {
        char *dash;
        uint64_t start = strtoull(line, &dash, 16);
        if (strchr(line, '/') || (!allocator_is_sanitizers() && !strchr(line, '[')))
            total += strtoull(dash + 1, NULL, 16) - start;
    }
    must_eq(fclose(maps), 0);
    return total;
}

struct holdings injector_run(struct injector *injector, void (*run)(void))
{
    /* So that malloc() takes all its memory from the one heap, and maps none. */
    mallopt(M_ARENA_MAX, 1);
    mallopt(M_MMAP_MAX, 0);

    static struct run shared;
    shared = (struct run){.injector = injector, .run = run};
    pthread_t supervisor;
    pthread_t thread;
    must_eq(pthread_create(&supervisor, NULL, supervise, &shared), 0);
    must_eq(pthread_create(&thread, NULL, run_supervised, &shared), 0);
    must_eq(pthread_join(thread, NULL), 0);
    return (struct holdings){(uint64_t)allocations, count_entries("/proc/self/fd"), mapped_bytes()};
}
