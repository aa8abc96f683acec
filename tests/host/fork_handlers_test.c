/* The application's own fork handlers, in each order relative to the library's.
 *
 * Each case runs in a process of its own, on a copy of the library that is loaded for it: handlers
 * cannot be taken back, and only a late load can come after them. */
#include "harness/host.h"

#include <unistd.h>

enum moment { BEFORE_LOAD, BEFORE_OPEN, AFTER_OPEN, MOMENTS };

struct handlers {
    void (*prepare)(void);
    void (*parent)(void);
    void (*child)(void);
};

static struct library library;
static vershm *db;
static vershm_txn *txn;

static void load_and_open(enum moment moment, const struct handlers *handlers)
{
    for (enum moment now = 0; now < MOMENTS; now++) {
        if (now == moment)
            must_eq(pthread_atfork(handlers->prepare, handlers->parent, handlers->child), 0);
        if (now == BEFORE_LOAD)
            library = copy_load();
        else if (now == BEFORE_OPEN)
            db = library_open(&library);
    }
}

/* The parent holds LOCKED_KEY in txn by the time of the fork, and must still afterwards. */
static void fork_and_commit(void)
{
    pid_t pid = child_fork();
    if (pid == 0) {
        must_give(library_put(&library, db, LOCKED_KEY), VERSHM_BUSY);
        child_exit();
    }
    child_join_soon(pid);

    /* Through the linked copy and in no child, as another fork would run the handlers again. */
    vershm *witness = store_open();
    must_ok(vershm_reclaim(witness));
    must_hold(witness, LOCKED_KEY, "before");
    must(try_lock(witness, VERSHM_NOWAIT) != VERSHM_OK);
    must_ok(library.commit(txn));
    must_hold(witness, LOCKED_KEY, LOCKED_KEY);
    must_ok(try_lock(witness, VERSHM_NOWAIT));
    vershm_close(witness);
    library.close(db);
}

static void make_store(unsigned index, void *context)
{
    (void)index, (void)context;
    vershm *fresh = store_open();
    put_text(fresh, LOCKED_KEY, "before");
    vershm_close(fresh);
}

static void check_and_remove_store(unsigned index, void *context)
{
    (void)index, (void)context;
    store_finish(store_open());
    must_eq(unlink(store_path()), 0);
}

/* The test's own process opens nothing, so that the linked copy takes no part in the forks. */
static void run_at_each_moment(child_main *application, const struct handlers *handlers)
{
    for (enum moment moment = 0; moment < MOMENTS; moment++) {
        in_child(make_store, 0, NULL);
        in_child(application, moment, (void *)handlers);
        in_child(check_and_remove_store, 0, NULL);
    }
}

static void hold_and_fork(unsigned moment, void *handlers)
{
    load_and_open(moment, handlers);
    txn = library_hold(&library, db, LOCKED_KEY);
    fork_and_commit();
}

/* The child's handler */

static void abort_inherited(void)
{
    library.abort(txn);
}

Test(fork_handlers, child_cannot_abort_the_parents_transaction)
{
    run_at_each_moment(hold_and_fork, &(struct handlers){.child = abort_inherited});
}

static void commit_inherited(void)
{
    must_give(library.txn_put(txn, vershm_str(LOCKED_KEY), vershm_str("child"), VERSHM_ANY),
              VERSHM_INVALID);
    must_give(library.commit(txn), VERSHM_INVALID);
}

Test(fork_handlers, child_cannot_commit_the_parents_transaction)
{
    run_at_each_moment(hold_and_fork, &(struct handlers){.child = commit_inherited});
}

static void close_and_reopen(void)
{
    library.close(db);
    db = library_open(&library);
}

Test(fork_handlers, child_closes_only_its_own_handle)
{
    run_at_each_moment(hold_and_fork, &(struct handlers){.child = close_and_reopen});
}

static void write_as_child(void)
{
    must_ok(library_put(&library, db, "by the child"));
    must_give(library_put(&library, db, LOCKED_KEY), VERSHM_BUSY);
    must_ok(library.commit(library_hold(&library, db, "by the child")));
}

Test(fork_handlers, child_writes_as_a_client_of_its_own)
{
    run_at_each_moment(hold_and_fork, &(struct handlers){.child = write_as_child});
}

/* The parent's handlers */

static void use_another_handle(void)
{
    vershm *other = library_open(&library);
    must_ok(library.commit(library_hold(&library, other, "by a handler")));
    library.close(other);
}

Test(fork_handlers, all_three_may_open_write_and_close)
{
    run_at_each_moment(hold_and_fork, &(struct handlers){use_another_handle, use_another_handle,
                                                         use_another_handle});
}

static void grow_and_hold(void)
{
    library_grow(&library, db);
    txn = library_hold(&library, db, LOCKED_KEY);
}

static void just_fork(unsigned moment, void *handlers)
{
    load_and_open(moment, handlers);
    fork_and_commit();
}

Test(fork_handlers, lock_taken_while_preparing_is_the_parents)
{
    run_at_each_moment(just_fork, &(struct handlers){grow_and_hold, NULL, abort_inherited});
}

static void open_and_hold(void)
{
    db = library_open(&library);
    txn = library_hold(&library, db, LOCKED_KEY);
}

static void load_open_and_hold(void)
{
    library = copy_load();
    open_and_hold();
}

/* A handler that the library registers during a fork is not run for that fork. */
static void fork_before_first_open(unsigned moment, void *handlers)
{
    (void)handlers;
    if (moment != BEFORE_LOAD)
        library = copy_load();
    must_eq(pthread_atfork(moment == BEFORE_LOAD ? load_open_and_hold : open_and_hold, NULL,
                           moment == AFTER_OPEN ? NULL : abort_inherited),
            0);
    fork_and_commit();
}

Test(fork_handlers, first_open_may_come_while_preparing)
{
    run_at_each_moment(fork_before_first_open, NULL);
}

/* A mutex of the application */

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static counter steps;

static void lock_mutex(void)
{
    counter_raise(&steps);
    must_eq(pthread_mutex_lock(&mutex), 0);
}

static void unlock_mutex(void)
{
    must_eq(pthread_mutex_unlock(&mutex), 0);
}

static void *call_under_mutex(void *unused)
{
    must_eq(pthread_mutex_lock(&mutex), 0);
    counter_raise(&steps);
    counter_await(&steps, 2); /* The fork has begun, and waits for the mutex. */
    must_ok(library_put(&library, db, "by a thread"));
    use_another_handle();
    library_grow(&library, db);
    unlock_mutex();
    counter_await(&steps, 3);
    return unused;
}

static void fork_beside_mutex_holder(unsigned moment, void *handlers)
{
    load_and_open(moment, handlers);
    txn = library_hold(&library, db, LOCKED_KEY);
    pthread_t thread = thread_start(call_under_mutex, NULL);
    counter_await(&steps, 1);
    pid_t pid = child_fork();
    if (pid == 0) {
        write_as_child();
        child_exit();
    }
    child_join_soon(pid);
    counter_raise(&steps);
    thread_join(thread);
    fork_and_commit();
}

Test(fork_handlers, may_take_a_mutex_that_is_held_around_calls)
{
    run_at_each_moment(fork_beside_mutex_holder,
                       &(struct handlers){lock_mutex, unlock_mutex, unlock_mutex});
}

static void *open_under_mutex(void *unused)
{
    must_eq(pthread_mutex_lock(&mutex), 0);
    counter_raise(&steps);
    counter_await(&steps, 2);
    open_and_hold();
    unlock_mutex();
    sleep_until_killed();
    return unused;
}

static counter *orphan_steps;

static void leave_orphan(unsigned moment, void *handlers)
{
    load_and_open(moment, handlers);
    thread_start(open_under_mutex, NULL);
    counter_await(&steps, 1);
    pid_t pid = fork();
    must_ge(pid, 0);
    if (pid != 0)
        sleep_until_killed();
    counter_raise(orphan_steps);
    counter_await(orphan_steps, 2);
    counter_raise(orphan_steps);
}

static void kill_parent_of_orphan(unsigned moment, void *handlers)
{
    orphan_steps = counter_new();
    pid_t parent = child_start(leave_orphan, moment, handlers);
    counter_await(orphan_steps, 1);
    vershm *witness = store_open();
    must_stay_locked(witness);
    child_kill(parent);
    must(!is_client(witness, parent));
    must_ok(try_lock(witness, VERSHM_NOWAIT));
    vershm_close(witness);
    counter_raise(orphan_steps);
    counter_await(orphan_steps, 3);
}

Test(fork_handlers, handle_opened_during_a_fork_dies_with_the_parent)
{
    run_at_each_moment(kill_parent_of_orphan,
                       &(struct handlers){lock_mutex, unlock_mutex, unlock_mutex});
}
