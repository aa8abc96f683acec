/* Opening and closing, and what a read-only handle can do. */
#include "harness/script.h"

#include <errno.h>
#include <stdio.h>
#include <sys/resource.h>
#include <unistd.h>

static void must_not_open(const char *path, uint32_t flags, vershm_status expected)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags = flags;
    vershm *db = scratch();
    must_give(vershm_open(path, &options, &db), expected);
    must(db == NULL);
    must_mention("%s", path);
}

Test(open, creates_one_private_file_of_at_most_two_mib)
{
    vershm *db = store_open();
    must_le(file_size(store_path()), 2 * MIB);
    must_eq(file_mode(store_path()), 0600);
    must_eq(files_in_test_dir(), 1);
    must_eq(count_records(db, ""), 0);
    put_text(db, "first", "record");
    must_le(file_size(store_path()), 2 * MIB);
    store_finish(db);
}

Test(open, creates_nothing_unless_asked_to)
{
    must_not_open(store_path(), 0, VERSHM_NOT_FOUND);
    must_not_open(store_path(), VERSHM_RDONLY, VERSHM_NOT_FOUND);
    must_not_open(store_path(), VERSHM_RDONLY | VERSHM_CREATE, VERSHM_NOT_FOUND);
    must_eq(files_in_test_dir(), 0);
}

Test(open, takes_a_relative_path_that_outlasts_a_change_of_directory)
{
    must_eq(chdir(test_dir()), 0);
    vershm *db = store_open_at("store", NULL);
    must_eq(chdir("/"), 0);
    put_range(db, 0, 8, MIB);
    must(!vershm_is_unlinked(db));
    must(file_exists(store_path()));
    store_finish(db);
}

Test(open, system_failure_leaves_its_cause_in_errno)
{
    vershm *db;
    write_file(temp_path("file"), "", 0);
    const char *path = temp_path("file/store");
    must_give(vershm_open(path, NULL, &db), VERSHM_SYSTEM);
    must_eq(errno, ENOTDIR);
    must_mention("%s", path);
    must_mention("%s", strerror(ENOTDIR));
}

Test(open, file_that_is_no_store_is_refused_and_left_as_it_was)
{
    const size_t sizes[] = {0, 1, 100, 4 * KIB, 3 * MIB};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        write_file(store_path(), payload_fill(scratch(), sizes[i], i).data, sizes[i]);
        must_not_open(store_path(), VERSHM_CREATE, VERSHM_INCOMPATIBLE);
        must_not_open(store_path(), VERSHM_RDONLY, VERSHM_INCOMPATIBLE);
        size_t size;
        const void *data = read_file(store_path(), &size);
        must_eq(size, sizes[i]);
        must(payload_matches(data, size, i));
    }
}

Test(open, records_versions_and_id_outlive_every_handle)
{
    vershm *db = store_open();
    uint64_t id = vershm_store_id(db);
    put_range(db, 0, 20000, 100);
    put_text(db, "x", "first");
    put_text(db, "x", "second");
    vershm_close(db);

    db = store_open();
    must_eq(vershm_store_id(db), id);
    must_hold_range(db, 0, 20000, 100);
    must_eq(must_hold(db, "x", "second"), 2);
    store_finish(db);
}

Test(open, size_and_mode_count_only_at_creation)
{
    vershm_close(store_open_capped(4 * MIB));
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.max_size = 64 * MIB;
    options.mode = 0666;
    vershm *db = store_open_at(store_path(), &options);
    must_eq(store_stats(db).max_bytes, 4 * MIB);
    must_eq(file_mode(store_path()), 0600);
    store_finish(db);
}

Test(open, store_made_again_at_a_path_is_another_store)
{
    vershm *old = store_open();
    put_text(old, "x", "old");
    must(!vershm_is_unlinked(old));
    must_eq(rename(store_path(), temp_path("moved")), 0);
    must(vershm_is_unlinked(old));

    vershm *new = store_open();
    must(vershm_is_unlinked(old) && !vershm_is_unlinked(new));
    must(vershm_store_id(new) != vershm_store_id(old));
    must_eq(put_text(old, "x", "still working"), 2);
    must_hold(new, "x", NULL);
    store_finish(old);
    store_finish(new);
}

Test(open, close_gives_back_every_descriptor)
{
    const struct rlimit few = {64, 64};
    must_eq(setrlimit(RLIMIT_NOFILE, &few), 0);
    for (uint64_t round = 1; round <= 200; round++) {
        vershm *db = store_open();
        must_eq(put_text(db, "x", "again"), round);
        vershm_close(db);
    }
    must_le(file_size(store_path()), 2 * MIB);
    store_finish(store_open());
}

Test(read_only, refuses_every_write_and_lock)
{
    vershm *db = script_begin();
    vershm *view = store_open_read_only();
    vershm_bytes x = vershm_str("x");
    must_give(vershm_put(view, x, x, VERSHM_ANY, NULL), VERSHM_READ_ONLY);
    must_give(vershm_delete(view, x, VERSHM_ANY, NULL), VERSHM_READ_ONLY);
    must_give(vershm_add(view, x, 1, 0, 100, NULL), VERSHM_READ_ONLY);
    must_give(vershm_reclaim(view), VERSHM_READ_ONLY);
    must_give(vershm_backup(view, temp_path("backup")), VERSHM_READ_ONLY);

    size_t index;
    vershm_txn *txn = begin(view);
    must_give(vershm_txn_put(txn, x, x, VERSHM_ANY), VERSHM_READ_ONLY);
    must_give(vershm_txn_delete(txn, x, VERSHM_ANY), VERSHM_READ_ONLY);
    for (vershm_lock_mode mode = 2; mode <= VERSHM_PESSIMISTIC_FORCE_INCREMENT; mode++)
        must_give(vershm_lock(txn, x, mode, VERSHM_NOWAIT), VERSHM_READ_ONLY);
    must_give(vershm_lock_all(txn, &x, 1, SHARED, VERSHM_NOWAIT), VERSHM_READ_ONLY);
    must_give(vershm_lock_any(txn, &x, 1, SHARED, &index), VERSHM_READ_ONLY);
    must_give(vershm_lock_name(txn, x, SHARED, VERSHM_NOWAIT), VERSHM_READ_ONLY);
    must_ok(vershm_commit(txn));

    must_eq(must_hold(db, "x", "10"), 1);
    must_eq(files_in_test_dir(), 1);
    store_finish(view);
    script_end();
}

Test(read_only, runs_transactions_that_only_read)
{
    vershm *db = script_begin();
    vershm *view = store_open_read_only();
    for (int disturbed = 0; disturbed < 2; disturbed++) {
        vershm_txn *txn = begin(view);
        must_see(txn, "x", "10");
        must_see(txn, "missing", NULL);
        must_ok(vershm_lock(txn, vershm_str("y"), VERSHM_OPTIMISTIC, VERSHM_NOWAIT));
        if (disturbed)
            put_text(db, "y", "changed");
        must_give(vershm_commit(txn), disturbed ? VERSHM_CONFLICT : VERSHM_OK);
    }
    store_finish(view);
    script_end();
}

Test(read_only, follows_the_stores_growth)
{
    vershm *db = store_open();
    vershm *view = store_open_read_only();
    put_range(db, 0, 50000, 100);
    must_hold_range(view, 0, 50000, 100);
    must_eq(count_records(view, ""), 50000);
    store_finish(view);
    store_finish(db);
}

Test(read_only, leaves_every_byte_of_the_file_alone)
{
    script_begin();
    script_end();
    size_t size_before, size_after;
    const void *before = read_file(store_path(), &size_before);

    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= VERSHM_RDONLY;
    vershm *view = store_open_at(store_path(), &options);
    must_hold(view, "x", "10");
    must_eq(store_stats(view).records, count_records(view, ""));
    must_give(vershm_delete(view, vershm_str("x"), VERSHM_ANY, NULL), VERSHM_READ_ONLY);
    store_finish(view);

    const void *after = read_file(store_path(), &size_after);
    must(size_after == size_before && memcmp(before, after, size_before) == 0);
}
