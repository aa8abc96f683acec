#include "base/interrupt.h"

#include "base/alloc.h"
#include "base/number.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <unistd.h>

static const int interrupts[] = {SIGINT, SIGTERM, SIGHUP};
static const char resume_option[] = "--close-after-signal";

static volatile sig_atomic_t deferred;
static const char *store_path;

static sigset_t interrupt_set(void)
{
    sigset_t set;
    sigemptyset(&set);
    for (size_t i = 0; i < COUNT_OF(interrupts); i++)
        sigaddset(&set, interrupts[i]);
    return set;
}

/* What was ignored at the start, as under nohup, stays ignored. */
static void handle_all(void (*handler)(int))
{
    struct sigaction action = {.sa_handler = handler, .sa_mask = interrupt_set()};
    for (size_t i = 0; i < COUNT_OF(interrupts); i++) {
        struct sigaction old;
        if (sigaction(interrupts[i], NULL, &old) == 0 && old.sa_handler != SIG_IGN)
            sigaction(interrupts[i], &action, NULL);
    }
}

static _Noreturn void die_of(int signal_number)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, signal_number);
    sigaction(signal_number, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
    sigprocmask(SIG_UNBLOCK, &set, NULL);
    raise(signal_number);
    _exit(128 + signal_number); /* The kernel does not let PID 1 kill itself. */
}

static void exec_to_close(int signal_number)
{
    const char number[] = {(char)('0' + signal_number / 10), (char)('0' + signal_number % 10), 0};
    execl("/proc/self/exe", "vershm", resume_option, number, store_path, (char *)NULL);
    die_of(signal_number);
}

void interrupt_closes_store(const char *path)
{
    store_path = path;
    handle_all(exec_to_close);
}

void interrupt_resume(int argc, char **argv)
{
    uint64_t signal_number;
    if (argc != 4 || strcmp(argv[1], resume_option) != 0 ||
        !parse_uint(vershm_str(argv[2]), &signal_number))
        return;
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags = 0;
    vershm *db;
    if (vershm_open(argv[3], &options, &db) == VERSHM_OK)
        vershm_close(db);
    die_of((int)(signal_number % NSIG));
}

void interrupt_note(int signal_number)
{
    deferred = signal_number;
}

void interrupt_defer(void)
{
    handle_all(interrupt_note);
}

bool interrupted(void)
{
    return deferred != 0;
}

bool await_input(int fd)
{
    sigset_t blocked = interrupt_set();
    sigset_t usual;
    sigprocmask(SIG_BLOCK, &blocked, &usual);
    struct pollfd input = {.fd = fd, .events = POLLIN};
    while (!deferred && ppoll(&input, 1, NULL, &usual) < 0 && errno == EINTR)
        continue;
    sigprocmask(SIG_SETMASK, &usual, NULL);
    return !deferred;
}

void interrupt_release(void)
{
    handle_all(SIG_DFL);
}

void interrupt_deliver(void)
{
    if (deferred)
        die_of(deferred);
}
