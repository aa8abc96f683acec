/* Sweeps of what gives room back: moving records, shrinking segments, punching and filling holes.
 */
#include "harness/sweep.h"

static void prepare_full_store_with_sparse_pages(void)
{
    enum { BIG_PER_PAGE = 16 };
    prepare_big_accounts();
    put_range(FIRST_VICTIM_KEY, 2 * BIG_PER_PAGE - 3, BIG);
    for (uint32_t key = FIRST_BALLAST_KEY; do_put(key, HUGE, VERSHM_ANY) == VERSHM_OK; key++)
        continue;
    delete_range(FIRST_VICTIM_KEY, 2 * BIG_PER_PAGE - 5);
    do_reclaim();
}

static void insert_of_another_class(void)
{
    do_put(MISSING, MEDIUM, VERSHM_ANY);
}

static void contend_and_trim(void)
{
    contend();
    puppet_halt(HALT_YIELD);
    do_trim();
}

static void lock_and_update(void)
{
    begin_with_lock(ALICE, VERSHM_PESSIMISTIC_WRITE);
    puppet_halt(HALT_YIELD);
    txn_put(ALICE, value_size);
    txn_commit();
    contend();
}

static void trim_and_reuse(void)
{
    do_trim();
    puppet_halt(HALT_YIELD);
    put_range(FIRST_RIVAL_KEY, 12, HUGE);
}

SWEEP(packing, by_a_writer, .prepare = prepare_full_store_with_sparse_pages, .capped = true,
      .victim = insert_of_another_class, .rival = lock_and_update, .locks = 1 << ALICE,
      .sights = SAW_MOVE | SAW_RECARVE)
SWEEP(packing, by_a_trimmer, .prepare = prepare_sparse_pages, .victim = do_trim,
      .rival = contend_and_trim, .sights = SAW_MOVE | SAW_PUNCH, .rival_sights = SAW_PUNCH)
/* A backup can pass the new block before it is published, and come to the old one afterwards. */
SWEEP(packing, beside_a_backup, .prepare = prepare_sparse_pages, .victim = do_trim,
      .rival = get_alice, .every_page = true, .sparing = true, .sights = SAW_MOVE)

#define SWEEP_MOVED(name, ...)                                                     \
    SWEEP(packing, name, .prepare = prepare_sparse_pages, .rival = trim_and_reuse, \
          .sparing = true, .rival_sights = SAW_MOVE | SAW_PUNCH, __VA_ARGS__)

SWEEP_MOVED(under_a_get, .victim = get_alice)
SWEEP_MOVED(under_a_scan, .victim = do_scan)
SWEEP_MOVED(under_an_update, .victim = update)
SWEEP_MOVED(under_a_commit, .victim = transfer_to_bob, .sights = SAW_COMMITTED)
SWEEP_MOVED(under_a_backup, .victim = back_up, .sights = SAW_BACKUP)

static void prepare_full_store_with_an_empty_page(void)
{
    prepare_full_store();
    delete_range(FIRST_BALLAST_KEY, 4);
    do_reclaim();
}

static void prepare_full_store_with_a_hole(void)
{
    prepare_full_store_with_an_empty_page();
    do_trim();
}

static void trim_then_need_the_page(void)
{
    do_trim();
    puppet_halt(HALT_YIELD);
    do_put(FIRST_RIVAL_KEY, HUGE, VERSHM_ANY);
    do_delete(FIRST_RIVAL_KEY, VERSHM_ANY);
    do_trim();
}

#define SWEEP_HOLE(name, ...) \
    SWEEP(holes, name, .capped = true, .rival = trim_then_need_the_page, __VA_ARGS__)

SWEEP_HOLE(punching, .prepare = prepare_full_store_with_an_empty_page, .victim = do_trim,
           .sights = SAW_PUNCH, .rival_sights = SAW_PUNCH)
SWEEP_HOLE(carving_a_page_that_is_punched, .prepare = prepare_full_store_with_an_empty_page,
           .victim = insert_of_another_class, .sights = SAW_RECARVE, .rival_sights = SAW_PUNCH)
SWEEP_HOLE(filling, .prepare = prepare_full_store_with_a_hole, .victim = insert_of_another_class,
           .sights = SAW_FILL)

static void delete_passing_keys(void)
{
    delete_range(FIRST_VICTIM_KEY, PASSING_KEYS);
}

SWEEP(shrinking, by_a_deleter, .prepare = prepare_grown_segments, .victim = delete_passing_keys,
      .sights = SAW_SHRINK, .focus = true)
SWEEP(shrinking, under_an_insert, .prepare = prepare_grown_segments, .victim = put_missing,
      .rival = delete_passing_keys, .rival_sights = SAW_SHRINK)
SWEEP(shrinking, under_a_commit, .prepare = prepare_grown_segments, .victim = transfer_to_bob,
      .rival = delete_passing_keys, .rival_sights = SAW_SHRINK)
