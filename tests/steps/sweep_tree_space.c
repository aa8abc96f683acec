/* Sweeps of an ordered store that is full, or whose records expire, are evicted or are packed. */
#include "harness/sweep.h"
#include "harness/tree.h"

/* Ballast that the history does not follow. Its keys ascend, above all others. */
static vershm_bytes ballast_key(uint32_t number)
{
    static unsigned char bytes[sizeof(uint64_t)] = {KEYS};
    bytes[1] = (unsigned char)(number >> 8);
    bytes[2] = (unsigned char)number;
    return vershm_mem(bytes, sizeof bytes);
}

static bool put_ballast(uint32_t number, size_t size)
{
    static const unsigned char zeroes[HUGE];
    vershm_status status =
        vershm_put(own_handle(), ballast_key(number), vershm_mem(zeroes, size), VERSHM_ANY, NULL);
    if (status != VERSHM_FULL)
        must_ok(status);
    return status == VERSHM_OK;
}

/* A full store */

/* The tree has too few free blocks for a split. It has just enough to replace the first leaf, whose
 * cells are all taken, two of them by keys that have gone. */
static void prepare_full_tree(void)
{
    put_rows(0, 2 * LEAF_KEYS);
    delete_rows(2, 2);
    /* This one keeps a page for the smallest blocks. */
    uint32_t number = 0;
    must(put_ballast(number++, 0));
    while (put_ballast(number, HUGE))
        number++;
    while (put_ballast(number, 0))
        number++;
}

static void insert_into_the_first_leaf(void)
{
    put(AFTER_ROW(0));
}

static void delete_and_be_refused(void)
{
    delete_rows(0, 1);
    put(AFTER_ROW(1));
}

static void has_a_sealed_leaf(void)
{
    must_eq(peek_at_tree(stage_control()).sealed, 1);
}

static void split_the_second_leaf(void)
{
    put(AFTER_ROW(LEAF_KEYS));
}

static void delete_first_row(void)
{
    delete_rows(0, 1);
}

#define SWEEP_FULL(name, ...) \
    SWEEP_ORDERED(full_tree, name, .prepare = prepare_full_tree, .capped = true, __VA_ARGS__)

SWEEP_FULL(strike_under_a_stopped_graft, .victim = delete_and_be_refused, .rival = scan_rows,
           .partner = insert_into_the_first_leaf, .partner_cue = is_about_to_swing_root,
           .gives = VERSHM_FULL, .outcome = has_a_sealed_leaf, .sights = SAW_BURIAL, .focus = true)
SWEEP_FULL(split_that_is_refused, .victim = split_the_second_leaf, .rival = delete_first_row,
           .gives = VERSHM_FULL)

/* Recovery */

/* Long keys put the last leaf in a larger class, and so in another page than a graft's guards. */
static void prepare_a_leaf_in_another_page(void)
{
    unsigned char key[VERSHM_MAX_KEY_SIZE] = {KEYS};
    put_rows(0, LEAF_KEYS + 1);
    for (key[1] = 0; key[1] < 2 * LEAF_KEYS; key[1]++)
        must_ok(vershm_put(own_handle(), vershm_mem(key, sizeof key), vershm_str(""), VERSHM_ANY,
                           NULL));
}

static bool is_about_to_free_old_nodes(const struct step *next)
{
    puppet_self()->tally |= is_about_to_swing_root(next);
    return puppet_self()->tally && step_is_in(next, "graft.c");
}

/* A new client cleans up after dead ones, but audits nothing. What they held must be suspect. */
static void arrive_and_check(void)
{
    do_close();
    do_open(LOCK_TIMEOUT_MS);
    do_attach();
    do_check();
}

#define SWEEP_RECOVERY(name, ...) \
    SWEEP_ORDERED(tree_recovery, name, .prepare = prepare_a_leaf_in_another_page, __VA_ARGS__)

SWEEP_RECOVERY(of_a_graft_with_nodes_in_several_pages, .victim = split_the_second_leaf,
               .rival = arrive_and_check, .sights = SAW_GRAFT)
SWEEP_RECOVERY(of_nodes_that_a_dead_graft_had_replaced, .victim = arrive_and_check,
               .rival = do_reclaim, .partner = split_the_second_leaf,
               .partner_cue = is_about_to_free_old_nodes, .partner_fate = PARTNER_DIES_FIRST)

/* Expiry */

enum { LEASE = ROW(LEAF_KEYS) };

/* Its expiry merges the leaves. */
static void prepare_leased_row(void)
{
    prepare_thin_leaves();
    do_touch(LEASE, VERSHM_ANY, 1);
}

static void tick_and_reclaim(void)
{
    do_tick();
    do_reclaim();
}

static void take_lease(void)
{
    do_put_for(LEASE, value_size, VERSHM_ABSENT, DISTANT);
    scan_rows();
}

static void tick_and_take_lease(void)
{
    do_tick();
    take_lease();
}

static void read_range_and_insert(void)
{
    txn_begin();
    txn_scan((struct stretch){.first = ROW(0), .end = ROW(LEAF_KEYS + 2)});
    txn_put(AFTER_ROW(LEAF_KEYS + 1), value_size);
    txn_commit();
}

static void outlive_and_look(void)
{
    do_tick();
    txn_begin();
    txn_scan((struct stretch){.first = LEASE, .end = ROW(LEAF_KEYS + 2)});
    txn_commit();
    puppet_halt(HALT_YIELD);
    do_reclaim();
}

static void tick_and_lock_next(void)
{
    do_tick();
    txn_begin();
    txn_lock_next((struct stretch){.first = LEASE, .end = ROW(LEAF_KEYS + 2)}, VERSHM_OPTIMISTIC,
                  VERSHM_NOWAIT);
    txn_commit();
}

#define SWEEP_LEASE(name, ...) \
    SWEEP_ORDERED(tree_expiry, name, .prepare = prepare_leased_row, __VA_ARGS__)

SWEEP_LEASE(by_an_audit, .victim = tick_and_reclaim, .rival = take_lease,
            .sights = SAW_EXPIRY | SAW_GRAFT)
SWEEP_LEASE(by_a_take_over, .victim = tick_and_take_lease, .rival = do_reclaim,
            .sights = SAW_EXPIRY, .focus = true)
SWEEP_LEASE(by_lock_next, .victim = tick_and_lock_next, .rival = take_lease,
            .sights = SAW_EXPIRY | SAW_GRAFT)
SWEEP_LEASE(under_a_range_commit, .victim = read_range_and_insert, .rival = outlive_and_look,
            .rival_sights = SAW_EXPIRY, .thwarted = VERSHM_CONFLICT)

/* Eviction */

/* As many as fit before the first eviction would vary with the pages that the index takes. */
static void prepare_ordered_cache(void)
{
    value_size = HUGE;
    for (uint32_t row = 0; !stage_control()->evictions; row++)
        put(ROW(row));
}

static void insert_a_few(void)
{
    put_range(FIRST_BALLAST_KEY, 2 * LEAF_KEYS, HUGE);
}

static void insert_of_another_class(void)
{
    do_put(FIRST_BALLAST_KEY, MEDIUM, VERSHM_ANY);
}

static void put_rows_again(void)
{
    put_rows(0, 2 * LEAF_KEYS);
    scan_rows();
}

#define SWEEP_CACHE(name, ...)                                                           \
    SWEEP_ORDERED(tree_eviction, name, .prepare = prepare_ordered_cache, .capped = true, \
                  .evicts = VERSHM_EVICT, .rival_sights = SAW_EVICTION, __VA_ARGS__)

SWEEP_CACHE(by_the_hand, .victim = insert_a_few, .rival = put_rows_again, .sights = SAW_EVICTION,
            .focus = true)
SWEEP_CACHE(by_taking_a_page, .victim = insert_of_another_class, .rival = put_rows_again,
            .sights = SAW_EVICTION | SAW_RECARVE)
SWEEP_CACHE(under_a_scan, .victim = scan_rows, .rival = insert_a_few)

/* Packing */

/* The rows' nodes are made while ballast fills the tree's first page, which then goes. */
static void prepare_nodes_in_a_late_page(void)
{
    enum { NODES_PER_PAGE = 32 };
    uint32_t count = NODES_PER_PAGE * LEAF_KEYS;
    for (uint32_t number = 0; number < count; number++)
        must(put_ballast(number, 0));
    put_rows(0, 2 * LEAF_KEYS);
    for (uint32_t number = 0; number < count; number++)
        must_ok(vershm_delete(own_handle(), ballast_key(number), VERSHM_ANY, NULL));
    do_reclaim();
}

static void insert_and_delete(void)
{
    insert_into_the_first_leaf();
    puppet_halt(HALT_YIELD);
    delete_rows(LEAF_KEYS, 1);
}

#define SWEEP_PACKED(name, ...) \
    SWEEP_ORDERED(tree_packing, name, .prepare = prepare_nodes_in_a_late_page, __VA_ARGS__)
#define TRIMMED .rival = do_trim, .rival_sights = SAW_GRAFT | SAW_PUNCH

SWEEP_PACKED(by_a_trimmer, .victim = do_trim, .rival = insert_and_delete,
             .sights = SAW_GRAFT | SAW_PUNCH)
SWEEP_PACKED(under_an_insert, .victim = insert_into_the_first_leaf, TRIMMED)
SWEEP_PACKED(under_a_delete, .victim = delete_first_row, TRIMMED)
SWEEP_PACKED(under_a_scan, .victim = scan_rows, TRIMMED)
