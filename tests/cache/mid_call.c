/* What happens in the middle of a call, at the moment when it reads the wall clock. */
#include "harness/fixtures.h"

#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define X vershm_str("x")

enum { START_S = 1800000000, TTL_S = 60, TTL_MS = TTL_S * 1000 };

/* The wall clock stands still. A child keeps the time at which it was forked. */
static time_t shown_s = START_S;
static _Thread_local void (*interruption)(void);
static _Thread_local unsigned reads_to_skip;

__attribute__((visibility("default"))) int
interrupted_clock_gettime(clockid_t clock, struct timespec *now) __asm__("clock_gettime");
int interrupted_clock_gettime(clockid_t clock, struct timespec *now)
{
    if (clock != CLOCK_REALTIME && clock != CLOCK_REALTIME_COARSE)
        return (int)syscall(SYS_clock_gettime, clock, now);
    if (interruption && reads_to_skip-- == 0) {
        void (*run)(void) = interruption;
        interruption = NULL;
        run();
    }
    *now = (struct timespec){.tv_sec = shown_s};
    return 0;
}

static void interrupt_after(unsigned reads, void (*run)(void))
{
    reads_to_skip = reads;
    interruption = run;
}

/* Calls off an interruption that has not come. */
static bool was_interrupted(void)
{
    bool came = !interruption;
    interruption = NULL;
    return came;
}

static void pass_deadline(void)
{
    shown_s += TTL_S;
}

/* A child that takes a turn whenever it is asked to. */
static counter *asked, *answered;

static pid_t start_partner(child_main *run, vershm *db)
{
    asked = counter_new();
    answered = counter_new();
    return child_start(run, 0, db);
}

static void give_turn(void)
{
    counter_await(answered, counter_raise(asked));
}

Test(mid_call, add_to_own_write_that_expires_meanwhile_leaves_no_lasting_record)
{
    vershm *db = store_open();
    unsigned reads = 0;
    for (bool interrupted = true; interrupted; reads++) {
        vershm_txn *txn = begin(db);
        must_ok(vershm_txn_add(txn, X, 1, 0, INT64_MAX, TTL_MS, NULL));
        interrupt_after(reads, pass_deadline);
        must_ok(vershm_txn_add(txn, X, 1, 0, INT64_MAX, TTL_MS, NULL));
        interrupted = was_interrupted();
        must_ok(vershm_commit(txn));
        pass_deadline();
        must_hold(db, "x", NULL);
    }
    must_ge(reads, 2);
    store_finish(db);
}

static vershm_txn *share_x(vershm *db)
{
    vershm_txn *txn = begin(db);
    must_ok(vershm_lock(txn, X, SHARED, VERSHM_NOWAIT));
    return txn;
}

static void die_sharing(unsigned index, void *db)
{
    (void)index;
    share_x(db);
    child_exit();
}

/* It has a slot before the other dies, so that taking one reaps nobody. */
static void share_late(unsigned index, void *db)
{
    (void)index;
    pass_deadline();
    put_text(db, "partner", "ready");
    counter_await(asked, 1);
    counter_raise(answered);
    counter_await(asked, 2);
    vershm_txn *txn = share_x(db);
    counter_raise(answered);
    counter_await(asked, 3);
    must_see(txn, "x", NULL);
    vershm_abort(txn);
    counter_raise(answered);
}

Test(mid_call, two_late_sharers_do_not_revive_what_a_dead_one_had_locked)
{
    vershm *db = store_open();
    must_ok(vershm_put_ttl(db, X, X, VERSHM_ANY, TTL_MS, NULL));
    pid_t partner = start_partner(share_late, db);
    give_turn();
    child_join(child_start(die_sharing, 0, db));
    pass_deadline();
    must_hold(db, "x", NULL);

    interrupt_after(0, give_turn);
    vershm_txn *txn = share_x(db);
    must(was_interrupted());
    must_see(txn, "x", NULL);
    give_turn();
    child_join(partner);
    must_ok(vershm_commit(txn));
    store_finish(db);
}

enum { MOST_TURNS = 200 };

static void drop_a_tombstone(vershm *db)
{
    put_text(db, "x", "10");
    must_ok(vershm_delete(db, X, VERSHM_ANY, NULL));
    must_ok(vershm_reclaim(db));
}

static void drop_at_each_turn(unsigned index, void *db)
{
    (void)index;
    for (uint32_t turn = 1;; turn++) {
        counter_await(asked, turn);
        drop_a_tombstone(db);
        counter_raise(answered);
    }
}

static void give_turn_after_turn(void)
{
    give_turn();
    if (counter_read(answered) < MOST_TURNS)
        interrupt_after(0, give_turn_after_turn);
}

/* Each pass reads the clock for the dated record, and then finds a new floor under the other. */
Test(mid_call, validation_ends_though_the_floor_of_a_missing_key_keeps_moving)
{
    vershm *db = store_open();
    must_ok(vershm_put_ttl(db, vershm_str("dated"), X, VERSHM_ANY, TTL_MS, NULL));
    pid_t partner = start_partner(drop_at_each_turn, db);
    vershm_txn *txn = begin(db);
    must_see(txn, "dated", "x");
    must_see(txn, "x", NULL);
    drop_a_tombstone(db);
    interrupt_after(0, give_turn_after_turn);
    vershm_status status = vershm_commit(txn);
    (void)was_interrupted();
    must_lie_in(counter_read(answered), 1, MOST_TURNS - 1);
    must_give(status, VERSHM_CONFLICT);
    child_kill(partner);
    store_finish(db);
}
