/* Making a new store from a backup or from a damaged store: all of it, or no store. */
#include "harness/fixtures.h"

#include <errno.h>
#include <signal.h>
#include <unistd.h>

enum { RECORDS = 30000, SIZE = 100 };

/* Leaves the backup as the only file. */
static const char *make_backup(uint64_t records)
{
    const char *path = temp_path("backup");
    vershm *db = store_open();
    put_range(db, 0, records, SIZE);
    must_ok(vershm_backup(db, path));
    store_finish(db);
    must_eq(unlink(store_path()), 0);
    return path;
}

static void must_not_restore(const char *backup, vershm_status expected)
{
    must_give(vershm_restore(backup, store_path(), NULL, NULL), expected);
    must_mention("%s", backup);
    must(!file_exists(store_path()));
}

/* Damage among the first bytes makes it no backup at all. */
static void must_refuse_damage(const char *backup, const void *data, size_t size, size_t damaged_at)
{
    enum { PREAMBLE_SIZE = 16 };
    write_file(backup, data, size);
    vershm_status status = vershm_restore(backup, store_path(), NULL, NULL);
    must_say(status == VERSHM_CORRUPT ||
                 (status == VERSHM_INCOMPATIBLE && damaged_at < PREAMBLE_SIZE),
             "damage at byte %zu gave \"%s\": %s", damaged_at, vershm_strerror(status),
             vershm_last_error());
    must_eq(files_in_test_dir(), 1);
}

Test(restore, takes_max_size_and_mode_from_the_options)
{
    const char *backup = make_backup(RECORDS);
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.max_size = VERSHM_MIN_STORE_SIZE;
    must_give(vershm_restore(backup, store_path(), &options, NULL), VERSHM_FULL);
    must_eq(files_in_test_dir(), 1);

    options.max_size = 32 * MIB;
    options.mode = 0664;
    must_ok(vershm_restore(backup, store_path(), &options, NULL));
    must_eq(file_mode(store_path()), 0664);
    vershm *db = store_open();
    must_eq(store_stats(db).max_bytes, 32 * MIB);
    must_hold_range(db, 0, RECORDS, SIZE);
    store_finish(db);
}

Test(restore, gives_each_store_another_id)
{
    const char *backup = make_backup(0);
    must_ok(vershm_restore(backup, store_path(), NULL, NULL));
    must_ok(vershm_restore(backup, temp_path("twin"), NULL, NULL));
    vershm *db = store_open(), *twin = store_open_at(temp_path("twin"), NULL);
    must(vershm_store_id(db) != vershm_store_id(twin));
    store_finish(twin);
    store_finish(db);
}

Test(restore, replaces_nothing)
{
    const char *backup = make_backup(10);
    vershm *db = store_open();
    must_give(vershm_restore(backup, store_path(), NULL, NULL), VERSHM_SYSTEM);
    must_eq(errno, EEXIST);
    must(!vershm_is_unlinked(db));
    must_eq(count_records(db, ""), 0);
    must_eq(files_in_test_dir(), 2);
    store_finish(db);
}

Test(restore, refuses_what_is_no_backup)
{
    const char *other = temp_path("other");
    must_not_restore(other, VERSHM_NOT_FOUND);
    vershm_close(store_open_at(other, NULL));
    must_not_restore(other, VERSHM_INCOMPATIBLE);
    write_file(other, payload_fill(scratch(), KIB, 1).data, KIB);
    must_not_restore(other, VERSHM_INCOMPATIBLE);

    vershm *db;
    must_give(vershm_open(make_backup(1), NULL, &db), VERSHM_INCOMPATIBLE);
}

Test(restore, refuses_a_backup_cut_at_any_byte_or_with_one_added)
{
    size_t size;
    const char *backup = make_backup(2);
    const unsigned char *data = read_file(backup, &size);
    for (size_t cut = 0; cut < size; cut++)
        must_refuse_damage(backup, data, cut, cut);
    must_refuse_damage(backup, data, size + 1, size);
}

Test(restore, refuses_a_backup_with_a_flipped_bit_in_any_byte)
{
    size_t size;
    const char *backup = make_backup(2);
    unsigned char *data = read_file(backup, &size);
    rng random = rng_new(0);
    for (size_t at = 0; at < size; at++) {
        unsigned char sound = data[at];
        data[at] ^= (unsigned char)(1U << rng_below(&random, 8));
        must_refuse_damage(backup, data, size, at);
        data[at] = sound;
    }
}

static vershm_status freeze_under_way(uint64_t done, uint64_t total, void *context)
{
    (void)total, (void)context;
    must(!file_exists(store_path()));
    if (done > 0)
        raise(SIGSTOP);
    return VERSHM_OK;
}

Test(restore, cancelled_or_killed_leaves_no_file)
{
    const char *backup = make_backup(RECORDS);
    must_give(vershm_restore(backup, store_path(), NULL, &cancelling_observer), VERSHM_CANCELLED);
    pid_t child = child_fork();
    if (child == 0) {
        vershm_observer observer = VERSHM_OBSERVER_INIT;
        observer.progress = freeze_under_way;
        vershm_restore(backup, store_path(), NULL, &observer);
        child_exit();
    }
    child_await_frozen(child);
    child_kill(child);
    must_eq(files_in_test_dir(), 1);
}

static void count_problem(const char *sentence, void *count)
{
    must(strlen(sentence) > 0);
    ++*(uint64_t *)count;
}

static vershm *open_salvaged(const char *damaged, vershm_report *report)
{
    uint64_t sentences = 0;
    vershm_observer observer = VERSHM_OBSERVER_INIT;
    observer.problem = count_problem;
    observer.context = &sentences;
    *report = (vershm_report)VERSHM_REPORT_INIT;
    must_ok(vershm_salvage(damaged, temp_path("salvaged"), NULL, &observer, report));
    must_eq(sentences > 0, report->problems > 0);
    vershm *db = store_open_at(temp_path("salvaged"), NULL);
    must_eq(count_records(db, ""), report->records);
    return db;
}

Test(salvage, copies_all_of_a_store_that_was_copied_in_use)
{
    vershm *db = store_open();
    put_range(db, 0, RECORDS, SIZE);
    put_range(db, 0, 3, MIB);
    delete_range(db, 100, 200);
    vershm_txn *txn = begin(db);
    must_ok(vershm_lock(txn, number_key(5), EXCLUSIVE, VERSHM_NOWAIT));
    must_ok(vershm_txn_delete(txn, number_key(5), VERSHM_ANY));

    size_t size;
    const char *copy = temp_path("copy");
    const void *image = read_file(store_path(), &size);
    write_file(copy, image, size);
    vershm *refused;
    must_give(vershm_open(copy, NULL, &refused), VERSHM_CORRUPT);
    must_mention("salvage");

    vershm_report report;
    vershm *salvaged = open_salvaged(copy, &report);
    must_have_same_records(db, salvaged);
    must(vershm_store_id(salvaged) != vershm_store_id(db));
    must_ok(put_numbered(salvaged, 5, SIZE));
    must(memcmp(read_file(copy, &size), image, size) == 0);
    store_finish(salvaged);
    store_finish(db);
}

Test(salvage, keeps_the_versions_of_deleted_keys_from_coming_back)
{
    vershm *db = store_open();
    uint64_t last = 0;
    for (int i = 0; i < 50; i++)
        last = put_text(db, "gone", "soon");
    must_ok(vershm_delete(db, vershm_str("gone"), last, NULL));
    store_finish(db);

    vershm_report report;
    vershm *salvaged = open_salvaged(store_path(), &report);
    must_ge(put_text(salvaged, "gone", "back"), last + 1);
    store_finish(salvaged);
}

static vershm_status must_be_sound(vershm_bytes key, vershm_bytes value, uint64_t version,
                                   void *context)
{
    (void)context;
    must(version == 1 && payload_matches(value.data, value.size, key_number(key)));
    return VERSHM_OK;
}

/* Zeroes one record's key and what lies before it, but no value: those carry no checksum. */
static void damage_record(uint64_t number)
{
    enum { WIPED = 24 };
    size_t size;
    unsigned char *image = read_file(store_path(), &size);
    unsigned char *value = memmem(image, size, payload_fill(scratch(), SIZE, number).data, SIZE);
    must(value);
    memset(value - WIPED, 0, WIPED);
    write_file(store_path(), image, size);
}

Test(salvage, leaves_behind_only_what_check_finds_damaged)
{
    vershm *db = store_open();
    put_range(db, 0, RECORDS, SIZE);
    vershm_close(db);
    damage_record(RECORDS / 2);

    db = store_open_read_only();
    vershm_report report = VERSHM_REPORT_INIT;
    must_give(vershm_check(db, NULL, &report), VERSHM_CORRUPT);
    must_ge(report.problems, 1);
    must_eq(report.records, RECORDS - 1);
    vershm_close(db);

    vershm *salvaged = open_salvaged(store_path(), &report);
    must_ge(report.problems, 1);
    must_eq(report.records, RECORDS - 1);
    must_ok(vershm_scan(salvaged, vershm_str(""), must_be_sound, NULL));
    store_finish(salvaged);
}

Test(salvage, failure_makes_no_store_and_replaces_nothing)
{
    const char *target = temp_path("salvaged");
    must_give(vershm_salvage(store_path(), target, NULL, NULL, NULL), VERSHM_NOT_FOUND);
    write_file(temp_path("text"), payload_fill(scratch(), 3 * MIB, 1).data, 3 * MIB);
    must_give(vershm_salvage(temp_path("text"), target, NULL, NULL, NULL), VERSHM_INCOMPATIBLE);

    vershm *db = store_open();
    put_range(db, 0, RECORDS, SIZE);
    must_give(vershm_salvage(store_path(), target, NULL, &cancelling_observer, NULL),
              VERSHM_CANCELLED);
    must_give(vershm_salvage(store_path(), store_path(), NULL, NULL, NULL), VERSHM_SYSTEM);
    must_eq(errno, EEXIST);
    must_eq(files_in_test_dir(), 2);
    store_finish(db);
}
