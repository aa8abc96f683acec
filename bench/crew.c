#include "crew.h"

#include <poll.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define NOBODY UINT_MAX
#define PATIENCE_NS (900 * NS_PER_S)

/* A task travels as its address, which a fork preserves. NULL ends the worker. */
static _Noreturn void serve(const struct crew *crew, unsigned index, int socket)
{
    struct worker worker = {.crew = crew, .index = index, .seat = crew_seat(crew, index)};
    task *work;
    while (read(socket, &work, sizeof work) == (ssize_t)sizeof work && work) {
        work(&worker);
        if (write(socket, "", 1) != 1)
            break;
    }
    _exit(EXIT_SUCCESS);
}

static void spawn(struct crew *crew, unsigned index)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) != 0)
        die_errno("cannot make a socket pair");
    pid_t pid = fork_bound();
    if (pid == 0)
        serve(crew, index, ends[1]);
    close(ends[1]);
    crew->pids[index] = pid;
    crew->sockets[index] = ends[0];
}

static size_t board_bytes(const struct crew *crew)
{
    return sizeof(struct board) + crew->size * sizeof(struct seat);
}

void crew_hire(struct crew *crew, const struct engine *engine, const struct site *site,
               unsigned size)
{
    *crew = (struct crew){.engine = engine, .site = *site, .size = size};
    if (mkdir(site->directory, 0700) != 0)
        die_errno("cannot make %s", site->directory);
    crew->board =
        mmap(NULL, board_bytes(crew), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (crew->board == MAP_FAILED)
        die_errno("cannot map shared memory");
    for (unsigned index = 0; index < size; index++)
        spawn(crew, index);
}

void crew_dismiss(struct crew *crew)
{
    for (unsigned index = 0; index < crew->size; index++)
        crew_start(crew, index, NULL);
    for (unsigned index = 0; index < crew->size; index++) {
        waitpid(crew->pids[index], NULL, 0);
        close(crew->sockets[index]);
    }
    munmap(crew->board, board_bytes(crew));
    remove_tree(crew->site.directory);
}

static _Noreturn void report_death(const struct crew *crew, unsigned index)
{
    int status = 0;
    waitpid(crew->pids[index], &status, 0);
    die("%s: worker %u %s", crew->engine->title, index,
        WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "failed");
}

void crew_start(struct crew *crew, unsigned index, task *work)
{
    if (send(crew->sockets[index], &work, sizeof work, MSG_NOSIGNAL) < 0)
        report_death(crew, index);
}

bool crew_finishes_within(struct crew *crew, unsigned index, uint64_t timeout_ns)
{
    /* Watch the others too: one that died may have left this one stuck. */
    struct pollfd watched[MAX_CREW];
    for (unsigned i = 0; i < crew->size; i++)
        watched[i] = (struct pollfd){.fd = crew->sockets[i], .events = i == index ? POLLIN : 0};
    struct timespec timeout = timespec_of(timeout_ns);
    int ready = ppoll(watched, crew->size, &timeout, NULL);
    if (ready < 0)
        die_errno("cannot wait for a worker");
    for (unsigned i = 0; i < crew->size; i++)
        if (watched[i].revents & (POLLHUP | POLLERR))
            report_death(crew, i);
    char done;
    return ready > 0 && index != NOBODY && read(crew->sockets[index], &done, 1) == 1;
}

void crew_pause(struct crew *crew, uint64_t duration_ns)
{
    crew_finishes_within(crew, NOBODY, duration_ns);
}

void crew_await(struct crew *crew, unsigned index)
{
    if (!crew_finishes_within(crew, index, PATIENCE_NS))
        die("%s: worker %u is stuck", crew->engine->title, index);
}

void crew_do(struct crew *crew, unsigned first, unsigned end, task *work)
{
    for (unsigned index = first; index < end; index++)
        crew_start(crew, index, work);
    for (unsigned index = first; index < end; index++)
        crew_await(crew, index);
}

void crew_kill(struct crew *crew, unsigned index)
{
    kill(crew->pids[index], SIGKILL);
    close(crew->sockets[index]);
    crew->sockets[index] = -1; /* Which ppoll() ignores. */
}

void crew_replace(struct crew *crew, unsigned index)
{
    waitpid(crew->pids[index], NULL, 0);
    spawn(crew, index);
}
