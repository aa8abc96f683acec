/* Looking inside: statistics, the listings, check and reclaim. */
#include "harness/script.h"

#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

enum { RECORDS = 20000, SIZE = 100, MOST_LISTED = 64 };

Test(stat, accounts_for_every_byte_and_counts_deleted_records_as_free)
{
    vershm *db = store_open();
    vershm_stats empty = store_stats(db);
    must_eq(empty.format, 2);
    must_eq(empty.max_bytes, VERSHM_MAX_STORE_SIZE);
    must(empty.records == 0 && empty.clients == 0 && empty.commits == 0);

    put_range(db, 0, RECORDS, SIZE);
    vershm_stats full = store_stats(db);
    must_eq(full.records, RECORDS);
    must_eq(full.file_bytes, file_size(store_path()));
    must_eq(full.used_bytes + full.free_bytes, full.file_bytes);
    must_ge(full.used_bytes - empty.used_bytes, RECORDS * SIZE);

    for (uint64_t n = 0; n < RECORDS; n += 2)
        delete_range(db, n, n + 1);
    vershm_stats half = store_stats(db);
    must_eq(half.records, RECORDS / 2);
    must_eq(half.used_bytes + half.free_bytes, half.file_bytes);
    must_ge(full.used_bytes - half.used_bytes, RECORDS / 2 * SIZE);
    must_lie_in(half.fragment_bytes, RECORDS / 2 * SIZE, half.free_bytes);
    store_finish(db);
}

Test(stat, quick_form_leaves_out_what_takes_a_walk)
{
    vershm *db = script_begin();
    vershm_stats stats;
    memset(&stats, 0xff, sizeof stats);
    stats.struct_size = sizeof stats;
    must_ok(vershm_stat(db, VERSHM_STAT_QUICK, &stats));
    must_eq(stats.records | stats.used_bytes | stats.free_bytes | stats.fragment_bytes, 0);
    must_eq(stats.file_bytes, file_size(store_path()));
    must_eq(stats.commits, 3);
    must_eq(stats.clients, 1);
    script_end();
}

Test(stat, counts_commits_that_wrote_or_locked)
{
    vershm *db = script_begin();
    must_do(A, PLAIN_ADD_ONE("x"));
    must_do(A, PLAIN_DELETE("z"));
    must_do(A, WRITE("x", "a"));
    must_do(A, then_end(WRITE("y", "a")));
    must_do(A, then_end(WRITE("y", "alone")));
    must_do(A, then_end(LOCK("y", SHARED)));
    must_eq(store_stats(db).commits, 3 + 5);

    must_do(A, then_end(READ("x")));
    must_do(A, WRITE("x", "aborted"));
    must_do(A, ABORT);
    must_meet(A, PLAIN_DELETE("z"), VERSHM_NOT_FOUND);
    must_eq(store_stats(db).commits, 3 + 5);
    script_end();
}

static void must_have_counted_one_mishap_of_each_kind(vershm *db)
{
    vershm_stats stats = store_stats(db);
    must_eq(stats.conflicts, 2);
    must_lie_in(stats.lock_waits, 2, 3);
    must_eq(stats.timeouts, 1);
    must_eq(stats.deadlocks, 1);
    must_eq(stats.commits, 4);
}

Test(stat, counters_survive_the_clients_that_they_count)
{
    vershm *db = script_begin();
    must_give(put_amount(db, vershm_str("x"), 0, 9), VERSHM_STALE);
    must_do(A, READ("z"));
    must_do(A, WRITE("z", "a"));
    must_do(B, PLAIN_PUT("z", "b"));
    must_meet(A, COMMIT, VERSHM_CONFLICT);
    must_do(A, LOCK("x", EXCLUSIVE));
    must_do(B, LOCK("y", EXCLUSIVE));
    must_meet(A, LOCK_WITHIN("y", SHARED, 5), VERSHM_TIMEOUT);
    must_queue(A, LOCK("y", SHARED));
    must_meet(B, LOCK("x", SHARED), VERSHM_DEADLOCK);
    must_resume(A);
    must_have_counted_one_mishap_of_each_kind(db);
    must_eq(store_stats(db).clients, 3);

    actor_kill(A);
    actor_kill(B);
    must_eq(store_stats(db).clients, 1);
    must_eq(store_stats(db).recoveries, 0);
    must_ok(vershm_reclaim(db));
    must_eq(store_stats(db).recoveries, 2);
    script_end();

    db = store_open_read_only();
    must_have_counted_one_mishap_of_each_kind(db);
    must_eq(store_stats(db).clients, 0);
    store_finish(db);
}

/* One row of any listing. */
typedef struct row {
    vershm_client client;
    vershm_lock_info lock;
    char key[16];
    uint64_t conflicts;
} row;

typedef struct listing {
    size_t count;
    row rows[MOST_LISTED];
} listing;

static row *add_row(listing *list, vershm_bytes key)
{
    must_le(list->count, MOST_LISTED - 1);
    row *added = &list->rows[list->count++];
    must_lie_in(key.size, 0, sizeof added->key - 1);
    memcpy(added->key, key.data, key.size);
    return added;
}

static vershm_status add_client(const vershm_client *client, void *list)
{
    add_row(list, vershm_str(""))->client = *client;
    return VERSHM_OK;
}

static vershm_status add_lock(const vershm_lock_info *lock, void *list)
{
    row *added = add_row(list, lock->key);
    added->lock = *lock;
    added->client = *lock->client;
    return VERSHM_OK;
}

static vershm_status add_contended(vershm_bytes key, uint64_t conflicts, void *list)
{
    add_row(list, key)->conflicts = conflicts;
    return VERSHM_OK;
}

static const row *find_row(const listing *list, pid_t pid, const char *key)
{
    for (const row *at = list->rows; at < list->rows + list->count; at++)
        if (at->client.pid == pid && strcmp(at->key, key) == 0)
            return at;
    fail("no row for process %d and key \"%s\"", pid, key);
}

Test(listing, clients_are_the_live_threads_that_have_written)
{
    must_eq(prctl(PR_SET_NAME, "fifteen-letters"), 0);
    script_begin();
    must_do(A, PLAIN_PUT("x", "a"));
    must_do(A, PLAIN_PUT("x", "a"));
    must_do(B, PLAIN_PUT("x", "b"));
    must_do(C, PLAIN_PUT("x", "c"));
    must_do(D, PLAIN_GET("x"));
    child_freeze(actor_pid(B));
    actor_kill(C);

    vershm *view = store_open_read_only();
    listing list = {0};
    must_ok(vershm_list_clients(view, add_client, &list));
    must_eq(list.count, 3);
    const vershm_client *a = &find_row(&list, actor_pid(A), "")->client;
    const vershm_client *b = &find_row(&list, actor_pid(B), "")->client;
    must(a->id != b->id && a->id < VERSHM_MAX_CLIENTS);
    must(!a->stopped && b->stopped && !a->foreign);
    must(a->commits == 2 && a->conflicts == 0);
    must(strcmp(a->command, "fifteen-letters") == 0);
    must_eq(find_row(&list, getpid(), "")->client.commits, 3);
    child_thaw(actor_pid(B));
    vershm_close(view);
    script_end();
}

#define must_list(list, who, key, asked, is_waiting, is_name)                      \
    do {                                                                           \
        const vershm_lock_info *lock = &find_row(list, actor_pid(who), key)->lock; \
        must(lock->mode == (asked) && lock->waiting == (is_waiting) &&             \
             lock->advisory == (is_name));                                         \
    } while (0)

/* The library may use this clock, which moves only at each tick, and lags if a tick is late. */
static int64_t coarse_ms(void)
{
    struct timespec now;
    must_eq(clock_gettime(CLOCK_MONOTONIC_COARSE, &now), 0);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

Test(listing, locks_show_who_holds_and_who_waits_and_for_how_long)
{
    vershm *db = script_begin();
    int64_t started_ms = coarse_ms();
    must_do(A, LOCK("x", SHARED));
    must_do(A, LOCK("missing", VERSHM_PESSIMISTIC_FORCE_INCREMENT));
    must_do(A, LOCK("y", VERSHM_OPTIMISTIC));
    must_do(B, LOCK("x", SHARED));
    must_do(B, LOCK_NAME("job", EXCLUSIVE, VERSHM_NOWAIT));
    must_queue(C, PLAIN_PUT("x", "c"));
    must_queue(D, LOCK_NAME("job", SHARED, VERSHM_FOREVER));
    int64_t queued_ms = now_ms();
    await_until(coarse_ms() >= queued_ms + SHORT_WAIT_MS);

    vershm *view = store_open_read_only();
    listing list = {0};
    must_ok(vershm_list_locks(view, add_lock, &list));
    must_eq(list.count, 6);
    must_list(&list, A, "x", SHARED, false, false);
    must_list(&list, A, "missing", EXCLUSIVE, false, false);
    must_list(&list, B, "x", SHARED, false, false);
    must_list(&list, B, "job", EXCLUSIVE, false, true);
    must_list(&list, C, "x", EXCLUSIVE, true, false);
    must_list(&list, D, "job", SHARED, true, true);
    for (size_t i = 0; i < list.count; i++)
        must_lie_in(list.rows[i].lock.duration_ms, SHORT_WAIT_MS / 2, now_ms() - started_ms + 20);

    must_do(A, ABORT);
    must_do(B, ABORT);
    must_resume(C);
    must_resume(D);
    actor_kill(D);
    list.count = 0;
    must_ok(vershm_list_locks(db, add_lock, &list));
    must_eq(list.count, 0);
    vershm_close(view);
    script_end();
}

static void lose_races(vershm *db, vershm_bytes key, unsigned count)
{
    for (unsigned i = 0; i < count; i++)
        must_give(put_amount(db, key, 0, 99), VERSHM_STALE);
}

Test(listing, contended_keys_come_with_fair_estimates)
{
    vershm *db = script_begin();
    put_range(db, 0, RECORDS, SIZE);
    listing list = {0};
    must_ok(vershm_list_contended(db, add_contended, &list));
    must_eq(list.count, 0);

    lose_races(db, vershm_str("x"), 20000);
    must_ok(vershm_list_contended(db, add_contended, &list));
    must_eq(list.count, 1);
    must_lie_in(find_row(&list, 0, "x")->conflicts, 10000, 40000);

    for (uint64_t n = 0; n < RECORDS; n++) {
        lose_races(db, number_key(n), 1);
        lose_races(db, vershm_str("x"), 1 + n % 2);
    }
    list = (listing){0};
    must_ok(vershm_list_contended(db, add_contended, &list));
    must_ge(find_row(&list, 0, "x")->conflicts, 20000);
    script_end();
}

Test(listing, sampling_is_not_fooled_by_keys_that_conflict_in_strict_turns)
{
    vershm *db = script_begin();
    for (int round = 0; round < 40000; round++)
        lose_races(db, vershm_str(round % 2 ? "x" : "y"), 1);
    listing list = {0};
    must_ok(vershm_list_contended(db, add_contended, &list));
    /* Two keys may, rarely, compete for the same place in the list. */
    must_ge(list.count, 1);
    for (size_t i = 0; i < list.count; i++)
        must_lie_in(list.rows[i].conflicts, 10000, 30000);
    script_end();
}

static vershm_status cancel_at_client(const vershm_client *client, void *visits)
{
    (void)client;
    ++*(unsigned *)visits;
    return VERSHM_CANCELLED;
}

static vershm_status cancel_at_lock(const vershm_lock_info *lock, void *visits)
{
    return cancel_at_client(lock->client, visits);
}

static vershm_status cancel_at_key(vershm_bytes key, uint64_t conflicts, void *visits)
{
    (void)key, (void)conflicts;
    return cancel_at_client(NULL, visits);
}

Test(listing, ends_with_the_visitors_status)
{
    vershm *db = script_begin();
    lose_races(db, vershm_str("x"), 1000);
    lose_races(db, vershm_str("y"), 1000);
    must_do(A, LOCK_ALL("xy", EXCLUSIVE, VERSHM_NOWAIT));
    unsigned visits = 0;
    must_give(vershm_list_clients(db, cancel_at_client, &visits), VERSHM_CANCELLED);
    must_give(vershm_list_locks(db, cancel_at_lock, &visits), VERSHM_CANCELLED);
    must_give(vershm_list_contended(db, cancel_at_key, &visits), VERSHM_CANCELLED);
    must_eq(visits, 3);
    script_end();
}

Test(check, reports_records_blocks_and_live_clients)
{
    vershm *db = script_begin();
    put_range(db, 0, RECORDS, SIZE);
    vershm_report report = must_be_clean(db);
    must_eq(report.records, RECORDS + 3);
    must_ge(report.blocks_used, report.records);
    must(report.live_clients == 0 && report.not_judged == 0);
    must_ok(vershm_check(db, NULL, NULL));
    must_give(vershm_check(db, &cancelling_observer, NULL), VERSHM_CANCELLED);

    must_do(A, LOCK("x", EXCLUSIVE));
    must_do(A, WRITE("new", "uncommitted"));
    report = must_be_clean(db);
    must_eq(report.live_clients, 1);
    must_eq(report.records, RECORDS + 3);
    script_end();
}

static void change_something(vershm *db, rng *random)
{
    uint64_t n = rng_below(random, RECORDS);
    if (vershm_delete(db, number_key(n), VERSHM_ANY, NULL) == VERSHM_NOT_FOUND)
        must_ok(put_numbered(db, n, rng_below(random, n % 100 ? 500 : 200 * KIB)));
    vershm_txn *txn = begin(db);
    must_ok(vershm_lock(txn, number_key(n), n % 2 ? SHARED : EXCLUSIVE, VERSHM_FOREVER));
    txn_put_text(txn, "x", "changed");
    must_ok(vershm_commit(txn));
}

Test(check, raises_no_false_alarm_on_a_busy_store)
{
    vershm *db = store_open_waiting(VERSHM_FOREVER);
    vershm *view = store_open_read_only();
    crowd *writers = crowd_start(db, 2, change_something);
    for (int round = 0; round < SCALED(40); round++) {
        must_be_clean(view);
        must_le(store_stats(view).records, 2 * RECORDS);
        if (round % 8 == 0)
            must_ok(vershm_reclaim(db));
        crowd_await_rounds(writers, 500);
    }
    crowd_stop(writers);
    vershm_close(view);
    store_finish(db);
}

Test(reclaim, frees_deleted_records_and_keeps_the_rest)
{
    vershm *db = store_open();
    put_range(db, 0, RECORDS, SIZE);
    uint64_t size = file_size(store_path());
    delete_range(db, 100, RECORDS);
    must_ok(vershm_reclaim(db));
    must_le(must_be_clean(db).blocks_used, RECORDS / 20);
    must_ge(file_size(store_path()), size);
    must_hold_range(db, 0, 100, SIZE);
    store_finish(db);
}
