/* In a steady state, a get or a put makes no system call and allocates nothing.
 *
 * This program replaces malloc(), so it is not built under a sanitizer, which does the same. */
#include "harness/fixtures.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { RECORDS = 10000, ROUNDS = 200000, SIZE = 100, NONE = -1 };

/* glibc's own allocator, under the names that it keeps for programs like this one. */
void *real_malloc(size_t size) __asm__("__libc_malloc");
void *real_calloc(size_t count, size_t size) __asm__("__libc_calloc");
void *real_realloc(void *memory, size_t size) __asm__("__libc_realloc");
void *real_memalign(size_t alignment, size_t size) __asm__("__libc_memalign");

static _Thread_local volatile unsigned allocations;

void *malloc(size_t size)
{
    allocations++;
    return real_malloc(size);
}

void *calloc(size_t nmemb, size_t size)
{
    allocations++;
    return real_calloc(nmemb, size);
}

void *realloc(void *ptr, size_t size)
{
    allocations++;
    return real_realloc(ptr, size);
}

void *aligned_alloc(size_t alignment, size_t size)
{
    allocations++;
    return real_memalign(alignment, size);
}

typedef struct cost {
    int system_call; /* The number of the first, or NONE. */
    unsigned allocations;
} cost;

static cost *measured;

static void on_system_call(int signal_number, siginfo_t *info, void *context)
{
    (void)signal_number, (void)context;
    measured->system_call = info->si_syscall;
    _exit(EXIT_SUCCESS);
}

static void trap_system_calls(void)
{
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_exit_group, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_TRAP),
    };
    struct sock_fprog filter = {COUNT_OF(rules), rules};
    struct sigaction action = {.sa_sigaction = on_system_call, .sa_flags = SA_SIGINFO};
    must_eq(sigaction(SIGSYS, &action, NULL), 0);
    must_eq(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
    must_eq(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter), 0);
}

typedef void workload(vershm *db, uint64_t n);

static void repeat(vershm *db, workload *work)
{
    rng random = rng_new(0);
    for (int round = 0; round < ROUNDS; round++)
        work(db, rng_below(&random, RECORDS));
}

/* The cost of the work's second run, in a child. */
static cost measure(workload *work)
{
    vershm *db = store_open();
    put_range(db, 0, RECORDS, SIZE);
    measured = shared_alloc(sizeof *measured);
    measured->system_call = NONE;
    pid_t child = child_fork();
    if (child == 0) {
        repeat(db, work);
        trap_system_calls();
        allocations = 0;
        repeat(db, work);
        measured->allocations = allocations;
        child_exit();
    }
    child_join(child);
    store_finish(db);
    return *measured;
}

static void must_cost_nothing(workload *work)
{
    cost spent = measure(work);
    must_eq(spent.system_call, NONE);
    must_eq(spent.allocations, 0);
}

static void get(vershm *db, uint64_t n)
{
    vershm_read read = {.key = number_key(n), .buffer = scratch(), .capacity = SIZE};
    must_hold_range(db, n, n + 1, SIZE);
    must_ok(vershm_get_many(db, &read, 1));
    must_give(vershm_get(db, number_key(RECORDS + n), NULL, 0, NULL), VERSHM_NOT_FOUND);
}

Test(steady, get_makes_no_system_call_and_allocates_nothing)
{
    must_cost_nothing(get);
}

static void put(vershm *db, uint64_t n)
{
    must_ok(put_numbered(db, n, SIZE));
    must_give(put_amount(db, number_key(n), 0, VERSHM_ABSENT), VERSHM_STALE);
    must_ok(vershm_add(db, vershm_str("count"), 1, 0, INT64_MAX, NULL));
}

Test(steady, put_makes_no_system_call_and_allocates_nothing)
{
    must_cost_nothing(put);
}

static void wait_once_and_put(vershm *db, uint64_t n)
{
    static bool waited;
    if (!waited)
        must_give(vershm_wait(db, number_key(n), 1, 1, NULL), VERSHM_TIMEOUT);
    waited = true;
    put(db, n);
}

Test(steady, put_pays_nothing_for_a_waiter_that_has_left)
{
    must_cost_nothing(wait_once_and_put);
}

static void ask_the_kernel(vershm *db, uint64_t n)
{
    (void)db, (void)n;
    getppid();
}

Test(steady, measurement_sees_a_system_call_and_the_librarys_allocations)
{
    must_eq(measure(ask_the_kernel).system_call, SYS_getppid);
    allocations = 0;
    vershm_close(store_open());
    must_ge(allocations, 1);
}
