/* What only a container's own filesystem does: it copies files up, and it is mounted anew at each
 * restart. Each test has an overlay to itself. */
#include "field.h"
#include "mount.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

#define LAYERS "layers"
#define MERGED LAYERS "/merged"
#define LOWER_STORE LAYERS "/lower/store"
#define MERGED_STORE MERGED "/store"

TestSuite(overlay, .init = need_namespaces);

/* Runs the test in a child that has the overlay mounted. fill, if any, prepares the lower layer. */
static void on_overlay(void (*fill)(void), void (*run)(void))
{
    char *refusal = shared_alloc(KIB);
    must_eq(mkdir(temp_path(LAYERS), 0755), 0);
    pid_t child = child_fork();
    if (child == 0) {
        enter_mount_namespace();
        must_say(mount_layers(temp_path(LAYERS)) == MOUNT_DONE, "%s", mount_problem());
        if (fill)
            fill();
        enum mount_outcome outcome = mount_overlay(temp_path(LAYERS));
        must_say(outcome != MOUNT_FAILED, "%s", mount_problem());
        if (outcome == MOUNT_DONE)
            run();
        else
            snprintf(refusal, KIB, "%s", mount_problem());
        child_exit();
    }
    child_join(child);
    if (*refusal)
        cr_skip_test("%s", refusal);
}

static vershm *open_merged(uint32_t flags)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags = flags;
    return store_open_at(temp_path(MERGED_STORE), &options);
}

/* A store that came with the image */

static void put_store_in_image(void)
{
    vershm *db = store_open_at(temp_path(LOWER_STORE), NULL);
    put_text(db, LOCKED_KEY, "from the image");
    vershm_close(db);
}

static void write_and_close(unsigned index, void *context)
{
    (void)index, (void)context;
    vershm *db = open_merged(0);
    put_text(db, LOCKED_KEY, "committed");
    must(!vershm_is_unlinked(db));
    vershm_close(db);
}

static void read_across_copy_up(void)
{
    vershm *early = open_merged(VERSHM_RDONLY);
    must_hold(early, LOCKED_KEY, "from the image");
    must(!vershm_is_unlinked(early));
    child_join(child_start(write_and_close, 0, NULL));
    must(vershm_is_unlinked(early));
    store_finish(early);

    vershm *late = open_merged(VERSHM_RDONLY);
    must_hold(late, LOCKED_KEY, "committed");
    vershm *writer = open_merged(0);
    put_text(writer, LOCKED_KEY, "again");
    grow_store(writer);
    must_hold(late, LOCKED_KEY, "again");
    must(!vershm_is_unlinked(late));
    vershm_close(writer);
    must(!vershm_is_unlinked(late));
    store_finish(late);
}

Test(overlay, reader_of_the_lower_layer_is_told_of_a_copy_up)
{
    on_overlay(put_store_in_image, read_across_copy_up);
}

enum { OPENERS = 4, ADDS = 100 };

static void open_and_add(unsigned index, void *context)
{
    (void)index, (void)context;
    vershm *db = open_merged(0);
    for (unsigned i = 0; i < ADDS; i++)
        must_ok(vershm_add(db, vershm_str("adds"), 1, 0, INT64_MAX, NULL));
    vershm_close(db);
}

static void race_to_copy_up(void)
{
    children_run(OPENERS, open_and_add, NULL);
    vershm *db = open_merged(0);
    must_hold(db, "adds", "400");
    must_hold(db, LOCKED_KEY, "from the image");
    must_eq(store_stats(db).recoveries, 0);
    store_finish(db);
}

Test(overlay, writers_that_race_to_copy_up_end_in_one_store)
{
    on_overlay(put_store_in_image, race_to_copy_up);
}

/* Restarts */

static dev_t merged_device(void)
{
    struct stat status;
    must_eq(stat(temp_path(MERGED), &status), 0);
    return status.st_dev;
}

/* A mount gets the lowest free number, so other mounts must use up the old one. */
static void remount_as_another_device(void)
{
    dev_t old = merged_device();
    for (unsigned attempt = 0; merged_device() == old; attempt++) {
        must_le(attempt, 100);
        must_eq(umount(temp_path(MERGED)), 0);
        must_eq(mount_fresh("tmpfs", temp_path(MERGED)), MOUNT_DONE);
        must_eq(mount_overlay(temp_path(LAYERS)), MOUNT_DONE);
    }
}

enum { RESTARTS = 3 };

/* It is PID 1 each time, like the one that it follows. */
static void run_container(unsigned index, void *starts)
{
    (void)index;
    vershm *db = open_merged(VERSHM_CREATE);
    int64_t run;
    must_ok(vershm_add(db, vershm_str("runs"), 1, 0, INT64_MAX, &run));
    must_eq(run, counter_read(starts) + 1);
    must_ok(try_lock(db, VERSHM_NOWAIT));
    must_ok(vershm_reclaim(db));
    must_eq(store_stats(db).clients, 1);
    must_eq(store_stats(db).recoveries, run - 1);
    must_hold(db, "pending", NULL);
    must_be_clean(db);

    vershm_txn *txn = hold(db, LOCKED_KEY);
    must_ok(vershm_txn_put(txn, vershm_str("pending"), vershm_str("uncommitted"), VERSHM_ANY));
    counter_raise(starts);
    sleep_until_killed();
}

static void restart(void (*between)(void))
{
    counter *starts = counter_new();
    for (unsigned run = 1; run <= RESTARTS; run++) {
        struct container container = container_start(run_container, starts);
        counter_await(starts, run);
        container_kill(container);
        if (between)
            between();
    }

    /* It takes more than a new device number to pass for the same file. */
    vershm *db;
    copy_file(temp_path(MERGED_STORE), temp_path(MERGED "/copy"));
    must_give(vershm_open(temp_path(MERGED "/copy"), NULL, &db), VERSHM_CORRUPT);
    db = open_merged(0);
    must_ok(try_lock(db, VERSHM_NOWAIT));
    store_finish(db);
}

static void restart_in_place(void)
{
    restart(NULL);
}

static void restart_on_new_mounts(void)
{
    restart(remount_as_another_device);
}

Test(overlay, restarted_container_gets_its_locks_and_slots_back)
{
    on_overlay(NULL, restart_in_place);
}

Test(overlay, store_of_a_killed_container_opens_under_another_device_number)
{
    on_overlay(NULL, restart_on_new_mounts);
}

Test(overlay, copied_up_store_of_a_killed_container_opens_under_another_device_number)
{
    on_overlay(put_store_in_image, restart_on_new_mounts);
}

/* The command */

static void run_demo(void)
{
    const char *report = temp_path("report");
    pid_t demo = child_fork();
    if (demo == 0) {
        must(freopen(report, "w", stdout) && setenv("TMPDIR", temp_path(MERGED), true) == 0);
        execl(VERSHM_COMMAND, "vershm", "demo", "--duration", "500ms", (char *)NULL);
        fail("cannot run %s", VERSHM_COMMAND);
    }
    child_join(demo);

    char text[4 * KIB] = "";
    FILE *file = fopen(report, "re");
    must(file && fread(text, 1, sizeof text - 1, file) > 0 && fclose(file) == 0);
    const char *last_round = strstr(text, "killed and frozen");
    must_say(last_round && strstr(last_round, " 0 updates lost; the books balance") &&
                 strstr(last_round, "checks clean"),
             "the demo printed:\n%s", text);
}

Test(overlay, demo_balances_its_books)
{
    on_overlay(NULL, run_demo);
}
