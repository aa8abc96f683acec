#include "trial.h"

#include "tasks/tasks.h"

#include <sys/statvfs.h>

#define WARM_UP_DIVISOR 4
#define START_POLL_NS (100 * NS_PER_US)
#define OVERHEAD_BYTES_A_RECORD 120 /* Generous, as a mean over the engines. */

void turn_record_in(const struct turn *turn, enum table table, const char *detail, double sample)
{
    const struct workload *workload = turn->trial->workload;
    struct row_name name = {
        .table = table,
        .workload = workload->name,
        .title = workload->title,
        .processes = turn->processes,
    };
    format_text(name.detail, sizeof name.detail, "%s", detail);
    results_add(turn->trial->results, &name, turn->crew->engine, sample);
}

void turn_record(const struct turn *turn, const char *detail, double sample)
{
    turn_record_in(turn, turn->trial->workload->table, detail, sample);
}

void turn_record_quantiles(const struct turn *turn, enum table table, const char *prefix,
                           const struct histogram *latencies)
{
    static const struct {
        const char *label;
        double fraction;
    } quantiles[] = {{"p50", 0.5}, {"p99", 0.99}, {"p99.9", 0.999}, {"slowest", 1}};
    for (size_t i = 0; i < COUNT_OF(quantiles); i++) {
        char detail[32];
        format_text(detail, sizeof detail, "%s%s", prefix, quantiles[i].label);
        turn_record_in(turn, table, detail,
                       (double)histogram_quantile_ns(latencies, quantiles[i].fraction) / NS_PER_US);
    }
}

void turn_start(const struct turn *turn, task *run)
{
    struct board *board = turn->crew->board;
    atomic_store(&board->stop, false);
    atomic_store(&board->absent, turn->processes);
    for (unsigned index = 0; index < turn->processes; index++)
        crew_start(turn->crew, index, run);
    while (atomic_load(&board->absent) > 0)
        crew_pause(turn->crew, START_POLL_NS);
}

void turn_stop(const struct turn *turn)
{
    atomic_store(&turn->crew->board->stop, true);
    for (unsigned index = 0; index < turn->processes; index++)
        crew_await(turn->crew, index);
}

double turn_run(const struct turn *turn, task *run, uint64_t limit_ns)
{
    struct crew *crew = turn->crew;
    uint64_t steps = 0, start_ns = UINT64_MAX, finish_ns = 0;
    for (unsigned index = 0; index < turn->processes; index++)
        steps -= crew_seat(crew, index)->position;
    turn_start(turn, run);
    uint64_t deadline_ns = clock_ns() + limit_ns;
    for (unsigned index = 0; index < turn->processes; index++) {
        uint64_t current_ns = clock_ns();
        uint64_t left_ns = deadline_ns - MIN(deadline_ns, current_ns);
        if (limit_ns == 0 || !crew_finishes_within(crew, index, left_ns)) {
            atomic_store(&crew->board->stop, limit_ns != 0);
            crew_await(crew, index);
        }
        const struct seat *seat = crew_seat(crew, index);
        steps += seat->position;
        start_ns = MIN(start_ns, seat->started_ns);
        finish_ns = MAX(finish_ns, seat->finished_ns);
    }
    return (double)steps * NS_PER_US / (double)(finish_ns - start_ns);
}

/* The conductor does the timing, so that the workers read no clock and may even be stuck. */
static uint64_t sample_positions(const struct turn *turn, uint64_t *positions)
{
    for (unsigned index = 0; index < turn->processes; index++)
        positions[index] = atomic_load(&crew_seat(turn->crew, index)->position);
    return clock_ns();
}

double turn_watch(const struct turn *turn, uint64_t duration_ns, double *rates)
{
    uint64_t before[MAX_PROCESSES], after[MAX_PROCESSES];
    crew_pause(turn->crew, turn->trial->options->duration_ns / WARM_UP_DIVISOR);
    uint64_t start_ns = sample_positions(turn, before);
    crew_pause(turn->crew, duration_ns);
    double elapsed_s = (double)(sample_positions(turn, after) - start_ns) / NS_PER_S;
    double total = 0;
    for (unsigned index = 0; index < turn->processes; index++) {
        double rate = (double)(after[index] - before[index]) / elapsed_s;
        total += rate;
        if (rates)
            rates[index] = rate;
    }
    return total;
}

void trial_hire(struct trial *trial, struct crew *crew, unsigned size)
{
    const struct workload *workload = trial->workload;
    struct site site = {
        .shape = trial->shape,
        .only_reads = workload->mix.operation == OP_GET || workload->mix.operation == OP_GET_MANY ||
                      workload->mix.operation == OP_SCAN,
        .only_transfers = operation_is_transfer(workload->mix.operation),
        .scans = mix_scans(&workload->mix),
        .is_queue = workload->method->queues,
        .cap_bytes = workload->method->caches ? trial->options->cap_bytes : 0,
    };
    format_text(site.directory, sizeof site.directory, "%s/%s", trial->directory,
                crew->engine->name);
    crew_hire(crew, crew->engine, &site, size);
    for (unsigned index = 0; index < size; index++) {
        struct seat *seat = crew_seat(crew, index);
        seat->end = UINT64_MAX;
        seat->script = index == trial->most_processes ? &trial->extra_script
                       : workload->method->grows      ? &trial->scripts[0]
                                                      : &trial->scripts[index];
    }
}

static bool is_able(const struct engine *engine, const struct workload *workload)
{
    if (workload->method->caches)
        return engine->fetch != NULL;
    if (workload->method->queues)
        return engine->enqueue != NULL;
    if (engine == &engine_unordered)
        return is_ordered(&workload->shape) && !mix_scans(&workload->mix);
    return is_ordered(&workload->shape) ? engine->scan != NULL : engine->get != NULL;
}

static void choose_engines(struct trial *trial)
{
    const struct workload *workload = trial->workload;
    bool wants_strategies = workload->mix.operation == OP_SLOW_TRANSFER;
    for (size_t i = 0; i < ENGINE_COUNT; i++) {
        const struct engine *engine = engines[i];
        if (trial->options->engines[i] && is_able(engine, workload) &&
            (engine->role == ROLE_STRATEGY) == wants_strategies &&
            (!workload->method->admits || workload->method->admits(engine)))
            trial->crews[trial->crew_count++].engine = engine;
    }
}

static bool has_room(const struct trial *trial)
{
    const struct shape *shape = &trial->shape;
    uint64_t record_bytes = (shape->key_size + shape->value_size) * 5 / 4 + OVERHEAD_BYTES_A_RECORD;
    uint64_t stores = trial->workload->method->grows ? 1 : trial->crew_count;
    uint64_t needed_bytes =
        stores * (trial->workload->method->caches ? trial->options->cap_bytes
                                                  : shape->records * record_bytes);
    struct statvfs space;
    if (statvfs(trial->directory, &space) != 0)
        die_errno("cannot examine %s", trial->directory);
    char available_kib[32];
    read_proc_field("/proc/meminfo", "MemAvailable", available_kib, sizeof available_kib);
    return needed_bytes <= space.f_bavail * space.f_frsize &&
           needed_bytes <= strtoull(available_kib, NULL, 10) * 1024;
}

static void generate_scripts(struct trial *trial)
{
    const struct method *method = trial->workload->method;
    uint64_t seed = trial->options->seed * MAX_PROCESSES;
    for (unsigned index = 0; index < (method->grows ? 1 : trial->most_processes); index++)
        script_generate(&trial->scripts[index], &trial->workload->mix, &trial->shape, seed + index);
    /* The same seed makes the deletes follow the inserts key for key. */
    static const struct mix deletes = {.operation = OP_REMOVE, .distribution = SHUFFLED};
    const struct mix *extra = method->grows ? &deletes : method->victim_mix;
    if (extra)
        script_generate(&trial->extra_script, extra, &trial->shape, seed);
}

/* Has the first worker of every crew do a task, side by side. */
static void all_owners_do(struct trial *trial, task *work)
{
    for (unsigned i = 0; i < trial->crew_count; i++)
        crew_start(&trial->crews[i], 0, work);
    for (unsigned i = 0; i < trial->crew_count; i++)
        crew_await(&trial->crews[i], 0);
}

static void load_stores(struct trial *trial)
{
    const struct method *method = trial->workload->method;
    unsigned size = trial->most_processes + (method->victim_mix ? 1 : 0);
    for (unsigned i = 0; i < trial->crew_count; i++)
        trial_hire(trial, &trial->crews[i], size);
    all_owners_do(trial, method->caches ? task_create : task_create_loaded);
    for (unsigned i = 0; i < trial->crew_count; i++) {
        if (method->warm)
            method->warm(&(struct turn){trial, &trial->crews[i], 1, 0});
        crew_do(&trial->crews[i], 1, size, task_open);
        crew_do(&trial->crews[i], 0, size, task_prefault);
    }
}

static void audit_and_remove_stores(struct trial *trial)
{
    for (unsigned i = 0; i < trial->crew_count; i++)
        crew_do(&trial->crews[i], 1, trial->crews[i].size, task_close);
    all_owners_do(trial, trial->workload->method->caches ? task_audit_cache : task_audit_loaded);
    all_owners_do(trial, task_close);
    for (unsigned i = 0; i < trial->crew_count; i++)
        crew_dismiss(&trial->crews[i]);
}

static void take_turns(struct trial *trial)
{
    const struct method *method = trial->workload->method;
    unsigned rounds = method->one_round ? 1 : trial->options->rounds;
    for (unsigned round = 0; round < rounds; round++)
        for (unsigned count = 0; count < trial->processes.length; count++)
            for (unsigned i = 0; i < trial->crew_count; i++) {
                struct crew *crew = &trial->crews[(i + round) % trial->crew_count];
                method->measure(&(struct turn){trial, crew, trial->processes.counts[count], round});
            }
}

static void conduct(struct trial *trial)
{
    if (trial->workload->method->caches)
        load_init(&trial->load, &trial->shape, trial->options->cap_bytes);
    else if (!trial->workload->method->queues)
        generate_scripts(trial);
    if (!trial->workload->method->grows)
        load_stores(trial);
    take_turns(trial);
    if (!trial->workload->method->grows)
        audit_and_remove_stores(trial);
    for (unsigned index = 0; index < trial->most_processes; index++)
        script_free(&trial->scripts[index]);
    script_free(&trial->extra_script);
}

bool trial_run(const struct workload *workload, const struct options *options,
               const char *directory, struct results *results)
{
    bool own_counts = options->processes.length == 0 || workload->method->one_round;
    struct trial trial = {
        .workload = workload,
        .options = options,
        .directory = directory,
        .results = results,
        .shape = workload->shape,
        .processes = own_counts ? workload->processes : options->processes,
    };
    if (options->records)
        trial.shape.records = options->records;
    for (unsigned i = 0; i < trial.processes.length; i++)
        trial.most_processes = MAX(trial.most_processes, trial.processes.counts[i]);
    choose_engines(&trial);
    if (!workload->method->queues && !has_room(&trial))
        return false;
    conduct(&trial);
    return true;
}
