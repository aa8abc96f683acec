/* Sweeps of keys that enter and leave the tree of an ordered store.
 *
 * Any graft fails every other that is under way, and so would hide a fault in one. That is why many
 * rivals here do a single thing. */
#include "harness/sweep.h"
#include "harness/tree.h"

#define RESHAPED .rival = reshape, .rival_sights = SAW_GRAFT | SAW_AUDIT

#define OUTCOME(name, height, leaves, keys)   \
    static void name(void)                    \
    {                                         \
        must_have_tree(height, leaves, keys); \
    }

OUTCOME(has_one_key, 1, 1, 1)
OUTCOME(has_a_leaf_with_room, 1, 1, LEAF_KEYS - 1)
OUTCOME(has_a_full_leaf, 1, 1, LEAF_KEYS)
OUTCOME(has_two_leaves, 2, 2, LEAF_KEYS + 1)
OUTCOME(has_three_levels, 3, TREE_CELLS + 1, (TREE_CELLS * LEAF_KEYS) + 1)

/* The key in dispute, and its neighbour in the first leaf. */
enum { NEW = AFTER_ROW(0), OLD = ROW(0) };

static void insert_new(void)
{
    do_put(NEW, value_size, VERSHM_ABSENT);
}

static void delete_old(void)
{
    do_delete(OLD, VERSHM_ANY);
}

static void put_old(void)
{
    put(OLD);
}

static void prepare_nothing(void)
{
    must_have_tree(0, 0, 0);
}

static void prepare_a_leaf_with_room(void)
{
    put_rows(0, 2);
}

/* Inserts */

/* An audit takes a placeholder for a tombstone, and drops it unless its maker guards it. */
static void audit_insert_and_delete(void)
{
    do_reclaim();
    puppet_halt(HALT_YIELD);
    insert_new();
    puppet_halt(HALT_YIELD);
    scan_rows();
    do_delete(NEW, VERSHM_ANY);
}

SWEEP_ORDERED(tree_insert, first, .prepare = prepare_nothing, .victim = insert_new,
              .outcome = has_one_key, RESHAPED)
SWEEP_ORDERED(tree_insert, into_a_leaf, .prepare = prepare_a_leaf_with_room, .victim = insert_new,
              .outcome = has_a_leaf_with_room, RESHAPED)
SWEEP_ORDERED(tree_insert, against_the_same_key, .prepare = prepare_a_leaf_with_room,
              .victim = insert_new, .rival = audit_insert_and_delete, .rival_sights = SAW_AUDIT,
              .thwarted = VERSHM_STALE)
SWEEP_ORDERED(tree_insert, that_splits_a_leaf, .prepare = prepare_one_leaf, .victim = insert_new,
              .outcome = has_two_leaves, RESHAPED)
SWEEP_ORDERED(tree_insert, that_splits_the_root, .prepare = prepare_five_leaves,
              .victim = insert_new, .outcome = has_three_levels, RESHAPED)

static bool first_comes_to_a_leaf(const struct step *next)
{
    return step_is_in(next, "leaf.c") && !puppet_self()->tally++;
}

static void yield_then_insert_and_delete(void)
{
    puppet_halt(HALT_YIELD);
    insert_new();
    do_delete(NEW, VERSHM_ANY);
}

/* An entry that it added now would have no slot, until its next try. */
SWEEP_ORDERED(tree_insert, whose_placeholder_is_gone, .prepare = prepare_a_leaf_with_room,
              .victim = insert_new, .victim_cue = first_comes_to_a_leaf,
              .partner = yield_then_insert_and_delete, .rival = scan_rows, .sights = SAW_BURIAL)

/* Deletes */

static void delete_to_merge(void)
{
    do_delete(ROW(LEAF_KEYS), VERSHM_ANY);
}

static void insert_beside_the_merge(void)
{
    put(AFTER_ROW(LEAF_KEYS));
}

/* The root's two branches have two leaves and three, and the first leaf is nearly empty. */
static void prepare_thin_branches(void)
{
    put_rows(0, TREE_CELLS * LEAF_KEYS + 1);
    delete_rows(LEAF_KEYS, LEAF_KEYS);
    delete_rows(1, LEAF_KEYS - 1);
    must_have_tree(3, TREE_CELLS, 3 * LEAF_KEYS + 2);
}

static void has_two_levels(void)
{
    must_eq(peek_at_tree(stage_control()).height, 2);
}

static void reinsert_delete_and_reinsert(void)
{
    put_old();
    puppet_halt(HALT_YIELD);
    scan_rows();
    delete_old();
    put_old();
}

static void reinsert_in_a_commit(void)
{
    txn_begin();
    txn_get(ROW(1));
    txn_put(OLD, value_size);
    txn_commit();
}

static void reinsert_under_a_lock(void)
{
    begin_with_lock(OLD, VERSHM_PESSIMISTIC_WRITE);
    puppet_halt(HALT_YIELD);
    txn_put(OLD, value_size);
    txn_commit();
}

static bool is_about_to_strike(const struct step *next)
{
    return step_is_in(next, "leaf.c") && next->kind != STEP_READ;
}

SWEEP_ORDERED(tree_delete, from_a_leaf, .prepare = prepare_one_leaf, .victim = delete_old,
              .outcome = has_a_leaf_with_room, RESHAPED)
SWEEP_ORDERED(tree_delete, that_merges_and_lowers_the_root, .prepare = prepare_thin_leaves,
              .victim = delete_to_merge, .outcome = has_a_leaf_with_room, RESHAPED)
SWEEP_ORDERED(tree_delete, that_merges_beside_an_insert, .prepare = prepare_thin_leaves,
              .victim = delete_to_merge, .rival = insert_beside_the_merge, .sights = SAW_GRAFT)
SWEEP_ORDERED(tree_delete, that_merges_branches, .prepare = prepare_thin_branches,
              .victim = delete_old, .outcome = has_two_levels, RESHAPED)

#define SWEEP_REINSERT(name, ...) \
    SWEEP_ORDERED(tree_reinsert, name, .prepare = prepare_a_leaf_with_room, __VA_ARGS__)

SWEEP_REINSERT(by_a_put, .victim = delete_old, .rival = reinsert_delete_and_reinsert)
SWEEP_REINSERT(by_a_commit, .victim = delete_old, .rival = reinsert_in_a_commit)
SWEEP_REINSERT(under_a_lock, .victim = delete_old, .rival = reinsert_under_a_lock,
               .locks = 1 << OLD)
SWEEP_REINSERT(that_helps_a_stopped_deleter, .victim = put_old, .rival = scan_rows,
               .partner = delete_old, .partner_cue = is_about_to_strike)
SWEEP_REINSERT(that_helps_a_dead_deleter, .victim = put_old, .rival = reinsert_delete_and_reinsert,
               .partner = delete_old, .partner_cue = is_about_to_strike,
               .partner_fate = PARTNER_DIES_FIRST)

/* Sealed leaves */

static void has_struck_the_sealed_leaf(void)
{
    must_have_tree(1, 1, LEAF_KEYS - 1);
    must_eq(peek_at_tree(stage_control()).sealed, 1);
}

static void delete_and_put_old(void)
{
    delete_old();
    put_old();
}

static void audit_and_reuse(void)
{
    do_reclaim();
    puppet_halt(HALT_YIELD);
    insert_beside_the_merge();
}

static void has_replaced_the_sealed_leaf(void)
{
    must_eq(peek_at_tree(stage_control()).keys, LEAF_KEYS);
    must_eq(peek_at_tree(stage_control()).sealed, 0);
}

#define SWEEP_SEALED(name, ...)                                                        \
    SWEEP_ORDERED(tree_seal, name, .prepare = prepare_one_leaf, .partner = insert_new, \
                  .partner_cue = is_about_to_swing_root, __VA_ARGS__)

SWEEP_SEALED(strike_under_a_stopped_graft, .victim = delete_old, .rival = scan_rows,
             .outcome = has_struck_the_sealed_leaf)
SWEEP_SEALED(insert_under_a_stopped_graft, .victim = delete_and_put_old, .rival = scan_rows,
             .outcome = has_replaced_the_sealed_leaf)
SWEEP_SEALED(recovery_of_a_dead_graft, .victim = do_reclaim, .rival = audit_and_reuse,
             .partner_fate = PARTNER_DIES_FIRST, .outcome = has_a_full_leaf, .sights = SAW_DROP)

SWEEP_ORDERED(tree_seal, graft_beside_a_strike, .prepare = prepare_one_leaf, .victim = insert_new,
              .rival = delete_old, .sights = SAW_GRAFT)

static void delete_last_row(void)
{
    delete_rows(3 * LEAF_KEYS - 1, 1);
}

/* The partner dies with a guard on another leaf, so that the audit comes to the tree's page. */
SWEEP_ORDERED(tree_seal, graft_beside_an_audit, .prepare = prepare_three_leaves,
              .victim = insert_new, .partner = delete_last_row, .partner_cue = is_about_to_strike,
              .partner_fate = PARTNER_DIES_FIRST, .rival = do_reclaim, .sights = SAW_GRAFT,
              .rival_sights = SAW_AUDIT)

SWEEP_ORDERED(tree_check, beside_grafts, .prepare = prepare_thin_leaves, .victim = do_check,
              RESHAPED)
