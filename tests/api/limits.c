/* Each limit at its edge and one past it, where the refusal names it. */
#include "harness/fixtures.h"

#include <pthread.h>
#include <unistd.h>

Test(limit, key_of_1024_bytes_works_everywhere_and_1025_nowhere)
{
    vershm *db = store_open();
    char bytes[VERSHM_MAX_KEY_SIZE + 1];
    vershm_bytes longest = payload_fill(bytes, VERSHM_MAX_KEY_SIZE, 1);
    must_ok(put_amount(db, longest, 1, VERSHM_ABSENT));
    vershm_txn *txn = begin(db);
    must_ok(vershm_lock_name(txn, longest, EXCLUSIVE, VERSHM_NOWAIT));
    must_ok(vershm_lock(txn, longest, EXCLUSIVE, VERSHM_NOWAIT));
    must_ok(txn_add_amount(txn, longest, 1));
    must_ok(vershm_commit(txn));
    must_eq(get_amount(db, longest, NULL), 2);
    bytes[VERSHM_MAX_KEY_SIZE - 1] ^= 1;
    must_give(vershm_get(db, longest, NULL, 0, NULL), VERSHM_NOT_FOUND);

    must_all_give(db, vershm_mem(bytes, sizeof bytes), VERSHM_TOO_BIG);
    must_mention("%d", VERSHM_MAX_KEY_SIZE);
    must_all_give(db, vershm_mem(bytes, SIZE_MAX), VERSHM_TOO_BIG);
    store_finish(db);
}

Test(limit, value_of_16_mib_fits_under_the_longest_key_and_a_byte_more_does_not)
{
    vershm *db = store_open();
    char bytes[VERSHM_MAX_KEY_SIZE];
    vershm_bytes key = payload_fill(bytes, sizeof bytes, 1);
    vershm_bytes largest = payload_fill(scratch(), VERSHM_MAX_VALUE_SIZE, 2);
    vershm_bytes too_large = vershm_mem(scratch(), VERSHM_MAX_VALUE_SIZE + 1);
    must_ok(vershm_put(db, key, largest, VERSHM_ABSENT, NULL));
    must_give(vershm_put(db, key, too_large, VERSHM_ANY, NULL), VERSHM_TOO_BIG);
    must_mention("%d", VERSHM_MAX_VALUE_SIZE);
    must_give(vershm_put(db, key, vershm_mem(bytes, SIZE_MAX), VERSHM_ANY, NULL), VERSHM_TOO_BIG);

    vershm_txn *txn = begin(db);
    must_ok(vershm_txn_put(txn, key, largest, 1));
    must_give(vershm_txn_put(txn, key, too_large, VERSHM_ANY), VERSHM_TOO_BIG);
    txn_put_text(txn, "x", "a second record");
    must_ok(vershm_commit(txn));

    vershm_info info;
    memset(scratch(), 0, VERSHM_MAX_VALUE_SIZE);
    must_ok(vershm_get(db, key, scratch(), VERSHM_MAX_VALUE_SIZE, &info));
    must(info.size == VERSHM_MAX_VALUE_SIZE && info.version == 2);
    must(payload_matches(scratch(), info.size, 2));
    must_eq(count_records(db, ""), 2);
    store_finish(db);
}

static void must_take_no_new_key(vershm_txn *txn)
{
    vershm_bytes extra = vershm_str("one too many");
    must_give(vershm_txn_put(txn, extra, extra, VERSHM_ANY), VERSHM_TOO_BIG);
    must_mention("%d", VERSHM_MAX_TXN_RECORDS);
    must_give(vershm_txn_get(txn, extra, NULL, 0, NULL), VERSHM_TOO_BIG);
    must_give(vershm_lock(txn, extra, SHARED, VERSHM_NOWAIT), VERSHM_TOO_BIG);
    must_give(vershm_lock_name(txn, extra, SHARED, VERSHM_NOWAIT), VERSHM_TOO_BIG);
}

Test(limit, transaction_writes_100000_records_and_no_more)
{
    vershm *db = store_open();
    vershm_txn *txn = begin(db);
    for (uint64_t n = 0; n < VERSHM_MAX_TXN_RECORDS; n++)
        must_ok(vershm_txn_put(txn, number_key(n), payload_fill(scratch(), 16, n), VERSHM_ABSENT));
    must_take_no_new_key(txn);
    must_ok(vershm_txn_put(txn, number_key(0), payload_fill(scratch(), 16, 0), VERSHM_ANY));
    must_ok(vershm_commit(txn));
    must_hold_range(db, 0, VERSHM_MAX_TXN_RECORDS, 16);
    must_eq(count_records(db, ""), VERSHM_MAX_TXN_RECORDS);
    store_finish(db);
}

Test(limit, transaction_locks_100000_keys_and_no_more)
{
    enum { MOST = VERSHM_MAX_TXN_RECORDS };
    vershm *db = store_open_waiting(VERSHM_NOWAIT);
    const vershm_bytes *keys = number_keys(MOST + 1);
    put_range(db, 0, MOST / 2, 16);
    vershm_txn *txn = begin(db);
    must_give(vershm_lock_all(txn, keys, MOST + 1, EXCLUSIVE, VERSHM_NOWAIT), VERSHM_TOO_BIG);
    must_ok(put_numbered(db, 0, 16));
    must_ok(vershm_lock_all(txn, keys, MOST, EXCLUSIVE, VERSHM_NOWAIT));
    must_take_no_new_key(txn);
    must_give(put_numbered(db, MOST - 1, 16), VERSHM_DEADLOCK);
    must_ok(vershm_commit(txn));
    put_range(db, 0, MOST, 16);
    store_finish(db);
}

static pthread_barrier_t all_attached, may_leave;

static void *attach_and_stay(void *db)
{
    must_ok(vershm_add(db, vershm_str("threads"), 1, 0, INT64_MAX, NULL));
    pthread_barrier_wait(&all_attached);
    pthread_barrier_wait(&may_leave);
    return NULL;
}

Test(limit, store_takes_4096_writing_threads_and_any_number_that_read)
{
    skip_if_sanitized();
    static pthread_t threads[VERSHM_MAX_CLIENTS];
    vershm *db = store_open();
    pthread_attr_t small_stack;
    pthread_attr_init(&small_stack);
    pthread_attr_setstacksize(&small_stack, 256 * KIB);
    pthread_barrier_init(&all_attached, NULL, VERSHM_MAX_CLIENTS + 1);
    pthread_barrier_init(&may_leave, NULL, VERSHM_MAX_CLIENTS + 1);
    for (size_t i = 0; i < VERSHM_MAX_CLIENTS; i++)
        must_eq(pthread_create(&threads[i], &small_stack, attach_and_stay, db), 0);
    pthread_attr_destroy(&small_stack);
    pthread_barrier_wait(&all_attached);

    must_hold(db, "threads", "4096");
    must_eq(store_stats(db).clients, VERSHM_MAX_CLIENTS);
    must_give(put_numbered(db, 0, 16), VERSHM_TOO_BIG);
    must_mention("%d", VERSHM_MAX_CLIENTS);

    pthread_barrier_wait(&may_leave);
    for (size_t i = 0; i < VERSHM_MAX_CLIENTS; i++)
        must_eq(pthread_join(threads[i], NULL), 0);
    must_ok(put_numbered(db, 0, 16));
    store_finish(db);
}

Test(limit, smallest_store_is_usable)
{
    vershm *db;
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.max_size = VERSHM_MIN_STORE_SIZE - 1;
    must_give(vershm_open(store_path(), &options, &db), VERSHM_INVALID);
    must_mention("%d", VERSHM_MIN_STORE_SIZE);
    must_eq(files_in_test_dir(), 0);

    db = store_open_capped(VERSHM_MIN_STORE_SIZE);
    uint64_t count = fill_up(db, 0, 100);
    must_ge(count, 1000);
    must_hold_range(db, 0, count, 100);
    must_le(file_size(store_path()), VERSHM_MIN_STORE_SIZE);
    store_finish(db);
}

Test(limit, cap_is_at_most_the_formats_and_costs_nothing_until_it_is_used)
{
    const uint64_t caps[] = {VERSHM_MAX_STORE_SIZE, VERSHM_MAX_STORE_SIZE + 1, UINT64_MAX};
    for (size_t i = 0; i < COUNT_OF(caps); i++) {
        vershm *db = store_open_capped(caps[i]);
        put_text(db, "x", "small");
        must_eq(store_stats(db).max_bytes, VERSHM_MAX_STORE_SIZE);
        must_le(file_size(store_path()), 2 * MIB);
        store_finish(db);
        must_eq(unlink(store_path()), 0);
    }
}
