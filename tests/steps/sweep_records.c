/* Sweeps of the calls on single records. */
#include "harness/sweep.h"

static void get_missing(void)
{
    do_get(MISSING);
}

static void get_several(void)
{
    do_get_many(MISSING + 1);
}

static void insert(void)
{
    do_put(MISSING, value_size, VERSHM_ABSENT);
}

static void add_twice(void)
{
    do_add();
    do_add();
}

static void delete_and_insert(void)
{
    do_delete(ALICE, VERSHM_ANY);
    put(ALICE);
}

SWEEP(records, get, .victim = get_alice)
SWEEP(records, get_of_a_missing_key, .victim = get_missing)
SWEEP(records, get_many, .victim = get_several)
SWEEP(records, insert, .victim = insert)
SWEEP(records, update, .victim = update)
SWEEP(records, delete, .victim = delete_alice)
SWEEP(records, insert_over_a_tombstone, .victim = delete_and_insert)
SWEEP(records, add, .victim = add_twice)
SWEEP(records, scan, .victim = do_scan)
SWEEP(records, check, .victim = do_check)
SWEEP(records, first_attach_and_detach, .victim = update, .cold = true)

/* The same word comes back when its block has been reused TAG_MAX times. The victim goes on after
 * each number of writes in turn, so it also does just then. A cache takes big blocks one at a
 * time, so two of them alternate. */
static void rewrite_and_yield(void)
{
    for (uint32_t i = 0; i < 3 * TAG_MAX; i++) {
        put(ALICE);
        puppet_halt(HALT_YIELD);
    }
}

SWEEP(recurring_word, get, .prepare = prepare_big_accounts, .victim = get_alice,
      .rival = rewrite_and_yield, .rival_sights = SAW_WRAP)
SWEEP(recurring_word, update, .prepare = prepare_big_accounts, .victim = update,
      .rival = rewrite_and_yield, .rival_sights = SAW_WRAP)
SWEEP(recurring_word, delete, .prepare = prepare_big_accounts, .victim = delete_alice,
      .rival = rewrite_and_yield, .rival_sights = SAW_WRAP)

static void prepare_large_value(void)
{
    prepare_accounts();
    do_put(ALICE, CHUNKED, VERSHM_ANY);
}

static void rewrite_large(void)
{
    for (uint32_t i = 0; i < 6; i++) {
        puppet_halt(HALT_YIELD);
        put_large();
    }
}

static void replace_large_twice(void)
{
    put_large();
    do_reclaim();
    put_large();
}

static bool is_copying(const struct step *next)
{
    return next->kind == STEP_WRITE && step_is_in(next, "shared.h");
}

static void delete_large(void)
{
    do_delete(ALICE, VERSHM_ANY);
    do_reclaim();
}

SWEEP(large, get, .prepare = prepare_large_value, .victim = get_alice, .rival = replace_large_twice)
SWEEP(large, get_that_pins, .prepare = prepare_large_value, .victim = get_alice,
      .victim_cue = is_copying, .partner = rewrite_large, .rival = replace_large_twice,
      .sights = SAW_PIN)
SWEEP(large, put, .prepare = prepare_large_value, .victim = put_large)
SWEEP(large, delete, .prepare = prepare_large_value, .victim = delete_large, .sights = SAW_BURIAL)
SWEEP(large, tombstone_of_a_dead_deleter, .prepare = prepare_large_value, .partner = delete_large,
      .partner_cue = is_about_to_bury, .partner_fate = PARTNER_DIES_FIRST, .victim = do_reclaim,
      .sights = SAW_DROP)

SWEEP(records, wait, .victim = wait_for_alice, .partner = yield_then_update)

/* The accounts lie in a later page than their next values will, so a backup can pass the new block
 * before it is published, and come to the old one after it is freed. */
static void prepare_accounts_in_a_late_page(void)
{
    put(CAROL);
    put_range(ALICE, 2, MEDIUM);
}

/* Or another key's version would set the backup's floor. */
static void prepare_highest_version(void)
{
    prepare_accounts_in_a_late_page();
    for (uint32_t i = 0; i < 3; i++)
        do_put(ALICE, MEDIUM, VERSHM_ANY);
}

/* It is after the cut and before the victim's write, so that write must be after the cut too. */
static void read_victims_keys_and_write_another(void)
{
    txn_begin();
    txn_get(ALICE);
    txn_get(MISSING);
    txn_put(CAROL, value_size);
    txn_commit();
}

#define SWEEP_STRAGGLER(name, ...)                                                           \
    SWEEP(straggler, name, .rival = read_victims_keys_and_write_another, .every_page = true, \
          __VA_ARGS__)

SWEEP_STRAGGLER(update, .prepare = prepare_accounts_in_a_late_page, .victim = update)
SWEEP_STRAGGLER(insert, .victim = insert)
SWEEP_STRAGGLER(delete, .victim = delete_alice)
SWEEP_STRAGGLER(revival, .prepare = prepare_highest_version, .victim = delete_and_insert)
SWEEP_STRAGGLER(commit, .prepare = prepare_accounts_in_a_late_page, .victim = transfer_to_bob)
