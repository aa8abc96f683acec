/* The locks that a pending vershm_lock_all() has taken so far. */
#include "harness/contexts.h"

static vershm *db;
static vershm *context;
static vershm_txn *txn;
static vershm_txn *blocker;
static struct pair pair;

static void block_second_key(void)
{
    db = store_open();
    pair = pair_in_order(db);
    context = nonblocking_context(db);
    blocker = hold(db, pair.second);
    txn = hold(context, "earlier");
}

static void finish(void)
{
    must_eq(count_held(db, "earlier", EXCLUSIVE), 1);
    must_ok(vershm_commit(txn));
    vershm_abort(blocker);
    vershm_close(context);
    finish_unlocked(db);
}

TestSuite(provisional, .init = block_second_key);

static void take_first_key(void)
{
    must_give(ask_for_pair(txn, &pair, PATIENCE_MS), VERSHM_PENDING);
    must_eq(count_held(db, pair.first, EXCLUSIVE), 1);
}

static void must_have_given_back(void)
{
    must_eq(count_held(db, pair.first, EXCLUSIVE), 0);
    must_eq(count_waiting(db), 0);
}

Test(provisional, locks_are_kept_across_repeats_and_for_good_on_success)
{
    take_first_key();
    await_due(context);
    take_first_key();
    vershm_abort(blocker);
    must_end_in(context, ask_for_pair(txn, &pair, PATIENCE_MS), VERSHM_OK);
    vershm_context_cancel(context);
    must_eq(count_held(db, NULL, EXCLUSIVE), 3);
    finish();
}

Test(provisional, locks_are_given_back_on_a_timeout)
{
    must_end_in(context, ask_for_pair(txn, &pair, SHORT_WAIT_MS), VERSHM_TIMEOUT);
    must_have_given_back();
    finish();
}

Test(provisional, locks_are_given_back_on_a_cancel)
{
    take_first_key();
    vershm_context_cancel(context);
    must_have_given_back();
    finish();
}

Test(provisional, locks_are_given_back_on_a_conflict)
{
    must_ok(ask(txn, pair.second, VERSHM_OPTIMISTIC));
    take_first_key();
    txn_put_text(blocker, pair.second, "changed");
    must_ok(vershm_commit(blocker));
    must_end_in(context, ask_for_pair(txn, &pair, PATIENCE_MS), VERSHM_CONFLICT);
    must_have_given_back();
    vershm_close(context);
    finish_unlocked(db);
}

Test(provisional, locks_are_given_back_on_another_call)
{
    take_first_key();
    must_hold(context, "missing", NULL);
    must_have_given_back();
    take_first_key();
    txn_put_text(txn, pair.first, "written");
    must_have_given_back();
    take_first_key();
    must_ok(ask(txn, "third", EXCLUSIVE));
    must_have_given_back();
    take_first_key();
    finish();
}

Test(provisional, locks_are_given_back_on_another_call_that_has_to_wait)
{
    must_ok(ask(blocker, "third", EXCLUSIVE));
    take_first_key();
    must_give(ask(txn, "third", EXCLUSIVE), VERSHM_PENDING);
    must_eq(count_held(db, pair.first, EXCLUSIVE), 0);
    take_first_key();
    must_give(ask(txn, pair.second, EXCLUSIVE), VERSHM_PENDING);
    must_eq(count_held(db, pair.first, EXCLUSIVE), 0);
    take_first_key();
    must_give(vershm_delete(context, vershm_str("third"), VERSHM_ANY, NULL), VERSHM_PENDING);
    must_eq(count_held(db, pair.first, EXCLUSIVE), 0);
    take_first_key();
    must_give(vershm_wait(context, vershm_str("third"), VERSHM_ABSENT, PATIENCE_MS, NULL),
              VERSHM_PENDING);
    must_have_given_back();
    finish();
}

Test(provisional, a_lock_does_not_keep_out_the_write_that_gives_it_up)
{
    take_first_key();
    put_text(context, pair.first, "1");
    must_have_given_back();
    take_first_key();
    must_ok(vershm_add(context, vershm_str(pair.first), 1, 2, 2, NULL));
    must_have_given_back();
    finish();
}

Test(provisional, a_lock_that_the_next_call_asks_for_is_held_as_that_asks)
{
    put_text(db, pair.first, "exists");
    take_first_key();
    must_ok(ask(txn, pair.first, SHARED));
    must_have_given_back();
    take_first_key();
    must_ok(vershm_lock_any(txn, &(vershm_bytes){pair.first, strlen(pair.first)}, 1, SHARED, NULL));
    must_have_given_back();
    must_eq(count_held(db, pair.first, SHARED), 1);
    take_first_key();
    must_ok(ask(txn, pair.first, EXCLUSIVE));
    vershm_context_cancel(context);
    must_eq(count_held(db, pair.first, EXCLUSIVE), 1);
    finish();
}

Test(provisional, an_upgrade_goes_back_to_the_shared_lock)
{
    must_ok(ask(txn, pair.first, SHARED));
    take_first_key();
    vershm_context_cancel(context);
    must_have_given_back();
    must_eq(count_held(db, pair.first, SHARED), 1);
    finish();
}

Test(provisional, a_lock_from_before_the_call_stays)
{
    must_ok(ask(txn, pair.first, EXCLUSIVE));
    take_first_key();
    vershm_context_cancel(context);
    must_eq(count_held(db, pair.first, EXCLUSIVE), 1);
    finish();
}

Test(provisional, a_forced_increment_that_was_given_up_is_not_committed)
{
    uint64_t version = put_text(db, pair.first, "same");
    must_give(vershm_lock_all(txn, pair.keys, 2, VERSHM_PESSIMISTIC_FORCE_INCREMENT, PATIENCE_MS),
              VERSHM_PENDING);
    must_ok(vershm_commit(txn));
    must_eq(must_hold(db, pair.first, "same"), version);
    txn = hold(context, "earlier");
    finish();
}
