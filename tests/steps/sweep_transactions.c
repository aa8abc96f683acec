/* Sweeps of commits, locks and backups. */
#include "sweep.h"

enum { BOTH = 1 << ALICE | 1 << BOB };

static void commit_of_every_kind(void)
{
    txn_begin();
    txn_get(BOB);
    txn_get(MISSING + 1);
    txn_get(ALICE);
    txn_put(ALICE, value_size);
    txn_put(MISSING, value_size);
    txn_delete(CAROL);
    txn_commit();
}

static void commit_over_two_log_blocks(void)
{
    txn_begin();
    for (uint32_t key = 0; key <= LOG_CLAIMS + 1; key++)
        if (key != COUNTER)
            txn_put(key, value_size);
    txn_commit();
}

static void commit_one_insert(void)
{
    txn_begin();
    txn_get(MISSING);
    txn_put(MISSING, value_size);
    txn_commit();
}

static void commit_forced_increments(void)
{
    txn_begin();
    txn_lock(ALICE, VERSHM_OPTIMISTIC_FORCE_INCREMENT, VERSHM_NOWAIT);
    txn_lock(MISSING, VERSHM_OPTIMISTIC_FORCE_INCREMENT, VERSHM_NOWAIT);
    txn_commit();
}

static void read_one_write_other(uint32_t read, uint32_t written)
{
    txn_begin();
    txn_get(read);
    txn_get(written);
    puppet_halt(HALT_YIELD);
    txn_put(written, value_size);
    txn_commit();
}

static void read_alice_write_bob(void)
{
    read_one_write_other(ALICE, BOB);
}

static void read_bob_write_alice(void)
{
    read_one_write_other(BOB, ALICE);
}

SWEEP(commit, transfer, .victim = transfer_to_bob, .sights = SAW_COMMITTED)
SWEEP(commit, inserts_deletes_and_reads, .victim = commit_of_every_kind, .sights = SAW_COMMITTED)
SWEEP(commit, two_log_blocks, .victim = commit_over_two_log_blocks, .sights = SAW_COMMITTED)
SWEEP(commit, reads_alone, .victim = commit_reads)
SWEEP(commit, one_insert, .victim = commit_one_insert)
SWEEP(commit, forced_increments, .victim = commit_forced_increments, .sights = SAW_COMMITTED)
SWEEP(commit, write_skew, .victim = read_alice_write_bob, .rival = read_bob_write_alice)
SWEEP(commit, conflict, .victim = read_alice_write_bob, .partner = yield_then_update,
      .sights = SAW_COMMITTING, .gives = VERSHM_CONFLICT)

/* A transfer writes its status, then its first claim, then its second. */
static bool has_a_claim_out(const struct step *next)
{
    puppet_self()->tally += step_is_in(next, "commit.c") && next->kind == STEP_WRITE;
    return puppet_self()->tally == 3;
}

SWEEP(commit, update_that_aborts_a_stalled_one, .victim = update, .partner = transfer_to_bob,
      .partner_cue = has_a_claim_out, .sights = SAW_COMMITTING)

static void begin_with_lock(uint32_t key, vershm_lock_mode mode)
{
    txn_begin();
    txn_lock(key, mode, LOCK_TIMEOUT_MS);
    txn_get(key);
}

static void transfer_to_bob_under_locks(void)
{
    transfer_under_locks(ALICE, BOB);
}

static void share_alice(void)
{
    begin_with_lock(ALICE, VERSHM_PESSIMISTIC_READ);
    puppet_halt(HALT_YIELD);
    txn_commit();
}

static void share_then_write(void)
{
    begin_with_lock(ALICE, VERSHM_PESSIMISTIC_READ);
    txn_put(ALICE, value_size);
    txn_commit();
}

static void lock_missing_key(void)
{
    begin_with_lock(MISSING, VERSHM_PESSIMISTIC_WRITE);
    txn_put(MISSING, value_size);
    txn_put(BOB, value_size);
    txn_commit();
}

static void lock_then_abort(void)
{
    begin_with_lock(ALICE, VERSHM_PESSIMISTIC_WRITE);
    txn_lock_name(ALICE, VERSHM_PESSIMISTIC_WRITE, LOCK_TIMEOUT_MS);
    txn_put(ALICE, value_size);
    txn_abort();
}

static void lock_all_without_waiting(void)
{
    txn_begin();
    txn_lock_all(3, VERSHM_PESSIMISTIC_WRITE, VERSHM_NOWAIT);
    txn_lock_any(3, VERSHM_PESSIMISTIC_READ);
    txn_commit();
}

static void hold_then_take(uint32_t held, uint32_t wanted)
{
    begin_with_lock(held, VERSHM_PESSIMISTIC_WRITE);
    puppet_halt(HALT_YIELD);
    txn_lock(wanted, VERSHM_PESSIMISTIC_WRITE, LOCK_TIMEOUT_MS);
    txn_put(held, value_size);
    txn_commit();
}

static void hold_alice_take_bob(void)
{
    hold_then_take(ALICE, BOB);
}

static void hold_bob_take_alice(void)
{
    hold_then_take(BOB, ALICE);
}

static void contend_for_locks(void)
{
    transfer_under_locks(BOB, ALICE);
    share_then_write();
    put(CAROL);
}

SWEEP(locks, exclusive, .victim = transfer_to_bob_under_locks, .locks = BOTH,
      .sights = SAW_LOCKS | SAW_COMMITTED)
SWEEP(locks, exclusive_on_a_missing_key, .victim = lock_missing_key, .locks = 1 << MISSING,
      .sights = SAW_LOCKS | SAW_COMMITTED)
SWEEP(locks, shared, .victim = share_alice, .locks = 1 << ALICE, .sights = SAW_LOCKS)
SWEEP(locks, shared_with_another, .victim = share_alice, .partner = share_alice,
      .locks = 1 << ALICE, .sights = SAW_LOCKS)
SWEEP(locks, upgrade_that_waits, .victim = share_then_write, .partner = share_alice,
      .locks = 1 << ALICE, .sights = SAW_QUEUE | SAW_COMMITTED)
SWEEP(locks, get_does_not_wait, .prepare = prepare_big_accounts, .victim = get_alice,
      .partner = hold_alice_take_bob, .locks = BOTH, .sights = SAW_LOCKS)
SWEEP(locks, abort, .victim = lock_then_abort, .locks = 1 << ALICE, .sights = SAW_LOCKS)
SWEEP(locks, refusal, .victim = lock_all_without_waiting, .partner = hold_alice_take_bob,
      .rival = contend_for_locks, .locks = BOTH | 1 << CAROL, .gives = VERSHM_BUSY)
SWEEP(locks, waiting_locker, .victim = transfer_to_bob_under_locks, .partner = hold_alice_take_bob,
      .rival = contend_for_locks, .locks = BOTH, .sights = SAW_QUEUE)
SWEEP(locks, waiting_writer, .victim = update, .partner = hold_alice_take_bob,
      .rival = contend_for_locks, .locks = BOTH, .sights = SAW_QUEUE)
SWEEP(locks, waiting_commit, .victim = transfer_to_bob, .partner = share_alice,
      .rival = contend_for_locks, .locks = BOTH, .sights = SAW_QUEUE | SAW_COMMITTED)
SWEEP(locks, deadlock, .victim = hold_bob_take_alice, .partner = hold_alice_take_bob,
      .rival = contend_for_locks, .locks = BOTH, .sights = SAW_DEADLOCK)

static void prepare_big_and_large_values(void)
{
    prepare_big_accounts();
    do_put(MISSING + 1, CHUNKED, VERSHM_ANY);
    do_delete(CAROL, VERSHM_ANY);
}

static void overwrite_everything(void)
{
    contend();
    do_put(MISSING + 1, CHUNKED, VERSHM_ANY);
    do_reclaim();
    put_range(FIRST_RIVAL_KEY, 8, HUGE);
    put(CAROL);
}

static void need_the_kept_space(void)
{
    delete_range(FIRST_BALLAST_KEY, 4);
    put_range(FIRST_RIVAL_KEY, 2, HUGE);
}

SWEEP(backup, beside_writers, .prepare = prepare_big_and_large_values, .victim = back_up,
      .rival = overwrite_everything, .sights = SAW_BACKUP)
SWEEP(backup, of_a_full_store, .prepare = prepare_full_store, .capped = true, .victim = back_up,
      .rival = need_the_kept_space, .sights = SAW_BACKUP)
