/* Sweeps of non-blocking contexts, as holders and as waiters. Each call is repeated when it is due,
 * so a sweep takes in going away, sleeping and coming back. */
#include "harness/sweep.h"
#include "system/hash.h"

enum { BOTH = 1 << ALICE | 1 << BOB, ALL_THREE = BOTH | 1 << CAROL };

static void hold_alice(void)
{
    begin_with_lock(ALICE, VERSHM_PESSIMISTIC_WRITE);
    puppet_halt(HALT_YIELD);
    txn_put(ALICE, value_size);
    txn_commit();
}

static void yield_then_transfer(void)
{
    puppet_halt(HALT_YIELD);
    transfer_under_locks(BOB, ALICE);
}

static void hold_alice_then_close(void)
{
    begin_with_lock(ALICE, VERSHM_PESSIMISTIC_WRITE);
    txn_put(ALICE, value_size);
    puppet_halt(HALT_YIELD);
    txn_close_context();
}

/* As the holder, with a waiter to wake. */
SWEEP(contexts, holder_that_commits, .victim = hold_alice, .partner = yield_then_transfer,
      .contexts = BY_VICTIM, .rival = contend_for_locks, .locks = BOTH,
      .sights = SAW_QUEUE | SAW_COMMITTED)
SWEEP(contexts, holder_that_is_closed, .victim = hold_alice_then_close, .cold = true,
      .partner = yield_then_transfer, .contexts = BY_ALL, .rival = contend_for_locks, .locks = BOTH,
      .sights = SAW_QUEUE)

/* As the waiter: on a thread's mutex, or on its own futex. */
SWEEP(contexts, locker_behind_a_thread, .victim = transfer_to_bob_under_locks,
      .partner = hold_alice, .contexts = BY_VICTIM, .rival = contend_for_locks, .locks = BOTH,
      .sights = SAW_QUEUE | SAW_COMMITTED)
SWEEP(contexts, locker_behind_a_context_that_dies, .victim = transfer_to_bob_under_locks,
      .partner = hold_alice, .partner_fate = PARTNER_DIES_LATER, .contexts = BY_ALL,
      .rival = contend_for_locks, .locks = BOTH, .sights = SAW_QUEUE | SAW_RECOVERY,
      .sparing = true)
SWEEP(contexts, writer, .victim = update, .partner = share_alice, .contexts = BY_ALL,
      .rival = contend_for_locks, .locks = BOTH, .sights = SAW_QUEUE, .sparing = true)
SWEEP(contexts, commit, .victim = transfer_to_bob, .partner = share_alice, .contexts = BY_ALL,
      .rival = contend_for_locks, .locks = BOTH, .sights = SAW_QUEUE | SAW_COMMITTED,
      .sparing = true)
SWEEP(contexts, upgrade, .victim = share_then_write, .partner = share_alice, .contexts = BY_ALL,
      .rival = contend_for_locks, .locks = BOTH, .sights = SAW_QUEUE | SAW_COMMITTED,
      .sparing = true)
SWEEP(contexts, wait, .victim = wait_for_alice, .partner = yield_then_update, .contexts = BY_ALL,
      .rival = contend)
SWEEP(contexts, deadlock, .victim = hold_bob_take_alice, .partner = hold_alice_take_bob,
      .contexts = BY_ALL, .rival = contend_for_locks, .locks = BOTH, .sights = SAW_DEADLOCK,
      .sparing = true)
SWEEP(contexts, deadlock_whose_victim_is_away, .victim = hold_bob_take_alice,
      .partner = hold_alice_take_bob_late, .contexts = BY_ALL, .rival = contend_for_locks,
      .locks = BOTH, .sights = SAW_DEADLOCK)

static uint64_t hash_of(uint32_t key)
{
    return XXH3_64bits_withSecret(key_name(key).data, key_name(key).size,
                                  stage_control()->header.secret, SECRET_BYTES);
}

/* vershm_lock_all() goes by hash. While it waits for this key, it holds the other two. */
static uint32_t last_key(void)
{
    uint32_t last = hash_of(ALICE) > hash_of(BOB) ? ALICE : BOB;
    return hash_of(last) > hash_of(CAROL) ? last : CAROL;
}

static void hold_last_key(void)
{
    begin_with_lock(last_key(), VERSHM_PESSIMISTIC_WRITE);
    puppet_halt(HALT_YIELD);
    puppet_halt(HALT_YIELD);
    txn_commit();
}

static void ask_for_all(uint32_t repeats)
{
    txn_begin();
    limit_repeats(repeats);
    txn_lock_all(3, VERSHM_PESSIMISTIC_WRITE, LOCK_TIMEOUT_MS);
    limit_repeats(NO_REPEAT_LIMIT);
}

static void lock_all_and_write(void)
{
    ask_for_all(NO_REPEAT_LIMIT);
    txn_put(ALICE, value_size);
    txn_commit();
}

static void lock_all_but_cancel(void)
{
    ask_for_all(1);
    do_cancel();
    txn_commit();
}

static void lock_all_but_commit(void)
{
    ask_for_all(0);
    txn_commit();
}

static void lock_all_but_close(void)
{
    ask_for_all(0);
    txn_close_context();
}

#define SWEEP_LOCK_ALL(name, program, status)                                               \
    SWEEP(contexts, name, .victim = (program), .partner = hold_last_key,                    \
          .contexts = BY_VICTIM | BY_RIVAL, .rival = contend_for_locks, .locks = ALL_THREE, \
          .sights = SAW_QUEUE, .gives = (status), .sparing = (program) != lock_all_but_cancel)

SWEEP_LOCK_ALL(provisional_locks_that_stay, lock_all_and_write, VERSHM_OK)
SWEEP_LOCK_ALL(provisional_locks_and_a_cancel, lock_all_but_cancel, VERSHM_PENDING)
SWEEP_LOCK_ALL(provisional_locks_and_a_commit, lock_all_but_commit, VERSHM_PENDING)
SWEEP_LOCK_ALL(provisional_locks_and_a_close, lock_all_but_close, VERSHM_PENDING)
