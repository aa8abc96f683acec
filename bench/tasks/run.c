/* The measured loop. It is one piece of code for all engines. A step costs it an indirect call, two
 * comparisons on each value read, and a store and a load that stay in its own core's cache. */
#include "tasks/tasks.h"

#include <inttypes.h>
#include <sched.h>
#include <signal.h>
#include <sys/mman.h>
#include <unistd.h>

struct runner {
    _Alignas(CACHE_LINE_BYTES) char outgoing[MAX_VALUE_SIZE];
    _Alignas(CACHE_LINE_BYTES) char incoming[BATCH_RECORDS * MAX_VALUE_SIZE];
    const struct worker *worker;
    const struct engine *engine;
    void *store;
    struct shape shape;
    struct script script;
    uint64_t work_ns;
    uint64_t attempts;
};

static inline void check_value(const struct runner *runner, const void *key, const void *value)
{
    uint64_t id = record_id(&runner->shape, key);
    if (!value_is_whole(&runner->shape, value, id))
        die("%s: a read of record %" PRIu64 " gave a torn or foreign value", runner->engine->title,
            id);
}

static void get_batch(struct runner *runner, const void *keys)
{
    const struct shape *shape = &runner->shape;
    engine_get_many(runner->engine, runner->store, shape, keys, BATCH_RECORDS, runner->incoming);
    for (size_t i = 0; i < BATCH_RECORDS; i++)
        check_value(runner, key_at(shape, keys, i), value_at(shape, runner->incoming, i));
}

/* Each put writes another counter, never 0, so that a mix of two puts shows. */
static inline const void *stamp(const struct shape *shape, void *value, const void *key,
                                uint64_t position)
{
    value_stamp(shape, value, record_id(shape, key), position + 1);
    return value;
}

static void insert_new(struct runner *runner, uint64_t position)
{
    const struct shape *shape = &runner->shape;
    char key[MAX_KEY_SIZE];
    key_make(shape, key, new_record_id(shape, runner->worker->index, position));
    runner->engine->insert(runner->store, key, stamp(shape, runner->outgoing, key, position));
}

static inline __attribute__((always_inline)) void step(struct runner *runner, uint64_t position)
{
    const struct engine *engine = runner->engine;
    const void *keys = script_keys(&runner->script, position);
    switch (script_operation(&runner->script, position)) {
    case OP_GET:
        engine->get(runner->store, keys, runner->incoming);
        check_value(runner, keys, runner->incoming);
        break;
    case OP_GET_MANY:
        get_batch(runner, keys);
        break;
    case OP_PUT:
        engine->put(runner->store, keys, stamp(&runner->shape, runner->outgoing, keys, position));
        break;
    case OP_UPDATE:
        engine->update(runner->store, keys);
        break;
    case OP_LOCKED_UPDATE:
        engine->locked_update(runner->store, keys);
        break;
    case OP_TRANSFER:
        engine->transfer(runner->store, keys);
        break;
    case OP_SLOW_TRANSFER:
        runner->attempts += engine->slow_transfer(runner->store, keys, runner->work_ns);
        break;
    case OP_INSERT:
        engine->insert(runner->store, keys,
                       stamp(&runner->shape, runner->outgoing, keys, position));
        break;
    case OP_REMOVE:
        engine->remove(runner->store, keys);
        break;
    case OP_SCAN:
        scan_and_check(runner->worker, keys, script_length(&runner->script, position));
        break;
    case OP_INSERT_NEW:
        insert_new(runner, position);
        break;
    }
}

/* Workers woken together tend to land on one processor, and a short run ends before the scheduler
 * parts them. So each starts on its own, but is not pinned there. */
static void move_to_own_processor(unsigned index)
{
    cpu_set_t allowed, own;
    if (sched_getaffinity(0, sizeof allowed, &allowed) != 0)
        return;
    unsigned to_skip = index % (unsigned)CPU_COUNT(&allowed);
    size_t processor = 0;
    while (!CPU_ISSET(processor, &allowed) || to_skip-- > 0)
        processor++;
    CPU_ZERO(&own);
    CPU_SET(processor, &own);
    if (sched_setaffinity(0, sizeof own, &own) == 0)
        sched_setaffinity(0, sizeof allowed, &allowed);
}

void start_together(struct worker *worker)
{
    move_to_own_processor(worker->index);
    atomic_fetch_sub(&worker->crew->board->absent, 1);
    while (atomic_load(&worker->crew->board->absent) > 0)
        sched_yield();
}

static inline __attribute__((always_inline)) void run(struct worker *worker, bool timed)
{
    struct seat *seat = worker->seat;
    struct runner runner = {
        .worker = worker,
        .engine = worker->crew->engine,
        .store = worker->store,
        .shape = worker->crew->site.shape,
        .script = *seat->script,
        .work_ns = seat->work_ns,
    };
    memset(runner.outgoing, FILLER, sizeof runner.outgoing);
    if (timed)
        memset(&seat->latencies, 0, sizeof seat->latencies);
    const _Atomic bool *stop = &worker->crew->board->stop;
    uint64_t end = seat->end;
    start_together(worker);

    uint64_t previous_ns = seat->started_ns = clock_ns();
    for (uint64_t position = atomic_load(&seat->position); position < end;) {
        step(&runner, position++);
        atomic_store_explicit(&seat->position, position, memory_order_relaxed);
        if (timed) {
            uint64_t current_ns = clock_ns();
            histogram_add(&seat->latencies, current_ns - previous_ns);
            previous_ns = current_ns;
        }
        if (atomic_load_explicit(stop, memory_order_relaxed))
            break;
    }
    seat->finished_ns = clock_ns();
    seat->attempts = runner.attempts;
}

void task_run(struct worker *worker)
{
    run(worker, false);
}

void task_run_timed(struct worker *worker)
{
    run(worker, true);
}

/* The value straddles two pages, and the second is unreadable until its first touch. That stops
 * every engine at the same point of its own code, with no help from it. */
static struct {
    char *page;
    size_t page_bytes;
} trap;

static void freeze_at_trap(int signal_number)
{
    (void)signal_number;
    raise(SIGSTOP);
    mprotect(trap.page, trap.page_bytes, PROT_READ);
}

void task_put_frozen(struct worker *worker)
{
    const struct shape *shape = &worker->crew->site.shape;
    trap.page_bytes = (size_t)sysconf(_SC_PAGESIZE);
    char *pages =
        mmap(NULL, 2 * trap.page_bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (pages == MAP_FAILED)
        die_errno("cannot map memory");
    trap.page = pages + trap.page_bytes;
    char *value = memset(trap.page - shape->value_size / 2, FILLER, shape->value_size);
    uint64_t position = atomic_fetch_add(&worker->seat->position, 1);
    const void *key = script_keys(worker->seat->script, position);
    stamp(shape, value, key, position);

    struct sigaction action = {.sa_handler = freeze_at_trap, .sa_flags = (int)SA_RESETHAND};
    if (sigaction(SIGSEGV, &action, NULL) != 0 ||
        mprotect(trap.page, trap.page_bytes, PROT_NONE) != 0)
        die_errno("cannot set the trap");
    worker->crew->engine->put(worker->store, key, value);
    munmap(pages, 2 * trap.page_bytes);
}

void task_hold(struct worker *worker)
{
    const struct seat *seat = worker->seat;
    worker->crew->engine->hold(worker->store, script_keys(seat->script, seat->position));
}
