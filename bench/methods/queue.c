/* A job counts once it has been put, taken and removed. Each run begins and ends with an empty
 * queue, and is audited. */
#include "methods/methods.h"
#include "tasks/tasks.h"

#define RUN_DURATIONS 4 /* So that working off the backlog at the end is a small part of a run. */
#define BYTES_PER_KIB 1024

/* Returns thousand jobs a second. Without a limit, it runs to the seats' ends. */
static double run_queue(const struct turn *turn, uint64_t limit_ns)
{
    atomic_store(&turn->crew->board->producing, queue_producers(turn->crew));
    double rate = 1000 * turn_run(turn, task_queue_run, limit_ns);
    crew_do(turn->crew, 0, 1, task_queue_audit);
    return rate;
}

static void open_warm_queue(const struct turn *turn)
{
    struct crew *crew = turn->crew;
    trial_hire(turn->trial, crew, turn->processes);
    crew_do(crew, 0, 1, task_create);
    crew_do(crew, 1, crew->size, task_open);
    run_queue(turn, turn->trial->options->duration_ns);
}

static void remove_queue(struct crew *crew)
{
    crew_do(crew, 1, crew->size, task_close);
    crew_do(crew, 0, 1, task_close);
    crew_dismiss(crew);
}

static void record_rate(const struct turn *turn, const char *detail)
{
    turn_record_in(turn, TABLE_QUEUE, detail,
                   run_queue(turn, RUN_DURATIONS * turn->trial->options->duration_ns));
}

static void measure_queue(const struct turn *turn)
{
    open_warm_queue(turn);
    record_rate(turn, "");
    remove_queue(turn->crew);
}

const struct method method_queue = {.measure = measure_queue, .grows = true, .queues = true};

static void record_age(const struct turn *turn, const char *age)
{
    const struct seat *seat = crew_seat(turn->crew, 0);
    char detail[32];
    crew_do(turn->crew, 0, 1, task_weigh);
    format_text(detail, sizeof detail, "%s, in use", age);
    turn_record_in(turn, TABLE_RESIDUE, detail, (double)seat->usage.used_bytes / BYTES_PER_KIB);
    format_text(detail, sizeof detail, "%s, file", age);
    turn_record_in(turn, TABLE_RESIDUE, detail, (double)seat->bytes / BYTES_PER_KIB);
    for (unsigned round = 0; round < turn->trial->options->rounds; round++)
        record_rate(turn, age);
}

static void measure_aged_queue(const struct turn *turn)
{
    struct crew *crew = turn->crew;
    open_warm_queue(turn);
    record_age(turn, "before");
    unsigned producers = queue_producers(crew);
    for (unsigned index = 0; index < producers; index++) {
        struct seat *seat = crew_seat(crew, index);
        seat->end = seat->put.count + turn->trial->shape.records / producers;
    }
    run_queue(turn, 0);
    for (unsigned index = 0; index < producers; index++)
        crew_seat(crew, index)->end = UINT64_MAX;
    record_age(turn, "after");
    remove_queue(crew);
}

/* The peers would take minutes over so many jobs. */
static bool tells_usage(const struct engine *engine)
{
    return engine->usage != NULL;
}

const struct method method_aged_queue = {
    .measure = measure_aged_queue,
    .admits = tells_usage,
    .grows = true,
    .queues = true,
    .one_round = true,
};
