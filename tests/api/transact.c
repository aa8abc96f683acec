/* vershm_transact(): what it retries, for how long, and what it returns. */
#include "harness/script.h"

enum { NS_PER_MS = 1000000, TIMED_ATTEMPTS = 16, ALWAYS = INT32_MAX };

/* A body that adds one to x, while a plain write spoils its first `spoiled` attempts. */
typedef struct trial {
    vershm *db;
    unsigned spoiled;
    vershm_status verdict;
    unsigned attempts;
    int64_t started_ns[TIMED_ATTEMPTS];
} trial;

static vershm_status increment_x(vershm_txn *txn, void *context)
{
    trial *run = context;
    if (run->attempts < TIMED_ATTEMPTS)
        run->started_ns[run->attempts] = now_ns();
    must_ok(txn_add_amount(txn, vershm_str("x"), 1));
    if (run->attempts++ < run->spoiled)
        put_text(run->db, "x", "100");
    return run->verdict;
}

static vershm_status attempt(trial *run, const vershm_retry *retry)
{
    return vershm_transact(run->db, increment_x, run, retry);
}

Test(transact, runs_the_body_again_until_it_commits)
{
    trial run = {.db = script_begin(), .spoiled = 20};
    must_ok(attempt(&run, NULL));
    must_eq(run.attempts, 21);
    must_eq(must_hold(run.db, "x", "101"), 22);
    script_end();
}

Test(transact, stops_at_max_attempts_with_the_conflict)
{
    vershm *db = script_begin();
    vershm_retry retry = VERSHM_RETRY_INIT;
    for (retry.max_attempts = 1; retry.max_attempts <= 4; retry.max_attempts++) {
        trial run = {.db = db, .spoiled = ALWAYS};
        must_give(attempt(&run, &retry), VERSHM_CONFLICT);
        must_mention("\"x\"");
        must_eq(run.attempts, retry.max_attempts);
        must_hold(db, "x", "100");
    }
    script_end();
}

Test(transact, starts_no_attempt_after_its_timeout)
{
    vershm *db = script_begin();
    vershm_retry retry = VERSHM_RETRY_INIT;
    retry.timeout_ms = VERSHM_NOWAIT;
    trial run = {.db = db, .spoiled = ALWAYS};
    must_give(attempt(&run, &retry), VERSHM_CONFLICT);
    must_eq(run.attempts, 1);

    retry.timeout_ms = SHORT_WAIT_MS;
    int64_t called_ms = now_ms();
    must_give(attempt(&run, &retry), VERSHM_CONFLICT);
    must_lie_in(now_ms() - called_ms, SHORT_WAIT_MS - 2, PATIENCE_MS);

    /* A pause that would end after the timeout is not sat out. */
    retry.delay_ns = retry.max_delay_ns = UINT64_MAX;
    run.attempts = 0;
    must_give(attempt(&run, &retry), VERSHM_CONFLICT);
    must_eq(run.attempts, 1);
    script_end();
}

Test(transact, pauses_grow_by_the_multiplier)
{
    trial run = {.db = script_begin(), .spoiled = 9};
    vershm_retry retry = VERSHM_RETRY_INIT;
    retry.delay_ns = 1000;
    retry.multiplier_percent = 1000;
    retry.max_delay_ns = (uint64_t)50 * NS_PER_MS;
    must_ok(attempt(&run, &retry));
    /* Before jitter, the last four pauses are 50 ms each. Without the cap, the last is 100 s. */
    must_lie_in((run.started_ns[9] - run.started_ns[5]) / NS_PER_MS, 5, 10000);
    script_end();
}

static bool pauses_differ(vershm *db)
{
    enum { DELAY_NS = 10 * NS_PER_MS };
    trial run = {.db = db, .spoiled = TIMED_ATTEMPTS - 1};
    vershm_retry retry = VERSHM_RETRY_INIT;
    retry.delay_ns = retry.max_delay_ns = DELAY_NS;
    must_ok(attempt(&run, &retry));
    /* A busy machine lengthens pauses; only jitter shortens one. */
    for (size_t i = 1; i < TIMED_ATTEMPTS; i++)
        if (run.started_ns[i] - run.started_ns[i - 1] < DELAY_NS)
            return true;
    return false;
}

Test(transact, pauses_have_jitter)
{
    vershm *db = script_begin();
    await_until(pauses_differ(db));
    script_end();
}

Test(transact, other_status_from_the_body_aborts_and_is_returned)
{
    vershm *db = script_begin();
    for (vershm_status verdict = VERSHM_NOT_FOUND; verdict <= VERSHM_CANCELLED; verdict++) {
        bool retried = verdict == VERSHM_CONFLICT || verdict == VERSHM_DEADLOCK;
        vershm_retry retry = VERSHM_RETRY_INIT;
        retry.max_attempts = 3;
        trial run = {.db = db, .verdict = verdict};
        must_give(attempt(&run, &retry), verdict);
        must_eq(run.attempts, retried ? 3 : 1);
        must_eq(must_hold(db, "x", "10"), 1);
    }
    script_end();
}

Test(transact, refusal_is_returned_only_on_reads_that_still_stand)
{
    trial run = {.db = script_begin(), .spoiled = 2, .verdict = VERSHM_CANCELLED};
    must_give(attempt(&run, NULL), VERSHM_CANCELLED);
    must_eq(run.attempts, 3);

    vershm_retry once = VERSHM_RETRY_INIT;
    once.max_attempts = 1;
    run.spoiled = ALWAYS;
    must_give(attempt(&run, &once), VERSHM_CONFLICT);
    script_end();
}

/* Refuses if x and y do not add up to 30. Between its first two reads, A moves 5 from y to x. */
static vershm_status audit_across_a_transfer(vershm_txn *txn, void *attempts)
{
    int64_t x, y;
    must_ok(txn_get_amount(txn, vershm_str("x"), &x));
    if (++*(unsigned *)attempts == 1) {
        must_do(A, WRITE("x", "15"));
        must_do(A, then_end(WRITE("y", "15")));
    }
    must_ok(txn_get_amount(txn, vershm_str("y"), &y));
    return x + y == 30 ? VERSHM_OK : VERSHM_OUT_OF_RANGE;
}

Test(transact, refusal_never_rests_on_a_mix_of_two_states)
{
    unsigned attempts = 0;
    must_ok(vershm_transact(script_begin(), audit_across_a_transfer, &attempts, NULL));
    must_eq(attempts, 2);
    script_end();
}

/* A holds x, and lets go during the third attempt. */
static vershm_status lock_x(vershm_txn *txn, void *context)
{
    trial *run = context;
    if (++run->attempts == 3)
        must_do(A, ABORT);
    return vershm_lock(txn, vershm_str("x"), EXCLUSIVE, run->verdict == VERSHM_BUSY ? 0 : 1);
}

Test(transact, retries_busy_and_timed_out_locks_only_when_asked)
{
    vershm *db = script_begin();
    vershm_retry retry = VERSHM_RETRY_INIT;
    retry.flags = VERSHM_RETRY_LOCKED;
    for (vershm_status verdict = VERSHM_BUSY; verdict <= VERSHM_TIMEOUT; verdict++) {
        must_do(A, LOCK("x", EXCLUSIVE));
        trial run = {.verdict = verdict};
        must_give(vershm_transact(db, lock_x, &run, NULL), verdict);
        must_mention("\"x\"");
        must_eq(run.attempts, 1);
        must_ok(vershm_transact(db, lock_x, &run, &retry));
        must_eq(run.attempts, 3);
    }
    script_end();
}

Test(transact, retries_a_busy_commit_only_when_asked)
{
    trial run = {.db = script_begin_waiting(VERSHM_NOWAIT)};
    vershm_retry retry = VERSHM_RETRY_INIT;
    retry.max_attempts = 5;
    must_do(A, LOCK("x", SHARED));
    must_give(attempt(&run, &retry), VERSHM_BUSY);
    must_eq(run.attempts, 1);
    retry.flags = VERSHM_RETRY_LOCKED;
    must_give(attempt(&run, &retry), VERSHM_BUSY);
    must_eq(run.attempts, 1 + 5);
    script_end();
}

static vershm_status close_a_cycle_once(vershm_txn *txn, void *attempts)
{
    must_ok(vershm_lock(txn, vershm_str("y"), EXCLUSIVE, VERSHM_FOREVER));
    if (++*(unsigned *)attempts == 1)
        must_queue(A, then_end(LOCK("y", EXCLUSIVE)));
    vershm_status status = vershm_lock(txn, vershm_str("x"), EXCLUSIVE, VERSHM_FOREVER);
    if (status == VERSHM_DEADLOCK)
        must_resume(A);
    return status;
}

Test(transact, runs_a_deadlocks_victim_again)
{
    vershm *db = script_begin();
    must_do(A, LOCK("x", EXCLUSIVE));
    unsigned attempts = 0;
    must_ok(vershm_transact(db, close_a_cycle_once, &attempts, NULL));
    must_eq(attempts, 2);
    script_end();
}

/* Another process writes x during every attempt, unless it finds x locked. */
static vershm_status increment_hot_x(vershm_txn *txn, void *attempts)
{
    ++*(unsigned *)attempts;
    must_ok(txn_add_amount(txn, vershm_str("x"), 100));
    must_ok(txn_add_amount(txn, vershm_str("y"), 100));
    actor_ask(A, PLAIN_ADD_ONE("x"));
    if (actor_outcome(A)->status != VERSHM_OK)
        must_end_in(A, VERSHM_BUSY);
    must_do(B, then_end(TRY_LOCK("z", EXCLUSIVE)));
    return VERSHM_OK;
}

Test(transact, escalates_to_locks_after_the_given_number_of_conflicts)
{
    vershm *db = script_begin_waiting(VERSHM_NOWAIT);
    vershm_retry retry = VERSHM_RETRY_INIT;
    retry.max_attempts = 10;
    unsigned attempts = 0;
    must_give(vershm_transact(db, increment_hot_x, &attempts, &retry), VERSHM_CONFLICT);
    must_hold(db, "x", "20");

    retry.escalate_after = 3;
    attempts = 0;
    must_ok(vershm_transact(db, increment_hot_x, &attempts, &retry));
    must_eq(attempts, 4);
    must_hold(db, "x", "123");
    must_hold(db, "y", "120");
    must_do(A, PLAIN_ADD_ONE("x"));
    script_end();
}

enum { HOT_RECORDS = 3 };

static void add_to_a_hot_record(vershm *db, rng *random)
{
    must_ok(vershm_add(db, number_key(rng_below(random, HOT_RECORDS)), 1, 0, INT64_MAX, NULL));
}

static vershm_status add_slowly(vershm_txn *txn, void *context)
{
    (void)context;
    for (uint64_t n = 0; n < HOT_RECORDS; n++) {
        vershm_status status = txn_add_amount(txn, number_key(n), 1);
        if (status != VERSHM_OK)
            return status;
        sleep_ms(1);
    }
    return VERSHM_OK;
}

Test(transact, long_transaction_on_hot_records_finishes_by_escalating)
{
    enum { ROUNDS = 5 };
    vershm *db = store_open_waiting(VERSHM_FOREVER);
    bank_open(db, HOT_RECORDS);
    crowd *adders = crowd_start(db, 2, add_to_a_hot_record);
    vershm_retry retry = VERSHM_RETRY_INIT;
    retry.escalate_after = 2;
    retry.max_attempts = retry.escalate_after + HOT_RECORDS + 1;
    for (int round = 0; round < ROUNDS; round++)
        must_ok(vershm_transact(db, add_slowly, NULL, &retry));
    int64_t added = (int64_t)crowd_stop(adders) + (int64_t)ROUNDS * HOT_RECORDS;
    must_ok(vershm_add(db, number_key(0), -added, INT64_MIN, INT64_MAX, NULL));
    must_balance(db, HOT_RECORDS);
    store_finish(db);
}

static vershm_status commit_inside(vershm_txn *txn, void *context)
{
    (void)context;
    txn_put_text(txn, "x", "lost");
    return vershm_commit(txn);
}

static vershm_status transact_inside(vershm_txn *txn, void *run)
{
    (void)txn;
    return attempt(run, NULL);
}

Test(transact, body_that_commits_or_nests_is_refused)
{
    trial run = {.db = script_begin()};
    must_give(vershm_transact(run.db, commit_inside, NULL, NULL), VERSHM_INVALID);
    must_give(vershm_transact(run.db, transact_inside, &run, NULL), VERSHM_INVALID);
    must_eq(run.attempts, 0);
    must_ok(vershm_commit(begin(run.db)));
    script_end();
}

static vershm_status write_past_own_lock(vershm_txn *txn, void *context)
{
    trial *run = context;
    run->attempts++;
    must_ok(vershm_lock(txn, vershm_str("x"), EXCLUSIVE, VERSHM_NOWAIT));
    return put_amount(run->db, vershm_str("x"), 0, VERSHM_ANY);
}

Test(transact, body_that_would_wait_for_itself_is_not_run_for_ever)
{
    trial run = {.db = script_begin()};
    must_give(vershm_transact(run.db, write_past_own_lock, &run, NULL), VERSHM_DEADLOCK);
    must_eq(run.attempts, 1);
    script_end();
}
