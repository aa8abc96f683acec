/* Rates, latencies and sizes, with nothing going wrong. */
#include "methods/methods.h"
#include "tasks/tasks.h"

/* The fastest engines fill the store sooner; the rest stop after this many durations. */
#define GROWTH_DURATIONS 8

static void measure_throughput(const struct turn *turn)
{
    bool batched = turn->trial->workload->mix.operation == OP_GET_MANY;
    turn_start(turn, task_run);
    double steps_per_s = turn_watch(turn, turn->trial->options->duration_ns, NULL);
    turn_stop(turn);
    turn_record(turn, "", steps_per_s * (batched ? BATCH_RECORDS : 1) / 1e6);
}

const struct method method_throughput = {.measure = measure_throughput};

static void record_latencies(const struct turn *turn)
{
    static const struct {
        const char *label;
        double fraction;
    } quantiles[] = {{"p50", 0.5}, {"p99", 0.99}, {"p99.9", 0.999}, {"slowest", 1}};
    struct histogram all = {{0}};
    for (unsigned index = 0; index < turn->processes; index++)
        histogram_merge(&all, &crew_seat(turn->crew, index)->latencies);
    for (size_t i = 0; i < COUNT_OF(quantiles); i++)
        turn_record(turn, quantiles[i].label,
                    (double)histogram_quantile_ns(&all, quantiles[i].fraction) / NS_PER_US);
}

static void measure_latency(const struct turn *turn)
{
    turn_start(turn, task_run);
    turn_watch(turn, 0, NULL); /* Only the warm-up. */
    turn_stop(turn);
    turn_start(turn, task_run_timed);
    crew_pause(turn->crew, turn->trial->options->duration_ns);
    turn_stop(turn);
    record_latencies(turn);
}

const struct method method_latency = {.measure = measure_latency};

/* Where a worker's share of the inserts begins. */
static uint64_t share_start(const struct turn *turn, unsigned index)
{
    return turn->trial->shape.records * index / turn->processes;
}

static void open_empty_store(const struct turn *turn)
{
    struct crew *crew = turn->crew;
    trial_hire(turn->trial, crew, turn->processes);
    crew_do(crew, 0, 1, task_create);
    crew_do(crew, 1, crew->size, task_open);
    crew_do(crew, 0, crew->size, task_prefault);
    for (unsigned index = 0; index < crew->size; index++) {
        crew_seat(crew, index)->position = share_start(turn, index);
        crew_seat(crew, index)->end = share_start(turn, index + 1);
    }
}

static void audit_and_remove_store(struct crew *crew, task *audit)
{
    crew_do(crew, 1, crew->size, task_close);
    crew_do(crew, 0, 1, audit);
    crew_do(crew, 0, 1, task_close);
    crew_dismiss(crew);
}

/* Runs the workers to the ends of their shares, or for limit_ns if that is not 0. Returns million
 * steps a second, from the first start to the last finish. */
static double run_shares(const struct turn *turn, task *run, uint64_t limit_ns)
{
    struct crew *crew = turn->crew;
    turn_start(turn, run);
    uint64_t deadline_ns = clock_ns() + limit_ns;
    uint64_t steps = 0, start_ns = UINT64_MAX, finish_ns = 0;
    for (unsigned index = 0; index < crew->size; index++) {
        uint64_t current_ns = clock_ns();
        uint64_t left_ns = deadline_ns - MIN(deadline_ns, current_ns);
        if (limit_ns == 0 || !crew_finishes_within(crew, index, left_ns)) {
            atomic_store(&crew->board->stop, limit_ns != 0);
            crew_await(crew, index);
        }
        const struct seat *seat = crew_seat(crew, index);
        steps += seat->position - share_start(turn, index);
        start_ns = MIN(start_ns, seat->started_ns);
        finish_ns = MAX(finish_ns, seat->finished_ns);
    }
    return (double)steps * NS_PER_US / (double)(finish_ns - start_ns);
}

static void measure_growth(const struct turn *turn)
{
    struct crew *crew = turn->crew;
    open_empty_store(turn);
    uint64_t limit_ns = GROWTH_DURATIONS * turn->trial->options->duration_ns;
    turn_record(turn, "insert", run_shares(turn, task_run, limit_ns));
    crew_do(crew, 0, 1, task_audit_inserted);

    crew_do(crew, 0, crew->size, task_prefault);
    for (unsigned index = 0; index < crew->size; index++) {
        struct seat *seat = crew_seat(crew, index);
        seat->script = &turn->trial->extra_script;
        seat->end = seat->position;
        seat->position = share_start(turn, index);
    }
    turn_record(turn, "delete", run_shares(turn, task_run, 0));
    audit_and_remove_store(crew, task_audit_empty);
}

static bool can_grow(const struct engine *engine)
{
    return engine->remove != NULL;
}

const struct method method_growth = {.measure = measure_growth, .admits = can_grow, .grows = true};

static void measure_growth_latency(const struct turn *turn)
{
    open_empty_store(turn);
    run_shares(turn, task_run_timed, GROWTH_DURATIONS * turn->trial->options->duration_ns);
    record_latencies(turn);
    audit_and_remove_store(turn->crew, task_audit_inserted);
}

const struct method method_growth_latency = {
    .measure = measure_growth_latency,
    .admits = can_grow,
    .grows = true,
};

static void measure_space(const struct turn *turn)
{
    crew_do(turn->crew, 0, 1, task_weigh);
    turn_record(turn, "",
                (double)crew_seat(turn->crew, 0)->bytes / (double)turn->trial->shape.records);
}

const struct method method_space = {.measure = measure_space, .one_round = true};
