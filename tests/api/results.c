/* Whatever a call has told a transaction holds when it commits, and nothing else fails it. */
#include "harness/script.h"

static vershm *db;

static void start(void)
{
    db = script_begin();
}

TestSuite(results, .init = start);

static vershm_status txn_erase(vershm_txn *txn, const char *key, uint64_t expected)
{
    return vershm_txn_delete(txn, vershm_str(key), expected);
}

static vershm_status txn_put_expecting(vershm_txn *txn, const char *key, uint64_t expected)
{
    return vershm_txn_put(txn, vershm_str(key), vershm_str("mine"), expected);
}

static vershm_status lock_either(vershm_txn *txn, const char *first, const char *second,
                                 vershm_lock_mode mode)
{
    const vershm_bytes keys[] = {vershm_str(first), vershm_str(second)};
    return vershm_lock_any(txn, keys, COUNT_OF(keys), mode, NULL);
}

static void erase(const char *key)
{
    must_ok(vershm_delete(db, vershm_str(key), VERSHM_ANY, NULL));
}

/* Commits take different paths, by what else the transaction has done. */
enum company { ALONE, WITH_A_READ, WITH_A_WRITE, WITH_A_LOCK, COMPANIES };

/* With x and y there, and m and n missing. */
static vershm_txn *begin_in(enum company company)
{
    put_text(db, "x", "10");
    put_text(db, "y", "20");
    put_text(db, "payout", "none");
    must_le(vershm_delete(db, vershm_str("m"), VERSHM_ANY, NULL), VERSHM_NOT_FOUND);
    must_le(vershm_delete(db, vershm_str("n"), VERSHM_ANY, NULL), VERSHM_NOT_FOUND);
    vershm_txn *txn = begin(db);
    if (company == WITH_A_READ)
        must_see(txn, "z", "30");
    if (company == WITH_A_LOCK)
        must_ok(vershm_lock(txn, vershm_str("payout"), EXCLUSIVE, VERSHM_NOWAIT));
    if (company == WITH_A_WRITE || company == WITH_A_LOCK)
        txn_put_text(txn, "payout", "paid");
    return txn;
}

static void must_conflict_over(vershm_txn *txn, const char *key)
{
    must_give(vershm_commit(txn), VERSHM_CONFLICT);
    must_mention("\"%s\"", key);
    must_hold(db, "payout", "none");
}

/* A delete's success */

Test(results, coupon_is_spent_once)
{
    must_do(A, ERASE("x"));
    must_do(B, ERASE("x"));
    must_do(A, WRITE("y", "paid"));
    must_do(B, WRITE("z", "paid"));
    must_do(A, COMMIT);
    must_meet(B, COMMIT, VERSHM_CONFLICT);
    must_hold(db, "x", NULL);
    must_hold(db, "y", "paid");
    must_hold(db, "z", "30");
    script_end();
}

Test(results, delete_conflicts_if_the_record_has_gone)
{
    for (enum company company = ALONE; company < COMPANIES; company++) {
        for (int dropped = 0; dropped < 2; dropped++) {
            vershm_txn *txn = begin_in(company);
            must_ok(txn_erase(txn, "x", VERSHM_ANY));
            erase("x");
            if (dropped)
                must_ok(vershm_reclaim(db));
            must_conflict_over(txn, "x");
        }
    }
    script_end();
}

Test(results, delete_removes_a_record_that_was_updated_or_made_again)
{
    for (enum company company = ALONE; company < COMPANIES; company++) {
        for (int made_again = 0; made_again < 2; made_again++) {
            vershm_txn *txn = begin_in(company);
            must_ok(txn_erase(txn, "x", VERSHM_ANY));
            if (made_again)
                erase("x");
            put_text(db, "x", "theirs");
            must_ok(vershm_commit(txn));
            must_hold(db, "x", NULL);
        }
    }
    script_end();
}

Test(results, delete_still_counts_after_a_put_and_another_delete)
{
    for (enum company company = ALONE; company < COMPANIES; company++) {
        for (int deletes_again = 0; deletes_again < 2; deletes_again++) {
            vershm_txn *txn = begin_in(company);
            must_ok(txn_erase(txn, "x", VERSHM_ANY));
            txn_put_text(txn, "x", "mine");
            if (deletes_again)
                must_ok(txn_erase(txn, "x", VERSHM_ANY));
            erase("x");
            must_conflict_over(txn, "x");
            must_hold(db, "x", NULL);
        }
    }
    script_end();
}

Test(results, delete_and_put_replace_a_record_that_was_updated)
{
    for (enum company company = ALONE; company < COMPANIES; company++) {
        vershm_txn *txn = begin_in(company);
        must_ok(txn_erase(txn, "x", VERSHM_ANY));
        must_ok(txn_put_expecting(txn, "x", VERSHM_ABSENT));
        uint64_t theirs = put_text(db, "x", "theirs");
        must_ok(vershm_commit(txn));
        must_eq(must_hold(db, "x", "mine"), theirs + 1);
    }
    script_end();
}

Test(results, delete_of_own_put_tells_nothing_of_the_store)
{
    for (enum company company = ALONE; company < COMPANIES; company++) {
        vershm_txn *txn = begin_in(company);
        txn_put_text(txn, "x", "mine");
        must_ok(txn_erase(txn, "x", VERSHM_ANY));
        erase("x");
        must_ok(vershm_commit(txn));

        txn = begin_in(company);
        txn_put_text(txn, "m", "mine");
        must_ok(txn_erase(txn, "m", VERSHM_ANY));
        put_text(db, "m", "theirs");
        must_ok(vershm_commit(txn));
        must_hold(db, "m", NULL);
    }
    script_end();
}

Test(results, lock_after_a_delete_conflicts_if_the_record_has_gone)
{
    for (vershm_lock_mode mode = VERSHM_OPTIMISTIC; mode <= VERSHM_PESSIMISTIC_FORCE_INCREMENT;
         mode++) {
        vershm_txn *txn = begin_in(WITH_A_WRITE);
        must_ok(txn_erase(txn, "x", VERSHM_ANY));
        erase("x");
        must_give(vershm_lock(txn, vershm_str("x"), mode, VERSHM_NOWAIT), VERSHM_CONFLICT);
        must_do(A, then_end(TRY_LOCK("x", EXCLUSIVE)));
        must_conflict_over(txn, "x");
    }
    script_end();
}

Test(results, lock_after_a_delete_is_granted_if_the_record_was_updated)
{
    for (vershm_lock_mode mode = VERSHM_OPTIMISTIC; mode <= VERSHM_PESSIMISTIC_FORCE_INCREMENT;
         mode++) {
        vershm_txn *txn = begin_in(WITH_A_WRITE);
        must_ok(txn_erase(txn, "x", VERSHM_ANY));
        put_text(db, "x", "theirs");
        must_ok(vershm_lock(txn, vershm_str("x"), mode, VERSHM_NOWAIT));
        must_ok(vershm_commit(txn));
        must_hold(db, "x", NULL);
    }
    script_end();
}

Test(results, optimistic_lock_after_a_delete_is_a_read_of_the_version)
{
    for (vershm_lock_mode mode = VERSHM_OPTIMISTIC; mode <= VERSHM_OPTIMISTIC_FORCE_INCREMENT;
         mode++) {
        for (enum company company = ALONE; company < COMPANIES; company++) {
            vershm_txn *txn = begin_in(company);
            must_ok(txn_erase(txn, "x", VERSHM_ANY));
            must_ok(vershm_lock(txn, vershm_str("x"), mode, VERSHM_NOWAIT));
            put_text(db, "x", "theirs");
            must_conflict_over(txn, "x");
            must_hold(db, "x", "theirs");
        }
    }
    script_end();
}

Test(results, spender_that_waits_for_the_other_spenders_lock_conflicts)
{
    const step waits[] = {LOCK("x", SHARED), LOCK("x", EXCLUSIVE), COMMIT};
    for (size_t i = 0; i < COUNT_OF(waits); i++) {
        put_text(db, "x", "10");
        must_do(A, LOCK("x", EXCLUSIVE));
        must_do(A, ERASE("x"));
        must_do(B, ERASE("x"));
        must_queue(B, waits[i]);
        must_do(A, COMMIT);
        must_end_in(B, VERSHM_CONFLICT);
        must_do(B, ABORT);
    }
    script_end();
}

/* Reading one's own write */

Test(results, version_told_under_own_write_is_a_read)
{
    for (enum company company = ALONE; company < COMPANIES; company++) {
        for (const char *const *key = (const char *[]){"x", "m", NULL}; *key; key++) {
            vershm_txn *txn = begin_in(company);
            txn_put_text(txn, *key, "mine");
            must_see(txn, *key, "mine");
            put_text(db, *key, "theirs");
            must_conflict_over(txn, *key);
            must_hold(db, *key, "theirs");
        }
    }
    script_end();
}

Test(results, version_told_with_the_size_of_own_write_is_a_read)
{
    vershm_info info;
    vershm_txn *txn = begin_in(ALONE);
    txn_put_text(txn, "x", "mine");
    must_give(vershm_txn_get(txn, vershm_str("x"), NULL, 0, &info), VERSHM_TOO_SMALL);
    must_eq(put_text(db, "x", "theirs"), info.version + 1);
    must_conflict_over(txn, "x");
    script_end();
}

Test(results, own_write_read_without_info_stays_blind)
{
    for (enum company company = ALONE; company < COMPANIES; company++) {
        char text[sizeof "mine"] = "";
        vershm_txn *txn = begin_in(company);
        txn_put_text(txn, "x", "mine");
        must_ok(vershm_txn_get(txn, vershm_str("x"), text, sizeof text, NULL));
        must(strcmp(text, "mine") == 0);
        put_text(db, "x", "theirs");
        must_ok(vershm_commit(txn));
        must_hold(db, "x", "mine");
    }
    script_end();
}

Test(results, own_put_read_after_a_delete_does_not_replace_what_the_delete_told)
{
    vershm_txn *txn = begin_in(WITH_A_WRITE);
    must_ok(txn_erase(txn, "x", VERSHM_ANY));
    txn_put_text(txn, "x", "mine");
    erase("x");
    must_eq(must_see(txn, "x", "mine"), VERSHM_ABSENT);
    must_give(vershm_commit(txn), VERSHM_CONFLICT);
    must_hold(db, "x", NULL);
    script_end();
}

/* Expected versions */

static vershm_status expect_put(vershm_txn *txn, uint64_t version)
{
    return txn_put_expecting(txn, "m", version);
}

static vershm_status expect_delete(vershm_txn *txn, uint64_t version)
{
    return txn_erase(txn, "m", version);
}

/* The transaction's own thread drops the tombstone, after which nothing in the store shows that the
 * record was ever there. */
static void must_conflict_after_a_passing_record(vershm_status (*call)(vershm_txn *, uint64_t),
                                                 vershm_status told)
{
    for (enum company company = ALONE; company < COMPANIES; company++) {
        vershm_txn *txn = begin_in(company);
        must_see(txn, "m", NULL);
        uint64_t version = put_text(db, "m", "passing");
        must_give(call(txn, told == VERSHM_OK ? version : VERSHM_ABSENT), told);
        erase("m");
        must_ok(vershm_reclaim(db));
        must_give(vershm_commit(txn), VERSHM_CONFLICT);
        must_hold(db, "m", NULL);
        must_hold(db, "payout", "none");
    }
}

Test(results, version_that_matched_a_passing_record_fails_the_commit)
{
    must_conflict_after_a_passing_record(expect_put, VERSHM_OK);
    script_end();
}

Test(results, version_that_a_passing_record_made_stale_fails_the_commit)
{
    must_conflict_after_a_passing_record(expect_put, VERSHM_STALE);
    must_conflict_after_a_passing_record(expect_delete, VERSHM_STALE);
    script_end();
}

Test(results, stale_is_a_read)
{
    for (enum company company = ALONE; company < COMPANIES; company++) {
        vershm_txn *txn = begin_in(company);
        must_give(txn_put_expecting(txn, "x", VERSHM_ABSENT), VERSHM_STALE);
        erase("x");
        must_conflict_over(txn, "x");
    }
    script_end();
}

Test(results, stale_that_agrees_with_the_earlier_read_commits)
{
    for (enum company company = ALONE; company < COMPANIES; company++) {
        vershm_txn *txn = begin_in(company);
        uint64_t version = must_see(txn, "x", "10");
        must_give(txn_put_expecting(txn, "x", version + 1), VERSHM_STALE);
        must_ok(txn_put_expecting(txn, "x", version));
        must_ok(vershm_commit(txn));
        must_hold(db, "x", "mine");
    }
    script_end();
}

/* vershm_lock_any() */

Test(results, none_to_lock_is_a_read_of_every_key)
{
    for (enum company company = ALONE; company < COMPANIES; company++) {
        for (const char *const *key = (const char *[]){"m", "n", NULL}; *key; key++) {
            vershm_txn *txn = begin_in(company);
            must_give(lock_either(txn, "m", "n", EXCLUSIVE), VERSHM_NOT_FOUND);
            put_text(db, *key, "theirs");
            must_conflict_over(txn, *key);
        }
    }
    script_end();
}

Test(results, first_get_that_contradicts_none_to_lock_succeeds_and_fails_the_commit)
{
    for (enum company company = ALONE; company < COMPANIES; company++) {
        vershm_txn *txn = begin_in(company);
        must_give(lock_either(txn, "m", "n", EXCLUSIVE), VERSHM_NOT_FOUND);
        put_text(db, "m", "theirs");
        must_see(txn, "m", "theirs");
        must_give(vershm_commit(txn), VERSHM_CONFLICT);
        must_hold(db, "payout", "none");
    }
    script_end();
}

Test(results, none_to_lock_commits_while_that_holds)
{
    for (enum company company = ALONE; company < COMPANIES; company++) {
        vershm_txn *txn = begin_in(company);
        must_give(lock_either(txn, "m", "n", EXCLUSIVE), VERSHM_NOT_FOUND);
        txn_put_text(txn, "m", "mine");
        must_ok(vershm_commit(txn));
        must_hold(db, "m", "mine");
    }
    script_end();
}

Test(results, key_that_lock_any_passed_over_never_fails_the_commit)
{
    for (vershm_lock_mode mode = VERSHM_OPTIMISTIC; mode <= VERSHM_PESSIMISTIC_FORCE_INCREMENT;
         mode++) {
        vershm_txn *txn = begin_in(WITH_A_WRITE);
        must_ok(lock_either(txn, "m", "x", mode));
        put_text(db, "m", "theirs");
        must_ok(vershm_commit(txn));
    }
    script_end();
}

Test(results, busy_tells_nothing)
{
    vershm_txn *txn = begin_in(WITH_A_WRITE);
    must_do(A, LOCK("x", EXCLUSIVE));
    must_give(lock_either(txn, "m", "x", EXCLUSIVE), VERSHM_BUSY);
    must_ok(lock_either(txn, "x", "y", EXCLUSIVE));
    must_do(A, then_end(ERASE("x")));
    put_text(db, "m", "theirs");
    must_ok(vershm_commit(txn));
    script_end();
}

Test(results, key_that_lock_any_took_optimistically_must_still_exist)
{
    for (enum company company = ALONE; company < COMPANIES; company++) {
        vershm_txn *txn = begin_in(company);
        must_ok(lock_either(txn, "m", "x", VERSHM_OPTIMISTIC));
        erase("x");
        must_conflict_over(txn, "x");
    }
    script_end();
}

/* Refusals */

struct refusal {
    void (*calls)(vershm_txn *txn);
};

static vershm_status call_then_refuse(vershm_txn *txn, void *refusal)
{
    ((const struct refusal *)refusal)->calls(txn);
    return VERSHM_CANCELLED;
}

static vershm_status refuse_after(void (*calls)(vershm_txn *txn))
{
    vershm_retry once = VERSHM_RETRY_INIT;
    once.max_attempts = 1;
    return vershm_transact(db, call_then_refuse, &(struct refusal){calls}, &once);
}

/* In each of these, the first call's result is out of date before the second's comes true. */

static void delete_what_then_goes(vershm_txn *txn)
{
    must_ok(txn_erase(txn, "x", VERSHM_ANY));
    erase("x");
    put_text(db, "y", "later");
    must_see(txn, "y", "later");
}

static void read_own_write_that_is_then_overtaken(vershm_txn *txn)
{
    txn_put_text(txn, "x", "mine");
    must_see(txn, "x", "mine");
    put_text(db, "x", "theirs");
    put_text(db, "y", "later");
    must_see(txn, "y", "later");
}

static void find_none_before_one_comes(vershm_txn *txn)
{
    must_give(lock_either(txn, "m", "n", EXCLUSIVE), VERSHM_NOT_FOUND);
    put_text(db, "n", "theirs");
    put_text(db, "y", "later");
    must_see(txn, "y", "later");
}

static void meet_a_passing_record(vershm_txn *txn)
{
    must_see(txn, "m", NULL);
    put_text(db, "m", "passing");
    must_give(txn_put_expecting(txn, "m", VERSHM_ABSENT), VERSHM_STALE);
    erase("m");
    must_ok(vershm_reclaim(db));
}

Test(results, refusal_never_rests_on_a_delete_of_what_has_gone)
{
    must_give(refuse_after(delete_what_then_goes), VERSHM_CONFLICT);
    script_end();
}

Test(results, refusal_never_rests_on_an_old_version_under_own_write)
{
    must_give(refuse_after(read_own_write_that_is_then_overtaken), VERSHM_CONFLICT);
    script_end();
}

Test(results, refusal_never_rests_on_none_to_lock_once_there_is_one)
{
    must_give(refuse_after(find_none_before_one_comes), VERSHM_CONFLICT);
    script_end();
}

Test(results, refusal_never_rests_on_a_passing_record)
{
    must_give(refuse_after(meet_a_passing_record), VERSHM_CONFLICT);
    script_end();
}

static void delete_what_is_then_updated(vershm_txn *txn)
{
    must_ok(txn_erase(txn, "x", VERSHM_ANY));
    must_give(lock_either(txn, "m", "n", EXCLUSIVE), VERSHM_NOT_FOUND);
    put_text(db, "x", "theirs");
}

Test(results, refusal_is_returned_if_every_result_holds)
{
    must_give(refuse_after(delete_what_is_then_updated), VERSHM_CANCELLED);
    must_hold(db, "x", "theirs");
    script_end();
}
