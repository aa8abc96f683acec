/* The checker lets a record go only by its deadline or by eviction, and then for good. */
#include "story.h"
#include "wall_clock.h"

enum { DEADLINE_MS = 10, LATER_MS = 20 };

static void start(void)
{
    history = history_new(CAPACITY);
    history->has_losses = true;
    wall_clock_set(1);
}

TestSuite(losses, .init = start);

static struct op *writes_until(struct op *op, uint64_t version, int64_t deadline_ms)
{
    op_log_until(op, ACCESS_WRITE, X, version, op_name(history, op), deadline_ms);
    return op;
}

static void create_expiring(void)
{
    commit(writes_until(begin(), 1, DEADLINE_MS));
}

static struct op *touches(struct op *op, int64_t deadline_ms)
{
    op_log_until(reads(op, X, 1), ACCESS_TOUCH, X, 1, NO_OP, deadline_ms);
    return op;
}

static struct op *locks(struct op *op)
{
    op_log(op, ACCESS_LOCK, X, UNKNOWN_VERSION, NO_OP);
    return op;
}

static void get_at(int64_t time_ms, uint64_t version)
{
    wall_clock_set(time_ms);
    finish(reads(begin(), X, version));
}

static void shows(uint64_t version, int64_t deadline_ms)
{
    struct op *op = begin();
    op_log_until(op, ACCESS_READ, X, version, NO_OP, deadline_ms);
    finish(op);
}

/* Expiry */

Test(losses, accepts_a_record_that_goes_at_its_deadline)
{
    create_expiring();
    get_at(DEADLINE_MS - 1, 1);
    get_at(DEADLINE_MS, VERSHM_ABSENT);
    commit(writes(reads(begin(), X, VERSHM_ABSENT), X, 2));
    ends_at(X, 2);
    must_find(ANOMALY_NONE);
}

Test(losses, rejects_a_record_that_goes_early)
{
    create_expiring();
    get_at(DEADLINE_MS - 1, VERSHM_ABSENT);
    must_find(ANOMALY_NOT_LINEARIZABLE);
}

Test(losses, rejects_an_insert_over_a_record_that_has_time_left)
{
    create_expiring();
    commit(writes(reads(begin(), X, VERSHM_ABSENT), X, 2));
    must_find(ANOMALY_LOST_UPDATE);
}

Test(losses, rejects_a_record_that_outlives_its_deadline)
{
    create_expiring();
    get_at(DEADLINE_MS, 1);
    must_find(ANOMALY_OUTLIVED);
}

Test(losses, rejects_a_commit_of_a_read_that_has_expired_since)
{
    create_expiring();
    struct op *slow = writes(reads(begin(), X, 1), Y, 1);
    wall_clock_set(DEADLINE_MS);
    commit(slow);
    must_find(ANOMALY_NONE);
    slow->commit_ms = DEADLINE_MS;
    must_find(ANOMALY_OUTLIVED);
}

Test(losses, rejects_a_version_that_returns_after_expiry)
{
    create_expiring();
    wall_clock_set(DEADLINE_MS);
    commit(writes(reads(begin(), X, VERSHM_ABSENT), X, 1));
    must_find(ANOMALY_VERSION_REUSED);
}

Test(losses, lets_a_lock_keep_a_record_only_while_it_lasts)
{
    create_expiring();
    struct op *holder = reads(locks(begin()), X, 1);
    get_at(DEADLINE_MS, 1);
    holder->commit_ms = DEADLINE_MS;
    commit(holder);
    must_find(ANOMALY_NONE);
    get_at(DEADLINE_MS, 1);
    must_find(ANOMALY_OUTLIVED);
}

Test(losses, rejects_a_lock_that_revives_a_record)
{
    create_expiring();
    wall_clock_set(DEADLINE_MS);
    finish(reads(locks(begin()), X, 1));
    must_find(ANOMALY_OUTLIVED);
}

/* Touches, and deadlines that are kept */

Test(losses, holds_a_record_to_its_last_touch)
{
    create_expiring();
    commit(touches(begin(), LATER_MS));
    get_at(DEADLINE_MS, 1);
    must_find(ANOMALY_NONE);
    get_at(LATER_MS - 1, VERSHM_ABSENT);
    must_find(ANOMALY_NOT_LINEARIZABLE);
}

Test(losses, rejects_a_touch_that_revives_a_record)
{
    create_expiring();
    wall_clock_set(DEADLINE_MS);
    commit(touches(begin(), LATER_MS));
    must_find(ANOMALY_OUTLIVED);
}

Test(losses, accepts_a_killed_touch_either_way)
{
    create_expiring();
    dies(touches(begin(), LATER_MS));
    get_at(DEADLINE_MS, 1);
    get_at(DEADLINE_MS, VERSHM_ABSENT);
    must_find(ANOMALY_NONE);
}

Test(losses, rejects_a_kept_deadline_from_before_a_touch)
{
    create_expiring();
    commit(touches(begin(), LATER_MS));
    commit(writes_until(reads(begin(), X, 1), 2, VERSHM_KEEP_EXPIRY));
    shows(2, LATER_MS);
    must_find(ANOMALY_NONE);
    shows(2, DEADLINE_MS);
    must_find(ANOMALY_WRONG_DEADLINE);
}

/* The exception */

Test(losses, lets_a_late_write_land_after_a_mere_read_but_not_after_a_commit)
{
    create_expiring();
    struct op *late = writes(reads(begin(), X, 1), X, 2);
    get_at(DEADLINE_MS, VERSHM_ABSENT);
    struct op *relying = finish(writes(reads(begin(), X, VERSHM_ABSENT), Y, 1));
    commit(late);
    must_find(ANOMALY_NONE);
    relying->outcome = OUTCOME_COMMITTED;
    must_find(ANOMALY_NOT_LINEARIZABLE);
}

Test(losses, lets_a_late_touch_land_after_a_mere_read_but_not_after_a_commit)
{
    create_expiring();
    struct op *late = touches(begin(), LATER_MS);
    get_at(DEADLINE_MS, VERSHM_ABSENT);
    struct op *relying = finish(writes(reads(begin(), X, VERSHM_ABSENT), Y, 1));
    commit(late);
    get_at(DEADLINE_MS, 1);
    must_find(ANOMALY_NONE);
    relying->outcome = OUTCOME_COMMITTED;
    must_find(ANOMALY_NOT_LINEARIZABLE);
}

/* Eviction */

Test(losses, lets_only_the_store_that_may_evict_a_record_lose_it)
{
    create_both();
    ends_at(X, VERSHM_ABSENT);
    history->evicts = VERSHM_EVICT;
    must_find(ANOMALY_NONE);
    history->evicts = VERSHM_EVICT_EXPIRING;
    must_find(ANOMALY_WRITE_MISSING);
}

Test(losses, rejects_an_evicted_record_that_returns)
{
    history->evicts = VERSHM_EVICT_EXPIRING;
    create_expiring();
    get_at(1, VERSHM_ABSENT);
    must_find(ANOMALY_NONE);
    get_at(1, 1);
    must_find(ANOMALY_NOT_LINEARIZABLE);
}

Test(losses, rejects_an_update_of_an_evicted_record)
{
    history->evicts = VERSHM_EVICT;
    create_both();
    struct op *late = writes(reads(begin(), X, 1), X, 2);
    get_at(1, VERSHM_ABSENT);
    commit(late);
    ends_at(X, 2);
    must_find(ANOMALY_NOT_LINEARIZABLE);
}

Test(losses, rejects_an_older_version_after_an_eviction)
{
    history->evicts = VERSHM_EVICT;
    commit(writes(begin(), X, 5));
    get_at(1, VERSHM_ABSENT);
    commit(writes(begin(), X, 3));
    must_find(ANOMALY_NOT_LINEARIZABLE);
}
