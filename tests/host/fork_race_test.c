/* Forks at random moments of other threads' opens, closes, first calls, exits and growth. */
#include "harness/host.h"

#include <unistd.h>

static vershm *db;
static const char *growing_path;
static _Atomic bool done;

struct churn {
    void (*round)(void);
    pthread_t thread;
    counter rounds;
};

static void open_and_close(void)
{
    vershm *other = store_open();
    must_ok(vershm_commit(hold(other, "opened")));
    vershm_close(other);
}

static void *write_once(void *unused)
{
    put_text(db, "by a thread", "");
    return unused;
}

static void start_and_exit(void)
{
    thread_join(thread_start(write_once, NULL));
}

static void create_and_grow(void)
{
    static char value[MIB];
    vershm *growing = store_open_at(growing_path, NULL);
    must_eq(unlink(growing_path), 0);
    for (uint64_t row = 0; row < 8; row++)
        must_ok(vershm_put(growing, number_key(row), vershm_mem(value, MIB), VERSHM_ANY, NULL));
    vershm_close(growing);
}

static void *keep_churning(void *context)
{
    struct churn *churn = context;
    while (!done) {
        churn->round();
        counter_raise(&churn->rounds);
    }
    return NULL;
}

static void count_in_child(void)
{
    must_ok(vershm_add(db, vershm_str("children"), 1, 0, INT64_MAX, NULL));
}

static void work_as_child(unsigned index, void *context)
{
    (void)context;
    must_give(try_lock(db, VERSHM_NOWAIT), VERSHM_BUSY);
    if (index % 2)
        start_and_exit();
    if (index % 8 == 0) {
        growing_path = temp_path("grown by a child");
        create_and_grow();
    }
    vershm_close(store_open());
    vershm_close(db);
}

static void fork_beside_churn(unsigned forks, void *context)
{
    (void)context;
    struct churn churns[] = {
        {.round = open_and_close}, {.round = start_and_exit}, {.round = create_and_grow}};
    must_eq(pthread_atfork(NULL, NULL, count_in_child), 0);
    growing_path = temp_path("growing");
    db = store_open_waiting(PATIENCE_MS);
    vershm_txn *txn = library_hold(&linked, db, LOCKED_KEY);
    for (size_t i = 0; i < COUNT_OF(churns); i++)
        churns[i].thread = thread_start(keep_churning, &churns[i]);
    for (size_t i = 0; i < COUNT_OF(churns); i++)
        counter_await(&churns[i].rounds, 1);

    for (unsigned i = 0; i < forks; i++)
        in_child(work_as_child, i, NULL);
    done = true;
    for (size_t i = 0; i < COUNT_OF(churns); i++)
        thread_join(churns[i].thread);
    must_ok(vershm_commit(txn));

    int64_t children;
    must_ok(vershm_add(db, vershm_str("children"), 0, 0, INT64_MAX, &children));
    must_eq(children, forks);
    vershm_close(db);
}

Test(fork_race, child_is_whole_whatever_other_threads_were_doing)
{
    if (SANITIZED)
        cr_skip_test("a sanitizer's allocator can be left locked by a fork");
    pid_t pid = child_start(fork_beside_churn, (unsigned)short_or_long(120, 20000), NULL);
    child_join(pid);
    vershm *checked = store_open();
    must_hold(checked, LOCKED_KEY, LOCKED_KEY);
    store_finish(checked);
}
