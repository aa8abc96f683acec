/* Who loses a deadlock: the youngest of the cycle, so that nobody loses for ever. */
#include "harness/host.h"

enum { LONGEST_CYCLE = 5, AGE_KEPT_MS = 1000 };

static void shuffle(rng *random, unsigned *order, unsigned count)
{
    for (unsigned i = 0; i < count; i++) {
        unsigned place = (unsigned)rng_below(random, i + 1);
        order[i] = i;
        order[i] = order[place];
        order[place] = i;
    }
}

/* Each player holds its key and asks for the next one's. They begin, lock and ask in three
 * unrelated orders. */
static void run_cycle(vershm *db, rng *random, unsigned length)
{
    static const char *const keys[LONGEST_CYCLE] = {"a", "b", "c", "d", "e"};
    struct player *players[LONGEST_CYCLE];
    unsigned order[LONGEST_CYCLE];
    for (unsigned i = 0; i < length; i++)
        players[i] = player_start(db);
    shuffle(random, order, length);
    for (unsigned i = 0; i < length; i++)
        player_begin(players[order[i]]);
    unsigned youngest = order[length - 1];

    shuffle(random, order, length);
    for (unsigned i = 0; i < length; i++)
        player_take(players[order[i]], keys[order[i]], VERSHM_PESSIMISTIC_WRITE);
    shuffle(random, order, length);
    for (unsigned i = 0; i < length; i++)
        (i + 1 < length ? player_queue : player_ask)(players[order[i]],
                                                     keys[(order[i] + 1) % length]);

    must_give(player_answer(players[youngest]), VERSHM_DEADLOCK);
    for (unsigned i = 1; i < length; i++) {
        struct player *next = players[(youngest + length - i) % length];
        must_ok(player_answer(next));
        player_commit(next);
    }
    for (unsigned i = 0; i < length; i++)
        player_finish(players[i]);
}

Test(victim, is_the_youngest_of_any_cycle)
{
    enum { CYCLES = 12 };
    vershm *db = store_open();
    rng random = rng_new(0);
    for (unsigned i = 0; i < CYCLES; i++)
        run_cycle(db, &random, 2 + i % (LONGEST_CYCLE - 1));
    must_eq(store_stats(db).deadlocks, CYCLES);
    store_finish(db);
}

Test(victim, is_the_younger_of_two_that_upgrade_and_no_bystander)
{
    vershm *db = store_open();
    struct player *older = player_start(db);
    struct player *younger = player_start(db);
    struct player *bystander = player_start(db);
    player_begin(older);
    player_begin(younger);
    player_begin(bystander);
    player_take(older, "a", VERSHM_PESSIMISTIC_READ);
    player_take(younger, "a", VERSHM_PESSIMISTIC_READ);
    player_take(older, "b", VERSHM_PESSIMISTIC_WRITE);
    player_take(bystander, "c", VERSHM_PESSIMISTIC_WRITE);
    player_queue(bystander, "b");
    player_queue(younger, "a");
    player_ask(older, "a");

    must_give(player_answer(younger), VERSHM_DEADLOCK);
    must_ok(player_answer(older));
    player_commit(older);
    must_ok(player_answer(bystander));
    player_finish(older);
    player_finish(younger);
    player_finish(bystander);
    store_finish(db);
}

/* All of a cycle but the request for "b" with which `closer` will close it. */
static void prepare_cycle(struct player *closer, struct player *sleeper)
{
    player_take(closer, "a", VERSHM_PESSIMISTIC_WRITE);
    player_take(sleeper, "b", VERSHM_PESSIMISTIC_WRITE);
    player_queue(sleeper, "a");
}

static void close_cycle(void *closer)
{
    player_ask(closer, "b");
}

Test(victim, is_woken_from_its_sleep)
{
    need_ptrace();
    vershm *db = store_open();
    struct player *older = player_start(db);
    bool woken = false;
    for (unsigned tries = 0; !woken && tries < WAKING_TRIES; tries++) {
        struct player *younger = player_start(db);
        player_begin(older);
        player_begin(younger);
        prepare_cycle(older, younger);
        player_dismiss(younger);
        woken = is_woken_by(player_pid(younger), close_cycle, older);
        must_give(player_answer(younger), VERSHM_DEADLOCK);
        must_ok(player_answer(older));
        player_commit(older);
    }
    must(woken);
    player_finish(older);
    store_finish(db);
}

/* Age */

/* The winner closes the cycle, and commits. */
static void must_beat(struct player *winner, struct player *loser)
{
    prepare_cycle(winner, loser);
    close_cycle(winner);
    must_give(player_answer(loser), VERSHM_DEADLOCK);
    must_ok(player_answer(winner));
    player_commit(winner);
}

/* Returns false for a try that shows nothing, because a stall used up the victim's second. */
static bool try_to_hand_age_on(vershm *db)
{
    struct player *oldest = player_start(db);
    struct player *victim = player_start(db);
    struct player *newcomer = player_start(db);
    player_begin(oldest);
    player_begin(victim);
    player_begin(newcomer);
    int64_t since_ms = now_ms();
    must_beat(oldest, victim);
    player_begin(victim);
    player_take(victim, "first", VERSHM_PESSIMISTIC_WRITE);
    bool in_time = now_ms() - since_ms < AGE_KEPT_MS;
    if (in_time) {
        must_beat(victim, newcomer);
        player_begin(oldest);
        player_begin(victim);
        must_beat(oldest, victim);
    }
    player_finish(oldest);
    player_finish(victim);
    player_finish(newcomer);
    return in_time;
}

Test(victim, hands_its_age_to_its_next_transaction_and_no_further)
{
    vershm *db = store_open();
    await_until(try_to_hand_age_on(db));
    store_finish(db);
}

Test(victim, that_pauses_for_over_a_second_starts_young)
{
    vershm *db = store_open();
    struct player *oldest = player_start(db);
    struct player *victim = player_start(db);
    struct player *newcomer = player_start(db);
    player_begin(oldest);
    player_begin(victim);
    player_begin(newcomer);
    must_beat(oldest, victim);
    sleep_ms(AGE_KEPT_MS + AGE_KEPT_MS / 5);
    player_begin(victim);
    must_beat(newcomer, victim);
    player_finish(oldest);
    player_finish(victim);
    player_finish(newcomer);
    store_finish(db);
}

struct contest {
    vershm *db;
    struct player *rival;
    unsigned runs;
};

static vershm_status lock_text(vershm_txn *txn, const char *key)
{
    return vershm_lock(txn, vershm_str(key), VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS);
}

static vershm_status transact_at_most(vershm *db, vershm_body *body, struct contest *contest,
                                      uint32_t max_attempts)
{
    vershm_retry retry = VERSHM_RETRY_INIT;
    retry.max_attempts = max_attempts;
    contest->runs = 0;
    return vershm_transact(db, body, contest, &retry);
}

/* Closes a cycle with the rival, which holds "b". */
static vershm_status lock_a_then_b(vershm_txn *txn, struct contest *contest)
{
    must_ok(lock_text(txn, "a"));
    player_queue(contest->rival, "a");
    return lock_text(txn, "b");
}

static vershm_status conflict_then_meet_newcomer(vershm_txn *txn, void *context)
{
    struct contest *contest = context;
    if (++contest->runs > 1)
        return lock_a_then_b(txn, contest);
    player_begin(contest->rival);
    player_take(contest->rival, "b", VERSHM_PESSIMISTIC_WRITE);
    let_age();
    return VERSHM_CONFLICT;
}

Test(victim, age_counts_from_the_first_run_of_transact)
{
    vershm *db = store_open();
    struct contest contest = {.rival = player_start(db)};
    must_ok(transact_at_most(db, conflict_then_meet_newcomer, &contest, 2));
    must_give(player_answer(contest.rival), VERSHM_DEADLOCK);
    player_finish(contest.rival);
    store_finish(db);
}

static void loop_on_b_then_a(unsigned index, void *db)
{
    (void)index;
    for (;;) {
        vershm_txn *txn;
        must_ok(vershm_begin(db, &txn));
        vershm_status status = lock_text(txn, "b");
        if (status == VERSHM_OK)
            status = lock_text(txn, "a");
        must(status == VERSHM_OK || status == VERSHM_DEADLOCK);
        vershm_abort(txn);
    }
}

static vershm_status note_wait_for_a(const vershm_lock_info *lock, void *awaited)
{
    if (lock->waiting && lock->key.size == 1 && *(const char *)lock->key.data == 'a')
        *(bool *)awaited = true;
    return VERSHM_OK;
}

static bool is_a_awaited(vershm *db)
{
    bool awaited = false;
    must_ok(vershm_list_locks(db, note_wait_for_a, &awaited));
    return awaited;
}

/* Each run closes a cycle. A winner that stalled would be passed over, and win the next run too. */
static vershm_status work_between_a_and_b(vershm_txn *txn, void *context)
{
    struct contest *contest = context;
    await_until(!is_a_awaited(contest->db));
    must_ok(lock_text(txn, "a"));
    await_until(is_a_awaited(contest->db));
    sleep_ms(1);
    return lock_text(txn, "b");
}

Test(victim, slow_locker_is_not_starved_by_a_quick_one)
{
    enum { COMMITS = 30, MOST_RUNS = 25 };
    vershm *db = store_open();
    struct contest contest = {.db = db};
    pid_t looper = child_start(loop_on_b_then_a, 0, db);
    for (unsigned i = 0; i < COMMITS; i++)
        must_ok(transact_at_most(db, work_between_a_and_b, &contest, MOST_RUNS));
    must_ge(store_stats(db).deadlocks, COMMITS);
    child_kill(looper);
    store_finish(db);
}

/* Two handles */

enum { MANY_RUNS = 50 };

static vershm_status lock_b(vershm_txn *txn, void *context)
{
    ((struct contest *)context)->runs++;
    return lock_text(txn, "b");
}

static vershm_status write_b(vershm_txn *txn, void *context)
{
    ((struct contest *)context)->runs++;
    return vershm_txn_put(txn, vershm_str("b"), vershm_str("written"), VERSHM_ANY);
}

static vershm_status lock_c_and_write_b(vershm_txn *txn, void *context)
{
    must_ok(lock_text(txn, "c"));
    return write_b(txn, context);
}

Test(victim, transact_gives_up_if_the_lock_is_under_another_handle)
{
    vershm_body *const bodies[] = {lock_b, write_b, lock_c_and_write_b};
    vershm *db = store_open();
    vershm *other = store_open_waiting(PATIENCE_MS);
    struct contest contest = {.rival = player_start(db)};
    for (size_t i = 0; i < COUNT_OF(bodies); i++) {
        player_begin(contest.rival);
        player_take(contest.rival, "b", VERSHM_PESSIMISTIC_WRITE);
        let_age();
        vershm_txn *outer = hold(db, "a");
        player_queue(contest.rival, "a");
        must_give(transact_at_most(other, bodies[i], &contest, MANY_RUNS), VERSHM_DEADLOCK);
        must_eq(contest.runs, 1);
        must(is_queued(db, player_pid(contest.rival)));
        must_ok(vershm_commit(outer));
        must_ok(player_answer(contest.rival));
        player_commit(contest.rival);
        must_ok(vershm_commit(hold(other, "c"))); /* It takes over the victim's age. */
    }
    player_finish(contest.rival);
    vershm_close(other);
    store_finish(db);
}

static vershm_status lose_once(vershm_txn *txn, void *context)
{
    struct contest *contest = context;
    if (++contest->runs == 1)
        return lock_a_then_b(txn, contest);
    must_ok(player_answer(contest->rival));
    player_commit(contest->rival);
    return lock_text(txn, "b");
}

Test(victim, transact_retries_if_the_other_handle_is_not_on_the_cycle)
{
    vershm *db = store_open();
    vershm *other = store_open();
    struct contest contest = {.rival = player_start(db)};
    player_begin(contest.rival);
    player_take(contest.rival, "b", VERSHM_PESSIMISTIC_WRITE);
    let_age();
    vershm_txn *outer = hold(db, "unrelated");
    must_ok(transact_at_most(other, lose_once, &contest, MANY_RUNS));
    must_eq(contest.runs, 2);
    must_ok(vershm_commit(outer));
    player_finish(contest.rival);
    vershm_close(other);
    store_finish(db);
}

/* A lock that the thread has held for long does not make its other transactions old. */
Test(victim, is_chosen_by_the_age_of_the_transaction_and_not_of_its_thread)
{
    vershm *lifelong = store_open();
    vershm *db = store_open();
    vershm_txn *name = hold(lifelong, "name");
    struct player *older = player_start(db);
    player_begin(older);
    player_take(older, "a", VERSHM_PESSIMISTIC_WRITE);
    let_age();
    vershm_txn *txn = hold(db, "b");
    player_queue(older, "b");
    must_give(vershm_lock(txn, vershm_str("a"), VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS),
              VERSHM_DEADLOCK);
    must_ok(player_answer(older));
    player_finish(older);
    vershm_abort(name);
    vershm_close(lifelong);
    store_finish(db);
}

/* The thread would wait for a writer that waits for the thread's own share. */
Test(victim, is_not_needed_for_a_share_behind_a_writer_that_waits_for_the_same_thread)
{
    vershm *handles[] = {store_open(), store_open()};
    vershm_txn *txns[COUNT_OF(handles)];
    struct player *writer = player_start(handles[0]);
    player_begin(writer);
    for (size_t i = 0; i < COUNT_OF(handles); i++) {
        must_ok(vershm_begin(handles[i], &txns[i]));
        must_ok(vershm_lock(txns[i], vershm_str("k"), VERSHM_PESSIMISTIC_READ, PATIENCE_MS));
        if (i == 0)
            player_queue(writer, "k");
    }
    must_ok(vershm_commit(txns[0]));
    must_ok(vershm_commit(txns[1]));
    must_ok(player_answer(writer));
    player_finish(writer);
    must_eq(store_stats(handles[0]).deadlocks, 0);
    vershm_close(handles[1]);
    store_finish(handles[0]);
}

/* The shortest way round from the youngest leads through a waiter that has been killed. */
Test(victim, is_found_on_a_cycle_of_the_living_behind_a_dead_waiter)
{
    enum { SHARER, KILLED, MIDDLE, LAST, YOUNGEST, PLAYERS };
    vershm *db = store_open();
    struct player *players[PLAYERS];
    for (unsigned i = 0; i < PLAYERS; i++) {
        static const char *const held[PLAYERS] = {"k", "k", "m", "l", "y"};
        players[i] = player_start(db);
        player_begin(players[i]);
        player_take(players[i], held[i],
                    i <= KILLED ? VERSHM_PESSIMISTIC_READ : VERSHM_PESSIMISTIC_WRITE);
    }
    player_queue(players[SHARER], "m");
    player_queue(players[MIDDLE], "l");
    player_queue(players[KILLED], "l");
    player_queue(players[LAST], "y");
    child_kill(player_pid(players[KILLED]));
    player_ask(players[YOUNGEST], "k");

    must_give(player_answer(players[YOUNGEST]), VERSHM_DEADLOCK);
    player_finish(players[YOUNGEST]);
    static const unsigned served[] = {LAST, MIDDLE, SHARER};
    for (size_t i = 0; i < COUNT_OF(served); i++) {
        must_ok(player_answer(players[served[i]]));
        player_finish(players[served[i]]);
    }
    store_finish(db);
}
