/*     wrapper (holds the locks) -> keeper -> COMMAND -> its children
 *
 * PR_SET_PDEATHSIG alone would kill `sh -c` and leave the real work running without its locks. So a
 * keeper stands between: it hears of the wrapper's death, adopts all orphans below it, and kills
 * them. If the keeper is the one killed, the wrapper does the same.
 *
 * A lock of the wrapper's is free as soon as the wrapper is killed, before the keeper has done
 * that. With a struct holder, the keeper has the lock instead, and lets it go afterwards.
 *
 * All stay in the caller's process group, so that the terminal and job control work as usual. */
#include "commands/supervise.h"

#include "base/alloc.h"
#include "base/clock.h"
#include "base/interrupt.h"
#include "base/message.h"

#include <dirent.h>
#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

/* From the wrapper, with a signal to pass on as its value; from the kernel, at the wrapper's death.
 * The keeper heeds no other, or one sent to the whole group would be passed on once more. The value
 * is negated for a signal that a running COMMAND has had from the terminal. */
#define KEEPER_SIGNAL SIGRTMIN

enum { CODE_CANNOT_RUN = 126, CODE_NOT_FOUND = 127, CODE_SIGNALLED = 128 };
enum { GRACE_MS = 1000, GRACE_POLL_MS = 5, ACQUIRE_POLL_MS = 100 };

static const int passed_on[] = {SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM};

/* What COMMAND inherits from our caller, and we change for ourselves. */
struct inheritance {
    sigset_t mask;
    struct sigaction on_child;
};

/* Opened before COMMAND starts, so that no lack of memory can leave it running without its locks.
 * NULL where there is no /proc. The wrapper reads it only once the keeper is dead. */
static DIR *processes;

static int shell_code(int status)
{
    return WIFSIGNALED(status) ? CODE_SIGNALLED + WTERMSIG(status) : WEXITSTATUS(status);
}

/* Leaves an ended child unreaped, so that its PID cannot pass to a stranger. */
static bool has_child(idtype_t type, pid_t pid)
{
    siginfo_t info;
    return waitid(type, (id_t)pid, &info, WEXITED | WNOHANG | WNOWAIT) == 0;
}

/* Gives how many children took the signal. Those that took SIGKILL are waited for. */
static size_t signal_children(int signal_number)
{
    if (!processes)
        return 0;
    rewinddir(processes);
    size_t count = 0;
    for (const struct dirent *entry; (entry = readdir(processes));) {
        pid_t pid = (pid_t)strtol(entry->d_name, NULL, 10);
        if (pid <= 0 || !has_child(P_PID, pid) || kill(pid, signal_number) != 0)
            continue;
        count++;
        if (signal_number == SIGKILL)
            waitpid(pid, NULL, 0);
    }
    return count;
}

/* Each child's death makes its children ours. */
static void kill_descendants(void)
{
    while (signal_children(SIGKILL) > 0)
        continue;
}

/* The locks are still held, so there is time for the processes to clean up. */
static void end_descendants(pid_t wrapper)
{
    signal_children(SIGTERM);
    int64_t deadline_ms = now_ms() + GRACE_MS;
    while (waitpid(-1, NULL, WNOHANG) >= 0 && getppid() == wrapper && now_ms() < deadline_ms)
        sleep_ms(GRACE_POLL_MS);
    kill_descendants();
}

static _Noreturn void become_command(char **argv, pid_t keeper, const struct inheritance *inherited)
{
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (getppid() != keeper)
        _exit(CODE_SYSTEM);
    sigaction(SIGCHLD, &inherited->on_child, NULL);
    sigprocmask(SIG_SETMASK, &inherited->mask, NULL);
    execvp(argv[0], argv);
    int code = errno == ENOENT ? CODE_NOT_FOUND : CODE_CANNOT_RUN;
    say("cannot run %s: %s", argv[0], strerror(errno));
    _exit(code);
}

/* Reaps adopted orphans too. Returns true once the child named has ended. */
static bool reap(pid_t child, int *status)
{
    for (pid_t ended; (ended = waitpid(-1, status, WNOHANG)) > 0;) {
        if (ended == child)
            return true;
    }
    return false;
}

static int keep(pid_t command, pid_t wrapper)
{
    sigset_t heeded;
    sigemptyset(&heeded);
    sigaddset(&heeded, SIGCHLD);
    sigaddset(&heeded, KEEPER_SIGNAL);
    bool told_to_end = false;
    int status = 0;
    while (getppid() == wrapper) {
        if (reap(command, &status)) {
            /* What a command leaves running when it ends in peace is its own affair. */
            if (told_to_end || WIFSIGNALED(status) || getppid() != wrapper)
                end_descendants(wrapper);
            return shell_code(status);
        }
        siginfo_t info;
        if (sigwaitinfo(&heeded, &info) == KEEPER_SIGNAL && info.si_code == SI_QUEUE &&
            info.si_value.sival_int > 0) {
            int passed = info.si_value.sival_int;
            told_to_end |= passed == SIGTERM || passed == SIGINT || passed == SIGQUIT;
            kill(command, passed);
        }
    }
    kill(command, SIGKILL);
    kill_descendants();
    return CODE_SYSTEM;
}

static int run_command(char **argv, pid_t wrapper, const struct inheritance *inherited)
{
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, NULL);
    if (getppid() != wrapper)
        return CODE_SYSTEM;
    pid_t keeper = getpid();
    pid_t command = fork();
    if (command < 0)
        return fail(CODE_SYSTEM, "cannot start %s: %s", argv[0], strerror(errno));
    if (command == 0)
        become_command(argv, keeper, inherited);
    return keep(command, wrapper);
}

/* Whether the wrapper has died, or has had a signal that the caller neither ignores nor blocks. */
static bool is_called_off(pid_t wrapper, const struct inheritance *inherited)
{
    sigset_t heeded;
    sigemptyset(&heeded);
    sigaddset(&heeded, KEEPER_SIGNAL);
    siginfo_t info;
    while (sigtimedwait(&heeded, &info, &(struct timespec){0}) == KEEPER_SIGNAL) {
        int passed = info.si_code == SI_QUEUE ? abs(info.si_value.sival_int) : 0;
        struct sigaction action;
        if (passed && sigaction(passed, NULL, &action) == 0 && action.sa_handler != SIG_IGN &&
            !sigismember(&inherited->mask, passed))
            interrupt_note(passed);
    }
    return interrupted() || getppid() != wrapper;
}

/* SIGTSTP is not blocked during the wait, or COMMAND could start after a Ctrl-Z. */
static int hold_and_run(char **argv, const struct holder *holder, pid_t wrapper,
                        const struct inheritance *inherited)
{
    int code = CODE_SYSTEM;
    enum attempt attempt = ATTEMPT_PENDING;
    while (attempt == ATTEMPT_PENDING && !is_called_off(wrapper, inherited))
        attempt = holder->acquire(holder->context, ACQUIRE_POLL_MS, &code);
    bool runs = attempt == ATTEMPT_HOLDS && !is_called_off(wrapper, inherited);
    if (runs)
        code = run_command(argv, wrapper, inherited);
    /* What has changed its user cannot be killed, so the lock is held until it ends. */
    while (getppid() != wrapper && wait(NULL) > 0)
        continue;
    code = holder->release(holder->context, runs && code == CODE_DONE, code);
    if (getppid() == wrapper)
        interrupt_deliver();
    return code;
}

static int run_keeper(char **argv, const struct holder *holder, pid_t wrapper,
                      const struct inheritance *inherited)
{
    prctl(PR_SET_NAME, "lock-keeper"); /* Killing every "vershm" must leave it to do its work. */
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    prctl(PR_SET_PDEATHSIG, KEEPER_SIGNAL);
    return holder ? hold_and_run(argv, holder, wrapper, inherited)
                  : run_command(argv, wrapper, inherited);
}

static int await_keeper(pid_t keeper, const sigset_t *heeded, bool adopts)
{
    bool saw_interrupt = false;
    int status = 0;
    while (waitpid(keeper, &status, WNOHANG) == 0) {
        siginfo_t info;
        int taken = sigwaitinfo(heeded, &info);
        if (taken < 0 || taken == SIGCHLD)
            continue;
        saw_interrupt |= taken == SIGINT;
        /* The terminal sends its keys' signals to COMMAND itself, but a hangup maybe just to us. */
        bool typed = info.si_code == SI_KERNEL && (taken == SIGINT || taken == SIGQUIT);
        sigqueue(keeper, KEEPER_SIGNAL, (union sigval){.sival_int = typed ? -taken : taken});
    }
    if (WIFSIGNALED(status) && adopts)
        kill_descendants();
    /* The keeper blocks these, so it has raised this one itself: it ended a wait. */
    if (WIFSIGNALED(status) && sigismember(heeded, WTERMSIG(status)))
        interrupt_note(WTERMSIG(status));
    /* A shell leaves its loop at Ctrl-C only if its child died of it. */
    if (saw_interrupt && shell_code(status) == CODE_SIGNALLED + SIGINT)
        interrupt_note(SIGINT);
    return shell_code(status);
}

int supervise(char **argv, const struct holder *holder)
{
    processes = opendir("/proc");
    if (!processes && errno != ENOENT && errno != EACCES)
        return fail(CODE_SYSTEM, "cannot start %s: %s", argv[0], strerror(errno));

    sigset_t heeded;
    sigemptyset(&heeded);
    sigaddset(&heeded, SIGCHLD);
    for (size_t i = 0; i < COUNT_OF(passed_on); i++)
        sigaddset(&heeded, passed_on[i]);
    /* The keeper is born with its signal blocked, as that may be sent at once. */
    sigset_t blocked = heeded;
    sigaddset(&blocked, KEEPER_SIGNAL);
    struct inheritance inherited;
    sigprocmask(SIG_BLOCK, &blocked, &inherited.mask);
    sigaction(SIGCHLD, &(struct sigaction){.sa_handler = SIG_DFL}, &inherited.on_child);
    interrupt_release();

    /* Children from before our exec could not be told from COMMAND's, and are not ours to kill. */
    bool adopts = !has_child(P_ALL, 0) && prctl(PR_SET_CHILD_SUBREAPER, 1) == 0;
    pid_t wrapper = getpid();
    pid_t keeper = fork();
    if (keeper < 0)
        return fail(CODE_SYSTEM, "cannot start %s: %s", argv[0], strerror(errno));
    if (keeper == 0) /* The exit closes the store for a killed wrapper. */
        exit(run_keeper(argv, holder, wrapper, &inherited));
    return await_keeper(keeper, &heeded, adopts);
}
