#include "harness/contexts.h"

static vershm *open_context(vershm *db, uint32_t flags)
{
    vershm *context;
    must_ok(vershm_context_open(db, flags, PATIENCE_MS, &context));
    return context;
}

vershm *blocking_context(vershm *db)
{
    return open_context(db, 0);
}

vershm *nonblocking_context(vershm *db)
{
    return open_context(db, VERSHM_NONBLOCKING);
}

vershm_txn *begin(vershm *db)
{
    vershm_txn *txn;
    must_ok(vershm_begin(db, &txn));
    return txn;
}

vershm_status ask(vershm_txn *txn, const char *key, vershm_lock_mode mode)
{
    return vershm_lock(txn, vershm_str(key), mode, PATIENCE_MS);
}

void txn_put_text(vershm_txn *txn, const char *key, const char *text)
{
    must_ok(vershm_txn_put(txn, vershm_str(key), vershm_str(text), VERSHM_ANY));
}

static _Thread_local int64_t simulated_us; /* 0: the clocks are the real ones. */

static int64_t read_simulated_clock_us(bool coarse)
{
    (void)coarse;
    return ++simulated_us;
}

void clock_simulate(void)
{
    simulated_us = now_ns() / 1000;
    clock_replace(read_simulated_clock_us);
}

void clock_advance(int64_t step_ms)
{
    must(simulated_us);
    simulated_us += step_ms * 1000;
}

void clock_resume(void)
{
    clock_replace(NULL);
    simulated_us = 0;
}

void await_due(vershm *context)
{
    while (simulated_us && !vershm_context_sleep(context, VERSHM_NOWAIT))
        clock_advance(1);
    await_until(vershm_context_sleep(context, PATIENCE_MS));
}

struct tally {
    const char *key;
    vershm_lock_mode mode;
    unsigned held;
    unsigned waiting;
};

static vershm_status tally_lock(const vershm_lock_info *lock, void *context)
{
    struct tally *tally = context;
    bool wanted = !tally->key || (lock->key.size == strlen(tally->key) &&
                                  memcmp(lock->key.data, tally->key, lock->key.size) == 0);
    tally->held += wanted && !lock->waiting && lock->mode == tally->mode;
    tally->waiting += lock->waiting;
    return VERSHM_OK;
}

unsigned count_held(vershm *db, const char *key, vershm_lock_mode mode)
{
    struct tally tally = {.key = key, .mode = mode};
    must_ok(vershm_list_locks(db, tally_lock, &tally));
    return tally.held;
}

unsigned count_waiting(vershm *db)
{
    struct tally tally = {0};
    must_ok(vershm_list_locks(db, tally_lock, &tally));
    return tally.waiting;
}

vershm_status ask_for_pair(vershm_txn *txn, const struct pair *pair, int32_t timeout_ms)
{
    return vershm_lock_all(txn, pair->keys, COUNT_OF(pair->keys), EXCLUSIVE, timeout_ms);
}

struct pair pair_in_order(vershm *db)
{
    struct pair pair = {"left", "right", {vershm_str("left"), vershm_str("right")}};
    vershm *holder = blocking_context(db);
    vershm *asker = nonblocking_context(db);
    hold(holder, "right");
    must_give(ask_for_pair(begin(asker), &pair, PATIENCE_MS), VERSHM_PENDING);
    if (!count_held(db, "left", EXCLUSIVE)) {
        pair.first = "right";
        pair.second = "left";
    }
    vershm_close(asker);
    vershm_close(holder);
    return pair;
}

void finish_unlocked(vershm *db)
{
    must_eq(count_held(db, NULL, SHARED) + count_held(db, NULL, EXCLUSIVE), 0);
    must_eq(count_waiting(db), 0);
    store_finish(db);
}
