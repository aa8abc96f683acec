/* Processes of release 1.0 and of the present library share one store. */
#include "field.h"
#include "harness/peers.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static enum release other_than(enum release release)
{
    return release == FIRST ? PRESENT : FIRST;
}

TestSuite(mixed, .init = need_first_release);

/* Made by 1.0, and so of format 1; and watched without becoming one of its users. */
static vershm *shared_store(void)
{
    unlink(store_path());
    peer_end(peer_open(FIRST));
    return store_open_read_only();
}

static void finish(vershm *watcher)
{
    must_be_clean_to_both(store_path());
    must_eq(store_stats(watcher).format, 1);
    store_finish(watcher);
}

/* Counters */

static void count_together(struct peer first, enum way first_way, struct peer present,
                           enum way present_way)
{
    char key[32];
    snprintf(key, sizeof key, "count %d %d", first_way, present_way);
    tell(first, PEER_COUNT, key, first_way);
    tell(present, PEER_COUNT, key, present_way);
    must_hear(first, VERSHM_OK);
    must_hear(present, VERSHM_OK);
    int64_t total = must_do(first, PEER_STOP, "", 0) + must_do(present, PEER_STOP, "", 0);
    must_eq(must_do(first, PEER_ADD, key, 0), total);
}

Test(mixed, counters_lose_no_update_with_locks_or_without)
{
    vershm *db = shared_store();
    struct peer first = peer_open(FIRST);
    struct peer present = peer_open(PRESENT);
    for (enum way first_way = 0; first_way < BY_NAME; first_way++)
        for (enum way present_way = 0; present_way < BY_NAME; present_way++)
            count_together(first, first_way, present, present_way);
    count_together(first, BY_NAME, present, BY_NAME);
    must_eq(store_stats(db).recoveries, 0);
    peer_end(first);
    peer_end(present);
    finish(db);
}

/* Transfers */

enum { TELLERS = 4 };

static int64_t number_in(vershm *db, vershm_bytes key)
{
    char text[32] = "";
    vershm_info info;
    vershm_status status = vershm_get(db, key, text, sizeof text - 1, &info);
    if (status == VERSHM_NOT_FOUND)
        return 0;
    must_ok(status);
    text[info.size] = '\0';
    return strtoll(text, NULL, 10);
}

/* Each transfer that was cut short may be in the books without having been acknowledged. */
static void must_balance(vershm *db, int64_t cut_short)
{
    int64_t total = 0;
    for (uint64_t account = 0; account < ACCOUNTS; account++)
        total += number_in(db, account_key(account));
    must_eq(total, 0);
    int64_t acknowledged = number_in(db, vershm_str(ACKNOWLEDGED));
    must_lie_in(number_in(db, vershm_str(TRANSFERS)), acknowledged, acknowledged + cut_short);
}

static struct peer teller_start(unsigned seat, rng *random)
{
    struct peer teller = peer_open(seat % RELEASES);
    must_do(teller, PEER_TRANSFER, "", (int64_t)rng_below(random, UINT32_MAX));
    return teller;
}

Test(mixed, transfers_balance_whichever_release_is_killed)
{
    enum { KILLS = 100 };
    vershm *db = shared_store();
    rng random = rng_new(0);
    struct peer tellers[TELLERS];
    for (unsigned seat = 0; seat < TELLERS; seat++)
        tellers[seat] = teller_start(seat, &random);
    for (unsigned kills = 0; kills < KILLS; kills++) {
        unsigned seat = (unsigned)rng_below(&random, TELLERS);
        sleep_us((int64_t)rng_below(&random, 500));
        peer_kill(tellers[seat]);
        tellers[seat] = teller_start(seat, &random);
    }
    for (unsigned seat = 0; seat < TELLERS; seat++)
        peer_kill(tellers[seat]);

    must_ge(number_in(db, vershm_str(TRANSFERS)), KILLS + TELLERS);
    must_balance(db, KILLS + TELLERS);
    must_be_clean_to_both(store_path());
    must_balance(db, KILLS + TELLERS);
    must_eq(store_stats(db).clients, 0);
    /* A slot counts again if the teller that was cleaning it up is killed too. */
    must_ge(store_stats(db).recoveries, KILLS + TELLERS);
    store_finish(db);
}

/* Locks. Each test is run with the releases in both roles. */

static void both_ways(void (*run)(vershm *db, enum release one, enum release other))
{
    for (enum release one = 0; one < RELEASES; one++) {
        vershm *db = shared_store();
        run(db, one, other_than(one));
        finish(db);
    }
}

static struct peer peer_holding(enum release release, enum verb how, const char *key)
{
    struct peer peer = peer_open(release);
    must_do(peer, how, key, VERSHM_NOWAIT);
    return peer;
}

static void outlive_holders(vershm *db, enum release one, enum release other)
{
    struct peer survivor = peer_open(other);
    for (enum verb how = PEER_LOCK; how <= PEER_SHARE; how++) {
        struct peer holder = peer_holding(one, how, LOCKED_KEY);
        tell(survivor, PEER_LOCK, LOCKED_KEY, PATIENCE_MS);
        await_queued(db, survivor.pid);
        peer_kill(holder);
        must_hear(survivor, VERSHM_OK);
        must_do(survivor, PEER_COMMIT, "", 0);

        peer_kill(peer_holding(one, how, LOCKED_KEY));
        must_do(survivor, PEER_LOCK, LOCKED_KEY, VERSHM_NOWAIT);
        must_do(survivor, PEER_COMMIT, "", 0);
    }
    peer_end(survivor);
}

Test(mixed, dead_holder_is_freed_by_a_waiter_or_a_nowait_request_of_the_other)
{
    both_ways(outlive_holders);
}

static void must_be_kept_out(struct peer rival)
{
    must_do(rival, PEER_RECLAIM, "", 0);
    must_get(rival, PEER_LOCK, LOCKED_KEY, VERSHM_NOWAIT, VERSHM_BUSY);
    must_get(rival, PEER_LOCK, LOCKED_KEY, SHORT_WAIT_MS, VERSHM_TIMEOUT);
    must_do(rival, PEER_ABORT, "", 0);
}

static void besiege_holders(vershm *db, enum release one, enum release other)
{
    struct peer rival = peer_open(other);
    for (enum verb how = PEER_LOCK; how <= PEER_SHARE; how++) {
        struct peer holder = peer_holding(one, how, LOCKED_KEY);
        must_be_kept_out(rival);
        child_freeze(holder.pid);
        must_be_kept_out(rival);
        child_thaw(holder.pid);
        must_do(holder, PEER_COMMIT, "", 0);
        must_do(rival, PEER_RECLAIM, "", 0);
        must_eq(store_stats(db).clients, 2);
        peer_end(holder);
    }
    must_eq(store_stats(db).recoveries, 0);
    peer_end(rival);
}

Test(mixed, live_holder_is_never_freed_by_the_other)
{
    both_ways(besiege_holders);
}

/* Returns false for a round that shows nothing: on a loaded machine a waiter may fail to take its
 * turn in time, and is then rightly passed over. */
static bool serve_in_order(vershm *db, struct peer holder, const struct peer *waiters,
                           unsigned count)
{
    enum { PASSED_OVER_MS = 100, CLOCK_TICK_MS = 10, SETTLED_MS = 2 };
    int64_t turns = number_in(db, vershm_str(LOCKED_KEY));
    int64_t start_ms = now_ms(); /* A waiter's stall may begin before its turn does. */
    must_do(holder, PEER_LOCK, LOCKED_KEY, PATIENCE_MS);
    for (unsigned i = 0; i < count; i++) {
        tell(waiters[i], PEER_TURN, LOCKED_KEY, 0);
        await_queued(db, waiters[i].pid);
    }
    /* In its first millisecond a waiter may be overtaken. */
    sleep_ms(SETTLED_MS);
    must_do(holder, PEER_COMMIT, "", 0);
    bool in_order = true;
    for (unsigned i = 0; i < count; i++)
        in_order &= must_hear(waiters[i], VERSHM_OK) == ++turns;
    must(in_order || now_ms() - start_ms >= PASSED_OVER_MS - CLOCK_TICK_MS);
    return in_order;
}

static void queue_both(vershm *db, enum release one, enum release other)
{
    enum { ROUNDS = 5 };
    /* Each release comes behind itself and behind the other. */
    enum release line[] = {other, one, one, other, other, one};
    struct peer waiters[COUNT_OF(line)];
    struct peer holder = peer_open(one);
    /* Slots are taken in another order than places in the queue. */
    for (size_t i = COUNT_OF(line); i-- > 0;) {
        waiters[i] = peer_open(line[i]);
        must_do(waiters[i], PEER_TURN, LOCKED_KEY, 0);
    }
    for (unsigned round = 0; round < ROUNDS; round++)
        await_until(serve_in_order(db, holder, waiters, COUNT_OF(waiters)));
    for (size_t i = 0; i < COUNT_OF(line); i++)
        peer_end(waiters[i]);
    peer_end(holder);
}

Test(mixed, waiters_of_both_are_served_in_order_of_arrival)
{
    both_ways(queue_both);
}

static void close_cycle(vershm *db, struct peer waiter, struct peer closer, bool closer_is_older)
{
    uint64_t deadlocks = store_stats(db).deadlocks;
    if (closer_is_older)
        must_do(closer, PEER_LOCK, "closer's", VERSHM_NOWAIT);
    must_do(waiter, PEER_LOCK, "waiter's", VERSHM_NOWAIT);
    if (!closer_is_older)
        must_do(closer, PEER_LOCK, "closer's", VERSHM_NOWAIT);
    tell(waiter, PEER_LOCK, "closer's", PATIENCE_MS);
    await_queued(db, waiter.pid);
    tell(closer, PEER_LOCK, "waiter's", PATIENCE_MS);

    vershm_status waited = hear(waiter).status;
    vershm_status closed = hear(closer).status;
    must_say((waited == VERSHM_OK && closed == VERSHM_DEADLOCK) ||
                 (waited == VERSHM_DEADLOCK && closed == VERSHM_OK),
             "the waiter got \"%s\" and the closer \"%s\"", vershm_strerror(waited),
             vershm_strerror(closed));
    must_get(waiter, PEER_COMMIT, "", 0, waited);
    must_get(closer, PEER_COMMIT, "", 0, closed);
    must_eq(store_stats(db).deadlocks, deadlocks + 1);
}

/* A release may prefer the younger as the victim, and remember earlier victims. */
static void deadlock_both(vershm *db, enum release one, enum release other)
{
    enum { ROUNDS = 8 };
    struct peer waiter = peer_open(one);
    struct peer closer = peer_open(other);
    for (unsigned round = 0; round < ROUNDS; round++)
        close_cycle(db, waiter, closer, round / 2 % 2);
    peer_end(waiter);
    peer_end(closer);
}

Test(mixed, deadlock_has_one_victim_whichever_closes_it)
{
    both_ways(deadlock_both);
}

/* Contexts, which release 1.0 takes for threads without a mutex */

static vershm *open_context(vershm *db)
{
    vershm *context;
    must_ok(vershm_context_open(db, VERSHM_NONBLOCKING, PATIENCE_MS, &context));
    return context;
}

static vershm_status ask(vershm_txn *txn, const char *key)
{
    return vershm_lock(txn, vershm_str(key), VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS);
}

static vershm_status await_answer(vershm *context, vershm_txn *txn, const char *key)
{
    vershm_status status;
    while ((status = ask(txn, key)) == VERSHM_PENDING)
        (void)vershm_context_sleep(context, VERSHM_FOREVER);
    return status;
}

Test(mixed, context_and_the_first_release_wait_for_each_other)
{
    vershm *watcher = shared_store();
    vershm *db = store_open();
    vershm *context = open_context(db);
    struct peer first = peer_open(FIRST);
    vershm_txn *txn = hold(context, LOCKED_KEY);
    must_be_kept_out(first);
    tell(first, PEER_LOCK, LOCKED_KEY, PATIENCE_MS);
    await_queued(db, first.pid);
    must_ok(vershm_commit(txn));
    must_hear(first, VERSHM_OK);

    txn = hold(context, "own");
    must_give(ask(txn, LOCKED_KEY), VERSHM_PENDING);
    must_do(first, PEER_COMMIT, "", 0);
    must_ok(await_answer(context, txn, LOCKED_KEY));

    must_do(first, PEER_SHARE, "shared", VERSHM_NOWAIT);
    must_give(ask(txn, "shared"), VERSHM_PENDING);
    must_eq(store_stats(db).recoveries, 0);
    peer_kill(first);
    must_ok(await_answer(context, txn, "shared"));
    vershm_close(context);
    vershm_close(db);
    finish(watcher);
}

static void hold_in_context(unsigned index, void *held)
{
    (void)index;
    hold(open_context(store_open()), LOCKED_KEY);
    counter_raise(held);
    sleep_until_killed();
}

Test(mixed, dead_context_is_freed_by_a_waiter_or_a_nowait_request_of_the_first_release)
{
    vershm *watcher = shared_store();
    struct peer first = peer_open(FIRST);
    for (unsigned waits = 0; waits < 2; waits++) {
        counter *held = counter_new();
        pid_t holder = child_start(hold_in_context, 0, held);
        counter_await(held, 1);
        if (waits) {
            tell(first, PEER_LOCK, LOCKED_KEY, PATIENCE_MS);
            await_queued(watcher, first.pid);
        }
        child_kill(holder);
        if (!waits)
            tell(first, PEER_LOCK, LOCKED_KEY, VERSHM_NOWAIT);
        must_hear(first, VERSHM_OK);
        must_do(first, PEER_COMMIT, "", 0);
    }
    peer_end(first);
    finish(watcher);
}

/* Beside release 1.0, the victim is the last to arrive. */
Test(mixed, deadlock_with_a_context_has_one_victim_whichever_closes_it)
{
    vershm *watcher = shared_store();
    vershm *db = store_open();
    vershm *context = open_context(db);
    struct peer first = peer_open(FIRST);
    for (unsigned context_closes = 0; context_closes < 2; context_closes++) {
        vershm_txn *txn = hold(context, "context's");
        must_do(first, PEER_LOCK, "peer's", VERSHM_NOWAIT);
        if (!context_closes)
            must_give(ask(txn, "peer's"), VERSHM_PENDING);
        tell(first, PEER_LOCK, "context's", PATIENCE_MS);
        if (context_closes)
            await_queued(db, first.pid);
        must_give(await_answer(context, txn, "peer's"),
                  context_closes ? VERSHM_DEADLOCK : VERSHM_OK);
        must_hear(first, context_closes ? VERSHM_OK : VERSHM_DEADLOCK);
        must_do(first, PEER_ABORT, "", 0);
        vershm_abort(txn);
        must_eq(store_stats(db).deadlocks, context_closes + 1);
    }
    peer_end(first);
    vershm_close(context);
    vershm_close(db);
    finish(watcher);
}

/* Backups and the in-use mark */

static void back_up_under_transfers(vershm *db, enum release one, enum release other)
{
    const char *restored = temp_path("backup" RESTORED);
    rng random = rng_new(one);
    struct peer tellers[TELLERS];
    for (unsigned seat = 0; seat < TELLERS; seat++)
        tellers[seat] = teller_start(seat, &random);
    struct peer saver = peer_open(one);
    struct peer restorer = peer_start(other);
    int64_t before = number_in(db, vershm_str(ACKNOWLEDGED));
    must_do(saver, PEER_BACKUP, temp_path("backup"), 0);
    for (unsigned seat = 0; seat < TELLERS; seat++)
        peer_kill(tellers[seat]);

    unlink(restored);
    must_do(restorer, PEER_RESTORE, temp_path("backup"), 0);
    /* The present release restores into its own format. */
    if (other == FIRST)
        must_be_clean_to_both(restored);
    vershm *copy = store_open_at(restored, NULL);
    must_balance(copy, TELLERS);
    must_ge(number_in(copy, vershm_str(ACKNOWLEDGED)), before);
    store_finish(copy);
    peer_end(saver);
    peer_end(restorer);
}

Test(mixed, backup_of_one_is_whole_under_both_and_restored_by_the_other)
{
    both_ways(back_up_under_transfers);
}

static void copy_must_give(vershm_status expected)
{
    const char *copy = temp_path("copy");
    for (enum release release = 0; release < RELEASES; release++) {
        struct peer peer = peer_start(release);
        unlink(copy);
        copy_file(store_path(), copy);
        must_get(peer, PEER_OPEN, copy, 0, expected);
        peer_end(peer);
    }
}

static void share_the_mark(vershm *db, enum release one, enum release other)
{
    /* The one that stays has only opened the store in the first round. */
    for (int64_t writes = 0; writes <= 1; writes++) {
        struct peer leaver = peer_open(one);
        struct peer stayer = peer_open(other);
        must_do(leaver, PEER_ADD, "writes", 1);
        if (writes)
            must_do(stayer, PEER_ADD, "writes", 1);
        must_do(leaver, PEER_CLOSE, "", 0);
        copy_must_give(VERSHM_CORRUPT);
        must_do(stayer, PEER_CLOSE, "", 0);
        copy_must_give(VERSHM_OK);
        peer_end(leaver);
        peer_end(stayer);
    }

    /* The mark of a killed user says that this is the same file, to the other release too. */
    peer_kill(peer_holding(one, PEER_LOCK, LOCKED_KEY));
    copy_must_give(VERSHM_CORRUPT);
    peer_end(peer_open(other));
    copy_must_give(VERSHM_OK);
    must_hold(db, "writes", "3");
}

Test(mixed, only_the_last_user_of_either_clears_the_in_use_mark)
{
    both_ways(share_the_mark);
}
