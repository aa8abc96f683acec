/* Containers share a store, and each has a thread whose id is 1. */
#include "field.h"

#include <sched.h>
#include <sys/mount.h>
#include <unistd.h>

/* Other files add to this suite, so that all that may be skipped is skipped together. */
TestSuite(namespaces, .init = need_namespaces);

enum { TURNS = 2000 };

struct scene {
    vershm *inherited; /* If NULL, each container opens the store for itself. */
    counter step;
    _Atomic uint64_t turns;
};

static vershm *attach(const struct scene *scene)
{
    return scene->inherited ? scene->inherited : store_open();
}

static void take_turns(unsigned index, void *context)
{
    (void)index;
    struct scene *scene = context;
    vershm *db = attach(scene);
    counter_raise(&scene->step);
    counter_await(&scene->step, 2);
    for (unsigned turn = 0; turn < TURNS; turn++) {
        vershm_txn *txn = hold(db, LOCKED_KEY);
        uint64_t seen = scene->turns;
        /* Or one might be done before the other has begun. */
        if (seen == 0)
            await_queued(db, 1);
        if (turn % 64 == 0)
            sleep_us(100);
        scene->turns = seen + 1;
        must_ok(vershm_commit(txn));
    }
}

Test(namespaces, two_pid_ones_exclude_each_other)
{
    struct scene *scene = shared_alloc(sizeof *scene);
    struct container first = container_start(take_turns, scene);
    container_join(container_start(take_turns, scene));
    container_join(first);
    must_eq(scene->turns, 2 * TURNS);

    vershm *db = store_open();
    must_ge(store_stats(db).lock_waits, 1);
    store_finish(db);
}

static void find_locked(unsigned index, void *scene)
{
    (void)index;
    must_stay_locked(attach(scene));
}

/* A neighbour in the holder's own namespace does look at its mutex, and would see a false death. */
static void hold_then_commit(unsigned index, void *context)
{
    (void)index;
    struct scene *scene = context;
    vershm_txn *txn = hold(attach(scene), LOCKED_KEY);
    must_ok(vershm_txn_put(txn, vershm_str(LOCKED_KEY), vershm_str("mine"), VERSHM_ANY));
    counter_raise(&scene->step);
    counter_await(&scene->step, 2);
    child_join(child_start(find_locked, 0, scene));
    must_ok(vershm_commit(txn));
}

static void wait_for_lock(unsigned index, void *scene)
{
    (void)index;
    must_ok(try_lock(attach(scene), PATIENCE_MS));
}

static void keep_live_lock(vershm *db, struct scene *scene)
{
    struct container holder = container_start(hold_then_commit, scene);
    counter_await(&scene->step, 1);

    struct container killed_waiting = container_start(wait_for_lock, scene);
    await_queued(db, 1);
    sleep_ms(SHORT_WAIT_MS);
    container_kill(killed_waiting);
    container_join(container_start(find_locked, scene));
    must_stay_locked(db);

    counter_raise(&scene->step);
    container_join(holder);
    must_hold(db, LOCKED_KEY, "mine");
    store_finish(db);
}

Test(namespaces, live_lock_survives_namesakes_that_die_or_give_up)
{
    keep_live_lock(store_open(), shared_alloc(sizeof(struct scene)));
}

Test(namespaces, live_lock_survives_namesakes_that_inherited_the_handle)
{
    struct scene *scene = shared_alloc(sizeof *scene);
    scene->inherited = store_open();
    keep_live_lock(scene->inherited, scene);
}

Test(namespaces, dead_holder_is_freed_from_another_namespace)
{
    vershm *db = store_open();
    struct scene *scene = shared_alloc(sizeof *scene);
    struct container holder = container_start(hold_then_commit, scene);
    counter_await(&scene->step, 1);
    struct container waiter = container_start(wait_for_lock, scene);
    await_queued(db, 1);
    container_kill(holder);
    container_join(waiter);
    must_hold(db, LOCKED_KEY, NULL);
    store_finish(db);
}

/* Without /proc a process cannot tell its namespace, or the boot. */
static void work_without_proc(unsigned index, void *context)
{
    (void)index;
    must_eq(mount("tmpfs", "/proc", "tmpfs", 0, NULL), 0);
    vershm *db = attach(context);
    must_stay_locked(db);
    grow_store(db);
    vershm_close(store_open_at(temp_path("another"), NULL));
}

Test(namespaces, container_without_proc_takes_part)
{
    vershm *db = store_open();
    struct scene *scene = shared_alloc(sizeof *scene);
    struct container holder = container_start(hold_then_commit, scene);
    counter_await(&scene->step, 1);
    container_join(container_start(work_without_proc, scene));
    counter_raise(&scene->step);
    container_join(holder);
    store_finish(db);
}
