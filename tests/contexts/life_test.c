/* A context outlives threads, and ends when it or its handle is closed. */
#include "harness/contexts.h"

Test(life, one_thread_holds_many_transactions_and_locks)
{
    enum { COUNT = 100 };
    vershm *db = store_open();
    vershm *contexts[COUNT];
    vershm_txn *txns[COUNT];
    vershm_txn *own = hold(db, "the thread's");
    for (size_t i = 0; i < COUNT; i++) {
        txns[i] = begin(contexts[i] = blocking_context(db));
        must_ok(vershm_lock(txns[i], number_key(i), EXCLUSIVE, VERSHM_NOWAIT));
        must_ok(ask(txns[i], "by all", SHARED));
        must_ok(vershm_txn_put(txns[i], number_key(i), number_key(i), VERSHM_ABSENT));
    }
    must_eq(count_held(db, NULL, EXCLUSIVE), COUNT + 1);
    must_eq(count_held(db, "by all", SHARED), COUNT);
    must_eq(store_stats(db).clients, COUNT + 1);
    for (size_t i = 0; i < COUNT; i++) {
        vershm_txn *second;
        must_give(vershm_begin(contexts[i], &second), VERSHM_INVALID);
        must_give(vershm_lock(own, number_key(i), SHARED, VERSHM_NOWAIT), VERSHM_BUSY);
        must_give(vershm_txn_get(txns[i], number_key((i + 1) % COUNT), NULL, 0, NULL),
                  VERSHM_NOT_FOUND);
    }
    /* Each has read as missing what the next one writes. */
    for (size_t i = COUNT; i-- > 0;) {
        must_give(vershm_commit(txns[i]), i % 2 ? VERSHM_OK : VERSHM_CONFLICT);
        vershm_close(contexts[i]);
    }
    must_ok(vershm_commit(own));
    must_eq(store_stats(db).records, COUNT / 2);
    must_eq(store_stats(db).clients, 1);
    finish_unlocked(db);
}

struct relay {
    vershm *db;
    vershm *context;
    vershm_txn *txn;
};

static void *open_begin_and_lock(void *context)
{
    struct relay *relay = context;
    put_text(relay->db, "the thread is a client too", "1");
    relay->context = nonblocking_context(relay->db);
    relay->txn = hold(relay->context, LOCKED_KEY);
    return NULL;
}

static void *ask_in_vain(void *context)
{
    must_give(ask(((struct relay *)context)->txn, "second", EXCLUSIVE), VERSHM_PENDING);
    return NULL;
}

static void *ask_again_and_write(void *context)
{
    struct relay *relay = context;
    must_end_in(relay->context, ask(relay->txn, "second", EXCLUSIVE), VERSHM_OK);
    txn_put_text(relay->txn, LOCKED_KEY, "relayed");
    return NULL;
}

static void *commit_and_close(void *context)
{
    struct relay *relay = context;
    must_ok(vershm_commit(relay->txn));
    vershm_close(relay->context);
    return NULL;
}

static void besiege(unsigned index, void *db)
{
    (void)index;
    must_stay_locked(db);
}

Test(life, a_transaction_passes_through_threads_that_exit)
{
    struct relay relay = {.db = store_open()};
    vershm_txn *held = hold(relay.db, "second");
    thread_join(thread_start(open_begin_and_lock, &relay));
    thread_join(thread_start(ask_in_vain, &relay));
    in_child(besiege, 0, relay.db);
    must_eq(count_waiting(relay.db), 1);
    vershm_abort(held);
    thread_join(thread_start(ask_again_and_write, &relay));
    pid_t waiter = waiter_start(relay.db);
    thread_join(thread_start(commit_and_close, &relay));
    child_join_soon(waiter);
    must_hold(relay.db, LOCKED_KEY, "relayed");
    finish_unlocked(relay.db);
}

static void *sleep_for_second(void *context)
{
    struct relay *relay = context;
    must_end_in(relay->context, ask(relay->txn, "second", EXCLUSIVE), VERSHM_OK);
    return NULL;
}

Test(life, a_transaction_survives_the_cancellation_of_a_thread_that_waits_in_it)
{
    vershm *db = store_open();
    for (unsigned blocks = 0; blocks < 2; blocks++) {
        struct relay relay = {db, blocks ? blocking_context(db) : nonblocking_context(db), NULL};
        vershm_txn *held = hold(db, "second");
        relay.txn = hold(relay.context, LOCKED_KEY);
        pthread_t thread = thread_start(sleep_for_second, &relay);
        await_until(count_waiting(db) == 1);
        must_eq(pthread_cancel(thread), 0);
        must(thread_join(thread) == PTHREAD_CANCELED);
        vershm_abort(held);
        must_eq(count_held(db, LOCKED_KEY, EXCLUSIVE), 1);
        ask_again_and_write(&relay);
        commit_and_close(&relay);
    }
    finish_unlocked(db);
}

static void must_have_ended(vershm_txn *txn)
{
    must_give(vershm_txn_put(txn, vershm_str("key"), vershm_str("late"), VERSHM_ANY),
              VERSHM_INVALID);
    must_give(ask(txn, "key", EXCLUSIVE), VERSHM_INVALID);
    must_give(vershm_commit(txn), VERSHM_INVALID);
    vershm_abort(txn);
}

Test(life, an_ended_transaction_stays_ended_when_its_context_is_reused)
{
    enum { ROUNDS = 6 };
    vershm *db = store_open();
    vershm_txn *held = hold(db, LOCKED_KEY);
    vershm_txn *ended[2 * ROUNDS];
    size_t count = 0;
    for (size_t round = 0; round < ROUNDS; round++) {
        vershm *context = nonblocking_context(db);
        must(strstr(vershm_context_error(context), "no call has failed"));
        must_ok(vershm_commit(ended[count++] = begin(context)));
        vershm_txn *open = hold(context, "key");
        must_give(ask(open, LOCKED_KEY, EXCLUSIVE), VERSHM_PENDING);
        for (size_t i = 0; i < count; i++)
            must_have_ended(ended[i]);
        must_eq(count_held(db, "key", EXCLUSIVE), 1);
        must_eq(count_waiting(db), 1);
        vershm_close(context);
        must_have_ended(ended[count++] = open);
    }
    vershm_abort(held);
    must_hold(db, "key", NULL);
    finish_unlocked(db);
}

Test(life, closing_a_context_aborts_it_and_frees_its_slot)
{
    vershm *db = store_open();
    vershm *context = nonblocking_context(db);
    vershm *sibling = nonblocking_context(context);
    must_hold(context, "key", NULL);
    must_eq(store_stats(db).clients, 0);
    txn_put_text(hold(context, LOCKED_KEY), LOCKED_KEY, "never");
    must_eq(store_stats(db).clients, 1);
    vershm_close(context);
    must_eq(store_stats(db).clients, 0);
    must_ok(try_lock(sibling, VERSHM_NOWAIT));
    must_hold(sibling, LOCKED_KEY, NULL);
    must_eq(store_stats(db).recoveries, 0);
    vershm_close(sibling);
    finish_unlocked(db);
}

static void *close_handle(void *db)
{
    vershm_close(db);
    return NULL;
}

Test(life, closing_the_handle_first_ends_all_that_its_contexts_have)
{
    vershm *watcher = store_open();
    vershm *bystander = blocking_context(watcher);
    vershm_txn *kept = hold(bystander, "kept");
    for (unsigned by_other_thread = 0; by_other_thread < 2; by_other_thread++) {
        vershm *db = store_open();
        vershm *holder = blocking_context(db);
        vershm *waiter = nonblocking_context(db);
        vershm_txn *held = hold(holder, LOCKED_KEY);
        vershm_txn *waiting = hold(waiter, "key");
        must_give(ask(waiting, LOCKED_KEY, EXCLUSIVE), VERSHM_PENDING);
        if (by_other_thread)
            thread_join(thread_start(close_handle, db));
        else
            vershm_close(db);
        must_eq(store_stats(watcher).clients, 1);
        must_eq(count_held(watcher, NULL, EXCLUSIVE), 1);
        must_eq(count_waiting(watcher), 0);
        must(vershm_context_sleep(waiter, VERSHM_FOREVER));
        must_have_ended(held);
        must_have_ended(waiting);
        vershm_close(holder);
        vershm_close(waiter);
    }
    must_ok(vershm_commit(kept));
    vershm_close(bystander);
    finish_unlocked(watcher);
}

Test(life, an_idle_context_follows_the_file_as_it_grows)
{
    vershm *db = store_open();
    vershm *context = blocking_context(db);
    vershm_txn *txn = hold(context, LOCKED_KEY);
    grow_store(db);
    put_rows(db, 0, 1, MIB);
    must_have_rows(context, 0, 1, MIB);
    txn_put_text(txn, LOCKED_KEY, "after");
    must_ok(vershm_commit(txn));
    vershm_close(context);
    finish_unlocked(db);
}

Test(life, the_write_after_the_last_slot_is_refused_until_a_context_is_closed)
{
    static vershm *contexts[VERSHM_MAX_CLIENTS];
    vershm *db = store_open();
    for (size_t i = 0; i < COUNT_OF(contexts); i++)
        put_text(contexts[i] = blocking_context(db), "key", "1");
    vershm *late = blocking_context(db);
    must_give(vershm_delete(late, vershm_str("key"), VERSHM_ANY, NULL), VERSHM_TOO_BIG);
    must(strstr(vershm_context_error(late), "4096"));
    must_give(vershm_delete(db, vershm_str("key"), VERSHM_ANY, NULL), VERSHM_TOO_BIG);
    must_hold(late, "key", "1");
    vershm_close(contexts[0]);
    put_text(late, "key", "2");
    vershm_close(late);
    for (size_t i = COUNT_OF(contexts); i-- > 1;)
        vershm_close(contexts[i]);
    must_eq(store_stats(db).clients, 0);
    finish_unlocked(db);
}

Test(life, a_process_has_a_limit_of_open_contexts)
{
    enum { LIMIT = 65536 };
    static vershm *contexts[LIMIT];
    vershm *db = store_open();
    for (size_t i = 0; i < LIMIT; i++)
        contexts[i] = blocking_context(db);
    vershm *refused;
    must_give(vershm_context_open(db, 0, 0, &refused), VERSHM_TOO_BIG);
    must_ok(vershm_commit(hold(contexts[LIMIT - 1], LOCKED_KEY)));
    vershm_close(contexts[0]);
    vershm_close(blocking_context(db));
    for (size_t i = LIMIT; i-- > 1;)
        vershm_close(contexts[i]);
    finish_unlocked(db);
}
