/* Forked children: started, frozen, killed and joined. */
#include "support.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

static pid_t parent;

void child_die_with_parent(void)
{
    must_eq(prctl(PR_SET_PDEATHSIG, SIGKILL), 0);
    /* The parent may have gone already. One in another PID namespace shows as 0. */
    if (getppid() != parent && getppid() != 0)
        _exit(EXIT_FAILURE);
}

pid_t child_fork(void)
{
    pid_t self = getpid();
    pid_t pid = fork();
    must_say(pid >= 0, "fork: %s", strerror(errno));
    if (pid == 0) {
        parent = self;
        child_die_with_parent();
    }
    return pid;
}

void child_exit(void)
{
    _exit(EXIT_SUCCESS);
}

pid_t child_start(child_main *run, unsigned index, void *context)
{
    pid_t pid = child_fork();
    if (pid == 0) {
        run(index, context);
        child_exit();
    }
    return pid;
}

static int wait_for(pid_t pid, int options)
{
    int status;
    while (waitpid(pid, &status, options) < 0)
        must_say(errno == EINTR, "waitpid(%d): %s", pid, strerror(errno));
    return status;
}

static void must_have_succeeded(pid_t pid, int status)
{
    must_say(!WIFSIGNALED(status), "child %d died: %s", pid, strsignal(WTERMSIG(status)));
    must_say(status == 0, "child %d failed with status %d", pid, WEXITSTATUS(status));
}

int child_wait(pid_t pid)
{
    return wait_for(pid, 0);
}

void child_join(pid_t pid)
{
    must_have_succeeded(pid, child_wait(pid));
}

void child_kill(pid_t pid)
{
    must_eq(kill(pid, SIGKILL), 0);
    int status = child_wait(pid);
    if (!WIFSIGNALED(status) || WTERMSIG(status) != SIGKILL)
        must_have_succeeded(pid, status);
}

void child_await_frozen(pid_t pid)
{
    int status = wait_for(pid, WUNTRACED);
    must_say(WIFSTOPPED(status), "child %d ended (%#x) instead of stopping", pid, (unsigned)status);
}

void child_freeze(pid_t pid)
{
    must_eq(kill(pid, SIGSTOP), 0);
    child_await_frozen(pid);
}

void child_thaw(pid_t pid)
{
    must_eq(kill(pid, SIGCONT), 0);
}

void children_run(unsigned count, child_main *run, void *context)
{
    pid_t *pids = shared_alloc(count * sizeof *pids);
    counter *ready = counter_new();
    for (unsigned i = 0; i < count; i++) {
        pid_t pid = child_fork();
        if (pid == 0) {
            counter_raise(ready);
            counter_await(ready, count);
            run(i, context);
            child_exit();
        }
        pids[i] = pid;
    }
    for (unsigned i = 0; i < count; i++)
        child_join(pids[i]);
}
