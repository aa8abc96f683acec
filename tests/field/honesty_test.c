/* P6: a store is served only if it was closed, or has stayed the same file in the same boot. */
#include "field.h"

#include <errno.h>
#include <linux/magic.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

static vershm *open_and_write(void)
{
    vershm *db = store_open();
    put_text(db, LOCKED_KEY, "committed");
    return db;
}

static void must_be_served(const char *path)
{
    vershm *db = store_open_at(path, NULL);
    must_hold(db, LOCKED_KEY, "committed");
    must_ok(try_lock(db, PATIENCE_MS));
    store_finish(db);
}

static void must_be_refused(const char *path)
{
    static const uint32_t ways[] = {VERSHM_CREATE, 0, VERSHM_RDONLY};
    for (size_t i = 0; i < COUNT_OF(ways); i++) {
        vershm_options options = VERSHM_OPTIONS_INIT;
        options.flags = ways[i];
        vershm *db;
        must_give(vershm_open(path, &options, &db), VERSHM_CORRUPT);
        must_mention("vershm restore");
        must_mention("vershm check --salvage");
    }
}

static const char *take_copy(void)
{
    const char *path = temp_path("copy");
    unlink(path);
    copy_file(store_path(), path);
    return path;
}

Test(honesty, copy_of_a_store_in_use_is_refused_untouched_and_can_be_salvaged)
{
    vershm *db = open_and_write();
    pid_t holder = holder_start(db);
    const char *copy = take_copy();
    copy_file(copy, temp_path("witness"));
    must_be_refused(copy);
    must_ok(vershm_salvage(copy, temp_path("salvaged"), NULL, NULL, NULL));
    must_be_served(temp_path("salvaged"));
    must(files_are_equal(copy, temp_path("witness")));
    child_kill(holder);
    store_finish(db);
}

Test(honesty, only_the_last_close_clears_the_mark)
{
    vershm *first = open_and_write();
    vershm *second = store_open();
    vershm_close(first);
    must_be_refused(take_copy());
    vershm_close(second);
    must_be_served(take_copy());
}

Test(honesty, readers_neither_set_nor_keep_the_mark)
{
    vershm *db = open_and_write();
    vershm *reader = store_open_read_only();
    vershm_close(store_open_read_only());
    must_be_refused(take_copy());
    vershm_close(db);
    vershm_close(store_open_read_only());
    must_be_served(take_copy());
    store_finish(reader);
}

static void exit_without_closing(unsigned index, void *db)
{
    (void)index;
    hold(db ? db : open_and_write(), LOCKED_KEY);
    exit(EXIT_SUCCESS);
}

Test(honesty, normal_exit_clears_the_mark)
{
    child_join(child_start(exit_without_closing, 0, NULL));
    must_be_served(take_copy());
}

Test(honesty, exit_of_a_forked_worker_leaves_the_mark)
{
    vershm *db = open_and_write();
    child_join(child_start(exit_without_closing, 0, db));
    must_be_refused(take_copy());
    store_finish(db);
}

static void die_holding_lock(unsigned index, void *context)
{
    (void)index, (void)context;
    hold(open_and_write(), LOCKED_KEY);
    raise(SIGKILL);
}

static void kill_last_user(void)
{
    must_eq(child_wait(child_start(die_holding_lock, 0, NULL)), SIGKILL);
}

Test(honesty, killed_last_user_leaves_the_mark_until_the_next_close)
{
    kill_last_user();
    must_be_refused(take_copy());
    must_be_served(store_path());
    must_be_served(take_copy());
}

Test(honesty, renamed_store_is_the_same_store)
{
    kill_last_user();
    must_eq(rename(store_path(), temp_path("renamed")), 0);
    must_be_served(temp_path("renamed"));
}

/* The holder's lock and its locked mutex are still in the file when the last user closes it. */
static void close_over_dead_holder(void)
{
    vershm *db = open_and_write();
    child_kill(holder_start(db));
    vershm_close(db);
}

Test(honesty, locks_in_a_copy_of_a_closed_store_hang_nobody)
{
    close_over_dead_holder();
    must_be_served(take_copy());
}

/* The same file in the same boot, with a mutex that no death will ever mark. */
Test(honesty, locks_copied_back_over_the_store_hang_nobody)
{
    vershm *db = open_and_write();
    pid_t holder = holder_start(db);
    const char *copy = take_copy();
    child_kill(holder);
    vershm_close(db);
    copy_file(copy, store_path());

    vershm_status status = vershm_open(store_path(), NULL, &db);
    vershm_close(db);
    (status == VERSHM_OK ? must_be_served : must_be_refused)(store_path());
}

static void after_reboot(void (*expect)(const char *path), const char *path)
{
    pid_t child = child_fork();
    if (child == 0) {
        pretend_reboot();
        expect(path);
        child_exit();
    }
    child_join(child);
}

static void close_in_child(unsigned index, void *context)
{
    (void)index, (void)context;
    close_over_dead_holder();
}

Test(namespaces, closed_store_opens_whole_after_a_reboot)
{
    child_join(child_start(close_in_child, 0, NULL));
    after_reboot(must_be_served, store_path());
}

static bool is_in_memory(void)
{
    return filesystem_of(test_dir()) == TMPFS_MAGIC;
}

/* Nothing on tmpfs has seen a reboot. Another boot id there means a container with its own.
 * tests/filesystems runs this on both kinds. */
Test(namespaces, store_in_use_at_a_reboot_is_refused_on_disk_and_served_on_tmpfs)
{
    kill_last_user();
    after_reboot(is_in_memory() ? must_be_served : must_be_refused, store_path());
}

Test(namespaces, copy_of_a_store_in_use_is_refused_under_any_boot_id)
{
    kill_last_user();
    after_reboot(must_be_refused, take_copy());
}

/* The parent exits at once, perhaps before its child has run at all. */
static void start_daemon(unsigned index, void *step)
{
    (void)index;
    vershm *db = store_open();
    pid_t pid = fork();
    must_ge(pid, 0);
    if (pid == 0) {
        closefrom(STDERR_FILENO + 1);
        put_text(db, LOCKED_KEY, "committed");
        counter_raise(step);
        counter_await(step, 2);
    }
    exit(EXIT_SUCCESS);
}

Test(honesty, daemon_keeps_the_mark_from_its_parents_exit_to_its_own)
{
    must_eq(prctl(PR_SET_CHILD_SUBREAPER, 1), 0);
    for (unsigned round = 0; round < 10; round++) {
        counter *step = counter_new();
        child_join(child_start(start_daemon, 0, step));
        counter_await(step, 1);
        must_be_refused(take_copy());
        counter_raise(step);
        child_join(-1);
        must_be_served(take_copy());
    }
}

enum { OPENERS = 2, OPENS = 300 };

static void open_and_close(unsigned opener, void *context)
{
    (void)context;
    const char *copy = temp_path(opener ? "copy" : "other copy");
    for (unsigned turn = 0; turn < OPENS; turn++) {
        vershm *db = store_open();
        must_ok(vershm_add(db, vershm_str("opens"), 1, 0, INT64_MAX, NULL));
        if (turn % 16 == 0) {
            copy_file(store_path(), copy);
            must_be_refused(copy);
        }
        vershm_close(db);
    }
}

Test(honesty, open_that_races_the_last_close_succeeds_and_keeps_the_mark)
{
    vershm_close(open_and_write());
    children_run(OPENERS, open_and_close, NULL);
    must_be_served(take_copy());
    vershm *db = store_open();
    must_hold(db, "opens", "600");
    store_finish(db);
}

/* Each could see the other still there, and leave the clearing to it. */
Test(honesty, two_last_closes_at_once_clear_the_mark)
{
    for (unsigned round = 0; round < 25; round++) {
        vershm *db = open_and_write();
        counter *ready = counter_new();
        pid_t other = child_fork();
        counter_raise(ready);
        while (counter_read(ready) < 2)
            sched_yield();
        vershm_close(db);
        if (other == 0)
            child_exit();
        child_join(other);
        must_be_served(take_copy());
    }
}

/* Failed syncs. The kernel reports lost pages once, and the next sync succeeds without them. So
 * does this program's stand-in. */

static unsigned syncs_until_failure; /* 0: none fails. */

static bool sync_fails(void)
{
    if (syncs_until_failure == 0 || --syncs_until_failure > 0)
        return false;
    errno = EIO;
    return true;
}

int failing_fdatasync(int fd) __asm__("fdatasync");
int failing_fdatasync(int fd)
{
    return sync_fails() ? -1 : (int)syscall(SYS_fdatasync, fd);
}

int failing_msync(void *start, size_t size, int flags) __asm__("msync");
int failing_msync(void *start, size_t size, int flags)
{
    return sync_fails() ? -1 : (int)syscall(SYS_msync, start, size, flags);
}

/* Makes a store, and fails the Nth sync of its next use. Returns whether there were that many. */
static bool use_with_failed_sync(unsigned number)
{
    unlink(store_path());
    vershm_close(open_and_write());

    syncs_until_failure = number;
    vershm *db;
    vershm_status status = vershm_open(store_path(), NULL, &db);
    must_give(status, syncs_until_failure == 0 ? VERSHM_SYSTEM : VERSHM_OK);
    if (status == VERSHM_OK)
        put_text(db, "another", "written");
    vershm_close(db);
    bool failed = syncs_until_failure == 0;
    syncs_until_failure = 0;
    return failed;
}

static void after_each_failed_sync(void (*expect)(void))
{
    unsigned number = 1;
    for (; use_with_failed_sync(number); number++) {
        must_be_served(store_path());
        child_join(child_start(exit_without_closing, 0, NULL));
        expect();
        must_be_served(store_path());
    }
    /* The open's and the close's, at the least. */
    must_ge(number - 1, 2);
    must_be_served(take_copy());
}

static void expect_copy_to_need_salvage(void)
{
    const char *copy = take_copy();
    const char *salvaged = temp_path("salvaged");
    must_be_refused(copy);
    unlink(salvaged);
    must_ok(vershm_salvage(copy, salvaged, NULL, NULL, NULL));
    must_be_served(salvaged);
}

Test(honesty, no_close_clears_the_mark_after_a_failed_sync)
{
    after_each_failed_sync(expect_copy_to_need_salvage);
}

static void expect_refusal_after_reboot_on_disk(void)
{
    after_reboot(is_in_memory() ? must_be_served : must_be_refused, store_path());
}

Test(namespaces, store_on_disk_whose_sync_failed_is_refused_after_a_reboot)
{
    after_each_failed_sync(expect_refusal_after_reboot_on_disk);
}
