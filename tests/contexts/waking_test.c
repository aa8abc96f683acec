/* A context has no mutex for its waiters to sleep on, so it has to wake them itself. They would
 * also find the lock free at their next look, so these tests follow their system calls. */
#include "harness/contexts.h"

enum sleeper { LOCKER, SHARER, UPGRADER, WRITER, PENDING_LOCKER, SLEEPERS };

struct scene {
    vershm *db;
    vershm *handle; /* The holder's. */
    vershm *holder;
    vershm_txn *txn;
    struct pair pair; /* The sleeper wants the first, and the test's own thread holds the second. */
    vershm_txn *blocker;
    enum sleeper sleeper;
};

static void wait_for_first_key(unsigned index, void *context)
{
    (void)index;
    const struct scene *scene = context;
    const char *key = scene->pair.first;
    if (scene->sleeper == WRITER) {
        put_text(scene->db, key, "written");
        return;
    }
    vershm *db = scene->sleeper == PENDING_LOCKER ? nonblocking_context(scene->db) : scene->db;
    vershm_txn *txn = begin(db);
    if (scene->sleeper == UPGRADER)
        must_ok(ask(txn, key, SHARED));
    must_end_in(db, ask(txn, key, scene->sleeper == SHARER ? SHARED : EXCLUSIVE), VERSHM_OK);
    vershm_abort(txn);
}

static void commit(void *scene)
{
    must_ok(vershm_commit(((struct scene *)scene)->txn));
}

static void commit_a_write(void *scene)
{
    txn_put_text(((struct scene *)scene)->txn, "other", "written");
    commit(scene);
}

static void abort_txn(void *scene)
{
    vershm_abort(((struct scene *)scene)->txn);
}

static void close_context(void *context)
{
    struct scene *scene = context;
    vershm_close(scene->holder);
    scene->holder = NULL;
}

static void close_handle(void *context)
{
    struct scene *scene = context;
    vershm_close(scene->handle);
    scene->handle = NULL;
}

static void cancel(void *scene)
{
    vershm_context_cancel(((struct scene *)scene)->holder);
}

static bool try_to_see_waking(struct scene *scene, void (*release)(void *))
{
    scene->handle = store_open();
    scene->holder = nonblocking_context(scene->handle);
    scene->txn = begin(scene->holder);
    vershm_lock_mode mode = scene->sleeper == UPGRADER ? SHARED : EXCLUSIVE;
    if (release == cancel)
        must_give(vershm_lock_all(scene->txn, scene->pair.keys, 2, mode, PATIENCE_MS),
                  VERSHM_PENDING);
    else
        must_ok(ask(scene->txn, scene->pair.first, mode));
    pid_t sleeper = child_start(wait_for_first_key, 0, scene);
    await_queued(scene->db, sleeper);
    bool woken = is_woken_by(sleeper, release, scene);
    vershm_close(scene->holder);
    vershm_close(scene->handle);
    return woken;
}

static void must_wake(void (*release)(void *))
{
    need_ptrace();
    struct scene scene = {.db = store_open_waiting(PATIENCE_MS)};
    scene.pair = pair_in_order(scene.db);
    scene.blocker = hold(scene.db, scene.pair.second);
    for (; scene.sleeper < SLEEPERS; scene.sleeper++)
        for (unsigned tries = 0; !try_to_see_waking(&scene, release); tries++)
            must_say(tries < WAKING_TRIES, "sleeper %d always slept until its time ran out",
                     scene.sleeper);
    vershm_abort(scene.blocker);
    finish_unlocked(scene.db);
}

Test(waking, by_a_commit)
{
    must_wake(commit);
    must_wake(commit_a_write);
}

Test(waking, by_an_abort)
{
    must_wake(abort_txn);
}

Test(waking, by_closing_the_context_or_its_handle)
{
    must_wake(close_context);
    must_wake(close_handle);
}

Test(waking, by_giving_back_a_provisional_lock)
{
    must_wake(cancel);
}

/* A call that is due before its nap can have run out was woken. On a loaded machine, a try may take
 * too long to tell. */
enum { SHORTEST_NAP_MS = 24 };

static bool is_due_early(vershm *context, int64_t called_ms)
{
    return vershm_context_sleep(context, VERSHM_NOWAIT) && now_ms() - called_ms < SHORTEST_NAP_MS;
}

static bool release_makes_due(vershm *db, vershm *holder)
{
    vershm *context = nonblocking_context(db);
    vershm_txn *held = hold(holder, LOCKED_KEY);
    vershm_txn *txn = hold(context, "own");
    int64_t called_ms = now_ms();
    must_give(ask(txn, LOCKED_KEY, EXCLUSIVE), VERSHM_PENDING);
    bool was_due = vershm_context_sleep(context, VERSHM_NOWAIT);
    vershm_abort(held);
    bool woken = !was_due && is_due_early(context, called_ms);
    vershm_close(context);
    return woken;
}

static bool write_makes_due(vershm *db)
{
    vershm *context = nonblocking_context(db);
    uint64_t known = put_text(db, "key", "old");
    int64_t called_ms = now_ms();
    must_give(vershm_wait(context, vershm_str("key"), known, PATIENCE_MS, NULL), VERSHM_PENDING);
    bool was_due = vershm_context_sleep(context, VERSHM_NOWAIT);
    put_text(db, "key", "new");
    bool woken = !was_due && is_due_early(context, called_ms);
    vershm_close(context);
    return woken;
}

/* The elder closes the cycle, and so has to wake the victim, whose fall has to wake the elder. */
static bool deadlock_makes_due(vershm *db, vershm *elder, vershm *younger)
{
    vershm_txn *first = hold(elder, "a");
    let_age();
    vershm_txn *second = hold(younger, "b");
    int64_t called_ms = now_ms();
    must_give(ask(second, "a", EXCLUSIVE), VERSHM_PENDING);
    must_give(ask(first, "b", EXCLUSIVE), VERSHM_PENDING);
    bool woken = is_due_early(younger, called_ms);
    must_end_in(younger, ask(second, "a", EXCLUSIVE), VERSHM_DEADLOCK);
    woken &= is_due_early(elder, called_ms);
    vershm_close(elder);
    vershm_close(younger);
    must_eq(count_waiting(db), 0);
    return woken;
}

Test(waking, of_a_call_that_is_polled)
{
    vershm *db = store_open();
    vershm *holder = blocking_context(db);
    await_until(release_makes_due(db, db));
    await_until(release_makes_due(db, holder));
    await_until(write_makes_due(db));
    await_until(deadlock_makes_due(db, nonblocking_context(db), nonblocking_context(db)));
    vershm_close(holder);
    finish_unlocked(db);
}
