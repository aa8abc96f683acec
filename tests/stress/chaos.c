/* Each worker sets a timer that kills or stops it. The timer's interrupt lands on any instruction,
 * and a signal from outside would have to wait until the sender got a core. */
#include "chaos.h"

#include <signal.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { FIRST_RUN_US = 10000 };

/* A worker's own. */
static struct {
    const struct chaos *chaos;
    rng random;
    timer_t killer;
    timer_t stopper;
} fate;

static void draw_fate(uint32_t max_run_us)
{
    bool stops = rng_below(&fate.random, 100) < fate.chaos->stop_percent;
    uint64_t run_ns = 1 + rng_below(&fate.random, (uint64_t)max_run_us * 1000);
    struct itimerspec when = {.it_value.tv_nsec = (long)run_ns};
    struct itimerspec never = {0};
    if (timer_settime(stops ? fate.killer : fate.stopper, 0, &never, NULL) != 0 ||
        timer_settime(stops ? fate.stopper : fate.killer, 0, &when, NULL) != 0)
        _exit(EXIT_FAILURE);
}

void chaos_warmed_up(void)
{
    draw_fate(fate.chaos->max_run_us);
}

/* As a handler runs, each thaw also interrupts whatever system call was under way. */
static void on_thaw(int signal_number)
{
    (void)signal_number;
    chaos_warmed_up();
}

static timer_t timer_for(int signal_number)
{
    struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = signal_number};
    timer_t timer;
    must_eq(timer_create(CLOCK_MONOTONIC, &event, &timer), 0);
    return timer;
}

static void live(unsigned seat, void *context)
{
    const struct chaos *chaos = context;
    struct sigaction action = {.sa_handler = on_thaw};
    fate.chaos = chaos;
    fate.random = rng_new(2 * chaos->lives);
    fate.killer = timer_for(SIGKILL);
    fate.stopper = timer_for(SIGSTOP);
    must_eq(sigaction(SIGCONT, &action, NULL), 0);
    draw_fate(FIRST_RUN_US);
    chaos->work(seat, rng_new(2 * chaos->lives + 1), chaos->context);
    for (;;)
        pause();
}

static void fill_seats(struct chaos *chaos)
{
    enum { THAW_ONE_IN = 4 };
    if (chaos->lives == 0)
        chaos->random = rng_new(1);
    bool any_runs = false;
    for (unsigned seat = 0; seat < CHAOS_WORKERS; seat++) {
        bool must_run = !any_runs && seat == CHAOS_WORKERS - 1;
        if (chaos->pids[seat] == 0) {
            chaos->lives++;
            chaos->pids[seat] = child_start(live, seat, chaos);
        } else if (chaos->stopped[seat] &&
                   (must_run || rng_below(&chaos->random, THAW_ONE_IN) == 0)) {
            chaos->stopped[seat] = false;
            child_thaw(chaos->pids[seat]);
        }
        any_runs |= !chaos->stopped[seat];
    }
}

void chaos_step(struct chaos *chaos)
{
    fill_seats(chaos);
    int status;
    pid_t pid = waitpid(-1, &status, WUNTRACED);
    unsigned seat = 0;
    while (seat < CHAOS_WORKERS && chaos->pids[seat] != pid)
        seat++;
    bool killed = WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL;
    must_say(seat < CHAOS_WORKERS && (killed || WIFSTOPPED(status)),
             "process %d ended with status %#x after %" PRIu64 " kills", pid, (unsigned)status,
             chaos->kills);
    if (killed) {
        chaos->pids[seat] = 0;
        chaos->kills++;
    } else {
        chaos->stopped[seat] = true;
        chaos->stops++;
    }
}

void chaos_end(struct chaos *chaos)
{
    for (unsigned seat = 0; seat < CHAOS_WORKERS; seat++) {
        if (chaos->pids[seat] != 0)
            child_kill(chaos->pids[seat]);
        chaos->pids[seat] = 0;
        chaos->stopped[seat] = false;
    }
}

uint64_t effort(uint64_t short_form, uint64_t long_form)
{
    enum { SHORT_LIMIT_S = 280, SOAK_LIMIT_S = 1800 };
    bool soak = getenv("VERSHM_SOAK");
    test_time_limit(soak ? SOAK_LIMIT_S : SHORT_LIMIT_S);
    return soak ? long_form : short_form;
}
