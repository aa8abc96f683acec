/* Who is who: after fork, with two handles, and in a daemon that has shed what it inherited. */
#include "field.h"

#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <unistd.h>

static vershm_txn *hold_and_write(vershm *db)
{
    vershm_txn *txn = hold(db, LOCKED_KEY);
    must_ok(vershm_txn_put(txn, vershm_str(LOCKED_KEY), vershm_str("mine"), VERSHM_ANY));
    return txn;
}

static void find_locked(unsigned index, void *db)
{
    (void)index;
    must_stay_locked(db);
    must_hold(db, LOCKED_KEY, NULL);
}

static void commit_untouched(vershm *db, vershm_txn *txn)
{
    child_join(child_start(find_locked, 0, db));
    must_ok(vershm_commit(txn));
    must_eq(must_hold(db, LOCKED_KEY, "mine"), 1);
    store_finish(db);
}

enum farewell { CLOSE, EXIT, ABORT, COMMIT, WRITE_AND_CLOSE, FAREWELLS };

static noreturn void leave(enum farewell farewell, vershm *db, vershm_txn *parents)
{
    if (farewell == EXIT)
        exit(EXIT_SUCCESS);
    if (farewell == ABORT)
        vershm_abort(parents);
    if (farewell == COMMIT)
        must_give(vershm_commit(parents), VERSHM_INVALID);
    if (farewell == WRITE_AND_CLOSE)
        must_ok(vershm_commit(hold(db, "the child's")));
    vershm_close(db);
    child_exit();
}

Test(identity, child_that_closes_or_exits_leaves_its_parent_untouched)
{
    vershm *db = store_open();
    vershm_txn *txn = hold_and_write(db);
    for (enum farewell farewell = 0; farewell < FAREWELLS; farewell++) {
        pid_t child = child_fork();
        if (child == 0)
            leave(farewell, db, txn);
        child_join(child);
    }
    commit_untouched(db, txn);
}

/* Unlike child_fork()'s, this child outlives its parent. The test adopts it, and must end it. */
static bool fork_orphan(_Atomic pid_t *orphan)
{
    pid_t pid = fork();
    must_ge(pid, 0);
    if (pid == 0) {
        alarm(2 * PATIENCE_MS / 1000);
        *orphan = getpid();
    }
    return pid == 0;
}

Test(identity, living_child_does_not_keep_its_dead_parent_alive)
{
    must_eq(prctl(PR_SET_CHILD_SUBREAPER, 1), 0);
    vershm *db = store_open();
    _Atomic pid_t *orphan = shared_alloc(sizeof *orphan);
    pid_t parent = child_fork();
    if (parent == 0) {
        hold(store_open(), LOCKED_KEY);
        put_text(db, "another", "written");
        fork_orphan(orphan);
        sleep_until_killed();
    }
    await_until(*orphan != 0);
    must_eq(store_stats(db).clients, 2);
    child_kill(parent);
    must_eq(store_stats(db).clients, 0);
    must_ok(try_lock(db, VERSHM_NOWAIT));
    child_kill(*orphan);
    store_finish(db);
}

Test(identity, closing_one_of_two_handles_leaves_the_other_its_locks)
{
    vershm *older = store_open();
    vershm *db = store_open();
    vershm *newer = store_open();
    vershm_txn *txn = hold_and_write(db);
    put_text(older, "older", "written");
    put_text(newer, "newer", "written");
    vershm_close(older);
    vershm_close(newer);
    vershm_close(store_open_read_only());
    /* This would drop every POSIX record lock that the process has on the file. */
    must_eq(close(open(store_path(), O_RDWR)), 0);
    commit_untouched(db, txn);
}

Test(identity, write_that_meets_its_own_threads_lock_fails_at_once)
{
    vershm *handles[] = {store_open_waiting(VERSHM_FOREVER), store_open_waiting(VERSHM_FOREVER)};
    vershm_txn *txn = hold_and_write(handles[0]);
    for (size_t i = 0; i < COUNT_OF(handles); i++)
        must_give(vershm_put(handles[i], vershm_str(LOCKED_KEY), vershm_str("x"), VERSHM_ANY, NULL),
                  VERSHM_DEADLOCK);
    must_give(try_lock(handles[1], VERSHM_FOREVER), VERSHM_DEADLOCK);
    vershm_close(handles[1]);
    commit_untouched(handles[0], txn);
}

/* Daemons */

enum { FIRST_DECOY = STDERR_FILENO + 1, DECOYS = 64 };

struct daemon {
    vershm *db;
    bool jailed; /* It cannot reach the file again by any name. */
    counter step;
};

/* The library's descriptors are closed, and their numbers given to a file that is not its own. */
static void daemonize(const struct daemon *daemon)
{
    must_ge(setsid(), 1);
    closefrom(FIRST_DECOY);
    for (int fd = FIRST_DECOY; fd < FIRST_DECOY + DECOYS; fd++)
        must_eq(open(temp_path("decoy"), O_RDWR | O_CREAT, 0600), fd);
    if (daemon->jailed)
        enter_jail();
    must_eq(chdir("/"), 0);
}

static void must_have_spared_decoys(void)
{
    for (int fd = FIRST_DECOY; fd < FIRST_DECOY + DECOYS; fd++) {
        struct stat status;
        must(fstat(fd, &status) == 0 && status.st_size == 0);
    }
}

/* A jailed daemon may find that it cannot extend the file, but it must say so. */
static void write_past_the_end(const struct daemon *daemon)
{
    vershm_status status = VERSHM_OK;
    for (uint64_t row = 1; row <= 32 && status == VERSHM_OK; row++)
        status = put_row(daemon->db, row, MIB);
    if (!daemon->jailed || (status != VERSHM_SYSTEM && status != VERSHM_FULL))
        must_ok(status);
}

static void serve_as_daemon(unsigned index, void *context)
{
    (void)index;
    struct daemon *daemon = context;
    daemonize(daemon);
    must_stay_locked(daemon->db);
    counter_raise(&daemon->step);

    vershm_txn *txn = hold_and_write(daemon->db);
    must_have_rows(daemon->db, 0, 1, MIB);
    counter_raise(&daemon->step);
    counter_await(&daemon->step, 3);
    must_ok(vershm_commit(txn));

    write_past_the_end(daemon);
    vershm_close(daemon->db);
    must_have_spared_decoys();
}

static void run_daemon(bool jailed)
{
    struct daemon *daemon = shared_alloc(sizeof *daemon);
    daemon->db = store_open();
    daemon->jailed = jailed;
    pid_t holder = holder_start(daemon->db);
    pid_t pid = child_start(serve_as_daemon, 0, daemon);
    counter_await(&daemon->step, 1);

    grow_store(daemon->db);
    put_rows(daemon->db, 0, 1, MIB);
    child_kill(holder);
    counter_await(&daemon->step, 2);
    must_stay_locked(daemon->db);
    counter_raise(&daemon->step);
    child_join(pid);
    must_hold(daemon->db, LOCKED_KEY, "mine");
    store_finish(daemon->db);
}

Test(identity, daemon_that_closed_every_descriptor_goes_on)
{
    run_daemon(false);
}

Test(namespaces, daemon_in_a_chroot_without_privileges_goes_on)
{
    run_daemon(true);
}

/* Its worker can open nothing, so it may be refused. It may not hold a lock and look dead. */
static void fork_worker_in_jail(unsigned index, void *context)
{
    (void)index;
    struct daemon *daemon = context;
    daemonize(daemon);
    pid_t worker = child_fork();
    if (worker != 0) {
        child_join(worker);
        return;
    }
    must_hold(daemon->db, "readable", "yes");
    vershm_status status = vershm_put(daemon->db, number_key(0), number_key(0), VERSHM_ANY, NULL);
    if (status == VERSHM_OK)
        hold(daemon->db, LOCKED_KEY);
    else
        must_give(status, VERSHM_SYSTEM);
    counter_raise(&daemon->step);
    counter_await(&daemon->step, 2);
    must_have_spared_decoys();
}

Test(namespaces, worker_of_a_jailed_daemon_is_alive_or_refused)
{
    struct daemon *daemon = shared_alloc(sizeof *daemon);
    daemon->db = store_open();
    daemon->jailed = true;
    put_text(daemon->db, "readable", "yes");
    pid_t pid = child_start(fork_worker_in_jail, 0, daemon);
    counter_await(&daemon->step, 1);
    if (store_stats(daemon->db).records == 2)
        must_stay_locked(daemon->db);
    counter_raise(&daemon->step);
    child_join(pid);
    store_finish(daemon->db);
}
