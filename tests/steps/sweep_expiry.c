/* Sweeps of records with deadlines. Most rivals begin with a tick, so that the deadline passes
 * while the victim is frozen, and yield after each thing that they learn or do. */
#include "harness/sweep.h"

enum { LATER = 3, LEASED = 1 << ALICE };

static void yield(void)
{
    puppet_halt(HALT_YIELD);
}

/* Ever more binding ways to find ALICE missing. */
static void outlive_alice(void)
{
    do_tick();
    do_get_with_deadline(ALICE);
    yield();
    commit_reads();
    yield();
    txn_begin();
    txn_get(ALICE);
    txn_put(CAROL, value_size);
    txn_commit();
    yield();
    do_get_with_deadline(ALICE);
    contend();
}

static void take_lease(void)
{
    do_put_for(ALICE, value_size, VERSHM_ABSENT, LATER);
    do_get_with_deadline(ALICE);
}

static void wait_and_take_lease(void)
{
    do_tick();
    take_lease();
}

static void renew_by_touch(void)
{
    do_touch(ALICE, 1, LATER);
    do_get_with_deadline(ALICE);
}

static void renew_by_put(void)
{
    do_put_for(ALICE, value_size, 1, LATER);
}

static bool is_about_to_replace(const struct step *next)
{
    return step_is_in(next, "write.h") && next->kind == STEP_WRITE;
}

static void insert_with_deadline(void)
{
    do_put_for(MISSING, value_size, VERSHM_ABSENT, 1);
}

static void insert_large_with_deadline(void)
{
    do_put_for(MISSING, CHUNKED, VERSHM_ABSENT, 1);
}

static void audit_then_outlive(void)
{
    do_delete(CAROL, VERSHM_ANY);
    do_reclaim();
    yield();
    do_tick();
    do_reclaim();
}

#define SWEEP_LEASE(name, ...) \
    SWEEP(lease, name, .prepare = prepare_lease, .sparing = true, __VA_ARGS__)
#define SWEEP_OUTLIVED(name, ...) \
    SWEEP_LEASE(name, .rival = outlive_alice, .rival_sights = SAW_EXPIRY, __VA_ARGS__)

SWEEP(expiry, first_deadline, .victim = insert_with_deadline, .rival = audit_then_outlive,
      .rival_sights = SAW_AUDIT | SAW_EXPIRY)
SWEEP(expiry, large_value, .victim = insert_large_with_deadline, .rival = audit_then_outlive,
      .rival_sights = SAW_AUDIT | SAW_EXPIRY)

SWEEP_OUTLIVED(get, .victim = get_alice, .thwarted = VERSHM_NOT_FOUND)
SWEEP_OUTLIVED(delete, .victim = delete_alice, .thwarted = VERSHM_STALE)
SWEEP_OUTLIVED(touch, .victim = renew_by_touch, .thwarted = VERSHM_STALE)
SWEEP_OUTLIVED(put, .victim = renew_by_put, .thwarted = VERSHM_STALE)
SWEEP_OUTLIVED(wait, .victim = wait_for_alice, .gives = VERSHM_TIMEOUT)
SWEEP_OUTLIVED(backup, .victim = back_up, .sights = SAW_BACKUP)
SWEEP_LEASE(touch_against_a_take_over, .victim = renew_by_touch, .rival = wait_and_take_lease,
            .rival_sights = SAW_EXPIRY, .thwarted = VERSHM_STALE, .every_page = true)
SWEEP_LEASE(put_against_a_take_over, .victim = renew_by_put, .rival = wait_and_take_lease,
            .rival_sights = SAW_EXPIRY, .thwarted = VERSHM_STALE)
SWEEP_LEASE(two_take_overs, .victim = wait_and_take_lease, .rival = take_lease,
            .sights = SAW_EXPIRY, .thwarted = VERSHM_STALE)
/* The partner is stopped just before its CAS, which it makes during the freeze. */
SWEEP_LEASE(take_over_against_a_late_touch, .victim = wait_and_take_lease,
            .partner = renew_by_touch, .partner_cue = is_about_to_replace, .rival = get_alice,
            .sights = SAW_EXPIRY, .thwarted = VERSHM_STALE)

/* A rate limiter's count. */

static void prepare_window(void)
{
    prepare_lease();
    do_add_for(1);
}

static void count(void)
{
    do_add_for(LATER);
    do_get_with_deadline(COUNTER);
}

static void open_short_window(void)
{
    do_add_for(1);
}

static void count_into_the_next_window(void)
{
    count();
    yield();
    do_tick();
    do_get(COUNTER);
    yield();
    count();
}

SWEEP(expiry, add_that_opens_a_window, .victim = open_short_window,
      .rival = count_into_the_next_window, .rival_sights = SAW_EXPIRY)
SWEEP(expiry, add_at_the_end_of_a_window, .prepare = prepare_window, .victim = count,
      .rival = count_into_the_next_window, .rival_sights = SAW_EXPIRY)

/* A kept deadline must be that of the very record that is replaced, whose version a touch keeps. */

static void touch_both(uint16_t ttl)
{
    do_touch(ALICE, VERSHM_ANY, ttl);
    do_touch(COUNTER, VERSHM_ANY, ttl);
}

static void touch_back_and_forth(void)
{
    touch_both(LATER);
    yield();
    touch_both(FOREVER);
    yield();
    touch_both(1);
    do_tick();
    do_reclaim();
}

static void put_keeping(void)
{
    do_put_for(ALICE, value_size, VERSHM_ANY, KEEP);
    do_get_with_deadline(ALICE);
}

static void commit_keeping(void)
{
    txn_begin();
    txn_put_for(ALICE, value_size, KEEP);
    txn_put_for(BOB, value_size, LATER);
    txn_lock(COUNTER, VERSHM_OPTIMISTIC_FORCE_INCREMENT, VERSHM_NOWAIT);
    txn_commit();
    do_get_with_deadline(ALICE);
    do_get_with_deadline(COUNTER);
}

#define SWEEP_KEEPING(name, ...)                                     \
    SWEEP(keeping, name, .prepare = prepare_window, .sparing = true, \
          .rival = touch_back_and_forth, .rival_sights = SAW_EXPIRY, __VA_ARGS__)

SWEEP_KEEPING(put, .victim = put_keeping)
SWEEP_KEEPING(add, .victim = count)
SWEEP_KEEPING(commit, .victim = commit_keeping, .sights = SAW_COMMITTED)

/* Transactions. */

static void wait_then_rely_on_absence(void)
{
    do_tick();
    txn_begin();
    txn_get(BOB);
    txn_get(ALICE);
    txn_put(CAROL, value_size);
    txn_commit();
}

static void wait_then_commit_reads(void)
{
    do_tick();
    commit_reads();
}

static void renew_then_pay_bob(void)
{
    renew_by_touch();
    read_alice_write_bob();
}

SWEEP_OUTLIVED(commit_that_writes_it, .victim = transfer_to_bob, .sights = SAW_COMMITTED,
               .thwarted = VERSHM_CONFLICT)
SWEEP_OUTLIVED(commit_that_reads_it, .victim = read_alice_write_bob, .sights = SAW_COMMITTED,
               .thwarted = VERSHM_CONFLICT)
SWEEP_OUTLIVED(read_only_transaction, .victim = commit_reads, .thwarted = VERSHM_CONFLICT)
SWEEP_OUTLIVED(read_only_handle, .victim = commit_reads, .cold = true, .read_only = true,
               .thwarted = VERSHM_CONFLICT)
SWEEP_LEASE(commit_on_its_absence_against_a_late_touch, .victim = wait_then_rely_on_absence,
            .partner = renew_then_pay_bob, .partner_cue = is_about_to_replace, .rival = get_alice,
            .sights = SAW_EXPIRY | SAW_COMMITTED, .thwarted = VERSHM_CONFLICT)
SWEEP_LEASE(read_only_transaction_against_a_late_touch, .victim = wait_then_commit_reads,
            .partner = renew_then_pay_bob, .partner_cue = is_about_to_replace, .rival = get_alice,
            .thwarted = VERSHM_CONFLICT)

/* Locks. */

static void lock_and_renew(void)
{
    begin_with_lock(ALICE, VERSHM_PESSIMISTIC_WRITE);
    txn_put_for(ALICE, value_size, LATER);
    txn_commit();
}

static void hold_past_the_deadline(void)
{
    begin_with_lock(ALICE, VERSHM_PESSIMISTIC_READ);
    do_tick();
    do_reclaim();
    txn_get(ALICE);
    txn_put_for(ALICE, value_size, KEEP);
    txn_commit();
    do_get(ALICE);
}

static void wait_then_share(void)
{
    do_tick();
    do_get(ALICE);
    share_alice();
}

static void wait_then_lock(void)
{
    do_tick();
    lock_and_renew();
}

SWEEP_OUTLIVED(lock, .victim = lock_and_renew, .locks = LEASED, .sights = SAW_LOCKS,
               .thwarted = VERSHM_NOT_FOUND)
SWEEP_OUTLIVED(shared_lock, .victim = share_alice, .locks = LEASED, .sights = SAW_LOCKS,
               .thwarted = VERSHM_NOT_FOUND)
SWEEP_OUTLIVED(upgrade_past_the_deadline, .victim = hold_past_the_deadline, .locks = LEASED,
               .sights = SAW_COMMITTED)
SWEEP_LEASE(sharer_who_joins_past_the_deadline, .victim = wait_then_share, .partner = share_alice,
            .rival = outlive_alice, .locks = LEASED, .sights = SAW_LOCKS)
SWEEP_LEASE(sharer_who_joins_a_dead_one, .victim = wait_then_share, .partner = share_alice,
            .partner_fate = PARTNER_DIES_FIRST, .rival = outlive_alice, .locks = LEASED,
            .sights = SAW_EXPIRY)
SWEEP_LEASE(waiter_past_the_deadline, .victim = wait_then_lock, .partner = share_alice,
            .rival = outlive_alice, .locks = LEASED, .sights = SAW_QUEUE | SAW_EXPIRY)

/* Taking the space back. */

static void prepare_expired_and_not(void)
{
    value_size = BIG;
    prepare_lease();
    do_put_for(FIRST_BALLAST_KEY, BIG, VERSHM_ANY, LATER);
    do_put_for(FIRST_BALLAST_KEY + 1, CHUNKED, VERSHM_ANY, 1);
    do_tick();
}

static void note_an_earlier_deadline(void)
{
    insert_with_deadline();
    take_lease();
}

static void prepare_one_expired(void)
{
    value_size = BIG;
    prepare_lease();
    do_put(FIRST_BALLAST_KEY, HUGE, VERSHM_ANY);
    do_tick();
    do_reclaim();
}

static bool is_about_to_put_off_region(const struct step *next)
{
    for (uint32_t id = 0; step_is_in(next, "due.c") && next->kind == STEP_WRITE && id < MAX_PUPPETS;
         id++)
        if (stage_control()->clients[id].guards[CALL_GUARDS + GUARD_PAGE] == REGION_TABLE_OFFSET)
            return true;
    return false;
}

/* In a page that nobody will have cause to audit. */
static void yield_then_note_a_deadline(void)
{
    yield();
    do_put_for(MISSING, HUGE, VERSHM_ABSENT, LATER);
}

SWEEP(expiry, reclaiming, .prepare = prepare_expired_and_not, .victim = do_reclaim,
      .rival = note_an_earlier_deadline, .sights = SAW_EXPIRY, .rival_sights = SAW_EXPIRY)
SWEEP(expiry, putting_off_a_region, .prepare = prepare_one_expired, .victim = do_reclaim,
      .victim_cue = is_about_to_put_off_region, .partner = yield_then_note_a_deadline,
      .rival = get_alice, .sights = SAW_PUT_OFF)

/* All the room that there is lies in one page, of four expired records. */
static void prepare_full_store_with_an_expired_page(void)
{
    for (uint32_t key = FIRST_VICTIM_KEY; key < FIRST_VICTIM_KEY + 4; key++)
        do_put_for(key, HUGE, VERSHM_ANY, 1);
    prepare_full_store();
    do_tick();
}

static vershm_status delete_a_page_and_cancel(uint64_t done, uint64_t total, void *context)
{
    (void)done, (void)total, (void)context;
    delete_range(FIRST_BALLAST_KEY, 4);
    return VERSHM_CANCELLED;
}

/* Here it lies in four blocks that were kept for a backup, and that only an audit can free. */
static void prepare_full_store_with_a_suspect_page(void)
{
    prepare_full_store();
    vershm_observer observer = VERSHM_OBSERVER_INIT;
    observer.progress = delete_a_page_and_cancel;
    must_give(vershm_backup_observed(own_handle(), temp_path("backup"), &observer),
              VERSHM_CANCELLED);
}

static void put_huge(void)
{
    do_put(MISSING, HUGE, VERSHM_ANY);
}

static void insist_on_room(void)
{
    must_ok(do_put(FIRST_RIVAL_KEY, HUGE, VERSHM_ANY));
}

/* It has taken the page out of all hints, and has freed nothing. */
static bool is_judging_a_block(const struct step *next)
{
    puppet_self()->tally |= step_is_in(next, "audit.c");
    return puppet_self()->tally && step_is_in(next, "index.h");
}

SWEEP(expiry, write_that_takes_the_space, .prepare = prepare_full_store_with_an_expired_page,
      .capped = true, .victim = put_huge, .rival = insist_on_room, .sights = SAW_EXPIRY,
      .rival_sights = SAW_EXPIRY)
SWEEP(heap, auditor_hides_no_room, .prepare = prepare_full_store_with_a_suspect_page,
      .capped = true, .victim = do_reclaim, .rival = insist_on_room, .sights = SAW_AUDIT,
      .rival_sights = SAW_AUDIT)
SWEEP(expiry, write_that_finds_a_frozen_auditors_page,
      .prepare = prepare_full_store_with_an_expired_page, .capped = true, .partner = do_reclaim,
      .partner_cue = is_judging_a_block, .victim = put_huge, .rival = insist_on_room,
      .sights = SAW_EXPIRY)
