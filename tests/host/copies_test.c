/* Two copies of the library in one process, as when a plugin brings its own. */
#include "harness/host.h"

/* For a request that is refused at once. */
enum { WAIT_MS = 2000 };

struct side {
    struct library library;
    vershm *db;
};

static struct side sides[2];

static void open_both(void)
{
    sides[0].library = linked;
    sides[1].library = copy_load();
    for (size_t i = 0; i < 2; i++)
        sides[i].db = library_open(&sides[i].library);
}

static void finish_both(void)
{
    sides[1].library.close(sides[1].db);
    store_finish(sides[0].db);
}

static vershm_status ask(const struct side *side, const char *key, int32_t timeout_ms)
{
    vershm_txn *txn;
    must_ok(side->library.begin(side->db, &txn));
    vershm_status status =
        side->library.lock(txn, vershm_str(key), VERSHM_PESSIMISTIC_WRITE, timeout_ms);
    side->library.abort(txn);
    return status;
}

static void *must_be_busy(void *context)
{
    const struct side *side = context;
    must_give(ask(side, LOCKED_KEY, VERSHM_NOWAIT), VERSHM_BUSY);
    return NULL;
}

Test(copies, thread_knows_its_own_lock_through_the_other_copy)
{
    open_both();
    for (size_t i = 0; i < 2; i++) {
        struct side *holder = &sides[i];
        struct side *other = &sides[1 - i];
        vershm_txn *txn = library_hold(&holder->library, holder->db, LOCKED_KEY);
        must_give(ask(other, LOCKED_KEY, WAIT_MS), VERSHM_DEADLOCK);
        must_give(library_put(&other->library, other->db, LOCKED_KEY), VERSHM_DEADLOCK);
        thread_join(thread_start(must_be_busy, other));
        must_ok(holder->library.commit(txn));
    }
    finish_both();
}

static void work_as_child(unsigned index, void *inherited)
{
    sides[index].library.abort(inherited);
    for (size_t i = 0; i < 2; i++) {
        must_be_busy(&sides[i]);
        must_ok(library_put(&sides[i].library, sides[i].db, "by the child"));
    }
    if (index == 0)
        for (size_t i = 0; i < 2; i++)
            library_grow(&sides[i].library, sides[i].db);
}

static void fork_with_both(unsigned index, void *context)
{
    (void)index, (void)context;
    open_both();
    for (unsigned i = 0; i < 2; i++) {
        vershm_txn *txn = library_hold(&sides[i].library, sides[i].db, LOCKED_KEY);
        in_child(work_as_child, i, txn);
        must_ok(sides[i].library.commit(txn));
    }
    finish_both();
}

Test(copies, fork_returns_and_the_child_is_new_to_both)
{
    in_child(fork_with_both, 0, NULL);
}
