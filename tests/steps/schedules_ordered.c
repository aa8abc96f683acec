/* Seeded schedules on an ordered store. Beside the usual calls, the clients insert, delete and read
 * ranges among a few neighbouring keys, so that they meet in leaves that split and merge. */
#include "harness/scheduler.h"
#include "harness/tree.h"

TestSuite(ordered_schedules, .fini = stage_leave);

enum { KEYS_PER_HOT_KEY = 3, WINDOW = 4 * KEYS_PER_HOT_KEY };

static bool has_locks;
static bool has_deadlines;

/* Of the call in hand. */
static rng *dice;
static uint32_t width;

static uint32_t below(uint32_t bound)
{
    return (uint32_t)rng_below(dice, bound);
}

static uint32_t any_key(void)
{
    uint32_t key = below(width);
    return key == COUNTER ? ALICE : key;
}

static uint16_t any_ttl(void)
{
    return has_deadlines && below(2) ? 1 : FOREVER;
}

static struct stretch any_stretch(void)
{
    struct stretch stretch = {.first = below(2) ? 0 : below(width)};
    stretch.end = below(2) ? width : stretch.first + 1 + below(width - stretch.first);
    stretch.limit = below(2) ? 0 : 1 + below(3);
    stretch.reverse = below(2);
    return stretch;
}

static void write_neighbours(void)
{
    bool deletes = below(2);
    uint32_t key = any_key();
    for (uint32_t end = key + 1 + below(LEAF_KEYS + 1); key < end && key < width; key++) {
        if (deletes)
            do_delete(key, VERSHM_ANY);
        else if (key != COUNTER)
            do_put_for(key, value_size, VERSHM_ANY, any_ttl());
    }
}

static void delete_and_reinsert(void)
{
    uint32_t key = any_key();
    do_delete(key, VERSHM_ANY);
    do_put_for(key, value_size, VERSHM_ANY, any_ttl());
}

static void take_next(void)
{
    struct stretch stretch = any_stretch();
    /* The history has room for only so many requests. */
    stretch.end = (uint32_t)min_u64(stretch.end, stretch.first + LEAF_KEYS);
    stretch.limit = 0;
    vershm_lock_mode mode = has_locks ? VERSHM_PESSIMISTIC_READ + below(2) : VERSHM_OPTIMISTIC;
    uint32_t key = txn_lock_next(stretch, mode, below(2) ? LOCK_TIMEOUT_MS : VERSHM_NOWAIT);
    if (key != KEYS && below(2))
        txn_delete(key);
}

static void call_on_a_key(void)
{
    uint32_t key = any_key();
    if (has_locks && !below(3))
        txn_lock(key, VERSHM_PESSIMISTIC_WRITE, LOCK_TIMEOUT_MS);
    if (!below(4))
        txn_get(key);
    if (below(3))
        txn_put(key, value_size);
    else
        txn_delete(key);
}

static void work_on_ranges(void)
{
    if (!below(3))
        take_next();
    if (!below(4))
        call_on_a_key();
    for (uint32_t scans = below(4) ? 1 : 2 * below(2); scans; scans--)
        txn_scan(any_stretch());
    /* Few of a client's steps lie between a scan and the commit. */
    if (below(2))
        puppet_halt(HALT_YIELD);
    for (uint32_t calls = below(3); calls; calls--)
        call_on_a_key();
}

static void transact_on_ranges(void)
{
    if (!below(8)) {
        txn_refuse_after(work_on_ranges);
        return;
    }
    txn_begin();
    work_on_ranges();
    txn_commit();
}

static void call_alone(rng *random, uint32_t hot_keys)
{
    dice = random;
    width = KEYS_PER_HOT_KEY * hot_keys;
    if (has_locks)
        excuses->locked |= bit_of(WINDOW) - 1;
    if (!below(4))
        do_scan_range(any_stretch());
    else
        (below(3) ? write_neighbours : delete_and_reinsert)();
}

static void call_and_transact(rng *random, uint32_t hot_keys)
{
    call_alone(random, hot_keys);
    transact_on_ranges();
}

static void prepare_window(void)
{
    for (uint32_t key = 0; key < WINDOW; key += 2)
        do_put_for(key, value_size, VERSHM_ANY, has_deadlines && key % 4 ? 1 : FOREVER);
}

/* With three levels, of which the window is a corner. */
static void prepare_tall_tree(void)
{
    prepare_window();
    put_range(FIRST_BALLAST_KEY, (TREE_CELLS - 1) * LEAF_KEYS, value_size);
    must_eq(peek_at_tree(stage_control()).height, 3);
}

static void prepare_ordered_cache(void)
{
    value_size = HUGE;
    prepare_window();
    for (uint32_t key = FIRST_BALLAST_KEY; !stage_control()->evictions; key++)
        put(key);
}

#define ORDERED(prepare, call, more_calls, ...)                                            \
    &(struct theme)                                                                        \
    {                                                                                      \
        prepare, .ordered = true, .own_call = call, .calls = 1 << CALL_OWN | (more_calls), \
                 __VA_ARGS__                                                               \
    }

Test(ordered_schedules, scans_miss_no_key_while_leaves_split_and_merge)
{
    explore(ORDERED(prepare_window, call_alone, 0, .count = 60), SAW_GRAFT);
}

Test(ordered_schedules, audits_and_trims_leave_grafts_alone)
{
    explore(ORDERED(prepare_tall_tree, call_alone, 1 << CALL_RECLAIM | 1 << CALL_TRIM, .count = 30),
            SAW_GRAFT | SAW_AUDIT);
}

Test(ordered_schedules, range_reads_are_serializable)
{
    explore(ORDERED(prepare_window, call_and_transact, 0, .count = 80), SAW_GRAFT | SAW_COMMITTED);
}

Test(ordered_schedules, range_reads_are_serializable_under_locks)
{
    has_locks = true;
    explore(
        ORDERED(prepare_window, call_and_transact, 0, .locks = true, .contexts = true, .count = 50),
        SAW_GRAFT | SAW_COMMITTED | SAW_QUEUE);
}

Test(ordered_schedules, range_reads_are_serializable_across_deadlines)
{
    has_deadlines = true;
    explore(ORDERED(prepare_window, call_and_transact, 1 << CALL_TICK, .count = 50),
            SAW_GRAFT | SAW_COMMITTED | SAW_EXPIRY);
}

Test(ordered_schedules, evicted_keys_leave_the_tree)
{
    explore(ORDERED(prepare_ordered_cache, call_and_transact, 0, .capped = true,
                    .evicts = VERSHM_EVICT, .count = 20),
            SAW_GRAFT | SAW_EVICTION);
}
