/* Holders, waiters and writers of rows. */
#include "field.h"

#include <unistd.h>

vershm_txn *hold(vershm *db, const char *key)
{
    vershm_txn *txn;
    must_ok(vershm_begin(db, &txn));
    must_ok(vershm_lock(txn, vershm_str(key), VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS));
    return txn;
}

vershm_status try_lock(vershm *db, int32_t timeout_ms)
{
    vershm_txn *txn;
    must_ok(vershm_begin(db, &txn));
    vershm_status status =
        vershm_lock(txn, vershm_str(LOCKED_KEY), VERSHM_PESSIMISTIC_WRITE, timeout_ms);
    vershm_abort(txn);
    return status;
}

void must_stay_locked(vershm *db)
{
    must_ok(vershm_reclaim(db));
    must_give(try_lock(db, SHORT_WAIT_MS), VERSHM_TIMEOUT);
    must_give(try_lock(db, VERSHM_NOWAIT), VERSHM_BUSY);
}

void sleep_until_killed(void)
{
    for (;;)
        pause();
}

pid_t holder_start(vershm *db)
{
    counter *held = counter_new();
    pid_t pid = child_fork();
    if (pid == 0) {
        vershm_txn *txn = hold(db, LOCKED_KEY);
        must_ok(vershm_txn_put(txn, vershm_str(LOCKED_KEY), vershm_str("uncommitted"), VERSHM_ANY));
        counter_raise(held);
        sleep_until_killed();
    }
    counter_await(held, 1);
    return pid;
}

static void wait_for_lock(unsigned index, void *db)
{
    (void)index;
    must_ok(try_lock(db, PATIENCE_MS));
}

pid_t waiter_start(vershm *db)
{
    pid_t pid = child_start(wait_for_lock, 0, db);
    await_queued(db, pid);
    return pid;
}

static char row_value[MIB];

vershm_status put_row(vershm *db, uint64_t row, size_t size)
{
    must_le(size, sizeof row_value);
    return vershm_put(db, number_key(row), payload_fill(row_value, size, row), VERSHM_ANY, NULL);
}

void put_rows(vershm *db, uint64_t first, uint64_t count, size_t size)
{
    for (uint64_t row = first; row < first + count; row++)
        must_ok(put_row(db, row, size));
}

uint64_t fill_with_rows(vershm *db, size_t size)
{
    uint64_t count = 0;
    vershm_status status;
    while ((status = put_row(db, count, size)) == VERSHM_OK)
        count++;
    must_give(status, VERSHM_FULL);
    return count;
}

void must_have_rows(vershm *db, uint64_t first, uint64_t count, size_t size)
{
    for (uint64_t row = first; row < first + count; row++) {
        vershm_info info;
        must_ok(vershm_get(db, number_key(row), row_value, sizeof row_value, &info));
        must(info.size == size && payload_matches(row_value, size, row));
    }
}

void delete_rows(vershm *db, uint64_t first, uint64_t count)
{
    for (uint64_t row = first; row < first + count; row++)
        must_ok(vershm_delete(db, number_key(row), VERSHM_ANY, NULL));
}

void grow_store(vershm *db)
{
    uint64_t size = store_stats(db).file_bytes;
    put_rows(db, size, 4 * size / MIB + 8, MIB);
    must_ge(store_stats(db).file_bytes, 4 * size);
}
