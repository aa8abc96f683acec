/* Threads on one handle, through growth, fork, thread exit and close; and contexts that pass from
 * thread to thread.
 *
 * ThreadSanitizer runs this to find races on what the library keeps for the process. The threads
 * therefore share nothing of their own while they work: that would order them, and hide a race.
 * Criterion cannot start its workers under that sanitizer, so this program stands in for the part
 * of the support that needs them. */
#include "support.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { THREADS = 4, ROUNDS = 300, ROWS_PER_ROUND = 4, ROW_SIZE = 3000, TIME_LIMIT_S = 200 };

static char directory[] = "/tmp/vershm-threads.XXXXXX";

/* Clang 14's sanitizer does not know pthread_mutex_clocklock(), and so takes the unlock
 * that follows it for that of a free mutex. */
const char *suppressions(void) __asm__("__tsan_default_suppressions");
const char *suppressions(void)
{
    return "mutex:^sleep_on$\n";
}

bool in_test_thread(void)
{
    return false;
}

uint64_t test_seed(void)
{
    return 0; /* Nothing here is drawn at random. */
}

const char *test_dir(void)
{
    return directory;
}

struct worker {
    vershm *db;
    uint64_t index;
    pthread_t thread;
    pthread_barrier_t *barrier;
};

static void start_thread(struct worker *worker, void *(*run)(void *))
{
    must_eq(pthread_create(&worker->thread, NULL, run, worker), 0);
}

static void start_workers(struct worker *workers, struct worker model, void *(*run)(void *))
{
    for (uint64_t i = 0; i < THREADS; i++) {
        workers[i] = model;
        workers[i].index = i;
        start_thread(&workers[i], run);
    }
}

static void join_workers(struct worker *workers)
{
    for (size_t i = 0; i < THREADS; i++)
        must_eq(pthread_join(workers[i].thread, NULL), 0);
}

static void count_one(vershm *db, const char *key)
{
    must_ok(vershm_add(db, vershm_str(key), 1, 0, INT64_MAX, NULL));
}

static void must_have_counted(vershm *db, const char *key, int64_t count)
{
    must_ok(vershm_add(db, vershm_str(key), 0, count, count, NULL));
}

/* The load, which makes the file and the index grow */

static vershm_status increment(vershm_txn *txn, void *context)
{
    const struct worker *worker = context;
    vershm_bytes key = vershm_str("increments");
    uint64_t count = 0;
    vershm_status status = vershm_lock(
        txn, key, worker->index % 2 ? VERSHM_PESSIMISTIC_WRITE : VERSHM_OPTIMISTIC, PATIENCE_MS);
    if (status == VERSHM_OK)
        status = vershm_txn_get(txn, key, &count, sizeof count, NULL);
    if (status == VERSHM_OK || status == VERSHM_NOT_FOUND)
        status = vershm_txn_put(txn, key, number_key(count + 1), VERSHM_ANY);
    return status ? status : vershm_txn_put(txn, vershm_str("last"), key, VERSHM_ANY);
}

static void exchange_rows(const struct worker *worker, uint64_t step)
{
    char value[ROW_SIZE];
    uint64_t row = step * THREADS + worker->index;
    must_ok(vershm_put(worker->db, number_key(row), payload_fill(value, sizeof value, row),
                       VERSHM_ANY, NULL));

    uint64_t neighbours = step * THREADS + (worker->index + 1) % THREADS;
    vershm_status status =
        vershm_get(worker->db, number_key(neighbours), value, sizeof value, NULL);
    must(status == VERSHM_NOT_FOUND ||
         (status == VERSHM_OK && payload_matches(value, sizeof value, neighbours)));
    if (step % 4 == 0)
        must_ok(vershm_delete(worker->db, number_key(row), VERSHM_ANY, NULL));
}

static void *work(void *context)
{
    struct worker *worker = context;
    for (uint64_t round = 0; round < ROUNDS; round++) {
        for (uint64_t i = 0; i < ROWS_PER_ROUND; i++)
            exchange_rows(worker, round * ROWS_PER_ROUND + i);
        count_one(worker->db, "rounds");
        must_ok(vershm_transact(worker->db, increment, worker, NULL));
        must_give(vershm_put(worker->db, vershm_str("last"), number_key(0), VERSHM_ABSENT, NULL),
                  VERSHM_STALE);
        must_mention("last");
    }
    /* To ThreadSanitizer, a thread that had ended before a fork is a leak of the child's. */
    pthread_barrier_wait(worker->barrier);
    return NULL;
}

static void run_beside_load(void (*run)(vershm *db), uint32_t flags)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= flags;
    options.lock_timeout_ms = PATIENCE_MS;
    vershm *db = store_open_at(store_path(), &options);
    uint64_t first_size = file_size(store_path());
    struct worker workers[THREADS];
    pthread_barrier_t barrier;
    must_eq(pthread_barrier_init(&barrier, NULL, THREADS + 1), 0);
    start_workers(workers, (struct worker){.db = db, .barrier = &barrier}, work);
    run(db);
    pthread_barrier_wait(&barrier);
    join_workers(workers);
    must_eq(pthread_barrier_destroy(&barrier), 0);

    uint64_t increments;
    must_ok(vershm_get(db, vershm_str("increments"), &increments, sizeof increments, NULL));
    must_eq(increments, THREADS * ROUNDS);
    must_have_counted(db, "rounds", (int64_t)increments);
    must_ge(file_size(store_path()), 4 * first_size);
    store_finish(db);
    must_eq(unlink(store_path()), 0);
}

/* What goes on beside it */

static vershm_status check_row(vershm_bytes key, vershm_bytes value, uint64_t version,
                               void *context)
{
    (void)key, (void)version, (void)context;
    must(value.size != ROW_SIZE || payload_is_whole(value.data, value.size));
    return VERSHM_OK;
}

static void walk_the_store(vershm *db)
{
    for (unsigned round = 0; round < 5; round++) {
        must_ok(vershm_scan(db, vershm_str(""), check_row, NULL));
        must_be_clean(db);
        must_le(store_stats(db).clients, THREADS + 1);
        must_ok(vershm_reclaim(db));
        must_ok(vershm_backup(db, temp_path("backup")));
        must_eq(unlink(temp_path("backup")), 0);
    }
}

static void work_in_child(unsigned index, void *db)
{
    count_one(db, "children");
    if (index % 2)
        vershm_close(db);
}

static void fork_children(vershm *db)
{
    enum { CHILDREN = 20 };
    for (unsigned i = 0; i < CHILDREN; i++)
        child_join(child_start(work_in_child, i, db));
    must_have_counted(db, "children", CHILDREN);
}

static void *exit_holding_lock(void *context)
{
    const struct worker *worker = context;
    vershm_txn *txn;
    count_one(worker->db, "exits");
    must_ok(vershm_begin(worker->db, &txn));
    must_ok(vershm_lock_name(txn, vershm_str("door"), VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS));
    return NULL;
}

static void start_and_end_threads(vershm *db)
{
    enum { WAVES = 20 };
    for (unsigned wave = 0; wave < WAVES; wave++) {
        struct worker workers[THREADS];
        start_workers(workers, (struct worker){.db = db}, exit_holding_lock);
        join_workers(workers);
    }
    must_have_counted(db, "exits", (int64_t)WAVES * THREADS);
}

static void *use_then_exit(void *context)
{
    const struct worker *worker = context;
    count_one(worker->db, "uses");
    pthread_barrier_wait(worker->barrier);
    if (worker->index % 2) {
        vershm *own = store_open();
        count_one(own, "uses");
        vershm_close(own);
    }
    return NULL;
}

/* The threads have left their calls, but their exits race the close. */
static void close_under_exiting_threads(vershm *db)
{
    enum { CLOSES = 30 };
    pthread_barrier_t barrier;
    must_eq(pthread_barrier_init(&barrier, NULL, THREADS + 1), 0);
    for (unsigned i = 0; i < CLOSES; i++) {
        struct worker workers[THREADS];
        vershm *brief = store_open();
        start_workers(workers, (struct worker){.db = brief, .barrier = &barrier}, use_then_exit);
        pthread_barrier_wait(&barrier);
        vershm_close(brief);
        join_workers(workers);
    }
    must_eq(pthread_barrier_destroy(&barrier), 0);
    must_have_counted(db, "uses", (int64_t)CLOSES * (THREADS + THREADS / 2));
}

/* Contexts. Each thread begins a transaction, and its neighbour ends it and closes the context. */

static struct task {
    vershm *context;
    vershm_txn *txn;
} tasks[THREADS];

enum { RELAYS = 30 };

static vershm_status lock_door(const struct task *task)
{
    return vershm_lock_name(task->txn, vershm_str("door"), VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS);
}

static void finish_task(const struct task *task)
{
    vershm_status status;
    while ((status = lock_door(task)) == VERSHM_PENDING)
        (void)vershm_context_sleep(task->context, VERSHM_FOREVER);
    must_ok(status);
    must(strstr(vershm_context_error(task->context), "missing") ||
         strstr(vershm_context_error(task->context), "door"));
    must_ok(
        vershm_txn_add(task->txn, vershm_str("relays"), 1, 0, INT64_MAX, VERSHM_NO_EXPIRY, NULL));
    must_ok(vershm_commit(task->txn));
    vershm_close(task->context);
}

static void *relay_tasks(void *context)
{
    const struct worker *worker = context;
    vershm_txn *ended = NULL;
    for (unsigned round = 0; round < RELAYS; round++) {
        struct task own;
        must_ok(vershm_context_open(worker->db, VERSHM_NONBLOCKING, PATIENCE_MS, &own.context));
        must_ok(vershm_begin(own.context, &own.txn));
        /* Its context may be another thread's by now. */
        must_give(vershm_commit(ended), VERSHM_INVALID);
        must_give(vershm_get(own.context, vershm_str("missing"), NULL, 0, NULL), VERSHM_NOT_FOUND);
        pthread_barrier_wait(worker->barrier);
        vershm_status status = lock_door(&own);
        must(status == VERSHM_OK || status == VERSHM_PENDING);
        tasks[worker->index] = own;
        pthread_barrier_wait(worker->barrier);
        struct task taken = tasks[(worker->index + 1) % THREADS];
        finish_task(&taken);
        ended = taken.txn;
    }
    return NULL;
}

static void pass_contexts_round(vershm *db)
{
    struct worker workers[THREADS];
    pthread_barrier_t barrier;
    must_eq(pthread_barrier_init(&barrier, NULL, THREADS), 0);
    start_workers(workers, (struct worker){.db = db, .barrier = &barrier}, relay_tasks);
    join_workers(workers);
    must_eq(pthread_barrier_destroy(&barrier), 0);
    must_have_counted(db, "relays", (int64_t)RELAYS * THREADS);
}

/* Ranges. Each thread adds a job, and takes whichever is first. */

enum { JOBS_EACH = 50 };

static vershm_status check_record(const vershm_record *record, void *context)
{
    return check_row(record->key, record->value, record->version, context);
}

static vershm_status take_job(vershm_txn *txn, void *jobs)
{
    char key[VERSHM_MAX_KEY_SIZE];
    size_t size;
    vershm_status status =
        vershm_lock_next(txn, jobs, VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS, key, &size);
    if (status != VERSHM_OK)
        return status;
    vershm_range own = {.struct_size = sizeof own, .from = vershm_mem(key, size), .limit = 1};
    status = vershm_txn_scan_range(txn, &own, check_record, NULL);
    return status ? status : vershm_txn_delete(txn, own.from, VERSHM_ANY);
}

static void *add_and_take_jobs(void *context)
{
    const struct worker *worker = context;
    vershm_range jobs = {.struct_size = sizeof jobs, .prefix = vershm_str("job/")};
    for (unsigned job = 0; job < JOBS_EACH; job++) {
        char key[32];
        snprintf(key, sizeof key, "job/%u/%" PRIu64, job, worker->index);
        put_text(worker->db, key, "");
        must_ok(vershm_scan_range(worker->db, &jobs, check_record, NULL));
        must_ok(vershm_transact(worker->db, take_job, &jobs, NULL));
    }
    return NULL;
}

static void share_a_queue(vershm *db)
{
    struct worker workers[THREADS];
    uint64_t left;
    start_workers(workers, (struct worker){.db = db}, add_and_take_jobs);
    join_workers(workers);
    must_ok(vershm_delete_prefix(db, vershm_str("job/"), &left));
    must_eq(left, 0);
}

int main(void)
{
    static const struct {
        const char *name;
        void (*run)(vershm *db);
    } tests[] = {
        {"growth under walks", walk_the_store}, {"fork", fork_children},
        {"thread exit", start_and_end_threads}, {"close", close_under_exiting_threads},
        {"contexts", pass_contexts_round},      {"ranges", share_a_queue},
    };
    alarm(TIME_LIMIT_S);
    must(mkdtemp(directory));
    for (size_t i = 0; i < COUNT_OF(tests); i++) {
        dprintf(STDOUT_FILENO, "%s\n", tests[i].name);
        run_beside_load(tests[i].run, tests[i].run == share_a_queue ? VERSHM_ORDERED : 0);
    }
    must_eq(rmdir(directory), 0);
    return EXIT_SUCCESS;
}
