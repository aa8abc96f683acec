/* Sweeps of cleaning up after a client that was killed earlier. */
#include "harness/sweep.h"

static bool is_committed(const struct step *next)
{
    (void)next;
    return sights_now(stage_control()) & SAW_COMMITTED;
}

/* The first read of commit.c under that status follows the last claim. */
static bool is_about_to_commit(const struct step *next)
{
    return step_is_in(next, "commit.c") && next->kind == STEP_READ &&
           (sights_now(stage_control()) & SAW_COMMITTING);
}

static bool is_carving(const struct step *next)
{
    (void)next;
    return sights_now(stage_control()) & SAW_CARVING;
}

static bool is_amid_chunks(const struct step *next)
{
    /* The record's head takes three writes of value.c, and each chunk three more. */
    puppet_self()->tally += step_is_in(next, "value.c") && next->kind == STEP_WRITE;
    return puppet_self()->tally == 9;
}

static bool is_backing_up(const struct step *next)
{
    (void)next;
    return sights_now(stage_control()) & SAW_BACKUP;
}

static void read_carol_and_write_alice(void)
{
    txn_begin();
    txn_get(CAROL);
    txn_put(ALICE, value_size);
    txn_commit();
}

static void hold_locks(void)
{
    txn_begin();
    txn_lock(ALICE, VERSHM_PESSIMISTIC_WRITE, LOCK_TIMEOUT_MS);
    txn_lock(BOB, VERSHM_PESSIMISTIC_READ, LOCK_TIMEOUT_MS);
    puppet_halt(HALT_YIELD);
}

/* Its locks died with it, so none of these has an excuse to wait. */
#define SWEEP_AFTER(name, ...)                                                            \
    SWEEP(recovery, name, .prepare = prepare_big_accounts, .rival = contend, __VA_ARGS__, \
          .partner_fate = PARTNER_DIES_FIRST, .sights = SAW_RECOVERY)

SWEEP_AFTER(roll_back, .partner = transfer_to_bob, .partner_cue = is_about_to_commit,
            .victim = do_reclaim)
SWEEP_AFTER(roll_forward, .partner = transfer_to_bob, .partner_cue = is_committed,
            .victim = do_reclaim)
SWEEP_AFTER(by_a_newcomer, .partner = transfer_to_bob, .partner_cue = is_committed,
            .victim = do_attach, .cold = true)
SWEEP_AFTER(of_a_carver, .partner = put_large, .partner_cue = is_carving, .victim = do_reclaim)
SWEEP_AFTER(of_half_a_large_value, .partner = put_large, .partner_cue = is_amid_chunks,
            .victim = do_reclaim)
SWEEP_AFTER(of_a_backup, .partner = back_up, .partner_cue = is_backing_up, .victim = do_reclaim)
SWEEP_AFTER(of_locks_by_a_writer, .partner = hold_locks, .victim = update)

SWEEP(recovery, is_not_needed_by_a_read_only_transaction, .partner = read_carol_and_write_alice,
      .partner_cue = is_about_to_commit, .partner_fate = PARTNER_DIES_FIRST, .victim = commit_reads,
      .cold = true, .read_only = true, .sights = SAW_COMMITTING)
SWEEP(recovery, of_locks_by_a_sleeping_waiter, .partner = hold_locks, .victim = transfer_to_bob,
      .partner_fate = PARTNER_DIES_LATER, .sights = SAW_QUEUE | SAW_RECOVERY)
