#include "demo/race.h"

#include "base/clock.h"
#include "base/message.h"

#include <errno.h>
#include <signal.h>
#include <stdalign.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

enum { MAX_CALM_MS = 10, FREEZE_MS = 10 };

/* Kept outside the store, so that it can judge the store. A killed worker's heir goes on with it.
 */
struct tally {
    alignas(64) _Atomic uint64_t transfers;
    _Atomic uint64_t retries;
    /* The parent says it, since a worker may be killed between its message and its exit. */
    char complaint[512];
};

struct scoreboard {
    atomic_bool over;
    struct tally tallies[WORKER_COUNT];
};

struct track {
    vershm *db;
    const struct race_rules *rules;
    struct scoreboard *board;
    pid_t workers[WORKER_COUNT]; /* 0: none. */
    unsigned seed;
    int code;
};

static int work(const struct track *track, struct tally *tally, unsigned seed)
{
    while (!atomic_load_explicit(&track->board->over, memory_order_relaxed)) {
        struct transfer transfer = random_transfer(&seed);
        vershm_status status = track->rules->transfer(track->db, &transfer);
        if (status != VERSHM_OK) {
            (void)snprintf(tally->complaint, sizeof tally->complaint, "%s", vershm_last_error());
            return code_of(status);
        }
        atomic_fetch_add_explicit(&tally->transfers, 1, memory_order_relaxed);
        if (transfer.attempts > 1)
            atomic_fetch_add_explicit(&tally->retries, transfer.attempts - 1, memory_order_relaxed);
    }
    vershm_close(track->db);
    return CODE_DONE;
}

static void start_worker(struct track *track, size_t index)
{
    unsigned seed = (unsigned)rand_r(&track->seed);
    pid_t parent = getpid();
    pid_t pid = fork();
    if (pid == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        _exit(getppid() == parent ? work(track, &track->board->tallies[index], seed) : CODE_SYSTEM);
    }
    if (pid < 0)
        track->code = fail(CODE_SYSTEM, "cannot start a worker: %s", strerror(errno));
    track->workers[index] = pid < 0 ? 0 : pid;
}

/* Waits for the worker to end or, with WUNTRACED, to stop. It must do so by that signal, or with a
 * signal of 0 succeed. */
static void await_worker(struct track *track, size_t index, int signal_number)
{
    int status = 0;
    waitpid(track->workers[index], &status, signal_number == SIGSTOP ? WUNTRACED : 0);
    if (WIFSTOPPED(status))
        return;
    track->workers[index] = 0;
    if (WIFSIGNALED(status) && WTERMSIG(status) != signal_number)
        track->code = fail(CODE_SYSTEM, "a worker failed: %s", strsignal(WTERMSIG(status)));
    else if (!WIFSIGNALED(status) && WEXITSTATUS(status) != 0)
        track->code =
            fail(CODE_SYSTEM, "a worker failed: %s", track->board->tallies[index].complaint);
}

static uint64_t transfers_so_far(const struct scoreboard *board)
{
    uint64_t transfers = 0;
    for (size_t i = 0; i < WORKER_COUNT; i++)
        transfers += board->tallies[i].transfers;
    return transfers;
}

/* Kills or freezes one worker, wherever it happens to be. */
static void strike(struct track *track, struct race_result *result)
{
    size_t victim = (size_t)rand_r(&track->seed) % WORKER_COUNT;
    int signal_number = result->kills > result->freezes ? SIGSTOP : SIGKILL;
    kill(track->workers[victim], signal_number);
    await_worker(track, victim, signal_number);
    if (track->code != CODE_DONE)
        return;
    if (signal_number == SIGKILL) {
        result->kills++;
        start_worker(track, victim);
        return;
    }
    uint64_t before = transfers_so_far(track->board);
    sleep_ms(FREEZE_MS);
    result->transfers_while_frozen += transfers_so_far(track->board) - before;
    result->freezes++;
    kill(track->workers[victim], SIGCONT);
}

static void run_workers(struct track *track, int32_t duration_ms, struct race_result *result)
{
    int64_t start_ms = now_ms();
    for (size_t i = 0; i < WORKER_COUNT && track->code == CODE_DONE; i++)
        start_worker(track, i);
    /* However busy the machine, a violent round has a kill and then a freeze. */
    while (track->code == CODE_DONE &&
           (now_ms() - start_ms < duration_ms || (track->rules->violent && result->freezes == 0))) {
        sleep_ms(1 + rand_r(&track->seed) % MAX_CALM_MS);
        if (track->rules->violent)
            strike(track, result);
    }
    track->board->over = true;
    for (size_t i = 0; i < WORKER_COUNT; i++) {
        if (track->workers[i])
            await_worker(track, i, 0);
        result->retries += track->board->tallies[i].retries;
    }
    result->elapsed_ms = now_ms() - start_ms;
    result->transfers = transfers_so_far(track->board);
}

int race(vershm *db, const struct race_rules *rules, int32_t duration_ms,
         struct race_result *result)
{
    *result = (struct race_result){0};
    struct track track = {.db = db, .rules = rules, .seed = (unsigned)(now_ms() ^ getpid())};
    track.board =
        mmap(NULL, sizeof *track.board, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (track.board == MAP_FAILED)
        return fail(CODE_SYSTEM, "cannot map memory: %s", strerror(errno));
    signal(SIGCHLD, SIG_DFL); /* If our caller ignores it, no worker could be waited for. */
    track.code = report(bank_reset(db));
    run_workers(&track, duration_ms, result);
    munmap(track.board, sizeof *track.board);
    return track.code == CODE_DONE ? report(bank_total(db, &result->books)) : track.code;
}
