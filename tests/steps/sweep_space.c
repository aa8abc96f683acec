/* Sweeps of what makes room: rebuilding the index, growing the file, reusing blocks and pages. */
#include "harness/sweep.h"

enum { MANY_KEYS = FIRST_BALLAST_KEY - FIRST_VICTIM_KEY };

static void prepare_nothing(void)
{
}

static void insert_many(void)
{
    put_range(FIRST_VICTIM_KEY, MANY_KEYS, value_size);
}

static void insert_and_delete_many(void)
{
    for (uint32_t key = FIRST_VICTIM_KEY; key < FIRST_BALLAST_KEY; key++) {
        put(key);
        do_delete(key, VERSHM_ANY);
    }
}

static void put_alice(void)
{
    put(ALICE);
}

static void delete_and_drop_all(void)
{
    delete_range(ALICE, 3);
    delete_range(FIRST_VICTIM_KEY, 8);
    do_reclaim();
}

SWEEP(index, first_segment, .prepare = prepare_nothing, .victim = put_alice)
SWEEP(index, rebuild, .victim = insert_many, .sights = SAW_REBUILD, .focus = true)
SWEEP(index, rebuild_that_drops_tombstones, .victim = insert_and_delete_many, .sights = SAW_REBUILD,
      .focus = true)
SWEEP(index, rebuild_beside_an_audit, .victim = insert_many, .sights = SAW_REBUILD, .focus = true,
      .rival = delete_and_drop_all, .rival_sights = SAW_DROP)
SWEEP(index, split, .victim = insert_many, .sights = SAW_SPLIT, .focus = true)

/* An index is compacted once as many tombstones were dropped as the file has pages. */
static void prepare_emptied_store(void)
{
    value_size = BIG;
    for (uint32_t key = FIRST_VICTIM_KEY; key < FIRST_BALLAST_KEY; key += 8) {
        put_range(key, 8, BIG);
        delete_range(key, 8);
        do_reclaim();
        if (stage_control()->drops + 8 >= stage_control()->pages)
            break;
    }
    put_range(FIRST_BALLAST_KEY, 8, BIG);
    delete_range(FIRST_BALLAST_KEY, 8);
}

SWEEP(index, compaction, .prepare = prepare_emptied_store, .victim = do_reclaim,
      .sights = SAW_DROP | SAW_VACATE)

static void insert_huge_values(void)
{
    put_range(FIRST_VICTIM_KEY, 12, HUGE);
}

static void rewrite_alice(void)
{
    for (uint32_t i = 0; i < 3 * TAG_MAX; i++)
        put(ALICE);
}

static void prepare_empty_page(void)
{
    prepare_accounts();
    put_range(FIRST_BALLAST_KEY, 2, HUGE);
    delete_range(FIRST_BALLAST_KEY, 2);
    do_reclaim();
}

static void update_to_another_size(void)
{
    do_put(ALICE, BIG, VERSHM_ANY);
}

/* ALICE's page is emptied and carved for another class, and she gets the word that she had. */
static void move_accounts_out(void)
{
    put_range(ALICE, 3, MEDIUM);
    do_reclaim();
    do_put(ALICE, SMALL, VERSHM_ANY);
}

static void get_then_update(void)
{
    do_put(ALICE, value_size, do_get(ALICE));
}

static void prepare_tombstones(void)
{
    prepare_big_accounts();
    delete_range(BOB, 2);
}

SWEEP(heap, growth, .victim = insert_huge_values, .sights = SAW_GROWTH, .focus = true)
SWEEP(heap, tag_wrap, .prepare = prepare_big_accounts, .victim = rewrite_alice, .sights = SAW_WRAP,
      .focus = true)
SWEEP(heap, recarving, .prepare = prepare_empty_page, .victim = update_to_another_size,
      .sights = SAW_RECARVE)
SWEEP(heap, update_whose_page_is_recarved, .prepare = prepare_big_accounts,
      .victim = get_then_update, .rival = move_accounts_out, .rival_sights = SAW_RECARVE)
SWEEP(heap, audit, .prepare = prepare_tombstones, .victim = do_reclaim,
      .sights = SAW_AUDIT | SAW_DROP)

/* In a full store, a rival has to take back whatever the victim may be about to use. */
static void scavenge(void)
{
    contend();
    delete_range(FIRST_BALLAST_KEY, 4);
    put_range(FIRST_RIVAL_KEY, 6, value_size);
    put(ALICE);
}

static void delete_then_insert(void)
{
    do_delete(ALICE, VERSHM_ANY);
    put(MISSING);
}

static void delete_two_at_once(void)
{
    txn_begin();
    txn_delete(ALICE);
    txn_delete(BOB);
    txn_commit();
}

static void free_a_page_and_recarve_it(void)
{
    delete_range(FIRST_BALLAST_KEY, 4);
    do_put(ALICE, HUGE / 2, VERSHM_ANY);
}

static void prepare_full_store_with_room_for_small_values(void)
{
    do_put(CAROL, SMALL, VERSHM_ANY);
    do_put(MISSING + 1, SMALL, VERSHM_ANY);
    prepare_full_store();
}

static void insert_many_small(void)
{
    put_range(FIRST_VICTIM_KEY, MANY_KEYS, SMALL);
}

static void lock_and_delete(void)
{
    txn_begin();
    txn_lock(ALICE, VERSHM_PESSIMISTIC_WRITE, LOCK_TIMEOUT_MS);
    txn_delete(ALICE);
    txn_commit();
}

#define SWEEP_FULL(name, ...) \
    SWEEP(full, name, .prepare = prepare_full_store, .capped = true, .rival = scavenge, __VA_ARGS__)

SWEEP_FULL(refused_update, .victim = update, .gives = VERSHM_FULL)
SWEEP_FULL(refused_large_put, .victim = put_large, .gives = VERSHM_FULL)
SWEEP_FULL(refused_commit, .victim = transfer_to_bob, .gives = VERSHM_FULL)
SWEEP_FULL(add, .victim = do_add)
SWEEP_FULL(insert_in_place_of_a_deleted_record, .victim = delete_then_insert, .sights = SAW_BURIAL)
SWEEP_FULL(insert_in_place_of_a_tombstone, .partner = delete_alice, .partner_cue = is_about_to_bury,
           .partner_fate = PARTNER_DIES_FIRST, .victim = put_missing, .sights = SAW_DROP)
SWEEP_FULL(commit_of_deletes, .victim = delete_two_at_once, .sights = SAW_COMMITTED | SAW_RESERVE)
SWEEP_FULL(delete_under_a_lock, .victim = lock_and_delete, .locks = 1 << ALICE,
           .sights = SAW_COMMITTED)
SWEEP_FULL(recarving, .victim = free_a_page_and_recarve_it, .sights = SAW_RECARVE)
SWEEP(full, split, .prepare = prepare_full_store_with_room_for_small_values, .capped = true,
      .rival = scavenge, .victim = insert_many_small, .sights = SAW_SPLIT, .focus = true)
