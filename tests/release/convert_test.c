/* What vershm_convert() keeps, what it changes, and what it refuses. */
#include "field.h"
#include "harness/unpacked.h"
#include "wall_clock.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

enum { ROW_SIZE = 1000, ROWS = 2000, HOUR_MS = 3600000 };

static vershm_status convert_to(uint32_t flags, uint64_t max_size)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= flags;
    options.max_size = max_size;
    return vershm_convert(store_path(), &options, NULL);
}

static vershm *create(uint32_t flags, uint64_t max_size)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= flags;
    options.max_size = max_size;
    unlink(store_path());
    return store_open_at(store_path(), &options);
}

static struct stat status_of(const char *path)
{
    struct stat status;
    must_eq(lstat(path, &status), 0);
    return status;
}

/* What stays */

Test(convert, first_store_keeps_its_records_versions_id_mode_and_owner)
{
    enum { MODE = 0664, USER = 1234, GROUP = 5678 };
    unpack_first_store(store_path());
    must_eq(chmod(store_path(), MODE), 0);
    must(geteuid() != 0 || chown(store_path(), USER, GROUP) == 0);
    struct stat before = status_of(store_path());
    vershm *old = store_open_read_only();

    umask(0077);
    must_ok(vershm_convert(store_path(), NULL, NULL));
    struct stat after = status_of(store_path());
    must_eq(after.st_mode, before.st_mode);
    must_eq(after.st_uid, before.st_uid);
    must_eq(after.st_gid, before.st_gid);
    must_eq(count_entries(test_dir()), 1);
    must_eq(format_of(store_path()), 2);
    must_open_whole(store_path());

    vershm *db = store_open();
    must_eq(vershm_store_id(db), vershm_store_id(old));
    must_ok(vershm_put_ttl(db, vershm_str("new"), vershm_str("1"), VERSHM_ABSENT, HOUR_MS, NULL));
    must_ok(vershm_trim(db));
    store_finish(db);
    store_finish(old);
}

Test(convert, versions_are_not_reused_after_purging_and_a_second_conversion)
{
    unpack_first_store(store_path());
    vershm *db = store_open();
    must_ok(vershm_reclaim(db));
    store_finish(db);
    must_ok(vershm_convert(store_path(), NULL, NULL));
    must_ok(vershm_convert(store_path(), NULL, NULL));
    must_open_whole(store_path());
}

Test(convert, deadlines_stay_and_expired_keys_do_not_reuse_versions)
{
    enum { WRITES = 50 };
    int64_t start_ms = wall_clock_advance(0);
    vershm *db = store_open();
    vershm_bytes lease = vershm_str("lease");
    vershm_bytes login = vershm_str("login");
    for (unsigned i = 0; i < WRITES; i++)
        must_ok(vershm_put_ttl(db, lease, vershm_str("mine"), VERSHM_ANY, 1, NULL));
    must_ok(vershm_put_ttl(db, login, vershm_str(""), VERSHM_ABSENT, HOUR_MS, NULL));
    store_finish(db);
    wall_clock_advance(1);
    must_ok(vershm_convert(store_path(), NULL, NULL));

    db = store_open();
    vershm_record record = VERSHM_RECORD_INIT;
    must_ok(vershm_get_record(db, login, NULL, 0, &record));
    must_eq(record.expires_at_ms, start_ms + HOUR_MS);
    must_hold(db, "lease", NULL);
    must_ge(put_text(db, "lease", "yours"), WRITES + 1);
    must_be_clean(db);
    wall_clock_advance(HOUR_MS);
    must_hold(db, "login", NULL);
    store_finish(db);
}

Test(convert, dead_writers_lock_and_uncommitted_write_are_left_behind)
{
    vershm *db = store_open();
    uint64_t version = put_text(db, LOCKED_KEY, "committed");
    pid_t holder = holder_start(db);
    vershm_close(db);
    child_kill(holder);
    must_ok(vershm_convert(store_path(), NULL, NULL));
    db = store_open();
    must_eq(must_hold(db, LOCKED_KEY, "committed"), version);
    must_ok(try_lock(db, VERSHM_NOWAIT));
    store_finish(db);
}

Test(convert, read_only_handle_goes_on_reading_the_old_file)
{
    vershm *db = store_open();
    put_text(db, "key", "old");
    vershm_close(db);
    vershm *reader = store_open_read_only();
    must(!vershm_is_unlinked(reader));
    must_ok(vershm_convert(store_path(), NULL, NULL));
    db = store_open();
    put_text(db, "key", "new");
    must(vershm_is_unlinked(reader));
    must_hold(reader, "key", "old");
    store_finish(reader);
    store_finish(db);
}

/* Options */

Test(convert, eviction_and_max_size_stay_unless_they_are_named)
{
    static const struct {
        uint32_t flags, flags_after;
        uint64_t max_size, max_size_after;
    } steps[] = {
        {0, 0, 0, VERSHM_MAX_STORE_SIZE},
        {0, 0, 16 * MIB, 16 * MIB},
        {0, 0, 0, 16 * MIB},
        {VERSHM_EVICT, VERSHM_EVICT, 0, 16 * MIB},
        {0, VERSHM_EVICT, 0, 16 * MIB},
        {0, VERSHM_EVICT, 128 * MIB, 128 * MIB},
        {VERSHM_EVICT_EXPIRING, VERSHM_EVICT_EXPIRING, 12 * MIB, 12 * MIB},
        {0, VERSHM_EVICT_EXPIRING, 0, 12 * MIB},
        {VERSHM_NO_EVICT, 0, 0, 12 * MIB},
        {0, 0, UINT64_MAX, VERSHM_MAX_STORE_SIZE},
    };
    unpack_first_store(store_path());
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        must_ok(convert_to(steps[i].flags, steps[i].max_size));
        vershm_stats stats = stats_of(store_path());
        must_eq(stats.flags, steps[i].flags_after);
        must_eq(stats.max_bytes, steps[i].max_size_after);
        must_hold_fixture(store_path());
    }
}

static void must_be_first_store_alone(void)
{
    must_hold_fixture(store_path());
    must_eq(format_of(store_path()), 1);
    must_eq(count_entries(test_dir()), 1);
}

Test(convert, options_that_make_no_sense_are_refused)
{
    unpack_first_store(store_path());
    must_give(convert_to(VERSHM_EVICT, 0), VERSHM_INVALID);
    must_mention("max_size");
    must_give(convert_to(VERSHM_EVICT | VERSHM_NO_EVICT, 16 * MIB), VERSHM_INVALID);
    must_give(convert_to(0, VERSHM_MIN_STORE_SIZE - 1), VERSHM_INVALID);
    must_give(vershm_convert(NULL, NULL, NULL), VERSHM_INVALID);
    must_be_first_store_alone();
}

Test(convert, too_small_a_max_size_loses_nothing)
{
    static const uint32_t kinds[] = {0, VERSHM_EVICT, VERSHM_EVICT_EXPIRING};
    unpack_first_store(store_path());
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        must_give(convert_to(kinds[i], 3 * MIB), VERSHM_FULL);
        must_be_first_store_alone();
    }
    must_open_whole(store_path());
}

/* The rows below `lasting` have no expiry. */
static void create_with_rows(uint32_t flags, uint64_t lasting)
{
    vershm *db = create(flags, 16 * MIB);
    put_rows(db, 0, ROWS, ROW_SIZE);
    for (uint64_t row = lasting; row < ROWS; row++)
        must_ok(vershm_touch(db, number_key(row), VERSHM_ANY, HOUR_MS));
    store_finish(db);
}

static void must_keep_rows(uint64_t count)
{
    vershm *db = store_open();
    must_have_rows(db, 0, count, ROW_SIZE);
    store_finish(db);
}

Test(convert, smaller_store_leaves_out_only_what_both_may_evict)
{
    static const struct {
        uint32_t from, to;
        uint64_t lasting;
        vershm_status status;
        uint64_t kept;
    } cases[] = {
        {VERSHM_EVICT, VERSHM_EVICT, ROWS, VERSHM_OK, 0},
        {VERSHM_EVICT, VERSHM_EVICT_EXPIRING, ROWS / 10, VERSHM_OK, ROWS / 10},
        {VERSHM_EVICT_EXPIRING, VERSHM_EVICT, ROWS / 10, VERSHM_OK, ROWS / 10},
        {VERSHM_EVICT_EXPIRING, 0, ROWS / 10, VERSHM_OK, ROWS / 10},
        {VERSHM_EVICT_EXPIRING, VERSHM_EVICT, ROWS - 1, VERSHM_FULL, ROWS},
        {VERSHM_EVICT, VERSHM_EVICT_EXPIRING, ROWS - 1, VERSHM_FULL, ROWS},
        {VERSHM_EVICT, VERSHM_NO_EVICT, 0, VERSHM_FULL, ROWS},
        {VERSHM_NO_EVICT, VERSHM_EVICT_EXPIRING, 0, VERSHM_FULL, ROWS},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        create_with_rows(cases[i].from, cases[i].lasting);
        must_give(convert_to(cases[i].to, 3 * MIB), cases[i].status);
        must_keep_rows(cases[i].kept);
        if (cases[i].status == VERSHM_OK)
            must_lie_in(stats_of(store_path()).records, ROWS / 4, ROWS - 1);
    }
}

Test(convert, keys_that_were_left_out_do_not_reuse_versions)
{
    enum { WRITES = 3 };
    vershm *db = create(VERSHM_EVICT, 16 * MIB);
    for (unsigned i = 0; i < WRITES; i++)
        put_rows(db, 0, ROWS, ROW_SIZE);
    store_finish(db);
    must_ok(convert_to(0, 3 * MIB));
    db = store_open();
    for (uint64_t row = 0, version; row < ROWS; row++) {
        must_ok(vershm_put(db, number_key(row), vershm_str(""), VERSHM_ANY, &version));
        must_ge(version, WRITES + 1);
    }
    store_finish(db);
}

Test(convert, record_that_is_too_big_for_the_new_cap_is_left_out_only_if_it_may_be_evicted)
{
    static char zeroes[4 * MIB];
    static const uint32_t kinds[] = {VERSHM_EVICT, VERSHM_EVICT_EXPIRING};
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        vershm *db = create(kinds[i], 16 * MIB);
        put_rows(db, 0, ROWS / 10, ROW_SIZE);
        must_ok(
            vershm_put(db, vershm_str("big"), vershm_mem(zeroes, sizeof zeroes), VERSHM_ANY, NULL));
        store_finish(db);
        bool lasting = kinds[i] == VERSHM_EVICT_EXPIRING;
        must_give(convert_to(0, sizeof zeroes), lasting ? VERSHM_FULL : VERSHM_OK);
        if (lasting) {
            must_mention("max_size of %zu bytes", sizeof zeroes);
            must_mention("big");
        }
        must_keep_rows(ROWS / 10);
        must_eq(stats_of(store_path()).records, ROWS / 10 + lasting);
    }
}

/* Paths */

Test(convert, symbolic_link_stays_and_its_target_is_converted)
{
    const char *link = temp_path("links/link");
    unpack_first_store(store_path());
    must(mkdir(temp_path("links"), 0700) == 0 && symlink("../store", link) == 0);
    must_ok(vershm_convert(link, NULL, NULL));
    must(S_ISLNK(status_of(link).st_mode));
    must_eq(count_entries(temp_path("links")), 1);
    must_eq(format_of(store_path()), 2);
    must_open_whole(link);
}

/* As a container has it that was given the file alone. */
static void convert_behind_a_bind_mount(unsigned index, void *context)
{
    (void)index, (void)context;
    must_eq(chdir(mount_tmpfs(16 * MIB)), 0);
    vershm_close(store_open_at("store", &(vershm_options)VERSHM_OPTIONS_INIT));
    write_file("bound", "");
    must_eq(mount("store", "bound", NULL, MS_BIND, NULL), 0);
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags = VERSHM_RDONLY;
    vershm *reader = store_open_at("bound", &options);
    must(!vershm_is_unlinked(reader));
    must_ok(vershm_convert("store", NULL, NULL));
    vershm *db;
    must_give(vershm_open("bound", NULL, &db), VERSHM_SYSTEM);
    must_eq(errno, ESTALE);
    must(vershm_is_unlinked(reader));
    vershm_close(reader);
}

Test(convert, old_file_that_a_bind_mount_still_shows_is_refused_to_writers)
{
    need_namespaces();
    child_join(child_start(convert_behind_a_bind_mount, 0, NULL));
}

Test(convert, store_with_another_hard_link_is_refused)
{
    const char *other = temp_path("other");
    unpack_first_store(store_path());
    must_eq(link(store_path(), other), 0);
    must_give(vershm_convert(store_path(), NULL, NULL), VERSHM_INVALID);
    must_mention("hard link");
    must_eq(status_of(store_path()).st_ino, status_of(other).st_ino);
    must_eq(unlink(other), 0);
    must_be_first_store_alone();
    must_ok(vershm_convert(store_path(), NULL, NULL));
}

Test(convert, missing_file_or_one_that_is_no_store_is_refused)
{
    must_give(vershm_convert(store_path(), NULL, NULL), VERSHM_NOT_FOUND);
    must_eq(count_entries(test_dir()), 0);
    unpack("format-1.backup", store_path());
    must_give(vershm_convert(store_path(), NULL, NULL), VERSHM_INCOMPATIBLE);
    must(files_are_equal(store_path(), unpack("format-1.backup", temp_path("backup"))));
}

static vershm_status put_other_file_in_place(uint64_t done, uint64_t total, void *other)
{
    (void)done, (void)total;
    must(rename(other, store_path()) == 0 || errno == ENOENT);
    return VERSHM_OK;
}

Test(convert, store_that_takes_the_path_meanwhile_stays)
{
    vershm_observer observer = VERSHM_OBSERVER_INIT;
    observer.progress = put_other_file_in_place;
    observer.context = (void *)temp_path("other");
    unpack_first_store(observer.context);
    vershm_close(store_open());
    must_give(vershm_convert(store_path(), NULL, &observer), VERSHM_BUSY);
    must_be_first_store_alone();
}

static void convert_as_another_user(unsigned index, void *context)
{
    (void)index, (void)context;
    drop_privileges();
    must_give(vershm_convert(store_path(), NULL, NULL), VERSHM_SYSTEM);
    must_mention("owner");
}

Test(convert, user_who_cannot_keep_the_owner_is_refused)
{
    if (geteuid() != 0)
        cr_skip_test("only root can act as two users");
    unpack_first_store(store_path());
    must(chmod(store_path(), 0666) == 0 && chmod(test_dir(), 0777) == 0);
    child_join(child_start(convert_as_another_user, 0, NULL));
    must_be_first_store_alone();
}

/* Damage, and lack of room */

static void must_be_refused_as_damaged(void)
{
    ino_t before = status_of(store_path()).st_ino;
    must_give(vershm_convert(store_path(), NULL, NULL), VERSHM_CORRUPT);
    must_eq(status_of(store_path()).st_ino, before);
}

Test(convert, damaged_store_is_refused_and_can_still_be_salvaged)
{
    static const char zeroes[64 * KIB];
    unpack_first_store(store_path());
    int file = open(store_path(), O_WRONLY | O_CLOEXEC);
    must_eq(pwrite(file, zeroes, sizeof zeroes, 2 * MIB), sizeof zeroes);
    close(file);
    vershm_report before = VERSHM_REPORT_INIT;
    vershm_report after = VERSHM_REPORT_INIT;
    must_ok(vershm_salvage(store_path(), temp_path("before"), NULL, NULL, &before));
    must_ge(before.problems, 1);

    must_be_refused_as_damaged();
    must_mention("--salvage");
    must_ok(vershm_salvage(store_path(), temp_path("after"), NULL, NULL, &after));
    must_eq(after.records, before.records);
    must_eq(count_entries(test_dir()), 3);
}

Test(convert, store_that_was_cut_short_or_copied_in_use_is_refused)
{
    unpack_first_store(store_path());
    must_eq(truncate(store_path(), 4 * MIB), 0);
    must_be_refused_as_damaged();

    vershm *db = store_open_at(temp_path("in use"), NULL);
    put_text(db, "key", "value");
    copy_file(temp_path("in use"), store_path());
    must_be_refused_as_damaged();
    store_finish(db);
}

/* There is more room each time, so it runs out at each stage of the new file's growth. */
static void convert_as_room_comes(unsigned index, void *context)
{
    enum { ROOM = 10 * MIB, STEP = MIB / 2 };
    (void)index, (void)context;
    must_eq(chdir(mount_tmpfs(8 * MIB + ROOM)), 0);
    unpack_first_store("store");
    int ballast = open("ballast", O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    must_eq(posix_fallocate(ballast, 0, ROOM), 0);
    off_t room = 0;
    for (vershm_status status; (status = vershm_convert("store", NULL, NULL)) != VERSHM_OK;) {
        must_give(status, VERSHM_FULL);
        must_hold_fixture("store");
        must_eq(format_of("store"), 1);
        must_eq(count_entries("."), 2);
        room += STEP;
        must_eq(ftruncate(ballast, ROOM - room), 0);
    }
    must_ge(room, 4 * MIB);
    must_eq(format_of("store"), 2);
    must_open_whole("store");
}

Test(convert, full_filesystem_leaves_the_old_store)
{
    need_first_store();
    need_namespaces();
    child_join(child_start(convert_as_room_comes, 0, NULL));
}
