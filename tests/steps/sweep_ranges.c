/* Sweeps of scans, of transactions that read ranges or insert, and of vershm_lock_next(). */
#include "harness/sweep.h"
#include "harness/tree.h"

/* Scans */

static void scan_backwards(void)
{
    do_scan_range((struct stretch){ROW(1), ROW(3 * LEAF_KEYS), .limit = 9, .reverse = true});
}

/* Each leaf keeps one of its keys throughout. */
static void split_all_then_merge_all(void)
{
    for (uint32_t leaf = 0; leaf < 3; leaf++)
        put(AFTER_ROW(leaf * LEAF_KEYS + 1));
    puppet_halt(HALT_YIELD);
    for (uint32_t leaf = 0; leaf < 3; leaf++) {
        do_delete(AFTER_ROW(leaf * LEAF_KEYS + 1), VERSHM_ANY);
        delete_rows(leaf * LEAF_KEYS, LEAF_KEYS - 1);
    }
    must_le(peek_at_tree(stage_control()).leaves, 2);
}

#define SWEEP_SCAN(name, ...)                                        \
    SWEEP_ORDERED(range_scan, name, .prepare = prepare_three_leaves, \
                  .rival = split_all_then_merge_all, .rival_sights = SAW_GRAFT, __VA_ARGS__)

SWEEP_SCAN(forwards, .victim = scan_rows)
SWEEP_SCAN(backwards_with_a_limit, .victim = scan_backwards, .cold = true, .read_only = true)

/* Transactions */

/* A room's bookings are the keys between its rows, and lie in two leaves. */
enum { EARLY = AFTER_ROW(0), LATE = AFTER_ROW(LEAF_KEYS) };
static const struct stretch room = {ROW(0), ROW(LEAF_KEYS + 2), 0, false};

static void book(uint32_t key)
{
    txn_begin();
    txn_scan(room);
    txn_put(key, value_size);
    txn_commit();
}

static void book_late(void)
{
    book(LATE);
}

/* Both make a leaf too small. */
static void book_twice(void)
{
    txn_begin();
    txn_scan(room);
    txn_put(EARLY, value_size);
    txn_put(AFTER_ROW(1), value_size);
    txn_scan((struct stretch){ROW(0), ROW(2), .reverse = true});
    txn_commit();
}

static void replace_first_booking(void)
{
    txn_begin();
    txn_scan((struct stretch){EARLY, room.end, .limit = 1});
    txn_delete(ROW(1));
    txn_put(LATE, value_size);
    txn_commit();
}

static void book_early(void)
{
    book(EARLY);
}

static void book_before_the_first(void)
{
    txn_begin();
    txn_get(LATE);
    txn_put(EARLY, value_size);
    txn_commit();
}

#define SWEEP_BOOKING(name, ...) \
    SWEEP_ORDERED(range_commit, name, .prepare = prepare_thin_leaves, __VA_ARGS__)

SWEEP_BOOKING(against_a_phantom, .victim = book_late, .rival = book_early, .sights = SAW_COMMITTED,
              .thwarted = VERSHM_CONFLICT)
SWEEP_BOOKING(whose_inserts_split_a_leaf, .victim = book_twice, .rival = book_late,
              .sights = SAW_COMMITTED | SAW_GRAFT, .thwarted = VERSHM_CONFLICT)
SWEEP_BOOKING(with_a_limit, .victim = replace_first_booking, .rival = book_before_the_first,
              .sights = SAW_COMMITTED, .thwarted = VERSHM_CONFLICT)

/* A booking comes after the victim's scan, and then moves against the direction in which the commit
 * surveys the range. So each leaf can be found without it, though the room always has it. */
static void book_late_unless_closed(void)
{
    puppet_halt(HALT_YIELD);
    txn_begin();
    txn_get(ALICE);
    txn_put(LATE, value_size);
    txn_commit();
}

static void move_booking(void)
{
    txn_begin();
    txn_delete(LATE);
    txn_put(EARLY, value_size);
    txn_commit();
}

static void close_room(void)
{
    txn_begin();
    txn_scan(room);
    puppet_halt(HALT_YIELD);
    txn_put(ALICE, value_size);
    txn_commit();
}

static void look_at_room(void)
{
    txn_begin();
    txn_scan(room);
    puppet_halt(HALT_YIELD);
    txn_commit();
}

/* The first leaf has a free cell for the move. */
static void prepare_room(void)
{
    put_rows(0, LEAF_KEYS + 2);
    delete_rows(1, 2);
    put(ALICE);
    must_have_tree(2, 2, 5);
}

#define SWEEP_MOVING(name, ...)                                                                    \
    SWEEP_ORDERED(range_commit, name, .prepare = prepare_room, .partner = book_late_unless_closed, \
                  .rival = move_booking, .gives = VERSHM_CONFLICT, __VA_ARGS__)

SWEEP_MOVING(against_a_phantom_that_moves, .victim = close_room)
SWEEP_MOVING(that_only_reads_against_a_phantom_that_moves, .victim = look_at_room)

/* Locks */

enum { JOBS = 1 << ROW(0) | 1 << EARLY | 1 << ROW(1) };
static const struct stretch jobs = {ROW(0), AFTER_ROW(1), 0, false};

static void insert_under_a_lock(void)
{
    begin_with_lock(EARLY, VERSHM_PESSIMISTIC_WRITE);
    txn_put(EARLY, value_size);
    txn_commit();
}

static void audit_and_book(void)
{
    do_reclaim();
    book(AFTER_ROW(1));
    scan_rows();
}

SWEEP_ORDERED(range_lock, put_of_a_missing_key, .prepare = prepare_one_leaf,
              .victim = insert_under_a_lock, .rival = audit_and_book, .locks = 1 << EARLY,
              .sights = SAW_LOCKS | SAW_GRAFT | SAW_COMMITTED)

static void take_job_within(int32_t timeout_ms)
{
    txn_begin();
    uint32_t job = txn_lock_next(jobs, VERSHM_PESSIMISTIC_WRITE, timeout_ms);
    if (job != KEYS) {
        txn_get(job);
        txn_delete(job);
    }
    txn_commit();
}

static void take_job(void)
{
    take_job_within(VERSHM_NOWAIT);
}

static void await_job(void)
{
    take_job_within(LOCK_TIMEOUT_MS);
}

static void take_all_jobs(void)
{
    take_job();
    take_job();
    put(EARLY);
}

static void hold_first_job(void)
{
    begin_with_lock(ROW(0), VERSHM_PESSIMISTIC_WRITE);
    puppet_halt(HALT_YIELD);
    txn_abort();
}

static void prepare_no_jobs(void)
{
    put_rows(2, 2);
}

static void prepare_one_job(void)
{
    put(ROW(0));
    prepare_no_jobs();
}

static void yield_then_add_job(void)
{
    puppet_halt(HALT_YIELD);
    put(EARLY);
}

#define SWEEP_NEXT(name, ...) \
    SWEEP_ORDERED(lock_next, name, .locks = JOBS, .sights = SAW_LOCKS | SAW_COMMITTED, __VA_ARGS__)

SWEEP_NEXT(against_another_taker, .prepare = prepare_thin_leaves, .victim = take_job,
           .rival = take_all_jobs)
SWEEP_NEXT(past_a_locked_record, .prepare = prepare_one_leaf, .victim = take_job,
           .partner = hold_first_job, .rival = take_job)
SWEEP_NEXT(from_a_dead_holder, .prepare = prepare_one_job, .victim = await_job,
           .partner = hold_first_job, .partner_fate = PARTNER_DIES_LATER, .rival = take_job)
SWEEP_NEXT(that_sleeps_until_an_insert, .prepare = prepare_no_jobs, .victim = await_job,
           .partner = yield_then_add_job, .rival = await_job)
SWEEP_NEXT(on_a_context, .prepare = prepare_no_jobs, .victim = await_job, .contexts = BY_VICTIM,
           .partner = yield_then_add_job, .rival = take_job)
