/* One thread closes a handle while other threads that wrote through it live on. Their slots come
 * back at the latest when they exit or next open a store. */
#include "field.h"

#include <pthread.h>

enum { THREADS = 4 };

struct scene {
    vershm *db; /* The closing process's. */
    void (*afterwards)(void);
    counter written;
    counter closed;
    counter go_on;
    counter done;
};

static void *write_and_linger(void *context)
{
    struct scene *scene = context;
    must_ok(vershm_add(scene->db, vershm_str("threads"), 1, 0, INT64_MAX, NULL));
    must_ok(vershm_commit(hold(scene->db, LOCKED_KEY)));
    counter_raise(&scene->written);
    counter_await(&scene->go_on, 1);
    if (!scene->afterwards)
        return NULL;
    scene->afterwards();
    counter_raise(&scene->done);
    sleep_until_killed();
}

static void close_under_threads(unsigned index, void *context)
{
    (void)index;
    struct scene *scene = context;
    pthread_t threads[THREADS];
    scene->db = store_open();
    for (unsigned i = 0; i < THREADS; i++)
        must_eq(pthread_create(&threads[i], NULL, write_and_linger, scene), 0);
    counter_await(&scene->written, THREADS + 1);
    vershm_close(scene->db);
    counter_raise(&scene->closed);
    for (unsigned i = 0; i < THREADS; i++) {
        must_eq(pthread_join(threads[i], NULL), 0);
        counter_raise(&scene->done);
    }
    sleep_until_killed();
}

/* Returns the process, once its handle is closed. */
static pid_t start_and_close(struct scene *scene, vershm *observer)
{
    pid_t pid = child_start(close_under_threads, 0, scene);
    counter_await(&scene->written, THREADS);
    must_eq(store_stats(observer).clients, THREADS);
    counter_raise(&scene->written);
    counter_await(&scene->closed, 1);
    return pid;
}

static void must_get_slots_back(void (*afterwards)(void))
{
    struct scene *scene = shared_alloc(sizeof *scene);
    scene->afterwards = afterwards;
    vershm *db = store_open();
    pid_t pid = start_and_close(scene, db);
    must_ok(try_lock(db, VERSHM_NOWAIT));
    counter_raise(&scene->go_on);
    counter_await(&scene->done, THREADS);

    must_ok(vershm_reclaim(db));
    must_eq(store_stats(db).clients, 1);
    must_eq(must_be_clean(db).live_clients, 0);
    must_hold(db, "threads", "4");
    child_kill(pid);
    store_finish(db);
}

Test(liveness, slots_of_a_closed_handle_come_back_when_their_threads_exit)
{
    must_get_slots_back(NULL);
}

static void open_another_store(void)
{
    store_open_at(temp_path("another"), NULL);
}

Test(liveness, slots_of_a_closed_handle_come_back_when_their_threads_open_a_store)
{
    must_get_slots_back(open_another_store);
}

Test(liveness, slots_of_a_closed_handle_come_back_when_the_process_is_killed)
{
    struct scene *scene = shared_alloc(sizeof *scene);
    vershm *db = store_open();
    child_kill(start_and_close(scene, db));
    must_ok(vershm_reclaim(db));
    must_eq(store_stats(db).clients, 1);
    store_finish(db);
}

Test(liveness, threads_that_outlive_their_handle_do_not_keep_the_in_use_mark)
{
    struct scene *scene = shared_alloc(sizeof *scene);
    vershm *db = store_open();
    pid_t pid = start_and_close(scene, db);
    vershm_close(db);
    copy_file(store_path(), temp_path("copy"));
    child_kill(pid);

    db = store_open_at(temp_path("copy"), NULL);
    must_hold(db, "threads", "4");
    must_ok(vershm_reclaim(db));
    must_eq(store_stats(db).clients, 1);
    store_finish(db);
}

static void write_under_another_boot_id(unsigned index, void *context)
{
    (void)index, (void)context;
    pretend_reboot();
    vershm *db = store_open();
    must_ok(vershm_reclaim(db));
    must_eq(store_stats(db).recoveries, 0);
    vershm_close(db);
}

/* They hold no file lock, and the store is closed; but their mutexes are still theirs. */
Test(liveness, threads_that_outlive_their_handle_are_spared_by_another_container)
{
    struct scene *scene = shared_alloc(sizeof *scene);
    scene->afterwards = open_another_store;
    vershm *db = store_open();
    pid_t pid = start_and_close(scene, db);
    vershm_close(db);
    child_join(child_start(write_under_another_boot_id, 0, NULL));
    counter_raise(&scene->go_on);
    counter_await(&scene->done, THREADS);
    child_kill(pid);
    store_finish(store_open());
}
