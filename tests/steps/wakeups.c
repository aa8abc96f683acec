/* Wake-ups that go astray. These run in real time, with processes that really sleep in the kernel,
 * and stop themselves at a chosen step. */
#include "harness/puppet.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

static vershm *db;
static counter *sleeps; /* That the children have begun. */
static cue *stop_cue;

static struct control *control;

static uint32_t client_of(pid_t pid)
{
    uint32_t id = 0;
    while (id < control->client_limit &&
           !(control->clients[id].owner && control->clients[id].pid == (uint32_t)pid))
        id++;
    return id;
}

static bool is_announced_visitor(void)
{
    uint64_t guard = control->clients[client_of(getpid())].guards[GUARD_PAGE];
    return guard && guard < sizeof *control;
}

static void stop_at_cue(enum step_kind kind, const char *file, int line)
{
    if (stop_cue && stop_cue(&(struct step){kind, file, line})) {
        stop_cue = NULL;
        raise(SIGSTOP);
    }
}

static pid_t start(child_main *run, cue *stop)
{
    stop_cue = stop;
    vershm_test_step = stop_at_cue;
    pid_t pid = child_start(run, 0, NULL);
    vershm_test_step = NULL;
    return pid;
}

static vershm_txn *begin_with_lock(const char *key, vershm_lock_mode mode, int32_t timeout_ms)
{
    vershm_txn *txn;
    must_ok(vershm_begin(db, &txn));
    must_ok(vershm_lock(txn, vershm_str(key), mode, timeout_ms));
    return txn;
}

static void share_key(unsigned index, void *context)
{
    (void)index, (void)context;
    must_ok(vershm_commit(begin_with_lock("key", VERSHM_PESSIMISTIC_READ, PATIENCE_MS)));
}

static bool is_back_from_visit(const struct step *next)
{
    static bool visiting;
    static bool slept;
    bool back = slept;
    slept = visiting && next->kind == STEP_PAUSE;
    visiting |= step_is_in(next, "mutex.c") && is_announced_visitor();
    if (slept)
        counter_raise(sleeps);
    return back;
}

static bool is_asleep(pid_t pid)
{
    char path[32];
    char state = 0;
    snprintf(path, sizeof path, "/proc/%d/stat", pid);
    FILE *file = fopen(path, "r");
    must(file && fscanf(file, "%*s %*s %c", &state) == 1);
    fclose(file);
    return state == 'S';
}

/* Returns a child that slept on our mutex until our commit, frozen before it has done anything
 * else. Also starts `second`, if that is not NULL, asleep on the same mutex. */
static pid_t freeze_a_woken_waiter(pid_t *second)
{
    sleeps = counter_new();
    vershm_txn *txn = begin_with_lock("key", VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS);
    pid_t waiter = start(share_key, is_back_from_visit);
    counter_await(sleeps, 1);
    if (second) {
        *second = start(share_key, NULL);
        await_until(is_queued(db, *second) && is_asleep(*second));
    }
    must_ok(vershm_commit(txn));
    child_await_frozen(waiter);
    return waiter;
}

static void open_store(void)
{
    db = store_open();
    put_text(db, "key", "old");
    int fd = open(store_path(), O_RDWR);
    control = mmap(NULL, sizeof *control, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    must(control != MAP_FAILED && close(fd) == 0);
}

TestSuite(wakeups, .init = open_store);

/* The STATUS_LOCKS bits under which our next transaction holds a lock. */
static uint64_t next_mutex(void)
{
    vershm_txn *txn = begin_with_lock("other", VERSHM_PESSIMISTIC_WRITE, VERSHM_NOWAIT);
    uint64_t locks = control->clients[client_of(getpid())].status & STATUS_LOCKS;
    must_ok(vershm_commit(txn));
    return locks;
}

/* A waiter of release 1.0 differs in that the roster neither lists nor counts it. */
static void pass_off_as_old(pid_t waiter)
{
    uint32_t id = client_of(waiter);
    control->rosters[id / 64].listed &= ~bit_of(id);
    control->listed_waits--;
}

Test(wakeups, next_transaction_avoids_a_mutex_that_an_old_waiter_is_about_to_take)
{
    if (test_dir_is_overlay())
        cr_skip_test("on overlayfs a client has one mutex for its transactions");
    /* The first takes one of the holder's two mutexes out of use, and the second the other. */
    pid_t waiters[CLIENT_MUTEXES];
    for (size_t i = 0; i < COUNT_OF(waiters); i++) {
        waiters[i] = freeze_a_woken_waiter(NULL);
        must_eq(next_mutex(), i + 1);
        pass_off_as_old(waiters[i]);
        must_eq(next_mutex(), i + 2);
    }
    /* Without a mutex its locks still bind, and their waiters still go on. */
    vershm_txn *txn = begin_with_lock("key", VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS);
    pid_t poller = start(share_key, NULL);
    await_queued(db, poller);
    must_ok(vershm_txn_put(txn, vershm_str("key"), vershm_str("new"), VERSHM_ANY));
    must_ok(vershm_commit(txn));
    child_join(poller);

    /* Those who were woken long ago must not take the holder for dead now. */
    txn = begin_with_lock("other", VERSHM_PESSIMISTIC_WRITE, VERSHM_NOWAIT);
    for (size_t i = 0; i < COUNT_OF(waiters); i++) {
        child_thaw(waiters[i]);
        child_join(waiters[i]);
    }
    must_eq(store_stats(db).clients, 1);
    must_ok(vershm_commit(txn));
    must_hold(db, "key", "new");
    store_finish(db);
}

Test(wakeups, woken_waiter_that_is_killed_strands_no_other)
{
    pid_t second;
    child_kill(freeze_a_woken_waiter(&second));
    child_join(second);
    must_ok(vershm_commit(begin_with_lock("key", VERSHM_PESSIMISTIC_WRITE, VERSHM_NOWAIT)));
    must_ok(vershm_reclaim(db));
    must_eq(must_be_clean(db).blocks_held, 0);
    vershm_close(db);
}

static bool counts_sleeps(const struct step *next)
{
    if (next->kind == STEP_PAUSE)
        counter_raise(sleeps);
    return false;
}

static uint64_t known_version;
static counter *awakenings;

static void wait_for_change(unsigned index, void *context)
{
    (void)index, (void)context;
    uint64_t version;
    must_ok(vershm_wait(db, vershm_str("key"), known_version, VERSHM_FOREVER, &version));
    must_eq(version, known_version + 1);
    counter_raise(awakenings);
}

static void change_key(unsigned index, void *context)
{
    (void)index, (void)context;
    put_text(db, "key", "new");
}

static bool is_about_to_look_for_sleepers(const struct step *next)
{
    return step_is_in(next, "watch.h");
}

/* It has cleared the mark that would make the next writer wake them. */
static bool is_about_to_wake(const struct step *next)
{
    return step_is_in(next, "os.c") && next->kind == STEP_WRITE;
}

static void kill_writer_at(cue *stop)
{
    sleeps = counter_new();
    awakenings = counter_new();
    known_version = must_hold(db, "key", "old");
    pid_t sleeper = start(wait_for_change, counts_sleeps);
    await_until(counter_read(sleeps) && is_asleep(sleeper));
    pid_t writer = start(change_key, stop);
    child_await_frozen(writer);
    child_kill(writer);
    counter_await(awakenings, 1);
    child_join(sleeper);
    must_hold(db, "key", "new");
    store_finish(db);
}

Test(wakeups, writer_killed_before_it_looks_for_sleepers_strands_none)
{
    kill_writer_at(is_about_to_look_for_sleepers);
}

Test(wakeups, writer_killed_before_it_wakes_a_sleeper_strands_none)
{
    kill_writer_at(is_about_to_wake);
}
