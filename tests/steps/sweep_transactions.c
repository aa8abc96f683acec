/* Sweeps of commits, locks and backups. */
#include "harness/sweep.h"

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
    for (uint32_t key = 0; key <= CLAIMS_PER_BLOCK + 1; key++)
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

/* ALICE is a coupon, and whoever's delete succeeds pays itself. */
static void spend_and_pay(uint32_t payee)
{
    txn_begin();
    txn_delete(ALICE);
    puppet_halt(HALT_YIELD);
    txn_put(payee, value_size);
    txn_commit();
}

static void spend_for_bob(void)
{
    spend_and_pay(BOB);
}

static void spend_for_carol(void)
{
    spend_and_pay(CAROL);
}

static void spend_alone(void)
{
    txn_begin();
    txn_delete(ALICE);
    txn_commit();
}

static void spend_and_issue(void)
{
    spend_and_pay(ALICE);
}

/* Each yield is a state for the victim to go on in: updated, gone, and there again. */
static void update_spend_and_issue(void)
{
    put(ALICE);
    puppet_halt(HALT_YIELD);
    spend_alone();
    puppet_halt(HALT_YIELD);
    put(ALICE);
}

static void read_own_write(void)
{
    txn_begin();
    txn_put(ALICE, value_size);
    txn_get(ALICE);
    txn_commit();
}

static void insert_unless_there_is_one(uint32_t key)
{
    txn_begin();
    txn_lock_any(MISSING, 2, VERSHM_OPTIMISTIC);
    txn_put(key, value_size);
    txn_commit();
}

static void insert_first_of_two(void)
{
    insert_unless_there_is_one(MISSING);
}

static void insert_second_of_two(void)
{
    insert_unless_there_is_one(MISSING + 1);
}

static void move(uint32_t from, uint32_t to)
{
    txn_begin();
    txn_delete(from);
    txn_put(to, value_size);
    txn_commit();
}

static void move_alice_away(void)
{
    move(ALICE, MISSING);
}

static void move_alice_away_and_back(void)
{
    puppet_halt(HALT_YIELD);
    move_alice_away();
    puppet_halt(HALT_YIELD);
    move(MISSING, ALICE);
}

/* Both deletes succeed, though the two records never exist together. */
static void delete_alice_in_both_places(void)
{
    txn_delete(ALICE);
    puppet_halt(HALT_YIELD);
    txn_delete(MISSING);
    puppet_halt(HALT_YIELD);
}

static void refuse_after_two_deletes(void)
{
    txn_refuse_after(delete_alice_in_both_places);
}

SWEEP(results, coupon, .victim = spend_for_bob, .rival = update_spend_and_issue,
      .sights = SAW_COMMITTED)
SWEEP(results, coupon_that_another_spends_first, .victim = spend_for_bob,
      .partner = spend_for_carol, .rival = update_spend_and_issue, .gives = VERSHM_CONFLICT)
SWEEP(results, coupon_alone, .victim = spend_alone, .rival = update_spend_and_issue)
SWEEP(results, coupon_issued_again, .victim = spend_and_issue, .rival = update_spend_and_issue)
SWEEP(results, version_under_own_write, .victim = read_own_write, .rival = update_spend_and_issue)
SWEEP(results, none_to_lock, .victim = insert_first_of_two, .rival = insert_second_of_two)
SWEEP(results, refusal, .victim = refuse_after_two_deletes, .partner = move_alice_away_and_back,
      .rival = move_alice_away, .gives = VERSHM_CONFLICT)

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
    txn_lock_any(ALICE, 3, VERSHM_PESSIMISTIC_READ);
    txn_commit();
}

static void spend_then_lock(void)
{
    txn_begin();
    txn_delete(ALICE);
    txn_lock(ALICE, VERSHM_PESSIMISTIC_WRITE, LOCK_TIMEOUT_MS);
    txn_commit();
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
SWEEP(locks, deadlock_that_the_elder_closes, .victim = hold_bob_take_alice,
      .partner = hold_alice_take_bob_late, .rival = contend_for_locks, .locks = BOTH,
      .sights = SAW_DEADLOCK)
SWEEP(results, coupon_locked_afterwards, .victim = spend_then_lock, .rival = update_spend_and_issue,
      .locks = 1 << ALICE, .sights = SAW_LOCKS)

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
