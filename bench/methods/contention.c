/* What happens when processes stand in each other's way, stop or die. */
#include "methods/methods.h"
#include "tasks/tasks.h"

#include <inttypes.h>
#include <signal.h>
#include <sys/wait.h>

#define KILLS_A_TURN 5
#define SETTLE_DIVISOR 10 /* Of the duration: a waiter's time to fall asleep. */
#define SHARES_DURATIONS 4

static const uint64_t work_levels_us[] = {0, 1, 10, 100};

static unsigned victim_of(const struct turn *turn)
{
    return turn->crew->size - 1;
}

static void freeze_victim(const struct turn *turn)
{
    int status = 0;
    crew_start(turn->crew, victim_of(turn), task_put_frozen);
    if (waitpid(turn->crew->pids[victim_of(turn)], &status, WUNTRACED) < 0 || !WIFSTOPPED(status))
        die("%s: the writer did not freeze", turn->crew->engine->title);
}

static void measure_frozen(const struct turn *turn)
{
    uint64_t duration_ns = turn->trial->options->duration_ns;
    turn_start(turn, task_run);
    turn_record(turn, "before", turn_watch(turn, duration_ns, NULL) / 1e6);
    turn_stop(turn);

    freeze_victim(turn);
    turn_start(turn, task_run);
    turn_record(turn, "while frozen", turn_watch(turn, duration_ns, NULL) / 1e6);
    kill(turn->crew->pids[victim_of(turn)], SIGCONT);
    turn_stop(turn);
    crew_await(turn->crew, victim_of(turn));
}

const struct method method_frozen = {
    .measure = measure_frozen,
    .victim_mix = &(const struct mix){.operation = OP_PUT, .hot_records = 1},
};

/* Returns the time from the kill until the first waiter has committed. */
static uint64_t kill_holder_ns(const struct turn *turn)
{
    struct crew *crew = turn->crew;
    unsigned victim = victim_of(turn);
    crew_do(crew, victim, victim + 1, task_hold);
    for (unsigned index = 0; index < turn->processes; index++)
        crew_seat(crew, index)->end = crew_seat(crew, index)->position + 1;
    turn_start(turn, task_run);
    crew_pause(crew, turn->trial->options->duration_ns / SETTLE_DIVISOR);

    uint64_t killed_ns = clock_ns();
    crew_kill(crew, victim);
    turn_stop(turn);
    crew_replace(crew, victim);
    crew_do(crew, victim, victim + 1, task_open);

    uint64_t first_ns = UINT64_MAX;
    for (unsigned index = 0; index < turn->processes; index++)
        first_ns = MIN(first_ns, crew_seat(crew, index)->finished_ns);
    if (first_ns < killed_ns)
        die("%s: a waiter went on while the holder lived", crew->engine->title);
    return first_ns - killed_ns;
}

static void measure_death(const struct turn *turn)
{
    struct cell delays_us = {.count = KILLS_A_TURN};
    for (unsigned i = 0; i < KILLS_A_TURN; i++)
        delays_us.samples[i] = (double)kill_holder_ns(turn) / NS_PER_US;
    turn_record(turn, "", cell_summary(&delays_us).median);
}

static bool can_hold(const struct engine *engine)
{
    return engine->hold != NULL;
}

const struct method method_death = {
    .measure = measure_death,
    .admits = can_hold,
    .victim_mix = &(const struct mix){.operation = OP_LOCKED_UPDATE, .hot_records = 1},
};

static void measure_shares(const struct turn *turn)
{
    double rates[MAX_PROCESSES];
    turn_start(turn, task_run);
    double total = turn_watch(turn, SHARES_DURATIONS * turn->trial->options->duration_ns, rates);
    turn_stop(turn);
    sort_numbers(rates, turn->processes);
    for (unsigned rank = 1; rank <= turn->processes; rank++) {
        char detail[32];
        format_text(detail, sizeof detail, "rank %u", rank);
        turn_record(turn, detail, total > 0 ? 100 * rates[turn->processes - rank] / total : 0);
    }
}

const struct method method_shares = {.measure = measure_shares, .admits = can_hold};

struct outcome {
    char detail[32];
    double first_per_s; /* Commits of worker 0. */
    double all_per_s;
    double attempts_a_commit;
};

/* The first `slow` workers work inside their transactions, and the others do not. */
static struct outcome contend(const struct turn *turn, unsigned slow, uint64_t work_us)
{
    struct outcome outcome;
    format_text(outcome.detail, sizeof outcome.detail, "%" PRIu64 " µs of work", work_us);
    uint64_t commits = 0, attempts = 0;
    for (unsigned index = 0; index < turn->processes; index++) {
        crew_seat(turn->crew, index)->work_ns = index < slow ? work_us * NS_PER_US : 0;
        commits -= crew_seat(turn->crew, index)->position;
    }
    double rates[MAX_PROCESSES] = {0};
    turn_start(turn, task_run);
    outcome.all_per_s = turn_watch(turn, turn->trial->options->duration_ns, rates);
    turn_stop(turn);
    for (unsigned index = 0; index < turn->processes; index++) {
        commits += crew_seat(turn->crew, index)->position;
        attempts += crew_seat(turn->crew, index)->attempts;
    }
    outcome.first_per_s = rates[0];
    outcome.attempts_a_commit = (double)attempts / (double)commits;
    return outcome;
}

static void measure_strategies(const struct turn *turn)
{
    for (size_t i = 0; i < COUNT_OF(work_levels_us); i++) {
        struct outcome outcome = contend(turn, turn->processes, work_levels_us[i]);
        turn_record(turn, outcome.detail, outcome.all_per_s / 1e3);
        turn_record_in(turn, TABLE_ATTEMPTS, outcome.detail, outcome.attempts_a_commit);
    }
}

const struct method method_strategies = {.measure = measure_strategies};

static void measure_long(const struct turn *turn)
{
    for (size_t i = 0; i < COUNT_OF(work_levels_us); i++) {
        struct outcome outcome = contend(turn, 1, work_levels_us[i]);
        turn_record(turn, outcome.detail, outcome.first_per_s / 1e3);
    }
}

const struct method method_long = {.measure = measure_long};
