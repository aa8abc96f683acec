/* vershm_wait() ends when its record expires or is evicted. */
#include "harness/cache.h"
#include "harness/host.h"

#define KEY vershm_str(LOCKED_KEY)

static void wait_until_gone(unsigned read_only, void *started)
{
    vershm *db = read_only ? store_open_read_only() : store_open();
    uint64_t version = 1;
    must_give(vershm_wait(db, KEY, 1, VERSHM_NOWAIT, NULL), VERSHM_TIMEOUT);
    counter_raise(started);
    must_ok(vershm_wait(db, KEY, 1, VERSHM_FOREVER, &version));
    must_eq(version, VERSHM_ABSENT);
}

struct waiters {
    pid_t writable, read_only;
};

static struct waiters waiters_start(void)
{
    counter *started = counter_new();
    struct waiters waiters = {child_start(wait_until_gone, false, started),
                              child_start(wait_until_gone, true, started)};
    counter_await(started, 2);
    await_asleep(waiters.writable);
    await_asleep(waiters.read_only);
    return waiters;
}

/* Each looks at the record again, and goes back to sleep. */
static void must_wait_on(struct waiters waiters)
{
    uint64_t sleeps[] = {task_sleeps(waiters.writable), task_sleeps(waiters.read_only)};
    await_until(task_sleeps(waiters.writable) >= sleeps[0] + 2);
    await_until(task_sleeps(waiters.read_only) >= sleeps[1] + 2);
}

static void waiters_join(struct waiters waiters)
{
    child_join_soon(waiters.writable);
    child_join_soon(waiters.read_only);
}

/* Here the clock is the real one, and nobody writes. */
Test(waiters, wake_at_the_deadline_and_not_before)
{
    vershm *db = store_open();
    int64_t deadline_ms = wall_clock_ms() + SHORT_WAIT_MS;
    must_ok(vershm_put_until(db, KEY, KEY, VERSHM_ABSENT, deadline_ms, NULL));
    uint64_t version = 1;
    must_ok(vershm_wait(db, KEY, 1, PATIENCE_MS, &version));
    must_eq(version, VERSHM_ABSENT);
    must_lie_in(wall_clock_ms(), deadline_ms, deadline_ms + PATIENCE_MS / 2);
    store_finish(db);
}

Test(waiters, wake_when_the_clock_is_set_past_the_deadline, .init = stop_clock)
{
    vershm *db = store_open();
    put_text_ttl(db, LOCKED_KEY, "value", 100 * (int64_t)TTL_MS);
    struct waiters waiters = waiters_start();
    wall_clock_advance(100 * (int64_t)TTL_MS);
    waiters_join(waiters);
    store_finish(db);
}

Test(waiters, sleep_through_a_touch_and_follow_the_new_deadline, .init = stop_clock)
{
    vershm *db = store_open();
    put_text_ttl(db, LOCKED_KEY, "value", 10);
    struct waiters waiters = waiters_start();
    must_ok(vershm_touch(db, KEY, 1, TTL_MS));
    wall_clock_advance(10);
    must_wait_on(waiters);
    must_ok(vershm_touch(db, KEY, 1, 10));
    wall_clock_advance(10);
    waiters_join(waiters);
    store_finish(db);
}

Test(waiters, sleep_past_the_deadline_of_a_locked_record_until_its_holder_dies, .init = stop_clock)
{
    vershm *db = store_open();
    put_text_ttl(db, LOCKED_KEY, "value", 10);
    pid_t holder = holder_start(db);
    struct waiters waiters = waiters_start();
    wall_clock_advance(10);
    must_wait_on(waiters);
    child_kill(holder);
    waiters_join(waiters);
    store_finish(db);
}

Test(waiters, wake_when_the_record_is_evicted)
{
    vershm *db = store_open_with(VERSHM_EVICT, VERSHM_MIN_STORE_SIZE);
    put_text(db, LOCKED_KEY, "value");
    struct waiters waiters = waiters_start();
    for (uint64_t row = 0; store_stats(db).records > count_range(db, 0, row); row += 1000) {
        must_le(row, 1000000);
        put_rows(db, row, 1000, 8);
        put_rows(db, row, 1000, 8);
    }
    waiters_join(waiters);
    store_finish(db);
}
