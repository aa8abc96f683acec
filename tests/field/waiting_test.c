/* Waiting for a lock while holders and other waiters are stopped, killed and disturbed. */
#include "field.h"

#include <linux/futex.h>
#include <signal.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { WAIT_MS = 200, NS_PER_MS = 1000000 };

Test(waiting, stopped_holder_is_named_and_stops_no_reader)
{
    vershm *db = store_open_waiting(SHORT_WAIT_MS);
    put_text(db, LOCKED_KEY, "committed");
    pid_t holder = holder_start(db);
    child_freeze(holder);

    must_give(vershm_put(db, vershm_str(LOCKED_KEY), vershm_str("x"), VERSHM_ANY, NULL),
              VERSHM_TIMEOUT);
    must_mention("%d", holder);
    must_mention(LOCKED_KEY);
    must_stay_locked(db);
    must_hold(db, LOCKED_KEY, "committed");
    put_text(db, "another", "free");
    child_kill(holder);
    store_finish(db);
}

Test(waiting, killed_waiter_strands_no_other)
{
    enum { WAITERS = 4 };
    vershm *db = store_open();
    for (unsigned victim = 0; victim < WAITERS; victim++) {
        vershm_txn *txn = hold(db, LOCKED_KEY);
        pid_t waiters[WAITERS];
        for (unsigned i = 0; i < WAITERS; i++)
            waiters[i] = waiter_start(db);
        child_kill(waiters[victim]);
        must_ok(vershm_commit(txn));
        for (unsigned i = 0; i < WAITERS; i++)
            if (i != victim)
                child_join(waiters[i]);
    }
    store_finish(db);
}

Test(waiting, frozen_waiter_loses_its_turn_but_not_its_request)
{
    vershm *db = store_open();
    vershm_txn *txn = hold(db, LOCKED_KEY);
    pid_t frozen = waiter_start(db);
    pid_t next = waiter_start(db);
    child_freeze(frozen);
    must_ok(vershm_commit(txn));
    child_join(next);
    child_thaw(frozen);
    child_join(frozen);
    store_finish(db);
}

/* The instant of waking */

static struct __ptrace_syscall_info await_syscall(pid_t pid)
{
    struct __ptrace_syscall_info call;
    must(WIFSTOPPED(child_wait(pid)));
    must_ge(ptrace(PTRACE_GET_SYSCALL_INFO, pid, sizeof call, &call), 0);
    return call;
}

static void run_into_futex_wait(pid_t pid)
{
    for (;;) {
        struct __ptrace_syscall_info call = await_syscall(pid);
        must_eq(ptrace(PTRACE_SYSCALL, pid, NULL, NULL), 0);
        if (call.op != PTRACE_SYSCALL_INFO_ENTRY || call.entry.nr != SYS_futex)
            continue;
        int command = (int)call.entry.args[1] & FUTEX_CMD_MASK;
        if (command == FUTEX_WAIT || command == FUTEX_WAIT_BITSET)
            return;
    }
}

/* Commits txn, and halts the waiter as it comes back from its sleep. Returns whether the commit is
 * what woke it: its slice may have run out instead, or it may not have been the first in line. */
static bool wake_and_halt(pid_t waiter, vershm_txn *txn)
{
    if (ptrace(PTRACE_SEIZE, waiter, NULL, (long)PTRACE_O_TRACESYSGOOD) != 0)
        cr_skip_test("this machine forbids ptrace");
    must_eq(ptrace(PTRACE_INTERRUPT, waiter, NULL, NULL), 0);
    run_into_futex_wait(waiter);
    sleep_us(500);
    must_ok(vershm_commit(txn));
    return await_syscall(waiter).exit.rval == 0;
}

/* Returns a waiter that has just been woken. The second, if wanted, queued behind it. */
static pid_t start_woken_waiter(vershm *db, pid_t *second)
{
    for (int64_t since_ms = now_ms(); now_ms() - since_ms < PATIENCE_MS;) {
        vershm_txn *txn = hold(db, LOCKED_KEY);
        pid_t waiter = waiter_start(db);
        if (second)
            *second = waiter_start(db);
        if (wake_and_halt(waiter, txn))
            return waiter;
        child_kill(waiter);
        if (second)
            child_join(*second);
    }
    fail("no commit ever woke its waiter");
}

/* The kernel hands a dead waiter's wake-up on only if the mutex is free. */
Test(waking, wake_up_that_dies_with_its_waiter_strands_nobody)
{
    vershm *db = store_open();
    pid_t second;
    pid_t woken = start_woken_waiter(db, &second);
    vershm_txn *txn = hold(db, "another");
    child_kill(woken);
    child_join(second);
    vershm_abort(txn);
    store_finish(db);
}

/* At some of these instructions it owns the mutex on which it slept. */
Test(waking, waiter_frozen_after_waking_does_not_block_the_next_transaction)
{
    enum { STEPS = 600 };
    vershm *db = store_open();
    pid_t waiter = start_woken_waiter(db, NULL);
    int status = 0;
    for (unsigned step = 0; step < STEPS; step++) {
        must_ok(vershm_commit(hold(db, "another")));
        must_eq(ptrace(PTRACE_SINGLESTEP, waiter, NULL, NULL), 0);
        status = child_wait(waiter);
        if (!WIFSTOPPED(status))
            break;
    }
    if (WIFSTOPPED(status)) {
        must_eq(ptrace(PTRACE_DETACH, waiter, NULL, NULL), 0);
        status = child_wait(waiter);
    }
    must_eq(status, 0);
    store_finish(db);
}

/* Robust mutexes */

/* If it stayed set, the kernel would write through it when the thread exits, whatever is there. */
Test(waiting, timeout_leaves_no_pending_robust_operation)
{
    vershm *db = store_open();
    pid_t holder = holder_start(db);
    must_give(try_lock(db, SHORT_WAIT_MS), VERSHM_TIMEOUT);

    struct robust_list_head *head;
    size_t size;
    must_eq(syscall(SYS_get_robust_list, 0, &head, &size), 0);
    must(head->list_op_pending == NULL);
    child_kill(holder);
    store_finish(db);
}

static int64_t cpu_time_ms(void)
{
    struct timespec used;
    must_eq(clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used), 0);
    return used.tv_sec * 1000 + used.tv_nsec / NS_PER_MS;
}

static int64_t cpu_time_of_wait_ms(vershm *db)
{
    int64_t before_ms = cpu_time_ms();
    must_give(try_lock(db, WAIT_MS), VERSHM_TIMEOUT);
    return cpu_time_ms() - before_ms;
}

/* A mutex that was not made consistent can never be locked again, nor slept on. */
Test(waiting, slots_of_dead_holders_can_be_slept_on_again)
{
    vershm *db = store_open();
    for (unsigned round = 0; round < 20; round++) {
        pid_t holder = holder_start(db);
        pid_t waiter = waiter_start(db);
        child_kill(holder);
        child_join(waiter);
        must_ok(vershm_reclaim(db));
    }
    pid_t holder = holder_start(db);
    /* A stall of a virtual machine can count as the running thread's time. */
    for (unsigned tries = 1; cpu_time_of_wait_ms(db) > WAIT_MS / 4; tries++)
        must_say(tries < 3, "the waiter spins");
    child_kill(holder);
    store_finish(db);
}

/* Signals and the wall clock */

static void must_last_its_length(vershm *db, bool for_lock)
{
    int64_t start_ms = now_ms();
    must_give(for_lock ? try_lock(db, WAIT_MS)
                       : vershm_wait(db, vershm_str("never"), VERSHM_ABSENT, WAIT_MS, NULL),
              VERSHM_TIMEOUT);
    must_lie_in(now_ms() - start_ms, WAIT_MS - 1, PATIENCE_MS);
}

static void time_each_kind_of_wait(child_main *disturbed)
{
    vershm *db = store_open();
    pid_t holder = holder_start(db);
    children_run(3, disturbed, db);
    child_kill(holder);
    store_finish(db);
}

static void time_wait(unsigned kind, vershm *db)
{
    must_last_its_length(kind == 0 ? store_open_read_only() : db, kind == 1);
}

static volatile sig_atomic_t signals_seen;

static void count_signal(int signal_number)
{
    (void)signal_number;
    signals_seen++;
}

static void wait_under_signals(unsigned kind, void *db)
{
    struct sigaction action = {.sa_handler = count_signal};
    struct itimerval often = {.it_interval.tv_usec = 1000, .it_value.tv_usec = 1000};
    must(sigaction(SIGALRM, &action, NULL) == 0 && setitimer(ITIMER_REAL, &often, NULL) == 0);
    time_wait(kind, db);
    must_ge(signals_seen, 1);
}

Test(waiting, signals_neither_cut_nor_stretch_a_timeout)
{
    time_each_kind_of_wait(wait_under_signals);
}

/* The machine's clock is not a test's to set, so this program brings its own clock_gettime(). */
static time_t wall_clock_step_s;
static time_t wall_clock_offset_s;

int stepping_clock_gettime(clockid_t clock, struct timespec *now) __asm__("clock_gettime");
int stepping_clock_gettime(clockid_t clock, struct timespec *now)
{
    int result = (int)syscall(SYS_clock_gettime, clock, now);
    if (wall_clock_step_s != 0 && (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE)) {
        wall_clock_offset_s += wall_clock_step_s;
        now->tv_sec += wall_clock_offset_s;
    }
    return result;
}

static void wait_under_clock_steps(unsigned kind, void *db)
{
    enum { HOUR_S = 3600 };
    wall_clock_step_s = HOUR_S;
    time_wait(kind, db);
    wall_clock_step_s = -HOUR_S;
    wall_clock_offset_s = 0;
    time_wait(kind, db);
}

Test(waiting, wall_clock_steps_neither_cut_nor_stretch_a_timeout)
{
    time_each_kind_of_wait(wait_under_clock_steps);
}
