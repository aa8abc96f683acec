/* Following a child with ptrace, to count what it does where a clock would only estimate. */
#include "harness/host.h"

#include <errno.h>
#include <linux/futex.h>
#include <signal.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

static void probe_ptrace(unsigned index, void *allowed)
{
    (void)index;
    *(bool *)allowed = ptrace(PTRACE_TRACEME, 0, NULL, NULL) == 0;
}

void need_ptrace(void)
{
    bool *allowed = shared_alloc(sizeof *allowed);
    child_join(child_start(probe_ptrace, 0, allowed));
    if (!*allowed)
        cr_skip_test("this machine forbids ptrace");
}

void trace_me(void)
{
    must_eq(ptrace(PTRACE_TRACEME, 0, NULL, NULL), 0);
    must_eq(kill(getpid(), SIGSTOP), 0);
}

pid_t traced_start(child_main *run, unsigned index, void *context)
{
    pid_t pid = child_start(run, index, context);
    child_await_frozen(pid);
    must_eq(ptrace(PTRACE_SETOPTIONS, pid, NULL, (long)PTRACE_O_TRACESYSGOOD), 0);
    return pid;
}

/* False if the child has ended instead. */
static bool await_stop(pid_t pid)
{
    int status = child_wait(pid);
    if (!WIFSTOPPED(status)) {
        must_say(status == 0, "a traced child ended with status %#x", (unsigned)status);
        return false;
    }
    must_say((WSTOPSIG(status) & ~0x80) == SIGTRAP, "a traced child got signal %d",
             WSTOPSIG(status));
    return true;
}

static void resume(pid_t pid)
{
    must_eq(ptrace(PTRACE_SYSCALL, pid, NULL, NULL), 0);
}

static bool await_call(pid_t pid, struct __ptrace_syscall_info *call)
{
    if (!await_stop(pid))
        return false;
    must_ge(ptrace(PTRACE_GET_SYSCALL_INFO, pid, sizeof *call, call), 0);
    return true;
}

long traced_next_call(pid_t pid)
{
    long number = TRACE_END;
    struct __ptrace_syscall_info call;
    for (resume(pid); await_call(pid, &call); resume(pid)) {
        if (call.op == PTRACE_SYSCALL_INFO_ENTRY)
            number = (long)call.entry.nr;
        else if (number != TRACE_END)
            return number;
    }
    return TRACE_END;
}

uint64_t traced_count_instructions(pid_t pid)
{
    uint64_t count = 0;
    do {
        must_eq(ptrace(PTRACE_SINGLESTEP, pid, NULL, NULL), 0);
        count++;
    } while (await_stop(pid));
    return count;
}

static bool enters(const struct __ptrace_syscall_info *call, uint64_t number)
{
    return call->op == PTRACE_SYSCALL_INFO_ENTRY && call->entry.nr == number;
}

static bool enters_sleep(const struct __ptrace_syscall_info *call)
{
    if (!enters(call, SYS_futex))
        return enters(call, SYS_restart_syscall) || enters(call, SYS_clock_nanosleep);
    int command = (int)call->entry.args[1] & FUTEX_CMD_MASK;
    return command == FUTEX_WAIT || command == FUTEX_WAIT_BITSET;
}

bool is_woken_by(pid_t sleeper, void (*cause)(void *), void *context)
{
    struct __ptrace_syscall_info call;
    must_eq(ptrace(PTRACE_SEIZE, sleeper, NULL, (long)PTRACE_O_TRACESYSGOOD), 0);
    must_eq(ptrace(PTRACE_INTERRUPT, sleeper, NULL, NULL), 0);
    do {
        must(await_call(sleeper, &call));
        resume(sleeper);
    } while (!enters_sleep(&call));
    await_until(strchr("St", task_state(sleeper))); /* Asleep, or awake again already. */
    cause(context);

    bool ran_out = enters(&call, SYS_clock_nanosleep);
    for (; await_call(sleeper, &call); resume(sleeper))
        ran_out |= enters(&call, SYS_clock_nanosleep) ||
                   (call.op == PTRACE_SYSCALL_INFO_EXIT && call.exit.rval == -ETIMEDOUT);
    return !ran_out;
}
