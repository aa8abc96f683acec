/* A child of _Fork(), which runs no fork handler, is a process of its own all the same. */
#include "harness/host.h"

#include <dlfcn.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <unistd.h>

static pid_t (*raw_fork)(void);
static vershm *db;
static vershm_txn *inherited;

static pid_t raw_child_fork(void)
{
    pid_t pid = raw_fork();
    must_ge(pid, 0);
    if (pid == 0)
        must_eq(prctl(PR_SET_PDEATHSIG, SIGKILL), 0);
    return pid;
}

/* In a process with one thread: _Fork() leaves the locks of malloc() as it finds them. */
static void run_as_parent(child_main *parent, unsigned index)
{
    raw_fork = __extension__(pid_t(*)(void)) dlsym(RTLD_DEFAULT, "_Fork");
    if (!raw_fork)
        cr_skip_test("this C library has no _Fork()");
    db = library_open(&linked);
    in_child(parent, index, NULL);
    store_finish(db);
}

static void *abort_first(void *unused)
{
    vershm_abort(inherited);
    return unused;
}

static void *commit_first(void *unused)
{
    must_give(vershm_commit(inherited), VERSHM_INVALID);
    return unused;
}

static void *put_first(void *unused)
{
    put_text(db, "plain", "child");
    return unused;
}

static void *lock_first(void *unused)
{
    must_give(try_lock(db, SHORT_WAIT_MS / 10), VERSHM_TIMEOUT);
    return unused;
}

static void *read_first(void *unused)
{
    must_hold(db, LOCKED_KEY, "before");
    return unused;
}

static void *open_first(void *unused)
{
    vershm *other = library_open(&linked);
    must_give(library_put(&linked, other, LOCKED_KEY), VERSHM_BUSY);
    vershm_close(other);
    return unused;
}

static void *close_first(void *unused)
{
    vershm_close(db);
    db = library_open(&linked);
    return unused;
}

static void must_be_locked(unsigned index, void *context)
{
    (void)index, (void)context;
    must_ok(vershm_reclaim(db));
    must_give(try_lock(db, VERSHM_NOWAIT), VERSHM_BUSY);
}

static void hold_before_fork(void)
{
    put_text(db, "plain", "parent");
    put_text(db, LOCKED_KEY, "before");
    inherited = library_hold(&linked, db, LOCKED_KEY);
}

static void commit_after(pid_t child)
{
    child_join_soon(child);
    in_child(must_be_locked, 0, NULL);
    must_hold(db, LOCKED_KEY, "before");
    must_ok(vershm_commit(inherited));
    must_hold(db, LOCKED_KEY, LOCKED_KEY);
}

static void try_each_first_call(unsigned in_new_thread, void *context)
{
    (void)context;
    void *(*const calls[])(void *) = {abort_first, commit_first, put_first,  lock_first,
                                      read_first,  open_first,   close_first};
    for (size_t i = 0; i < COUNT_OF(calls); i++) {
        hold_before_fork();
        pid_t pid = raw_child_fork();
        if (pid == 0) {
            if (in_new_thread)
                thread_join(thread_start(calls[i], NULL));
            else
                calls[i](NULL);
            must_give(library_put(&linked, db, LOCKED_KEY), VERSHM_BUSY);
            must_give(vershm_commit(inherited), VERSHM_INVALID);
            must_ok(vershm_commit(library_hold(&linked, db, "own")));
            child_exit();
        }
        commit_after(pid);
    }
}

Test(raw_fork, child_never_acts_as_the_parent)
{
    run_as_parent(try_each_first_call, false);
}

Test(raw_fork, new_thread_of_the_child_may_make_the_first_call)
{
    run_as_parent(try_each_first_call, true);
}

/* The library's handlers for the end of a process and of a thread are its first calls here. */
static void let_children_exit(unsigned index, void *context)
{
    (void)index, (void)context;
    put_text(db, "plain", "parent");
    pid_t pid = raw_child_fork();
    if (pid == 0)
        exit(EXIT_SUCCESS);
    child_join_soon(pid);
    must(is_client(db, getpid()));

    hold_before_fork();
    pid = raw_child_fork();
    if (pid == 0)
        pthread_exit(NULL);
    commit_after(pid);
}

Test(raw_fork, exit_of_the_child_ends_nothing_of_the_parent)
{
    if (SANITIZED)
        cr_skip_test("the leak check at a child's exit looks for its parent's threads");
    run_as_parent(let_children_exit, 0);
}

static void kill_child_with_lock(unsigned index, void *context)
{
    (void)index, (void)context;
    counter *held = counter_new();
    put_text(db, "plain", "parent");
    pid_t pid = raw_child_fork();
    if (pid == 0) {
        hold(db, LOCKED_KEY);
        counter_raise(held);
        sleep_until_killed();
    }
    counter_await(held, 1);
    must_stay_locked(db);
    must_mention("%d", pid);
    child_kill(pid);
    must_ok(try_lock(db, VERSHM_NOWAIT));
}

Test(raw_fork, locks_of_the_child_live_and_die_with_it)
{
    run_as_parent(kill_child_with_lock, 0);
}

/* Its child makes no call, and leaves when it is told. */
static void hold_and_leave_orphan(unsigned index, void *steps)
{
    (void)index;
    db = store_open();
    hold(db, LOCKED_KEY);
    pid_t pid = raw_fork();
    must_ge(pid, 0);
    if (pid != 0)
        sleep_until_killed();
    counter_raise(steps);
    counter_await(steps, 2);
    counter_raise(steps);
}

static void kill_parent_with_lock(unsigned index, void *context)
{
    (void)context;
    counter *steps = counter_new();
    pid_t parent = child_start(hold_and_leave_orphan, index, steps);
    counter_await(steps, 1);
    child_kill(parent);
    must(!is_client(db, parent));
    must_ok(try_lock(db, VERSHM_NOWAIT));
    counter_raise(steps);
    counter_await(steps, 3);
}

Test(raw_fork, child_does_not_keep_its_dead_parent_alive)
{
    run_as_parent(kill_parent_with_lock, 0);
}

static vershm_status fork_in_body(vershm_txn *txn, void *context)
{
    pid_t *pid = context;
    must_ok(vershm_lock(txn, vershm_str(LOCKED_KEY), VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS));
    must_ok(vershm_txn_put(txn, vershm_str(LOCKED_KEY), vershm_str("once"), VERSHM_ANY));
    if ((*pid = raw_child_fork()) != 0) {
        child_join_soon(*pid);
        must_hold(db, LOCKED_KEY, NULL);
    }
    return VERSHM_OK;
}

static vershm_status fork_in_progress(uint64_t done, uint64_t total, void *context)
{
    (void)done, (void)total;
    pid_t *pid = context;
    if (*pid < 0 && (*pid = raw_child_fork()) != 0)
        child_join_soon(*pid);
    return VERSHM_OK;
}

/* Both processes return from the callback, the child first. */
static void fork_in_callback(unsigned in_backup, void *context)
{
    (void)context;
    pid_t pid = -1;
    vershm_observer observer = {sizeof observer, fork_in_progress, NULL, &pid};
    vershm_status status = in_backup ? vershm_backup_observed(db, temp_path("backup"), &observer)
                                     : vershm_transact(db, fork_in_body, &pid, NULL);
    must_give(status, pid == 0 ? VERSHM_INVALID : VERSHM_OK);
    if (pid == 0)
        return;
    must(pid > 0);
    if (in_backup)
        must_ok(vershm_restore(temp_path("backup"), temp_path("restored"), NULL, NULL));
    else
        must_eq(must_hold(db, LOCKED_KEY, "once"), 1);
}

Test(raw_fork, child_does_not_finish_the_parents_transact)
{
    run_as_parent(fork_in_callback, false);
}

Test(raw_fork, child_does_not_finish_the_parents_backup)
{
    run_as_parent(fork_in_callback, true);
}
