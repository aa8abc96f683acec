/* A thousand waiters idle cheaply, and are all served, in order. */
#include "harness/host.h"

enum {
    WAITERS = SANITIZED ? 100 : 1000, /* A sanitizer makes each fork many times dearer. */
    IDLE_WAKE_UPS_PER_S = 3300,
    WINDOW_MS = 1000,
    /* To be woken, to wait behind the new holder, and to fall asleep for good: with room to spare,
     * yet far below a wake-up of everybody for each turn. */
    SLEEPS_PER_TURN = 10,
};

static int64_t idle_wake_ups_since(int64_t since_ms)
{
    return (now_ms() - since_ms) * IDLE_WAKE_UPS_PER_S / 1000;
}

static void must_settle(const struct crowd *crowd)
{
    for (int64_t start_ms = now_ms();;) {
        int64_t since_ms = now_ms();
        uint64_t before = crowd_sleeps(crowd);
        sleep_ms(WINDOW_MS);
        int64_t wake_ups = (int64_t)(crowd_sleeps(crowd) - before);
        if (wake_ups <= idle_wake_ups_since(since_ms))
            return;
        must_say(since_ms - start_ms < PATIENCE_MS, "%" PRId64 " wake-ups in %" PRId64 " ms",
                 wake_ups, now_ms() - since_ms);
    }
}

/* Returns how many were served out of order. */
static unsigned idle_and_serve_once(vershm *db, enum crowd_kind kind)
{
    struct crowd *crowd = crowd_gather(db, kind, WAITERS);
    must_settle(crowd);

    int64_t since_ms = now_ms();
    uint64_t before = crowd_sleeps(crowd);
    crowd_release(crowd);
    crowd_await_served(crowd, WAITERS);
    uint64_t sleeps = crowd_sleeps(crowd) - before;
    must_le(sleeps, (int64_t)WAITERS * SLEEPS_PER_TURN + idle_wake_ups_since(since_ms));
    unsigned out_of_order = crowd_out_of_order(crowd);
    crowd_end(crowd);
    if (kind == CROWD_WATCHING)
        delete_rows(db, 0, WAITERS);
    return out_of_order;
}

/* A stall of 100 ms rightly costs the whole front of the line its turn, so the clock for that is
 * stopped. tests/contexts shows, on a simulated one, that waiters who are in time keep theirs. */
static void idle_and_serve(enum crowd_kind kind)
{
    enum { TIME_LIMIT_S = 280 };
    test_time_limit(TIME_LIMIT_S);
    crowd_stop_clock(now_ms());
    vershm *db = store_open();
    for (uint64_t rounds = short_or_long(1, 10); rounds > 0; rounds--)
        for (unsigned tries = 1, wrong; (wrong = idle_and_serve_once(db, kind)) > 0; tries++)
            must_say(tries < ORDER_TRIES, "%u waiters were served out of order", wrong);
    store_finish(db);
}

Test(crowd, exclusive_waiters_idle_cheaply_and_are_served_in_order)
{
    idle_and_serve(CROWD_EXCLUSIVE);
}

Test(crowd, shared_and_exclusive_waiters_idle_cheaply_and_are_served_in_order)
{
    idle_and_serve(CROWD_MIXED);
}

Test(crowd, waiters_that_hold_locks_idle_cheaply_and_are_served_in_order)
{
    idle_and_serve(CROWD_HOLDING);
}

Test(crowd, waiters_for_as_many_keys_idle_cheaply_and_are_served)
{
    idle_and_serve(CROWD_SPREAD);
}

Test(crowd, waiters_for_changes_idle_cheaply_and_are_served)
{
    idle_and_serve(CROWD_WATCHING);
}

/* Of each quarter of the queue, a run at the front is killed and the run behind it frozen. */
static void kill_and_freeze(vershm *db, enum crowd_kind kind, unsigned size)
{
    enum { PARTS = 4 };
    unsigned part = size / PARTS;
    unsigned killed = part / 3;
    unsigned frozen = part / 10;
    struct crowd *crowd = crowd_gather(db, kind, size);
    for (unsigned first = 0; first < size; first += part) {
        crowd_kill(crowd, first, killed);
        for (unsigned i = 0; i < frozen; i++)
            child_freeze(crowd_pid(crowd, first + killed + i));
    }
    crowd_release(crowd);
    crowd_await_served(crowd, size - PARTS * (killed + frozen));
    for (unsigned first = 0; first < size; first += part)
        for (unsigned i = 0; i < frozen; i++)
            child_thaw(crowd_pid(crowd, first + killed + i));
    crowd_await_served(crowd, size - PARTS * killed);
    crowd_end(crowd);
}

Test(crowd, killed_and_frozen_waiters_strand_nobody)
{
    vershm *db = store_open();
    for (enum crowd_kind kind = CROWD_EXCLUSIVE; kind <= CROWD_SPREAD; kind++)
        kill_and_freeze(db, kind, (unsigned)short_or_long(80, WAITERS));
    store_finish(db);
}

static const char *const unrelated_keys[] = {"a", "b", "c", "d", "e", "f", "g", "h"};

static void lock_unrelated_key(unsigned index, void *db)
{
    put_text(db, unrelated_keys[index], "");
    must_ok(vershm_commit(hold(db, unrelated_keys[index])));
    trace_me();
    must_ok(vershm_commit(hold(db, unrelated_keys[index])));
}

static uint64_t count_lock_instructions(vershm *db, unsigned index)
{
    return traced_count_instructions(traced_start(lock_unrelated_key, index, db));
}

/* One key in 4096 shares the crowd's bits in the roster, and a read of the clock starts again if a
 * tick falls within it. So the best of several keys counts. */
Test(crowd, unrelated_lock_takes_hardly_more_instructions)
{
    need_ptrace();
    vershm *db = store_open();
    uint64_t alone = count_lock_instructions(db, 0);
    struct crowd *crowd =
        crowd_gather(db, CROWD_EXCLUSIVE, (unsigned)short_or_long(WAITERS / 3, WAITERS));
    uint64_t beside = UINT64_MAX;
    for (unsigned i = 0; i < COUNT_OF(unrelated_keys) && beside > 2 * alone; i++)
        beside = count_lock_instructions(db, i);
    must_le(beside, 2 * alone);
    crowd_end(crowd);
    store_finish(db);
}
