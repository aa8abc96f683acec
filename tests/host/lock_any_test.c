/* vershm_lock_any() passes over locked keys without the kernel, yet finds a dead holder's. */
#include "harness/host.h"

#include <sys/syscall.h>

enum {
    HOLDERS = 8,
    KEYS_EACH = 25,
    KEYS = HOLDERS * KEYS_EACH,
    ASKING_INTERVAL_MS = 25,
    CALLS_TO_ASK = 12, /* The system calls that one question about a holder may take. */
};

static uint64_t rows[KEYS];
static vershm_bytes keys[KEYS];

static vershm *open_with_rows(void)
{
    vershm *db = store_open();
    put_rows(db, 0, KEYS, PAYLOAD_MIN_SIZE);
    for (size_t i = 0; i < KEYS; i++) {
        rows[i] = i;
        keys[i] = vershm_mem(&rows[i], sizeof rows[i]);
    }
    return db;
}

static pid_t start_holder(vershm *db, size_t holder, vershm_lock_mode mode)
{
    counter *held = counter_new();
    pid_t pid = child_fork();
    if (pid == 0) {
        vershm_txn *txn;
        must_ok(vershm_begin(db, &txn));
        must_ok(vershm_lock_all(txn, &keys[holder * KEYS_EACH], KEYS_EACH, mode, PATIENCE_MS));
        counter_raise(held);
        sleep_until_killed();
    }
    counter_await(held, 1);
    return pid;
}

static vershm_status lock_any(vershm *db, size_t count, size_t *index)
{
    vershm_txn *txn;
    must_ok(vershm_begin(db, &txn));
    vershm_status status = vershm_lock_any(txn, keys, count, VERSHM_PESSIMISTIC_WRITE, index);
    vershm_abort(txn);
    return status;
}

static void pass_over_all(unsigned calls, void *db)
{
    must_give(lock_any(db, KEYS, NULL), VERSHM_BUSY);
    sleep_ms(2 * (int64_t)ASKING_INTERVAL_MS);
    trace_me();
    for (unsigned i = 0; i < calls; i++)
        must_give(lock_any(db, KEYS, NULL), VERSHM_BUSY);
}

static void must_ask_seldom(vershm *db, unsigned calls)
{
    pid_t pid = traced_start(pass_over_all, calls, db);
    int64_t since_ms = now_ms();
    int64_t system_calls = 0;
    for (long number; (number = traced_next_call(pid)) != TRACE_END;) {
        system_calls += number != SYS_clock_gettime; /* Only some machines enter the kernel. */
        int64_t questions = calls == 1 ? 1 : 2 + (now_ms() - since_ms) / ASKING_INTERVAL_MS;
        must_le(system_calls, questions * CALLS_TO_ASK);
    }
}

Test(lock_any, makes_no_system_call_for_a_key_passed_over)
{
    need_ptrace();
    vershm *db = open_with_rows();
    pid_t holders[HOLDERS];
    for (size_t i = 0; i < HOLDERS; i++)
        holders[i] =
            start_holder(db, i, i % 2 ? VERSHM_PESSIMISTIC_READ : VERSHM_PESSIMISTIC_WRITE);
    must_ask_seldom(db, 1);
    must_ask_seldom(db, 200);
    for (size_t i = 0; i < HOLDERS; i++)
        child_kill(holders[i]);
    store_finish(db);
}

Test(lock_any, finds_the_key_of_a_dead_holder_among_live_ones)
{
    vershm *db = open_with_rows();
    pid_t holders[HOLDERS];
    for (size_t i = 0; i < HOLDERS; i++)
        holders[i] = start_holder(db, i, VERSHM_PESSIMISTIC_WRITE);
    const size_t victims[] = {HOLDERS - 1, 0, HOLDERS / 2};
    for (size_t i = 0; i < COUNT_OF(victims); i++) {
        size_t dead = victims[i];
        size_t index;
        must_give(lock_any(db, KEYS, &index), VERSHM_BUSY);
        child_kill(holders[dead]);
        await_until(lock_any(db, KEYS, &index) == VERSHM_OK);
        must_eq(index / KEYS_EACH, dead);
        holders[dead] = start_holder(db, dead, VERSHM_PESSIMISTIC_READ);
    }
    for (size_t i = 0; i < HOLDERS; i++)
        child_kill(holders[i]);
    store_finish(db);
}

/* As a script does, which makes one call in each process. */
Test(lock_any, first_call_finds_that_the_only_holder_is_dead)
{
    vershm *db = open_with_rows();
    child_kill(start_holder(db, 0, VERSHM_PESSIMISTIC_WRITE));
    must_ok(lock_any(db, KEYS_EACH, NULL));
    store_finish(db);
}
