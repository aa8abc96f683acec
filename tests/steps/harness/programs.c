#include "harness/programs.h"

size_t value_size = SMALL;

void put(uint32_t key)
{
    do_put(key, value_size, VERSHM_ANY);
}

void put_range(uint32_t first, uint32_t count, size_t size)
{
    for (uint32_t key = first; key < first + count; key++)
        do_put(key, size, VERSHM_ANY);
}

void delete_range(uint32_t first, uint32_t count)
{
    for (uint32_t key = first; key < first + count; key++)
        do_delete(key, VERSHM_ANY);
}

static void finish_transfer(uint32_t from, uint32_t to)
{
    txn_get(from);
    txn_get(to);
    txn_put(from, value_size);
    txn_put(to, value_size);
    txn_commit();
}

void transfer(uint32_t from, uint32_t to)
{
    txn_begin();
    finish_transfer(from, to);
}

void transfer_under_locks(uint32_t from, uint32_t to)
{
    txn_begin();
    txn_lock(from, VERSHM_PESSIMISTIC_WRITE, LOCK_TIMEOUT_MS);
    txn_lock(to, VERSHM_PESSIMISTIC_WRITE, LOCK_TIMEOUT_MS);
    finish_transfer(from, to);
}

void get_alice(void)
{
    do_get(ALICE);
}

void update(void)
{
    do_put(ALICE, value_size, 1);
}

void delete_alice(void)
{
    do_delete(ALICE, 1);
}

void put_large(void)
{
    do_put(ALICE, CHUNKED, VERSHM_ANY);
}

void transfer_to_bob(void)
{
    transfer(ALICE, BOB);
}

void back_up(void)
{
    do_backup(0);
}

void commit_reads(void)
{
    txn_begin();
    txn_get(ALICE);
    txn_get(BOB);
    txn_get(MISSING);
    txn_commit();
}

void put_missing(void)
{
    put(MISSING);
}

void begin_with_lock(uint32_t key, vershm_lock_mode mode)
{
    txn_begin();
    txn_lock(key, mode, LOCK_TIMEOUT_MS);
    txn_get(key);
}

void share_alice(void)
{
    begin_with_lock(ALICE, VERSHM_PESSIMISTIC_READ);
    puppet_halt(HALT_YIELD);
    txn_commit();
}

void share_then_write(void)
{
    begin_with_lock(ALICE, VERSHM_PESSIMISTIC_READ);
    txn_put(ALICE, value_size);
    txn_commit();
}

void transfer_to_bob_under_locks(void)
{
    transfer_under_locks(ALICE, BOB);
}

static void hold_then_take(uint32_t held, uint32_t wanted)
{
    begin_with_lock(held, VERSHM_PESSIMISTIC_WRITE);
    puppet_halt(HALT_YIELD);
    txn_lock(wanted, VERSHM_PESSIMISTIC_WRITE, LOCK_TIMEOUT_MS);
    txn_put(held, value_size);
    txn_commit();
}

void hold_alice_take_bob(void)
{
    hold_then_take(ALICE, BOB);
}

void hold_bob_take_alice(void)
{
    hold_then_take(BOB, ALICE);
}

void hold_alice_take_bob_late(void)
{
    begin_with_lock(ALICE, VERSHM_PESSIMISTIC_WRITE);
    puppet_halt(HALT_YIELD);
    puppet_halt(HALT_YIELD);
    txn_lock(BOB, VERSHM_PESSIMISTIC_WRITE, LOCK_TIMEOUT_MS);
    txn_put(ALICE, value_size);
    txn_commit();
}

void contend_for_locks(void)
{
    transfer_under_locks(BOB, ALICE);
    share_then_write();
    put(CAROL);
}

void read_one_write_other(uint32_t read, uint32_t written)
{
    txn_begin();
    txn_get(read);
    txn_get(written);
    puppet_halt(HALT_YIELD);
    txn_put(written, value_size);
    txn_commit();
}

void read_alice_write_bob(void)
{
    read_one_write_other(ALICE, BOB);
}

void wait_for_alice(void)
{
    do_wait(ALICE, 1);
}

void yield_then_update(void)
{
    puppet_halt(HALT_YIELD);
    update();
}

bool is_about_to_bury(const struct step *next)
{
    return step_is_in(next, "rebuild.c");
}

void prepare_accounts(void)
{
    put_range(ALICE, 3, value_size);
}

void prepare_big_accounts(void)
{
    value_size = BIG;
    prepare_accounts();
}

void prepare_full_store(void)
{
    prepare_big_accounts();
    do_add();
    uint32_t key = FIRST_BALLAST_KEY;
    while (do_put(key, HUGE, VERSHM_ANY) == VERSHM_OK)
        key++;
    while (do_put(key, BIG, VERSHM_ANY) == VERSHM_OK)
        must(++key < KEYS);
}

void prepare_lease(void)
{
    do_put_for(ALICE, value_size, VERSHM_ANY, 1);
    put_range(BOB, 2, value_size);
}

void prepare_cache(void)
{
    value_size = HUGE;
    for (uint32_t i = 0; i < CACHED_RECORDS; i++)
        do_put_for(i <= CAROL ? i : FIRST_BALLAST_KEY + i, HUGE, VERSHM_ANY,
                   i % 2 ? FOREVER : DISTANT);
    must_eq(stage_control()->evictions, 0);
}

void prepare_sparse_pages(void)
{
    enum { BIG_PER_PAGE = 16, KEPT = 8 };
    put_range(FIRST_BALLAST_KEY, BIG_PER_PAGE, BIG);
    prepare_big_accounts();
    delete_range(FIRST_BALLAST_KEY + KEPT, BIG_PER_PAGE - KEPT);
    do_reclaim();
}

void prepare_grown_segments(void)
{
    prepare_accounts();
    put_range(FIRST_VICTIM_KEY, PASSING_KEYS, value_size);
}

void contend(void)
{
    do_get(BOB);
    do_put(ALICE, value_size, do_get(ALICE));
    transfer(BOB, ALICE);
    do_put(MISSING, value_size, VERSHM_ABSENT);
    do_add();
    do_delete(CAROL, VERSHM_ANY);
}

void churn(void)
{
    enum { KEYS_TO_SPLIT = FIRST_VICTIM_KEY - FIRST_RIVAL_KEY };
    /* Before anything is written, so that what the victim left is met by a rebuild as well. */
    put_range(FIRST_RIVAL_KEY, KEYS_TO_SPLIT / 2, value_size);
    contend();
    for (uint32_t i = 0; i < 4 * TAG_MAX && !(excuses->locked & bit_of(ALICE)); i++)
        put(ALICE);
    do_reclaim();
    put_range(FIRST_RIVAL_KEY + KEYS_TO_SPLIT / 2, KEYS_TO_SPLIT / 2, value_size);
    delete_range(FIRST_RIVAL_KEY, KEYS_TO_SPLIT / 2);
    put(CAROL);
    do_delete(MISSING, VERSHM_ANY);
}
