/* A job queue on vershm_lock_next(): its sleepers, its dead, and its old age. */
#include "harness/ordered.h"

#include <signal.h>
#include <stdio.h>

/* Waking */

struct scene {
    vershm *db;
    vershm_range range;
    vershm_txn *holder;
    counter asking;
};

static void wait_for_first_job(unsigned in_context, void *context)
{
    struct scene *scene = context;
    struct key key;
    vershm *db = scene->db;
    if (in_context)
        must_ok(vershm_context_open(scene->db, VERSHM_NONBLOCKING, VERSHM_FOREVER, &db));
    vershm_txn *txn = hold(db, "own"); /* It has its slot before anyone watches its sleeps. */
    counter_raise(&scene->asking);
    vershm_status status;
    while ((status = vershm_lock_next(txn, &scene->range, EXCLUSIVE, VERSHM_FOREVER, key.bytes,
                                      &key.size)) == VERSHM_PENDING)
        (void)vershm_context_sleep(db, VERSHM_FOREVER);
    must_ok(status);
    must_eq(serial_number(key_bytes(&key)), 1);
    must_ok(vershm_txn_delete(txn, key_bytes(&key), VERSHM_ANY));
    must_ok(vershm_commit(txn));
}

static pid_t start_waiter(struct scene *scene, bool in_context)
{
    uint32_t before = counter_read(&scene->asking);
    pid_t waiter = child_start(wait_for_first_job, in_context, scene);
    counter_await(&scene->asking, before + 1);
    await_asleep(waiter);
    return waiter;
}

enum { JOB_SIZE = 100 };
#define FIRST_JOB serial_sized(JOBS, 1, JOB_SIZE)

static void put_job(void *context)
{
    const struct scene *scene = context;
    must_ok(vershm_put(scene->db, FIRST_JOB, vershm_str(""), VERSHM_ABSENT, NULL));
}

static void add_job(void *context)
{
    const struct scene *scene = context;
    must_ok(vershm_add(scene->db, FIRST_JOB, 1, 1, 1, NULL));
}

static void commit_job(void *context)
{
    const struct scene *scene = context;
    vershm_status status;
    do {
        vershm_txn *txn = begin(scene->db);
        txn_put_text(txn, "order", "");
        must_ok(vershm_txn_put(txn, FIRST_JOB, vershm_str(""), VERSHM_ANY));
        status = vershm_commit(txn);
    } while (status == VERSHM_CONFLICT);
    must_ok(status);
}

static void abort_holder(void *scene)
{
    vershm_abort(((struct scene *)scene)->holder);
}

static void commit_holder(void *scene)
{
    must_ok(vershm_commit(((struct scene *)scene)->holder));
}

/* With a mode, the job exists and is locked in it. */
static void must_be_woken_by(void (*cause)(void *), vershm_lock_mode mode)
{
    const vershm_range *ranges[] = {
        UNDER(JOBS),
        RANGE(.prefix = serial_sized(JOBS, 0, JOB_SIZE - 1)),
        RANGE(.from = vershm_str("j"), .to = vershm_str("k"), .flags = VERSHM_REVERSE),
    };
    struct scene *scene = shared_alloc(sizeof *scene);
    scene->db = ordered_open();
    for (size_t i = 0; i < COUNT_OF(ranges); i++) {
        scene->range = *ranges[i];
        bool woken = false;
        for (int tries = 0; !woken; tries++) {
            must_say(tries < WAKING_TRIES, "a waiter for range %zu is never woken", i);
            if (mode) {
                put_job(scene);
                scene->holder = begin(scene->db);
                must_ok(vershm_lock(scene->holder, FIRST_JOB, mode, PATIENCE_MS));
            }
            woken = is_woken_by(start_waiter(scene, i == 1), cause, scene);
        }
    }
    store_discard(scene->db);
}

Test(queue, sleeper_is_woken_by_a_put_an_add_and_a_commit)
{
    need_ptrace();
    must_be_woken_by(put_job, 0);
    must_be_woken_by(add_job, 0);
    must_be_woken_by(commit_job, 0);
}

Test(queue, sleeper_is_woken_by_an_unlock)
{
    need_ptrace();
    must_be_woken_by(abort_holder, EXCLUSIVE);
    must_be_woken_by(commit_holder, VERSHM_PESSIMISTIC_FORCE_INCREMENT);
    must_be_woken_by(commit_holder, SHARED);
}

struct crew {
    vershm *db;
    counter ready;
    counter done;
};

static void keep_taking_jobs(unsigned index, void *context)
{
    (void)index;
    struct crew *crew = context;
    uint64_t number;
    must_give(take_job(crew->db, VERSHM_NOWAIT, &number), VERSHM_NOT_FOUND);
    counter_raise(&crew->ready);
    for (;; counter_raise(&crew->done))
        must_ok(take_job(crew->db, VERSHM_FOREVER, &number));
}

static int64_t sleeps_once_all_sleep(const pid_t *workers, size_t count)
{
    int64_t sleeps = 0;
    for (size_t i = 0; i < count; i++) {
        await_asleep(workers[i]);
        sleeps += (int64_t)task_sleeps(workers[i]);
    }
    return sleeps;
}

Test(queue, job_wakes_a_few_however_many_wait)
{
    enum { WORKERS = SANITIZED ? 16 : 40, ROUNDS = 30, MOST_A_JOB = 5, NAP_MS = 50 };
    struct crew *crew = shared_alloc(sizeof *crew);
    crew->db = ordered_open();
    pid_t workers[WORKERS];
    for (unsigned i = 0; i < WORKERS; i++)
        workers[i] = child_start(keep_taking_jobs, i, crew);
    counter_await(&crew->ready, WORKERS);

    int64_t since_ms = now_ms();
    int64_t before = sleeps_once_all_sleep(workers, WORKERS), after = before;
    for (uint32_t n = 0; n < ROUNDS; n++) {
        put_serials(crew->db, JOBS, n, n + 1);
        counter_await(&crew->done, n + 1);
        after = sleeps_once_all_sleep(workers, WORKERS);
    }
    /* Each also wakes by itself after a nap, to look for the dead. */
    int64_t naps = WORKERS * (1 + (now_ms() - since_ms) / NAP_MS);
    fprintf(stderr,
            "# %d jobs, %d workers: %" PRId64 " sleeps, of which up to %" PRId64 " ran out\n",
            ROUNDS, WORKERS, after - before, naps);
    must_le(after - before - naps, ROUNDS * MOST_A_JOB);
    for (unsigned i = 0; i < WORKERS; i++)
        child_kill(workers[i]);
    store_finish(crew->db);
}

/* Deaths */

static void hold_first_job(unsigned in_context, void *context)
{
    struct scene *scene = context;
    struct key key;
    vershm_txn *txn = begin(in_context ? rival_of(scene->db) : scene->db);
    must_ok(vershm_lock_next(txn, UNDER(JOBS), EXCLUSIVE, VERSHM_NOWAIT, key.bytes, &key.size));
    must_ok(vershm_txn_delete(txn, key_bytes(&key), VERSHM_ANY));
    txn_put_text(txn, "result", "uncommitted");
    raise(SIGSTOP);
}

Test(queue, job_of_a_killed_holder_is_taken_but_not_that_of_a_frozen_one)
{
    struct scene *scene = shared_alloc(sizeof *scene);
    scene->db = ordered_open();
    scene->range = *UNDER(JOBS);
    enum taker { THREAD, CONTEXT, LATECOMER, TAKERS };
    for (unsigned in_context = 0; in_context < 2; in_context++) {
        for (enum taker taker = 0; taker < TAKERS; taker++) {
            uint64_t number;
            put_job(scene);
            pid_t holder = child_start(hold_first_job, in_context, scene);
            child_await_frozen(holder);
            pid_t waiter = taker == LATECOMER ? 0 : start_waiter(scene, taker == CONTEXT);
            must_give(take_job(scene->db, VERSHM_NOWAIT, &number), VERSHM_BUSY);
            child_kill(holder);
            if (waiter)
                child_join_soon(waiter);
            else
                must_ok(take_job(scene->db, VERSHM_NOWAIT, &number));
            must_list(scene->db, NULL, "");
        }
    }
    store_finish(scene->db);
}

static vershm_status complete_job(vershm_txn *txn, void *random)
{
    struct key key;
    vershm_status status =
        vershm_lock_next(txn, UNDER(JOBS), EXCLUSIVE, VERSHM_FOREVER, key.bytes, &key.size);
    if (status == VERSHM_OK)
        status = vershm_txn_delete(txn, key_bytes(&key), VERSHM_ANY);
    if (status != VERSHM_OK)
        return status;
    if (rng_below(random, 2000) == 0)
        raise(SIGKILL);
    return vershm_txn_add(txn, serial("done/", serial_number(key_bytes(&key))), 1, 0, INT64_MAX,
                          VERSHM_NO_EXPIRY, NULL);
}

static void work_until_killed(unsigned index, void *context)
{
    struct crew *crew = context;
    vershm *db = crew->db;
    if (index % 3 == 0)
        must_ok(vershm_context_open(crew->db, 0, PATIENCE_MS, &db));
    for (rng random = rng_new(1 + index);; counter_raise(&crew->done))
        must_ok(vershm_transact(db, complete_job, &random, NULL));
}

static vershm_status must_be_done_once(const vershm_record *record, void *count)
{
    must_eq(serial_number(record->key), (*(uint64_t *)count)++);
    must(is_text(record->value, "1"));
    return VERSHM_OK;
}

Test(queue, each_job_is_completed_once_though_workers_are_killed_at_random)
{
    enum { WORKERS = 4, BATCH = 100 };
    struct crew *crew = shared_alloc(sizeof *crew);
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= VERSHM_ORDERED;
    options.lock_timeout_ms = PATIENCE_MS;
    crew->db = store_open_at(store_path(), &options);
    rng random = rng_new(0);
    pid_t workers[WORKERS];
    unsigned started = 0;
    for (; started < WORKERS; started++)
        workers[started] = child_start(work_until_killed, started, crew);

    /* The kills go on until the last job is done, since they also replace those who died. */
    uint64_t jobs = BATCH * scaled(100, 20000), made = 0;
    while (made < jobs || count_in_order(crew->db, RANGE(.prefix = vershm_str(JOBS), .limit = 1))) {
        if (made < jobs) {
            put_serials(crew->db, JOBS, made, made + BATCH);
            made += BATCH;
        }
        uint32_t done = counter_read(&crew->done);
        for (int naps = 0; naps < 100 && counter_read(&crew->done) == done; naps++)
            sleep_us((int64_t)rng_below(&random, 1000));
        pid_t *victim = &workers[rng_below(&random, WORKERS)];
        child_kill(*victim);
        *victim = child_start(work_until_killed, started++, crew);
    }
    for (unsigned i = 0; i < WORKERS; i++)
        child_kill(workers[i]);

    uint64_t done = 0;
    must_ok(vershm_scan_range(crew->db, NULL, must_be_done_once, &done));
    must_eq(done, jobs);
    must_eq(must_be_in_order(crew->db), jobs);
    store_finish(crew->db);
}

/* Age */

enum { BACKLOG = 100, YOUNG = 5000 };

struct queue {
    vershm *db;
    uint64_t passed;
};

static void pass_jobs(struct queue *queue, uint64_t count)
{
    for (uint64_t number = 0; count > 0; count--, queue->passed++) {
        put_serials(queue->db, JOBS, queue->passed + BACKLOG, queue->passed + BACKLOG + 1);
        must_ok(take_job(queue->db, VERSHM_NOWAIT, &number));
        must_eq(number, queue->passed);
    }
}

static void pass_traced_jobs(unsigned count, void *queue)
{
    pass_jobs(queue, BACKLOG + 7);
    trace_me();
    pass_jobs(queue, count);
}

static uint64_t instructions_a_job(struct queue *queue)
{
    unsigned jobs = (unsigned)short_or_long(1, 300);
    return traced_count_instructions(traced_start(pass_traced_jobs, jobs, queue)) / jobs;
}

static struct queue *young_queue(void)
{
    struct queue *queue = shared_alloc(sizeof *queue);
    queue->db = ordered_open();
    put_serials(queue->db, JOBS, 0, BACKLOG);
    pass_jobs(queue, YOUNG);
    return queue;
}

Test(queue, old_one_is_as_small_as_a_new_one)
{
    struct queue *queue = young_queue();
    vershm_stats young = store_stats(queue->db);
    pass_jobs(queue, scaled(100000, 10000000));
    vershm_stats old = store_stats(queue->db);
    fprintf(stderr,
            "# after %d and %" PRIu64 " jobs, the file has %" PRIu64 " and %" PRIu64 " bytes\n",
            YOUNG, queue->passed, young.file_bytes, old.file_bytes);
    must_eq(old.file_bytes, young.file_bytes);
    must_le(old.used_bytes, young.used_bytes + 32 * KIB);
    must_le(old.tree_bytes, young.tree_bytes + 8 * KIB);
    must_eq(must_be_in_order(queue->db), BACKLOG);
    store_finish(queue->db);
}

Test(queue, old_one_takes_as_many_instructions_a_job_as_a_new_one)
{
    if (SANITIZED)
        cr_skip_test("too slow under a sanitizer; the plain build runs it");
    need_ptrace();
    test_time_limit(280); /* Each instruction waits its turn on a loaded machine. */
    struct queue *queue = young_queue();
    /* Now and then a job pays for a new leaf or segment, so a sample may be unlucky. */
    uint64_t first = instructions_a_job(queue), second = instructions_a_job(queue);
    uint64_t young = first < second ? first : second;
    pass_jobs(queue, short_or_long(100000, 10000000));
    uint64_t most = young + young / 4, old = UINT64_MAX;
    for (int tries = 0; tries < 6 && old > most; tries++)
        old = instructions_a_job(queue);
    fprintf(stderr,
            "# after %d and %" PRIu64 " jobs, a job takes %" PRIu64 " and %" PRIu64
            " instructions\n",
            YOUNG, queue->passed, young, old);
    must_le(old, most);
    store_finish(queue->db);
}
