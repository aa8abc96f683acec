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
    struct histogram all = {{0}};
    for (unsigned index = 0; index < turn->processes; index++)
        histogram_merge(&all, &crew_seat(turn->crew, index)->latencies);
    turn_record_quantiles(turn, turn->trial->workload->table, "", &all);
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

static void measure_growth(const struct turn *turn)
{
    struct crew *crew = turn->crew;
    open_empty_store(turn);
    uint64_t limit_ns = GROWTH_DURATIONS * turn->trial->options->duration_ns;
    turn_record(turn, "insert", turn_run(turn, task_run, limit_ns));
    crew_do(crew, 0, 1, task_audit_inserted);

    crew_do(crew, 0, crew->size, task_prefault);
    for (unsigned index = 0; index < crew->size; index++) {
        struct seat *seat = crew_seat(crew, index);
        seat->script = &turn->trial->extra_script;
        seat->end = seat->position;
        seat->position = share_start(turn, index);
    }
    turn_record(turn, "delete", turn_run(turn, task_run, 0));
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
    turn_run(turn, task_run_timed, GROWTH_DURATIONS * turn->trial->options->duration_ns);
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

static void measure_footprint(const struct turn *turn)
{
    const struct seat *seat = crew_seat(turn->crew, 0);
    double records = (double)turn->trial->shape.records;
    crew_do(turn->crew, 0, 1, task_weigh);
    turn_record_in(turn, TABLE_FOOTPRINT, "files", (double)seat->bytes / records);
    if (turn->crew->engine->usage)
        turn_record_in(turn, TABLE_FOOTPRINT, "tree alone",
                       (double)seat->usage.tree_bytes / records);
}

const struct method method_footprint = {.measure = measure_footprint, .one_round = true};
