/* The checker rejects each kind of bad history, and accepts the good ones that look like them. */
#include "story.h"

static void start(void)
{
    history = history_new(CAPACITY);
}

TestSuite(checker, .init = start);

Test(checker, accepts_a_serial_history)
{
    finish(reads(begin(), X, VERSHM_ABSENT));
    struct op *creator = create_both();
    commit(writes(sees(begin(), X, 1, creator), X, 2));
    commit(deletes(begin(), X, 2));
    commit(writes(reads(begin(), X, VERSHM_ABSENT), X, 7));
    ends_at(X, 7);
    ends_at(Y, 1);
    must_find(ANOMALY_NONE);
}

Test(checker, rejects_a_value_of_a_refused_write)
{
    struct op *refused = finish(writes(begin(), X, 1));
    finish(sees(begin(), X, 1, refused));
    must_find(ANOMALY_DIRTY_READ);
}

Test(checker, rejects_a_value_under_another_version)
{
    struct op *creator = create_both();
    commit(writes(begin(), X, 2));
    finish(sees(begin(), X, 2, creator));
    must_find(ANOMALY_DIRTY_READ);
}

Test(checker, lets_a_killed_write_explain_one_version_only)
{
    create_both();
    dies(writes(begin(), X, UNKNOWN_VERSION));
    finish(reads(begin(), X, 2));
    must_find(ANOMALY_NONE);
    finish(reads(begin(), X, 3));
    must_find(ANOMALY_DIRTY_READ);
}

Test(checker, rejects_two_winners_of_one_version)
{
    create_both();
    struct op *first = writes(reads(begin(), X, 1), X, 2);
    commit(writes(reads(begin(), X, 1), X, 2));
    commit(first);
    must_find(ANOMALY_VERSION_REUSED);
}

Test(checker, rejects_a_version_that_returns_after_a_delete)
{
    create_both();
    commit(deletes(begin(), X, 1));
    commit(writes(reads(begin(), X, VERSHM_ABSENT), X, 1));
    must_find(ANOMALY_VERSION_REUSED);
}

Test(checker, rejects_a_write_over_one_that_it_did_not_see)
{
    create_both();
    struct op *slow = reads(begin(), X, 1);
    commit(writes(begin(), X, 2));
    commit(writes(slow, X, 3));
    must_find(ANOMALY_LOST_UPDATE);
}

Test(checker, rejects_two_winners_of_one_insert)
{
    struct op *slow = reads(begin(), X, VERSHM_ABSENT);
    commit(writes(reads(begin(), X, VERSHM_ABSENT), X, 1));
    commit(writes(slow, X, 2));
    must_find(ANOMALY_LOST_UPDATE);
}

Test(checker, rejects_an_end_without_the_last_write)
{
    create_both();
    commit(writes(begin(), X, 2));
    ends_at(X, 1);
    must_find(ANOMALY_WRITE_MISSING);
}

Test(checker, rejects_an_end_without_the_record)
{
    create_both();
    ends_at(X, VERSHM_ABSENT);
    must_find(ANOMALY_WRITE_MISSING);
}

Test(checker, accepts_an_old_value_only_until_the_write_returns)
{
    create_both();
    struct op *write = writes(begin(), X, 2);
    finish(reads(begin(), X, 1));
    commit(write);
    must_find(ANOMALY_NONE);
    finish(reads(begin(), X, 1));
    must_find(ANOMALY_NOT_LINEARIZABLE);
}

Test(checker, rejects_an_old_value_after_a_new_one)
{
    create_both();
    struct op *write = writes(begin(), X, 2);
    finish(reads(begin(), X, 2));
    finish(reads(begin(), X, 1));
    commit(write);
    must_find(ANOMALY_NOT_LINEARIZABLE);
}

Test(checker, rejects_a_value_from_the_future)
{
    finish(reads(begin(), X, 1));
    create_both();
    must_find(ANOMALY_NOT_LINEARIZABLE);
}

Test(checker, rejects_a_miss_of_a_record_that_was_there)
{
    create_both();
    finish(reads(begin(), X, VERSHM_ABSENT));
    commit(deletes(begin(), X, 1));
    must_find(ANOMALY_NOT_LINEARIZABLE);
}

Test(checker, rejects_a_value_after_its_absence)
{
    create_both();
    struct op *removal = deletes(begin(), X, 1);
    finish(reads(begin(), X, VERSHM_ABSENT));
    finish(reads(begin(), X, 1));
    commit(removal);
    must_find(ANOMALY_NOT_LINEARIZABLE);
}

Test(checker, accepts_a_killed_delete_either_way)
{
    create_both();
    dies(deletes(begin(), X, 1));
    dies(deletes(begin(), Y, 1));
    ends_at(X, 1);
    ends_at(Y, VERSHM_ABSENT);
    must_find(ANOMALY_NONE);
}

Test(checker, rejects_half_of_a_killed_commit)
{
    create_both();
    struct op *killed = dies(writes(writes(begin(), X, 2), Y, 2));
    ends_at(Y, 1);
    must_find(ANOMALY_NONE);
    finish(sees(begin(), X, 2, killed));
    must_find(ANOMALY_WRITE_MISSING);
}

static void skew_writes(uint64_t version)
{
    struct op *first = reads(reads(begin(), X, version), Y, version);
    struct op *second = reads(reads(begin(), X, version), Y, version);
    commit(writes(first, X, version + 1));
    commit(writes(second, Y, version + 1));
}

Test(checker, rejects_write_skew)
{
    create_both();
    skew_writes(1);
    must_find(ANOMALY_CYCLE);
}

Test(checker, rejects_write_skew_over_missing_records)
{
    skew_writes(VERSHM_ABSENT);
    must_find(ANOMALY_CYCLE);
}

Test(checker, accepts_read_skew_only_if_it_does_not_commit)
{
    create_both();
    struct op *reader = reads(begin(), X, 1);
    commit(writes(writes(begin(), X, 2), Y, 2));
    finish(reads(reader, Y, 2));
    must_find(ANOMALY_NONE);
    commit(reader);
    must_find(ANOMALY_CYCLE);
}

Test(checker, rejects_a_serial_order_that_defies_real_time)
{
    create_both();
    struct op *slow = writes(reads(begin(), Y, 1), X, 2);
    commit(writes(begin(), Y, 2));
    commit(reads(begin(), X, 1));
    commit(slow);
    must_find(ANOMALY_CYCLE);
}

/* Results */

static struct op *finds(struct op *op, uint32_t key)
{
    return reads(op, key, UNKNOWN_VERSION);
}

static struct op *spends(struct op *op, uint32_t key)
{
    return deletes(op, key, UNKNOWN_VERSION);
}

static struct op *inserts(struct op *op, uint32_t key, uint64_t version)
{
    return writes(reads(op, key, VERSHM_ABSENT), key, version);
}

Test(checker, rejects_a_coupon_that_is_spent_twice)
{
    create_both();
    struct op *slow = spends(begin(), X);
    commit(writes(spends(begin(), X), Y, 2));
    ends_at(X, VERSHM_ABSENT);
    must_find(ANOMALY_NONE);
    commit(writes(slow, Y, 3));
    must_find(ANOMALY_NOTHING_DELETED);
}

Test(checker, accepts_as_many_spenders_as_there_were_coupons)
{
    create_both();
    struct op *slow = spends(begin(), X);
    struct op *slower = spends(begin(), X);
    commit(spends(begin(), X));
    commit(inserts(begin(), X, 2));
    commit(writes(reads(begin(), X, 2), X, 3));
    commit(slow);
    must_find(ANOMALY_NONE);
    commit(slower);
    must_find(ANOMALY_NOTHING_DELETED);
}

Test(checker, rejects_spending_a_coupon_that_was_deleted_by_its_version)
{
    create_both();
    struct op *slow = spends(begin(), X);
    commit(deletes(begin(), X, 1));
    commit(slow);
    must_find(ANOMALY_NOTHING_DELETED);
}

Test(checker, rejects_a_spent_coupon_that_is_still_there)
{
    create_both();
    commit(spends(begin(), X));
    ends_at(X, 1);
    must_find(ANOMALY_NOTHING_DELETED);
}

Test(checker, lets_a_killed_write_explain_one_coupon_only)
{
    dies(inserts(begin(), X, UNKNOWN_VERSION));
    commit(spends(begin(), X));
    must_find(ANOMALY_NONE);
    commit(spends(begin(), X));
    must_find(ANOMALY_NOTHING_DELETED);
}

Test(checker, accepts_a_killed_spender_either_way)
{
    create_both();
    dies(spends(begin(), X));
    dies(spends(begin(), Y));
    commit(spends(begin(), X));
    commit(inserts(begin(), Y, 2));
    must_find(ANOMALY_NONE);
}

Test(checker, rejects_spending_a_coupon_before_it_was_issued)
{
    commit(writes(begin(), Y, 1));
    struct op *spender = spends(reads(begin(), Y, 1), X);
    commit(writes(inserts(begin(), X, 1), Y, 2));
    commit(spender);
    must_find(ANOMALY_CYCLE);
}

Test(checker, rejects_finding_a_record_that_was_gone)
{
    create_both();
    struct op *early = finds(begin(), X);
    commit(deletes(begin(), X, 1));
    finish(early);
    must_find(ANOMALY_NONE);
    finish(finds(begin(), X));
    must_find(ANOMALY_NOT_LINEARIZABLE);
}

Test(checker, accepts_two_states_of_a_record_only_if_it_does_not_commit)
{
    struct op *reader = reads(begin(), X, VERSHM_ABSENT);
    create_both();
    finds(reader, X);
    commit(deletes(begin(), X, 1));
    finish(reader);
    must_find(ANOMALY_NONE);
    commit(reader);
    must_find(ANOMALY_CONTRADICTION);
}

Test(checker, rejects_a_commit_that_read_the_version_it_was_told_is_stale)
{
    create_both();
    struct op *op = reads(begin(), X, 1);
    op_log(op, ACCESS_STALE, X, 2, NO_OP);
    commit(op);
    must_find(ANOMALY_NONE);
    op_log(op, ACCESS_STALE, X, 1, NO_OP);
    must_find(ANOMALY_CONTRADICTION);
}

Test(checker, rejects_a_refusal_that_rests_on_two_states)
{
    commit(writes(begin(), X, 1));
    struct op *refuser = spends(begin(), X);
    commit(inserts(deletes(begin(), X, 1), Y, 1));
    finish(spends(refuser, Y));
    must_find(ANOMALY_NONE);
    op_end(history, refuser, OUTCOME_DECLINED);
    must_find(ANOMALY_CYCLE);
}
