/* P5: what a process or a thread held comes back by itself, however it went. */
#include "field.h"

#include <pthread.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

/* More than the 2048 robust mutexes that the kernel releases for a dying thread. */
enum { MANY_LOCKS = 3000 };

struct scene {
    vershm *db;
    counter step;
};

static struct scene *scene_new(void)
{
    struct scene *scene = shared_alloc(sizeof *scene);
    scene->db = store_open_waiting(VERSHM_NOWAIT);
    put_text(scene->db, LOCKED_KEY, "committed");
    return scene;
}

static void scene_finish(struct scene *scene)
{
    must_ok(try_lock(scene->db, VERSHM_NOWAIT));
    must_eq(must_hold(scene->db, LOCKED_KEY, "committed"), 1);
    store_finish(scene->db);
}

static char large_value[256 * KIB];

static void write_without_end(unsigned index, void *context)
{
    (void)index;
    struct scene *scene = context;
    for (;;) {
        vershm_bytes value =
            payload_fill(large_value, sizeof large_value, counter_read(&scene->step) + 1);
        must_ok(vershm_put(scene->db, vershm_str("large"), value, VERSHM_ANY, NULL));
        counter_raise(&scene->step);
    }
}

Test(death, killed_writer_leaves_its_write_whole_or_absent)
{
    struct scene *scene = scene_new();
    rng random = rng_new(0);
    for (unsigned round = 0; round < 25; round++) {
        pid_t writer = child_start(write_without_end, 0, scene);
        counter_await(&scene->step, counter_read(&scene->step) + 1);
        sleep_us((int64_t)rng_below(&random, 500));
        child_kill(writer);

        vershm_info info;
        must_ok(vershm_get(scene->db, vershm_str("large"), large_value, sizeof large_value, &info));
        must(info.size == sizeof large_value && payload_is_whole(large_value, info.size));
        must_lie_in(payload_tag(large_value) - counter_read(&scene->step), 0, 1);
        must_ok(vershm_put(scene->db, vershm_str("large"), vershm_str("x"), info.version, NULL));
    }
    scene_finish(scene);
}

static void *write_and_idle(void *context)
{
    struct scene *scene = context;
    must_ok(vershm_add(scene->db, vershm_str("workers"), 1, 0, INT64_MAX, NULL));
    counter_raise(&scene->step);
    sleep_until_killed();
}

static void take_every_slot(unsigned index, void *scene)
{
    (void)index;
    pthread_attr_t small;
    must(pthread_attr_init(&small) == 0 && pthread_attr_setstacksize(&small, 256 * KIB) == 0);
    for (unsigned i = 0; i < VERSHM_MAX_CLIENTS - 1; i++) {
        pthread_t thread;
        must_eq(pthread_create(&thread, &small, write_and_idle, scene), 0);
    }
    sleep_until_killed();
}

/* Threads fill the table, as that is quick. The kill storm's long form does it with processes. */
Test(death, more_kills_than_slots_leave_slots_and_memory)
{
    enum { LATECOMERS = 20 };
    struct scene *scene = scene_new();
    pid_t crowd = child_start(take_every_slot, 0, scene);
    for (uint32_t joined = 1; joined < VERSHM_MAX_CLIENTS; joined++)
        counter_await(&scene->step, joined);
    must_eq(store_stats(scene->db).clients, VERSHM_MAX_CLIENTS);
    child_kill(crowd);

    uint64_t size = file_size(store_path());
    for (unsigned i = 0; i < LATECOMERS; i++)
        child_kill(holder_start(scene->db));
    must_eq(file_size(store_path()), size);
    must_eq(store_stats(scene->db).clients, 1);
    must_ok(vershm_reclaim(scene->db));
    must_eq(store_stats(scene->db).recoveries, VERSHM_MAX_CLIENTS - 1 + LATECOMERS);
    must_hold(scene->db, "workers", "4095");
    scene_finish(scene);
}

/* The holder raises the step to 1 once it holds the lock, and ends at step 2. */
static void outlive(struct scene *scene, child_main *holder_main, bool kill_holder)
{
    pid_t holder = child_start(holder_main, 0, scene);
    counter_await(&scene->step, 1);
    pid_t waiter = waiter_start(scene->db);
    if (kill_holder)
        child_kill(holder);
    else
        counter_raise(&scene->step);
    child_join(waiter);
    if (!kill_holder) {
        must_eq(waitpid(holder, NULL, WNOHANG), 0);
        child_kill(holder);
    }
}

static void await_end(struct scene *scene)
{
    counter_raise(&scene->step);
    counter_await(&scene->step, 2);
}

static vershm_status lock_many(vershm_txn *txn, int32_t timeout_ms)
{
    vershm_status status = VERSHM_OK;
    for (uint64_t row = 0; row < MANY_LOCKS && status == VERSHM_OK; row++)
        status = vershm_lock(txn, number_key(row), VERSHM_PESSIMISTIC_WRITE, timeout_ms);
    return status;
}

static void hold_many(unsigned index, void *context)
{
    (void)index;
    struct scene *scene = context;
    must_ok(lock_many(hold(scene->db, LOCKED_KEY), VERSHM_NOWAIT));
    await_end(scene);
}

Test(death, frees_more_locks_than_the_kernel_releases_mutexes)
{
    struct scene *scene = scene_new();
    outlive(scene, hold_many, true);
    vershm_txn *txn = hold(scene->db, LOCKED_KEY);
    must_ok(lock_many(txn, VERSHM_NOWAIT));
    vershm_abort(txn);
    scene_finish(scene);
}

static void lock_own_robust_mutexes(size_t count)
{
    pthread_mutex_t *mutexes = shared_alloc(count * sizeof(pthread_mutex_t));
    pthread_mutexattr_t robust;
    must_eq(pthread_mutexattr_init(&robust), 0);
    must_eq(pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST), 0);
    for (size_t i = 0; i < count; i++)
        must(pthread_mutex_init(&mutexes[i], &robust) == 0 && pthread_mutex_lock(&mutexes[i]) == 0);
}

static void bury_lock_under_own_mutexes(unsigned index, void *context)
{
    (void)index;
    struct scene *scene = context;
    hold(scene->db, LOCKED_KEY);
    lock_own_robust_mutexes(MANY_LOCKS);
    await_end(scene);
}

Test(death, frees_a_lock_whose_mutex_the_kernel_did_not_reach)
{
    struct scene *scene = scene_new();
    outlive(scene, bury_lock_under_own_mutexes, true);
    scene_finish(scene);
}

/* Had the held mutex been unmapped, the next robust lock would write through a dead link. */
static void hold_through_growth(unsigned index, void *context)
{
    (void)index;
    struct scene *scene = context;
    hold(scene->db, LOCKED_KEY);
    grow_store(scene->db);
    grow_store(scene->db);
    lock_own_robust_mutexes(1);
    await_end(scene);
}

Test(death, frees_a_lock_that_was_held_while_the_file_grew)
{
    struct scene *scene = scene_new();
    outlive(scene, hold_through_growth, true);
    scene_finish(scene);
}

static void close_with_lock(unsigned index, void *context)
{
    (void)index;
    struct scene *scene = context;
    hold(scene->db, LOCKED_KEY);
    await_end(scene);
    vershm_close(scene->db);
    lock_own_robust_mutexes(1);
    sleep_until_killed();
}

Test(death, closing_the_handle_releases_its_locks)
{
    struct scene *scene = scene_new();
    outlive(scene, close_with_lock, false);
    scene_finish(scene);
}

static void *hold_until_end(void *context)
{
    struct scene *scene = context;
    hold(scene->db, LOCKED_KEY);
    await_end(scene);
    return NULL;
}

static void run_in_thread(void *(*run)(void *), void *context)
{
    pthread_t thread;
    must(pthread_create(&thread, NULL, run, context) == 0 && pthread_join(thread, NULL) == 0);
}

static void exit_thread_with_lock(unsigned index, void *scene)
{
    (void)index;
    run_in_thread(hold_until_end, scene);
    sleep_until_killed();
}

Test(death, thread_exit_releases_its_locks_and_its_slot)
{
    struct scene *scene = scene_new();
    outlive(scene, exit_thread_with_lock, false);
    must_eq(store_stats(scene->db).recoveries, 0);
    scene_finish(scene);
}

static void *exec_with_lock(void *scene)
{
    hold_until_end(scene);
    execlp("sleep", "sleep", "600", (char *)NULL);
    fail("cannot run sleep");
}

static void exec_from_main_thread(unsigned index, void *scene)
{
    (void)index;
    exec_with_lock(scene);
}

Test(death, exec_releases_locks)
{
    struct scene *scene = scene_new();
    outlive(scene, exec_from_main_thread, false);
    scene_finish(scene);
}

static void exec_from_other_thread(unsigned index, void *scene)
{
    (void)index;
    run_in_thread(exec_with_lock, scene);
}

/* The thread takes over its leader's id first, so the kernel finds no mutex to be its own. */
Test(death, exec_from_another_thread_releases_locks)
{
    struct scene *scene = scene_new();
    outlive(scene, exec_from_other_thread, false);
    scene_finish(scene);
}

Test(death, unreaped_holder_counts_as_dead)
{
    struct scene *scene = scene_new();
    pid_t holder = holder_start(scene->db);
    must_eq(kill(holder, SIGKILL), 0);
    must_ok(try_lock(scene->db, PATIENCE_MS));
    child_kill(holder);
    scene_finish(scene);
}
