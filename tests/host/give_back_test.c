/* A vershm_lock_all() that fails wakes those who wait for the locks that it gives back. */
#include "harness/host.h"

enum { KEYS = 4 };
static const char *const names[KEYS] = {"a", "b", "c", "d"};

enum sleeper { LOCKER, WRITER, SHARER };

struct scene {
    vershm *db;
    enum sleeper sleeper;
    const char *blocked; /* The key on which the request waits, and then fails. */
    const char *taken;   /* One that it has taken by then. */
    pid_t requester;
    counter failed;
};

static void request_all(unsigned index, void *context)
{
    (void)index;
    struct scene *scene = context;
    vershm_bytes keys[KEYS];
    vershm_txn *txn = hold(scene->db, "kept");
    for (size_t i = 0; i < KEYS; i++) {
        keys[i] = vershm_str(names[i]);
        if (names[i] == scene->blocked)
            must_ok(vershm_lock(txn, keys[i], VERSHM_OPTIMISTIC, VERSHM_NOWAIT));
        else if (scene->sleeper == SHARER)
            must_ok(vershm_lock(txn, keys[i], VERSHM_PESSIMISTIC_READ, VERSHM_NOWAIT));
    }
    must_give(vershm_lock_all(txn, keys, KEYS, VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS),
              VERSHM_CONFLICT);
    counter_raise(&scene->failed);
    sleep_until_killed();
}

static vershm_status note_taken(const vershm_lock_info *lock, void *context)
{
    struct scene *scene = context;
    if (lock->client->pid == scene->requester && !lock->waiting &&
        lock->mode == VERSHM_PESSIMISTIC_WRITE && lock->key.size == 1)
        scene->taken = names[*(const char *)lock->key.data - 'a'];
    return VERSHM_OK;
}

static void wait_for_taken(unsigned index, void *context)
{
    (void)index;
    const struct scene *scene = context;
    if (scene->sleeper == WRITER) {
        put_text(scene->db, scene->taken, "written");
        return;
    }
    vershm_txn *txn;
    must_ok(vershm_begin(scene->db, &txn));
    must_ok(
        vershm_lock(txn, vershm_str(scene->taken),
                    scene->sleeper == SHARER ? VERSHM_PESSIMISTIC_READ : VERSHM_PESSIMISTIC_WRITE,
                    PATIENCE_MS));
    vershm_abort(txn);
}

static void commit(void *txn)
{
    must_ok(vershm_commit(txn));
}

/* The store chooses the order of the keys, so the blocked one may come first, and nothing is
 * shown. */
static bool try_to_see_waking(vershm *db, enum sleeper sleeper, const char *blocked)
{
    struct scene *scene = shared_alloc(sizeof *scene);
    *scene = (struct scene){.db = db, .sleeper = sleeper, .blocked = blocked};
    vershm_txn *blocker = library_hold(&linked, db, blocked);
    pid_t requester = child_start(request_all, 0, scene);
    scene->requester = requester;
    await_queued(db, requester);
    must_ok(vershm_list_locks(db, note_taken, scene));

    bool woken = false;
    if (scene->taken) {
        pid_t waiter = child_start(wait_for_taken, 0, scene);
        await_queued(db, waiter);
        woken = is_woken_by(waiter, commit, blocker);
    } else {
        commit(blocker);
    }
    counter_await(&scene->failed, 1);
    child_kill(requester);
    must_ok(vershm_reclaim(db));
    return woken;
}

static void must_wake(enum sleeper sleeper)
{
    need_ptrace();
    vershm *db = store_open_waiting(PATIENCE_MS);
    for (unsigned tries = 0; !try_to_see_waking(db, sleeper, names[tries % KEYS]); tries++)
        must_say(tries < WAKING_TRIES, "the waiter always slept on until its time ran out");
    store_finish(db);
}

Test(give_back, wakes_a_locker)
{
    must_wake(LOCKER);
}

Test(give_back, wakes_a_plain_writer)
{
    must_wake(WRITER);
}

Test(give_back, of_an_upgrade_wakes_a_sharer)
{
    must_wake(SHARER);
}
