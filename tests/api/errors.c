/* Statuses and their sentences, and misuse of the API. */
#include "harness/fixtures.h"

#include <pthread.h>

#define must_refuse(call) must_give(call, VERSHM_INVALID)

static const vershm_bytes x = {"x", 1};
static const vershm_bytes empty = {"", 0};
static const vershm_bytes nowhere = {NULL, 1};

Test(error, each_status_has_a_phrase_of_its_own)
{
    /* One past the last stands for a status from a later release. */
    for (vershm_status status = VERSHM_OK; status <= VERSHM_PENDING + 1; status++) {
        must(strlen(vershm_strerror(status)) > 0);
        for (vershm_status other = VERSHM_OK; other < status; other++)
            must(strcmp(vershm_strerror(status), vershm_strerror(other)) != 0);
    }
    must(strlen(vershm_strerror((vershm_status)-1)) > 0);
}

Test(error, release_is_the_projects)
{
    must(strcmp(vershm_version(), PROJECT_VERSION) == 0);
}

Test(error, sentence_has_the_particulars)
{
    vershm *db = store_open();
    must(vershm_last_error() != NULL);
    must_hold(db, "missing", NULL);
    must_mention("\"missing\"");
    must_give(vershm_put(db, vershm_str("gone"), x, 41, NULL), VERSHM_STALE);
    must_mention("\"gone\" at version 41");

    put_range(db, 0, 1, 777);
    must_give(vershm_get(db, number_key(0), scratch(), 55, NULL), VERSHM_TOO_SMALL);
    must_mention("777");

    put_text(db, "x", "here");
    must_give(vershm_delete(db, x, 9, NULL), VERSHM_STALE);
    must_mention("delete \"x\" at version 9, but it is at version 1");
    store_finish(db);
}

Test(error, sentence_outlasts_the_key_and_the_handle)
{
    vershm *db = store_open();
    char key[] = "book/1";
    must_give(vershm_put(db, vershm_str(key), x, 3, NULL), VERSHM_STALE);
    memset(key, '?', strlen(key));
    vershm_close(db);
    must_mention("\"book/1\"");
}

Test(error, sentence_escapes_control_characters_in_a_key_of_any_length)
{
    vershm *db = store_open();
    unsigned char key[VERSHM_MAX_KEY_SIZE];
    for (unsigned byte = 0; byte <= UINT8_MAX; byte++) {
        memset(key, (int)byte, sizeof key);
        must_give(vershm_put(db, vershm_mem(key, byte % 2 ? 3 : sizeof key), x, 41, NULL),
                  VERSHM_STALE);
        must_mention("at version 41");
        for (const char *at = vershm_last_error(); *at; at++)
            must((unsigned char)*at >= ' ' && *at != 0x7f);
    }
    store_finish(db);
}

static void in_another_thread(void *(*run)(void *), void *argument)
{
    pthread_t thread;
    must_eq(pthread_create(&thread, NULL, run, argument), 0);
    must_eq(pthread_join(thread, NULL), 0);
}

static void *miss_another_key(void *db)
{
    must(!strstr(vershm_last_error(), "mine"));
    must_hold(db, "theirs", NULL);
    must_mention("theirs");
    return NULL;
}

Test(error, sentence_is_its_threads_own)
{
    vershm *db = store_open();
    must_hold(db, "mine", NULL);
    in_another_thread(miss_another_key, db);
    must_mention("mine");
    store_finish(db);
}

Test(misuse, null_handle_is_refused)
{
    vershm_txn *txn;
    vershm_read read = {.key = x};
    vershm_stats stats = VERSHM_STATS_INIT;
    transfer order = {0};
    must_refuse(vershm_get(NULL, x, NULL, 0, NULL));
    must_refuse(vershm_get_many(NULL, &read, 1));
    must_refuse(vershm_put(NULL, x, x, VERSHM_ANY, NULL));
    must_refuse(vershm_delete(NULL, x, VERSHM_ANY, NULL));
    must_refuse(vershm_add(NULL, x, 1, 0, 1, NULL));
    must_refuse(vershm_wait(NULL, x, 1, VERSHM_NOWAIT, NULL));
    must_refuse(vershm_scan(NULL, x, NULL, NULL));
    must_refuse(vershm_begin(NULL, &txn));
    must_refuse(vershm_transact(NULL, transfer_body, &order, NULL));
    must_refuse(vershm_backup(NULL, temp_path("backup")));
    must_refuse(vershm_check(NULL, NULL, NULL));
    must_refuse(vershm_reclaim(NULL));
    must_refuse(vershm_stat(NULL, 0, &stats));
    vershm_close(NULL);
}

Test(misuse, null_argument_is_refused)
{
    vershm *db;
    must_refuse(vershm_open(NULL, NULL, &db));
    must_refuse(vershm_open(store_path(), NULL, NULL));
    must_refuse(vershm_restore(NULL, store_path(), NULL, NULL));
    must_refuse(vershm_salvage(NULL, store_path(), NULL, NULL, NULL));
    must_eq(files_in_test_dir(), 0);

    db = store_open();
    put_text(db, "x", "kept");
    must_refuse(vershm_get(db, x, NULL, 10, NULL));
    must_refuse(vershm_get_many(db, NULL, 1));
    must_refuse(vershm_put(db, x, nowhere, VERSHM_ANY, NULL));
    must_refuse(vershm_scan(db, x, NULL, NULL));
    must_refuse(vershm_scan_keys(db, x, NULL, NULL));
    must_refuse(vershm_begin(db, NULL));
    must_refuse(vershm_transact(db, NULL, NULL, NULL));
    must_refuse(vershm_backup(db, NULL));
    must_refuse(vershm_salvage(store_path(), NULL, NULL, NULL, NULL));
    must_refuse(vershm_stat(db, 0, NULL));
    must_refuse(vershm_list_clients(db, NULL, NULL));
    must_refuse(vershm_list_locks(db, NULL, NULL));
    must_refuse(vershm_list_contended(db, NULL, NULL));

    size_t index;
    vershm_txn *txn = begin(db);
    must_refuse(vershm_txn_get(txn, x, NULL, 10, NULL));
    must_refuse(vershm_txn_put(txn, x, nowhere, VERSHM_ANY));
    must_refuse(vershm_lock_all(txn, NULL, 1, SHARED, VERSHM_NOWAIT));
    must_refuse(vershm_lock_any(txn, NULL, 1, SHARED, &index));
    must_refuse(vershm_commit_versions(txn, NULL, 1, NULL));
    must_eq(must_hold(db, "x", "kept"), 1);
    store_finish(db);
}

Test(misuse, empty_or_null_key_is_refused_by_every_call)
{
    vershm *db = store_open();
    must_all_give(db, empty, VERSHM_INVALID);
    must_all_give(db, nowhere, VERSHM_INVALID);
    must_eq(count_records(db, ""), 0);
    store_finish(db);
}

Test(misuse, meaningless_number_is_refused)
{
    vershm *db = store_open();
    vershm_stats stats = VERSHM_STATS_INIT;
    must_refuse(vershm_add(db, x, 0, 1, -1, NULL));
    must_refuse(vershm_wait(db, x, 1, -2, NULL));
    must_refuse(vershm_stat(db, 1U << 20, &stats));
    vershm_txn *txn = begin(db);
    must_refuse(vershm_lock(txn, x, 0, VERSHM_NOWAIT));
    must_refuse(vershm_lock(txn, x, VERSHM_PESSIMISTIC_FORCE_INCREMENT + 1, VERSHM_NOWAIT));
    must_refuse(vershm_lock(txn, x, SHARED, -2));
    must_ok(vershm_commit(txn));
    store_finish(db);
}

Test(misuse, bad_options_create_nothing)
{
    vershm_options bad[4] = {VERSHM_OPTIONS_INIT, VERSHM_OPTIONS_INIT, VERSHM_OPTIONS_INIT,
                             VERSHM_OPTIONS_INIT};
    bad[0].struct_size = 0;
    bad[1].flags |= 1U << 20;
    bad[2].mode = 0x10000;
    bad[3].lock_timeout_ms = -2;
    for (size_t i = 0; i < COUNT_OF(bad); i++) {
        vershm *db;
        must_refuse(vershm_open(store_path(), &bad[i], &db));
    }
    must_eq(files_in_test_dir(), 0);
}

Test(misuse, struct_that_skipped_its_init_macro_is_refused)
{
    vershm *db = store_open();
    transfer order = {0};
    must_refuse(vershm_transact(db, transfer_body, &order, &(vershm_retry){0}));
    must_refuse(vershm_stat(db, 0, &(vershm_stats){0}));
    must_refuse(vershm_check(db, NULL, &(vershm_report){0}));
    must_refuse(vershm_check(db, &(vershm_observer){0}, NULL));
    store_finish(db);
}

Test(misuse, struct_from_a_later_release_is_taken_unless_it_asks_for_something_new)
{
    struct {
        vershm_options known;
        uint64_t later;
    } options = {VERSHM_OPTIONS_INIT, 1};
    options.known.struct_size = sizeof options;
    vershm *db;
    must_refuse(vershm_open(store_path(), &options.known, &db));
    options.later = 0;
    store_finish(store_open_at(store_path(), &options.known));
}

Test(misuse, second_transaction_is_refused_and_the_first_goes_on)
{
    vershm *db = store_open();
    vershm_txn *first = begin(db), *second;
    txn_put_text(first, "x", "first's");
    must_refuse(vershm_begin(db, &second));
    must_ok(vershm_commit(first));
    must_hold(db, "x", "first's");
    store_finish(db);
}

static void *must_be_unusable(void *txn)
{
    size_t index;
    must_refuse(vershm_txn_get(txn, x, NULL, 0, NULL));
    must_refuse(vershm_txn_put(txn, x, x, VERSHM_ANY));
    must_refuse(vershm_txn_delete(txn, x, VERSHM_ANY));
    must_refuse(vershm_lock(txn, x, SHARED, VERSHM_NOWAIT));
    must_refuse(vershm_lock_all(txn, &x, 1, SHARED, VERSHM_NOWAIT));
    must_refuse(vershm_lock_any(txn, &x, 1, SHARED, &index));
    must_refuse(vershm_lock_name(txn, x, SHARED, VERSHM_NOWAIT));
    must_refuse(vershm_commit_versions(txn, NULL, 0, NULL));
    must_refuse(vershm_commit(txn));
    vershm_abort(txn);
    return NULL;
}

Test(misuse, null_or_ended_transaction_is_refused)
{
    vershm *db = store_open();
    must_be_unusable(NULL);
    vershm_txn *txn = begin(db);
    must_ok(vershm_commit(txn));
    must_be_unusable(txn);
    txn = begin(db);
    vershm_abort(txn);
    must_be_unusable(txn);
    must_hold(db, "x", NULL);
    store_finish(db);
}

Test(misuse, transaction_is_refused_to_another_thread_and_to_a_child)
{
    vershm *db = store_open();
    vershm_txn *txn = begin(db);
    txn_put_text(txn, "x", "its owner's");
    in_another_thread(must_be_unusable, txn);
    pid_t child = child_fork();
    if (child == 0) {
        must_be_unusable(txn);
        child_exit();
    }
    child_join(child);
    must_hold(db, "x", NULL);
    must_ok(vershm_commit(txn));
    must_hold(db, "x", "its owner's");
    store_finish(db);
}
