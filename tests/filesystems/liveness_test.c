/* A live process never looks dead and a dead one does not stay alive, on whichever filesystem the
 * test's directory is. */
#include "field.h"

#include <pthread.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

TestSuite(liveness, .init = need_namespaces);

static void ask_for_name(unsigned index, void *expected)
{
    (void)index;
    vershm *db = store_open();
    vershm_txn *txn;
    must_ok(vershm_begin(db, &txn));
    must_give(vershm_lock_name(txn, vershm_str("job"), VERSHM_PESSIMISTIC_WRITE, VERSHM_NOWAIT),
              *(vershm_status *)expected);
    vershm_close(db);
}

Test(liveness, held_lock_is_refused_to_others)
{
    vershm *db = store_open();
    vershm_txn *txn;
    must_ok(vershm_begin(db, &txn));
    must_ok(vershm_lock_name(txn, vershm_str("job"), VERSHM_PESSIMISTIC_WRITE, VERSHM_NOWAIT));
    child_join(child_start(ask_for_name, 0, &(vershm_status){VERSHM_BUSY}));
    must_ok(vershm_commit(txn));
    child_join(child_start(ask_for_name, 0, &(vershm_status){VERSHM_OK}));
    store_finish(db);
}

enum { WRITERS = 3, TURNS = 200, ROWS = 50, ROW_SIZE = 300 };

/* Nothing but the lock guards the count. */
static void count_under_lock(unsigned writer, void *context)
{
    _Atomic uint64_t *count = context;
    vershm *db = store_open();
    for (unsigned turn = 0; turn < TURNS; turn++) {
        vershm_txn *txn = hold(db, LOCKED_KEY);
        uint64_t seen = *count;
        if (seen == 0)
            await_until(store_stats(db).lock_waits > 0);
        must_ok(put_row(db, writer * TURNS + turn, ROW_SIZE));
        *count = seen + 1;
        must_ok(vershm_commit(txn));
    }
    vershm_close(db);
}

Test(liveness, count_under_a_lock_is_exact)
{
    _Atomic uint64_t *count = shared_alloc(sizeof *count);
    children_run(WRITERS, count_under_lock, (void *)count);
    must_eq(*count, WRITERS * TURNS);
    vershm *db = store_open();
    must_have_rows(db, 0, (uint64_t)WRITERS * TURNS, ROW_SIZE);
    must_eq(store_stats(db).recoveries, 0);
    store_finish(db);
}

/* A holder, in each combination of these circumstances */

enum circumstance {
    CONTAINED = 1, /* It has another PID namespace than those who judge it. */
    INHERITS = 2,  /* Its handle came by fork. */
    DAEMON = 4,    /* It closes all its descriptors once it has the lock. */
    JAILED = 8,    /* It can open nothing from then on. */
    COMBINATIONS = 16,
};

enum step { HOLDING = 1, GO_ON, IDLE, FINISH };

struct holder {
    unsigned circumstances;
    vershm *db; /* The test's. */
    struct container process;
    counter step;
};

static vershm *take_lock(struct holder *holder, vershm_txn **txn)
{
    vershm *db = holder->circumstances & INHERITS ? holder->db : store_open();
    *txn = hold(db, LOCKED_KEY);
    must_ok(vershm_txn_put(*txn, vershm_str(LOCKED_KEY), vershm_str("mine"), VERSHM_ANY));
    if (holder->circumstances & DAEMON)
        closefrom(STDERR_FILENO + 1);
    if (holder->circumstances & JAILED)
        enter_jail();
    counter_raise(&holder->step);
    counter_await(&holder->step, GO_ON);
    return db;
}

/* A jailed daemon cannot extend the file, so its writes need free pages. */
static void make_room(vershm *db)
{
    enum { SPARE_ROWS = 4 };
    put_rows(db, 0, SPARE_ROWS, MIB);
    delete_rows(db, 0, SPARE_ROWS);
    must_ok(vershm_reclaim(db));
}

/* In a new store. The test's own thread has a slot too. */
static struct holder *holder_new(unsigned circumstances, child_main *run)
{
    struct holder *holder = shared_alloc(sizeof *holder);
    holder->circumstances = circumstances;
    unlink(store_path());
    holder->db = store_open();
    put_text(holder->db, LOCKED_KEY, "committed");
    if ((circumstances & DAEMON) && (circumstances & JAILED))
        make_room(holder->db);
    if (circumstances & CONTAINED) {
        holder->process = container_start(run, holder);
    } else {
        pid_t pid = child_start(run, 0, holder);
        holder->process = (struct container){pid, pid};
    }
    counter_await(&holder->step, HOLDING);
    return holder;
}

static void holder_kill(const struct holder *holder)
{
    if (holder->circumstances & CONTAINED)
        container_kill(holder->process);
    else
        child_kill(holder->process.init);
}

static void commit_and_idle(unsigned index, void *context)
{
    (void)index;
    struct holder *holder = context;
    vershm_txn *txn;
    vershm *db = take_lock(holder, &txn);
    must_ok(vershm_commit(txn));
    counter_raise(&holder->step);
    counter_await(&holder->step, FINISH);
    put_text(db, "last", "written");
    vershm_close(db);
}

static void write_and_reclaim(unsigned writer, void *context)
{
    (void)context;
    vershm *db = store_open();
    put_rows(db, (uint64_t)writer * ROWS, ROWS, ROW_SIZE);
    must_ok(vershm_reclaim(db));
    vershm_close(db);
}

static void must_keep_slot(const struct holder *holder)
{
    children_run(WRITERS, write_and_reclaim, NULL);
    vershm_stats stats = store_stats(holder->db);
    must_say(stats.clients == 2 && stats.recoveries == 0,
             "in circumstances %u, %" PRIu64 " clients are alive and %" PRIu64
             " were taken for dead",
             holder->circumstances, stats.clients, stats.recoveries);
}

Test(liveness, live_holder_keeps_its_lock_and_its_slot)
{
    for (unsigned circumstances = 0; circumstances < COMBINATIONS; circumstances++) {
        struct holder *holder = holder_new(circumstances, commit_and_idle);
        must_keep_slot(holder);
        must_stay_locked(holder->db);
        counter_raise(&holder->step);
        counter_await(&holder->step, IDLE);
        must_keep_slot(holder);
        counter_raise(&holder->step);
        container_join(holder->process);

        must_hold(holder->db, LOCKED_KEY, "mine");
        must_hold(holder->db, "last", "written");
        must_have_rows(holder->db, 0, (uint64_t)WRITERS * ROWS, ROW_SIZE);
        store_finish(holder->db);
    }
}

/* The daemon is the only user left, so the others' close must not call the store whole. */
Test(liveness, daemon_keeps_the_in_use_mark)
{
    for (unsigned circumstances = 0; circumstances < COMBINATIONS; circumstances++) {
        if (!(circumstances & DAEMON))
            continue;
        struct holder *holder = holder_new(circumstances, commit_and_idle);
        counter_raise(&holder->step);
        counter_await(&holder->step, IDLE);
        vershm_close(holder->db);

        vershm *copy;
        copy_file(store_path(), temp_path("copy"));
        must_give(vershm_open(temp_path("copy"), NULL, &copy), VERSHM_CORRUPT);
        counter_raise(&holder->step);
        container_join(holder->process);
        store_finish(store_open());
    }
}

static void must_lose_lock_and_slot(const struct holder *holder, int32_t timeout_ms)
{
    must_say(try_lock(holder->db, timeout_ms) == VERSHM_OK, "in circumstances %u: %s",
             holder->circumstances, vershm_last_error());
    await_until(store_stats(holder->db).clients == 1);
    must_ok(vershm_reclaim(holder->db));
    must_eq(store_stats(holder->db).recoveries, 1);
    must_hold(holder->db, LOCKED_KEY, "committed");
}

Test(liveness, killed_holder_loses_its_lock_and_its_slot)
{
    for (unsigned circumstances = 0; circumstances < COMBINATIONS; circumstances++) {
        struct holder *holder = holder_new(circumstances, commit_and_idle);
        must_keep_slot(holder);
        holder_kill(holder);
        must_lose_lock_and_slot(holder, VERSHM_NOWAIT);
        store_finish(holder->db);
    }
}

Test(liveness, zombie_loses_its_lock_and_its_slot)
{
    for (unsigned circumstances = 0; circumstances < COMBINATIONS; circumstances++) {
        struct holder *holder = holder_new(circumstances, commit_and_idle);
        struct container process = holder->process;
        must_keep_slot(holder);
        if (circumstances & CONTAINED)
            child_freeze(process.keeper);
        must_eq(kill(process.init, SIGKILL), 0);
        must_lose_lock_and_slot(holder, PATIENCE_MS);
        must_eq(kill(process.init, 0), 0);
        if (circumstances & CONTAINED) {
            child_thaw(process.keeper);
            container_join(process);
        } else {
            child_kill(process.init);
        }
        store_finish(holder->db);
    }
}

static void *exec_with_lock(void *holder)
{
    vershm_txn *txn;
    /* Only this thread is left after the exec. */
    child_die_with_parent();
    take_lock(holder, &txn);
    execlp("sleep", "sleep", "600", (char *)NULL);
    fail("cannot run sleep");
}

static void exec_from_main_thread(unsigned index, void *holder)
{
    (void)index;
    exec_with_lock(holder);
}

/* The kernel marks no robust mutex of such a thread. */
static void exec_from_other_thread(unsigned index, void *holder)
{
    (void)index;
    pthread_t thread;
    must_eq(pthread_create(&thread, NULL, exec_with_lock, holder), 0);
    sleep_until_killed();
}

/* The process lives on, with its PID and its start time. A jail has no program to run. */
static void outlive_exec(child_main *run, unsigned contained)
{
    for (unsigned circumstances = 0; circumstances < JAILED; circumstances++) {
        if ((circumstances & CONTAINED) != contained)
            continue;
        struct holder *holder = holder_new(circumstances, run);
        must_keep_slot(holder);
        counter_raise(&holder->step);
        must_lose_lock_and_slot(holder, PATIENCE_MS);
        must_eq(waitpid(holder->process.keeper, NULL, WNOHANG), 0);
        holder_kill(holder);
        store_finish(holder->db);
    }
}

Test(liveness, exec_gives_up_the_lock_and_the_slot)
{
    outlive_exec(exec_from_main_thread, 0);
    outlive_exec(exec_from_main_thread, CONTAINED);
}

Test(liveness, exec_from_another_thread_gives_up_the_lock_and_the_slot)
{
    outlive_exec(exec_from_other_thread, 0);
}

/* P5 leaves out a death that neither a file lock, a mutex nor a PID can show. */
static void need_lasting_file_locks(void)
{
    if (test_dir_is_overlay())
        cr_skip_test("on overlayfs, only the holder's own PID namespace can see this death");
}

Test(liveness, exec_from_another_thread_in_a_container_gives_up_the_lock_and_the_slot)
{
    need_lasting_file_locks();
    outlive_exec(exec_from_other_thread, CONTAINED);
}

/* The kernel marks only the 2048 robust mutexes that a dying thread locked last. */
static void bury_lock_under_own_mutexes(unsigned index, void *context)
{
    enum { MUTEXES = 3000 };
    (void)index;
    struct holder *holder = context;
    vershm_txn *txn;
    take_lock(holder, &txn);
    pthread_mutex_t *mutexes = shared_alloc(MUTEXES * sizeof(pthread_mutex_t));
    pthread_mutexattr_t robust;
    must_eq(pthread_mutexattr_init(&robust), 0);
    must_eq(pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST), 0);
    for (size_t i = 0; i < MUTEXES; i++)
        must(pthread_mutex_init(&mutexes[i], &robust) == 0 && pthread_mutex_lock(&mutexes[i]) == 0);
    counter_raise(&holder->step);
    sleep_until_killed();
}

Test(liveness, killed_container_whose_mutexes_the_kernel_did_not_reach_loses_its_lock)
{
    need_lasting_file_locks();
    struct holder *holder = holder_new(CONTAINED, bury_lock_under_own_mutexes);
    counter_raise(&holder->step);
    counter_await(&holder->step, IDLE);
    holder_kill(holder);
    must_lose_lock_and_slot(holder, VERSHM_NOWAIT);
    store_finish(holder->db);
}
