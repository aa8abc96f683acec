/* The pointer of an ended transaction never comes to mean another one. */
#include "harness/host.h"

static void must_be_ended(vershm_txn *txn)
{
    vershm_bytes key = vershm_str("stray");
    uint64_t version;
    size_t index;
    vershm_abort(txn);
    must_give(vershm_txn_get(txn, key, NULL, 0, NULL), VERSHM_INVALID);
    must_give(vershm_txn_put(txn, key, key, VERSHM_ANY), VERSHM_INVALID);
    must_give(vershm_txn_delete(txn, key, VERSHM_ANY), VERSHM_INVALID);
    must_give(vershm_lock(txn, key, VERSHM_OPTIMISTIC, 0), VERSHM_INVALID);
    must_give(vershm_lock_all(txn, &key, 1, VERSHM_PESSIMISTIC_WRITE, 0), VERSHM_INVALID);
    must_give(vershm_lock_any(txn, &key, 1, VERSHM_PESSIMISTIC_WRITE, &index), VERSHM_INVALID);
    must_give(vershm_lock_name(txn, key, VERSHM_PESSIMISTIC_WRITE, 0), VERSHM_INVALID);
    must_give(vershm_commit_versions(txn, &key, 1, &version), VERSHM_INVALID);
    must_give(vershm_commit(txn), VERSHM_INVALID);
}

/* Before a later transaction, during it and after it. */
static void must_stay_ended(vershm *db, vershm_txn *ended)
{
    must_be_ended(ended);
    uint64_t version = put_text(db, LOCKED_KEY, "before");
    vershm_txn *later = library_hold(&linked, db, LOCKED_KEY);
    must_be_ended(ended);
    must_hold(db, LOCKED_KEY, "before");
    must_ok(vershm_commit(later));
    must_eq(must_hold(db, LOCKED_KEY, LOCKED_KEY), version + 1);
    must_hold(db, "stray", NULL);
    must_be_ended(ended);
}

Test(ended, by_commit_abort_or_conflict_stays_ended)
{
    vershm *db = store_open();
    vershm_txn *txn = library_hold(&linked, db, "first");
    must_ok(vershm_commit(txn));
    must_stay_ended(db, txn);

    txn = library_hold(&linked, db, "first");
    vershm_abort(txn);
    must_stay_ended(db, txn);

    txn = library_hold(&linked, db, "first");
    must_ok(vershm_commit_versions(txn, NULL, 0, NULL));
    must_stay_ended(db, txn);

    txn = library_hold(&linked, db, "first");
    must_give(vershm_txn_get(txn, vershm_str("read"), NULL, 0, NULL), VERSHM_NOT_FOUND);
    put_text(db, "read", "changed");
    must_give(vershm_commit(txn), VERSHM_CONFLICT);
    must_stay_ended(db, txn);
    store_finish(db);
}

static vershm_status use_the_first_run(vershm_txn *txn, void *context)
{
    vershm_txn **first = context;
    if (!*first) {
        *first = txn;
        return VERSHM_CONFLICT;
    }
    must_ok(vershm_txn_put(txn, vershm_str("second"), vershm_str("run"), VERSHM_ANY));
    must_be_ended(*first);
    return VERSHM_OK;
}

Test(ended, run_of_transact_is_not_the_next_run)
{
    vershm *db = store_open();
    vershm_txn *first = NULL;
    must_ok(vershm_transact(db, use_the_first_run, &first, NULL));
    must_hold(db, "second", "run");
    must_stay_ended(db, first);
    store_finish(db);
}

Test(ended, by_closing_the_handle_stays_ended)
{
    vershm *db = store_open();
    vershm_txn *txn = library_hold(&linked, db, "first");
    vershm_close(db);
    must_be_ended(txn);
    db = store_open();
    must_stay_ended(db, txn);
    store_finish(db);
}

enum { THREADS = 8 };

struct relay {
    vershm *db;
    size_t count;
    vershm_txn *left[THREADS];
};

/* Each thread is likely to get the memory of the one before. */
static void *try_earlier_and_leave_one(void *context)
{
    struct relay *relay = context;
    vershm_txn *own = library_hold(&linked, relay->db, "first");
    for (size_t i = 0; i < relay->count; i++)
        must_be_ended(relay->left[i]);
    must_ok(vershm_lock(own, vershm_str("second"), VERSHM_PESSIMISTIC_WRITE, VERSHM_NOWAIT));
    if (relay->count % 2)
        must_ok(vershm_commit(own));
    relay->left[relay->count++] = own;
    return NULL;
}

Test(ended, stays_ended_after_its_thread_has_exited)
{
    struct relay relay = {.db = store_open()};
    while (relay.count < THREADS)
        thread_join(thread_start(try_earlier_and_leave_one, &relay));
    for (size_t i = 0; i < THREADS; i++)
        must_stay_ended(relay.db, relay.left[i]);
    store_finish(relay.db);
}

static void use_the_parents(unsigned index, void *context)
{
    (void)index;
    struct relay *relay = context;
    must_stay_ended(relay->db, relay->left[0]);
}

Test(ended, by_a_fork_stays_ended_in_the_child)
{
    struct relay relay = {.db = store_open()};
    relay.left[0] = library_hold(&linked, relay.db, "first");
    in_child(use_the_parents, 0, &relay);
    must_ok(vershm_commit(relay.left[0]));
    store_finish(relay.db);
}

/* More of them than a short counter in the pointer could tell apart. */
Test(ended, stays_ended_through_any_number_of_later_transactions)
{
    vershm *db = store_open();
    vershm_txn *ended;
    must_ok(vershm_begin(db, &ended));
    vershm_abort(ended);
    for (uint64_t left = short_or_long(1 << 21, (UINT64_C(1) << 32) + 1); left > 0; left--) {
        vershm_txn *later;
        must_ok(vershm_begin(db, &later));
        vershm_abort(ended);
        must_ok(vershm_commit(later));
    }
    store_finish(db);
}

static pthread_key_t application_key;

static void commit_at_thread_exit(void *txn)
{
    must_ok(vershm_commit(txn));
}

static void *leave_commit_to_destructor(void *db)
{
    vershm_txn *txn = hold(db, "farewell");
    must_ok(vershm_txn_put(txn, vershm_str("farewell"), vershm_str("said"), VERSHM_ANY));
    must_eq(pthread_setspecific(application_key, txn), 0);
    return NULL;
}

Test(ended, only_after_the_applications_own_thread_destructors)
{
    must_eq(pthread_key_create(&application_key, commit_at_thread_exit), 0);
    vershm *db = store_open();
    pthread_t thread;
    must_eq(pthread_create(&thread, NULL, leave_commit_to_destructor, db), 0);
    must_eq(pthread_join(thread, NULL), 0);
    must_hold(db, "farewell", "said");
    store_finish(db);
}
