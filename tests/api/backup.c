/* vershm_backup(): one point in time, taken while others go on. */
#include "harness/fixtures.h"

#include <errno.h>
#include <signal.h>
#include <sys/stat.h>
#include <unistd.h>

enum { RECORDS = 30000, SIZE = 100, STANDSTILL_MS = 2000 };

static const char *backup_path(void)
{
    return temp_path("backup");
}

static vershm *open_restored(const char *backup)
{
    const char *path = temp_path("restored");
    must_ok(vershm_restore(backup, path, NULL, NULL));
    vershm *db = store_open_at(path, NULL);
    must_eq(unlink(path), 0);
    return db;
}

/* The backup holds RECORDS numbered records of that size, and nothing else. */
static void must_restore_to(const char *backup, size_t size)
{
    vershm *restored = open_restored(backup);
    must_hold_range(restored, 0, RECORDS, size);
    must_eq(count_records(restored, ""), RECORDS);
    store_finish(restored);
}

static vershm *open_filled(uint64_t max_size)
{
    vershm *db = store_open_capped(max_size);
    put_range(db, 0, RECORDS, SIZE);
    return db;
}

Test(backup, keeps_keys_values_and_versions_under_a_new_id)
{
    vershm *db = open_filled(0);
    put_range(db, 0, 1000, 0);
    put_range(db, 500, 503, MIB);
    put_range(db, 7, 8, VERSHM_MAX_VALUE_SIZE);
    delete_range(db, 2000, 3000);
    must_ok(put_amount(db, payload_fill(scratch(), VERSHM_MAX_KEY_SIZE, 0), 1, VERSHM_ABSENT));
    must_ok(vershm_backup(db, backup_path()));
    must_eq(files_in_test_dir(), 2);

    vershm *restored = open_restored(backup_path());
    must_have_same_records(db, restored);
    must(vershm_store_id(restored) != vershm_store_id(db));
    store_finish(restored);
    store_finish(db);
}

Test(backup, keeps_the_versions_of_deleted_keys_from_coming_back)
{
    vershm *db = store_open();
    uint64_t last = 0;
    for (int dropped = 0; dropped < 2; dropped++) {
        for (int i = 0; i < 50; i++)
            last = put_text(db, "x", "soon gone");
        must_ok(vershm_delete(db, vershm_str("x"), last, NULL));
        if (dropped)
            must_ok(vershm_reclaim(db));
        must_ok(vershm_backup(db, backup_path()));

        vershm *restored = open_restored(backup_path());
        must_eq(count_records(restored, ""), 0);
        must_ge(put_text(restored, "x", "back"), last + 1);
        store_finish(restored);
    }
    store_finish(db);
}

Test(backup, has_the_stores_permissions)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.mode = 0660;
    vershm *db = store_open_at(store_path(), &options);
    must_ok(vershm_backup(db, backup_path()));
    must_eq(file_mode(backup_path()), 0660);
    store_finish(db);
}

Test(backup, passes_locks_and_leaves_them_and_uncommitted_writes_out)
{
    vershm *db = open_filled(0);
    vershm *other = store_open();
    vershm_txn *txn = begin(other);
    must_ok(vershm_lock_all(txn, number_keys(RECORDS + 1) + RECORDS - 1, 2, EXCLUSIVE, 0));
    must_ok(vershm_lock_name(txn, vershm_str("name"), EXCLUSIVE, VERSHM_NOWAIT));
    must_ok(vershm_txn_delete(txn, number_key(RECORDS - 1), VERSHM_ANY));
    must_ok(vershm_backup(db, backup_path()));
    must_ok(vershm_commit(txn));
    must_restore_to(backup_path(), SIZE);
    vershm_close(other);
    store_finish(db);
}

Test(backup, never_replaces_a_store_a_link_or_a_special_file)
{
    vershm *db = store_open();
    vershm *other = store_open_at(temp_path("other"), NULL);
    must_eq(symlink("nowhere", temp_path("link")), 0);
    must_eq(mkfifo(temp_path("pipe"), 0600), 0);
    must_eq(mkdir(temp_path("directory"), 0700), 0);
    static const char *const names[] = {"store", "other", "link", "pipe", "directory"};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        struct stat before, after;
        const char *path = temp_path(names[i]);
        must_eq(lstat(path, &before), 0);
        must_give(vershm_backup(db, path), VERSHM_INVALID);
        must_mention("%s", path);
        must(lstat(path, &after) == 0 && after.st_ino == before.st_ino);
    }
    must_eq(files_in_test_dir(), COUNT_OF(names));
    store_finish(other);
    store_finish(db);
}

Test(backup, names_a_place_where_it_cannot_go)
{
    vershm *db = store_open();
    must_give(vershm_backup(db, temp_path("no/such")), VERSHM_SYSTEM);
    must_eq(errno, ENOENT);
    must_mention("%s", temp_path("no/such"));
    must_eq(files_in_test_dir(), 1);
    must_ok(vershm_backup(db, backup_path()));
    store_finish(db);
}

enum { ACCOUNTS = 5000 };

static void transfer_and_churn(vershm *db, rng *random)
{
    transfer order = transfer_at_random(random, ACCOUNTS);
    must_ok(vershm_transact(db, transfer_body, &order, NULL));

    /* A token moves from key to key: a backup must hold it once. */
    vershm_txn *txn = begin(db);
    int64_t at;
    must_ok(txn_get_amount(txn, vershm_str("token is at"), &at));
    if (vershm_txn_delete(txn, number_key(at), VERSHM_ANY) == VERSHM_OK &&
        vershm_txn_put(txn, number_key(at + 1), number_key(0), VERSHM_ANY) == VERSHM_OK &&
        txn_add_amount(txn, vershm_str("token is at"), 1) == VERSHM_OK)
        vershm_commit(txn);
    vershm_abort(txn);
}

static vershm_status let_tellers_work(uint64_t done, uint64_t total, void *tellers)
{
    (void)done, (void)total;
    crowd_await_rounds(tellers, 20);
    return VERSHM_OK;
}

Test(backup, restored_books_balance_although_transfers_went_on)
{
    vershm *db = store_open();
    bank_open(db, ACCOUNTS);
    must_ok(put_amount(db, vershm_str("token is at"), ACCOUNTS, VERSHM_ABSENT));
    must_ok(put_numbered(db, ACCOUNTS, 8));
    vershm_observer observer = VERSHM_OBSERVER_INIT;
    observer.progress = let_tellers_work;
    observer.context = crowd_start(db, 3, transfer_and_churn);
    for (int round = 0; round < SCALED(20); round++) {
        must_ok(vershm_backup_observed(db, backup_path(), round % 2 ? &observer : NULL));
        vershm *restored = open_restored(backup_path());
        must_balance(restored, ACCOUNTS);
        int64_t at = get_amount(restored, vershm_str("token is at"), NULL);
        must_ok(vershm_get(restored, number_key(at), scratch(), 8, NULL));
        must_eq(count_records(restored, ""), ACCOUNTS + 2);
        store_finish(restored);
    }
    crowd_stop(observer.context);
    store_finish(db);
}

static vershm_status freeze_once_under_way(uint64_t done, uint64_t total, void *frozen)
{
    if (done > 0 && done < total && !*(bool *)frozen) {
        *(bool *)frozen = true;
        raise(SIGSTOP);
    }
    return VERSHM_OK;
}

/* Returns a child that has stopped partway through a backup, which is to end with that status. */
static pid_t start_frozen_backup(vershm *db, const char *path, vershm_status expected)
{
    pid_t child = child_fork();
    if (child == 0) {
        bool frozen = false;
        vershm_observer observer = VERSHM_OBSERVER_INIT;
        observer.progress = freeze_once_under_way;
        observer.context = &frozen;
        must_give(vershm_backup_observed(db, path, &observer), expected);
        child_exit();
    }
    child_await_frozen(child);
    return child;
}

static void thaw_and_join(pid_t child)
{
    child_thaw(child);
    child_join(child);
}

Test(backup, holds_its_moment_while_every_record_changes)
{
    vershm *db = open_filled(0);
    pid_t backup = start_frozen_backup(db, backup_path(), VERSHM_OK);
    must(!file_exists(backup_path()));
    put_range(db, 0, RECORDS / 2, SIZE + 1);
    put_range(db, 0, RECORDS / 4, SIZE + 2);
    delete_range(db, RECORDS / 2, RECORDS);
    must_ok(vershm_reclaim(db));
    put_range(db, RECORDS, (uint64_t)3 * RECORDS, SIZE);
    must_be_clean(db);
    thaw_and_join(backup);
    must_restore_to(backup_path(), SIZE);
    store_finish(db);
}

Test(backup, frozen_one_gives_up_its_space_before_writers_run_out)
{
    vershm *db = open_filled(8 * MIB);
    pid_t backup = start_frozen_backup(db, backup_path(), VERSHM_FULL);
    for (size_t round = 1; round <= 3; round++)
        put_range(db, 0, RECORDS, SIZE + round);
    thaw_and_join(backup);
    must_eq(files_in_test_dir(), 1);
    must_ok(vershm_backup(db, backup_path()));
    must_restore_to(backup_path(), SIZE + 3);
    store_finish(db);
}

Test(backup, frozen_one_cannot_grow_the_store_without_bound)
{
    vershm *db = open_filled(0);
    uint64_t size_before = file_size(store_path());
    pid_t backup = start_frozen_backup(db, backup_path(), VERSHM_OK);
    for (int round = 0; round < 10; round++)
        put_range(db, 0, RECORDS, SIZE);
    must_le(file_size(store_path()), 3 * size_before);
    child_kill(backup);
    store_finish(db);
}

Test(backup, killed_one_spares_the_earlier_file_and_holds_nothing)
{
    vershm *db = open_filled(0);
    must_ok(vershm_backup(db, backup_path()));
    put_range(db, 0, RECORDS, SIZE + 1);
    pid_t backup = start_frozen_backup(db, backup_path(), VERSHM_OK);
    put_range(db, 0, RECORDS, SIZE + 2);
    child_kill(backup);
    must_eq(files_in_test_dir(), 2);
    must_restore_to(backup_path(), SIZE);

    must_ok(vershm_reclaim(db));
    must_le(must_be_clean(db).blocks_held, RECORDS / 20);
    must_ok(vershm_backup(db, backup_path()));
    must_restore_to(backup_path(), SIZE + 2);
    store_finish(db);
}

Test(backup, one_that_stands_still_for_two_seconds_loses_its_turn)
{
    vershm *db = open_filled(0);
    int64_t started_ms = now_ms();
    pid_t stalled = start_frozen_backup(db, temp_path("stalled"), VERSHM_TIMEOUT);
    put_range(db, 0, RECORDS, SIZE + 1);
    must_ok(vershm_backup(db, backup_path()));
    must_ge(now_ms() - started_ms, STANDSTILL_MS);
    thaw_and_join(stalled);
    must_eq(files_in_test_dir(), 2);
    must_restore_to(backup_path(), SIZE + 1);
    store_finish(db);
}

/* One that stalls for that long rightly loses its turn, and asks again. */
static void back_up_to_own_file(unsigned index, void *db)
{
    const char name[] = {(char)('a' + index), '\0'};
    vershm_status status;
    int64_t started_ms;
    do {
        started_ms = now_ms();
        status = vershm_backup(db, temp_path(name));
    } while (status == VERSHM_TIMEOUT && now_ms() - started_ms >= STANDSTILL_MS);
    must_ok(status);
}

Test(backup, several_at_once_take_turns)
{
    vershm *db = open_filled(0);
    children_run(3, back_up_to_own_file, db);
    must_restore_to(temp_path("a"), SIZE);
    must_restore_to(temp_path("b"), SIZE);
    must_restore_to(temp_path("c"), SIZE);
    store_finish(db);
}

Test(backup, cancelled_one_spares_the_earlier_file)
{
    vershm *db = open_filled(0);
    must_ok(vershm_backup(db, backup_path()));
    put_range(db, 0, RECORDS, SIZE + 1);
    must_give(vershm_backup_observed(db, backup_path(), &cancelling_observer), VERSHM_CANCELLED);
    must_eq(files_in_test_dir(), 2);
    must_restore_to(backup_path(), SIZE);
    store_finish(db);
}
