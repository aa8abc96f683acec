/* A job is a value whose id names its producer and its place among that one's jobs. Takers wait in
 * the engine's own way, so the last producer to stop sends each of them a job that ends its run. */
#include "tasks/tasks.h"

#include <inttypes.h>

#define LAST_JOBS (UINT64_MAX - MAX_CREW) /* The ids from here on end a run. */

/* Producers pause while they are about this far ahead, so that a run's length has a bound. */
#define MAX_BACKLOG_JOBS 4096
#define JOBS_PER_LOOK 64
#define BACKLOG_PAUSE_NS (100 * NS_PER_US)

unsigned queue_producers(const struct crew *crew)
{
    return (crew->size + 1) / 2;
}

static void tally_add(struct tally *tally, uint64_t id)
{
    tally->count++;
    tally->checksum += scramble(id + 1);
}

static void put_job(struct worker *worker, char *job, uint64_t id)
{
    value_stamp(&worker->crew->site.shape, job, id, ~id);
    worker->crew->engine->enqueue(worker->store, job);
}

/* Returns false for a job that ends the run. */
static bool take_job(struct worker *worker, bool in_order)
{
    const struct engine *engine = worker->crew->engine;
    struct seat *seat = worker->seat;
    _Alignas(CACHE_LINE_BYTES) char job[MAX_VALUE_SIZE];
    engine->dequeue(worker->store, job);
    uint64_t id = field_load(job, 0);
    if (!value_is_whole(&worker->crew->site.shape, job, id) || value_counter(job) != ~id)
        die("%s: job %" PRIu64 " is torn", engine->title, id);
    if (id >= LAST_JOBS)
        return false;
    if (in_order && id != seat->taken.count * MAX_CREW)
        die("%s: job %" PRIu64 " came out of turn", engine->title, id);
    tally_add(&seat->taken, id);
    atomic_store_explicit(&seat->position, seat->taken.count, memory_order_relaxed);
    return true;
}

static uint64_t jobs_taken(const struct crew *crew)
{
    uint64_t taken = 0;
    for (unsigned index = 0; index < crew->size; index++)
        taken += atomic_load_explicit(&crew_seat(crew, index)->position, memory_order_relaxed);
    return taken;
}

static void heed_backlog(const struct crew *crew)
{
    uint64_t put = atomic_fetch_add(&crew->board->reported, JOBS_PER_LOOK);
    while (put > jobs_taken(crew) + MAX_BACKLOG_JOBS && !atomic_load(&crew->board->stop))
        sleep_ns(BACKLOG_PAUSE_NS);
}

static void produce(struct worker *worker)
{
    const struct crew *crew = worker->crew;
    struct seat *seat = worker->seat;
    _Alignas(CACHE_LINE_BYTES) char job[MAX_VALUE_SIZE];
    memset(job, FILLER, sizeof job);
    do {
        uint64_t id = seat->put.count * MAX_CREW + worker->index;
        put_job(worker, job, id);
        tally_add(&seat->put, id);
        if (crew->size == 1)
            take_job(worker, true);
        else if (seat->put.count % JOBS_PER_LOOK == 0)
            heed_backlog(crew);
    } while (seat->put.count < seat->end &&
             !atomic_load_explicit(&crew->board->stop, memory_order_relaxed));
    if (atomic_fetch_sub(&crew->board->producing, 1) == 1)
        for (unsigned index = queue_producers(crew); index < crew->size; index++)
            put_job(worker, job, LAST_JOBS + index);
}

void task_queue_run(struct worker *worker)
{
    start_together(worker);
    worker->seat->started_ns = clock_ns();
    if (worker->index < queue_producers(worker->crew))
        produce(worker);
    else
        while (take_job(worker, worker->crew->size == 2))
            continue;
    worker->seat->finished_ns = clock_ns();
}

void task_queue_audit(struct worker *worker)
{
    const struct crew *crew = worker->crew;
    const struct engine *engine = crew->engine;
    /* A taker may pass a place just before a slow producer fills it, and then end its run. */
    for (uint64_t left = crew->size > 2 ? engine->count(worker->store) : 0; left > 0; left--)
        take_job(worker, false);

    struct tally put = {0}, taken = {0};
    for (unsigned index = 0; index < crew->size; index++) {
        const struct seat *seat = crew_seat(crew, index);
        put = (struct tally){put.count + seat->put.count, put.checksum + seat->put.checksum};
        taken =
            (struct tally){taken.count + seat->taken.count, taken.checksum + seat->taken.checksum};
    }
    if (put.count != taken.count || put.checksum != taken.checksum)
        die("%s: not every job was taken once: %" PRIu64 " were put and %" PRIu64 " taken",
            engine->title, put.count, taken.count);
    if (engine->count(worker->store) != 0)
        die("%s: a job that was taken is still in the queue", engine->title);
    if (engine->check)
        engine->check(worker->store);
}
