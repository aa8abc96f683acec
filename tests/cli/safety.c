/* backup, restore, check, salvage and demo; and what kills and interrupts leave behind. */
#include "run.h"

#include <dirent.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

Test(safety, restore_keeps_versions_and_never_overwrites)
{
    vershm *db = store_open();
    put_text(db, "k", "old");
    const char *backup = temp_path("backup");
    const char *restored = temp_path("restored");
    must_print(run("backup", STORE, backup), "");
    put_text(db, "k", "new");
    must_eq(symlink(backup, temp_path("link")), 0);
    must_print(run("backup", STORE, temp_path("link")), "");
    put_text(db, "k", "later");
    must_refuse(run("restore", backup, STORE), 6, "exists");
    must_hold(db, "k", "later");
    must_print(run("restore", backup, restored, "--mode", "640"), "");
    struct stat file;
    must_eq(stat(restored, &file), 0);
    must_eq(file.st_mode & 0777, 0640);
    vershm *copy = store_open_at(restored, NULL);
    must_eq(must_hold(copy, "k", "new"), 2);
    must(vershm_store_id(copy) != vershm_store_id(db));
    store_finish(copy);
    store_finish(db);
}

Test(safety, backup_replaces_no_store_and_no_special_file)
{
    vershm *db = store_open();
    must_refuse(run("backup", STORE, STORE), 2, "is a store");
    must_refuse(run("backup", STORE, copy_store("in-use")), 2, "is a store");
    must_eq(mkfifo(temp_path("fifo"), 0600), 0);
    must_refuse(run("backup", STORE, temp_path("fifo")), 2, "not a regular file");
    must_refuse(run("backup", STORE, test_dir()), 2, "not a regular file");
    must_refuse(run("backup", STORE, "-"), 2, "vershm dump");
    must_refuse(run("backup", STORE, temp_path("no/such")), 6, "no/such");
    must(!vershm_is_unlinked(db));
    store_finish(db);
}

Test(safety, bad_backup_leaves_no_store)
{
    vershm *db = store_open();
    fill(db, 100);
    const char *backup = temp_path("backup");
    const char *restored = temp_path("restored");
    must_refuse(run("restore", backup, restored), 6, backup);
    must_refuse(run("restore", STORE, restored), 5, STORE);
    must_print(run("backup", STORE, backup), "");
    must_eq(truncate(backup, (off_t)file_size(backup) - 1), 0);
    must_refuse(run("restore", backup, restored), 5, backup);
    must(!exists(restored));
    store_finish(db);
}

Test(safety, check_says_what_it_could_not_judge)
{
    vershm *db = store_open();
    fill(db, 10);
    must_contain(must_print(run("check", STORE), NULL), "not judged");
    store_finish(db);
    const char *text = must_print(run("check", STORE), NULL);
    must_contain(must_contain(text, "records  10\n"), " 0 lost\nok\n");
}

Test(safety, store_copied_in_use_is_refused_and_salvaged)
{
    vershm *db = store_open();
    fill(db, 10);
    const char *copy = copy_store("copy");
    must_refuse(run("get", copy, "filler/1"), 5, "--salvage");
    must_refuse(run("check", copy), 5, "--salvage");
    must_refuse(run("check", copy, "--salvage", STORE), 6, "exists");
    const char *text = must_print(run("check", copy, "--salvage", temp_path("new")), NULL);
    must_contain(must_contain(text, "salvaged 10 records"), "may be partial");
    must_print(run("ls", temp_path("new")), run("ls", STORE).out);
    store_finish(db);
}

/* Changes a byte of the key where the file holds it. */
static void damage_key(const char *key)
{
    size_t size = file_size(STORE);
    char *content = shared_alloc(size);
    int fd = open(STORE, O_RDWR);
    must_eq(read(fd, content, size), size);
    const char *found = memmem(content, size, key, strlen(key));
    must(found);
    must_eq(pwrite(fd, "?", 1, found - content), 1);
    close(fd);
}

Test(safety, damage_is_reported_and_the_rest_salvaged)
{
    vershm *db = store_open();
    fill(db, 10);
    put_text(db, "the victim", "v");
    store_finish(db);
    damage_key("the victim");
    struct run checked = run("check", STORE);
    must_eq(checked.code, 5);
    must_contain(checked.out, "damaged: ");
    must_contain(checked.err, "--salvage");
    struct run salvaged = run("check", STORE, "--salvage", temp_path("new"));
    must_eq(salvaged.code, 0);
    must_contain(salvaged.out, "salvaged 10 records; 1 problem found");
    must_contain(salvaged.err, "vershm: ");
    must_print(run("check", temp_path("new")), NULL);
}

/* A copy of the file is refused exactly when the store would be after a reboot. */
Test(safety, interrupted_command_leaves_the_store_closed)
{
    const char *const lines[][7] = {
        {"wait", STORE, "k"},
        {"put", STORE, "k", "-"},
        {"apply", STORE},
        {"load", STORE},
    };
    const int signals[] = {SIGINT, SIGTERM, SIGHUP};
    must_print(run("create", STORE), "");
    for (size_t i = 0; i < COUNT_OF(lines); i++) {
        struct run sleeper = start_words((struct setup){.input_stays_open = true}, lines[i]);
        await_asleep(sleeper.pid);
        must_refuse(run("ls", copy_store("during")), 5, "in use");
        kill(sleeper.pid, signals[i % COUNT_OF(signals)]);
        await_until(is_gone(sleeper.pid));
        must_eq(finish(sleeper).code, -signals[i % COUNT_OF(signals)]);
        must_print(run("ls", copy_store("after")), "");
    }
}

Test(safety, interrupted_waiter_neither_writes_nor_runs)
{
    vershm *db = store_open();
    vershm_txn *txn = hold(db, "k", VERSHM_PESSIMISTIC_WRITE);
    struct run waiters[] = {start("put", STORE, "k", "v", "--timeout=1m"),
                            start("lock", STORE, "--key=k", "--", "echo", "ran")};
    for (size_t i = 0; i < COUNT_OF(waiters); i++) {
        await_queued(db, waiters[i].pid);
        kill(waiters[i].pid, SIGINT);
        must_refuse(finish(waiters[i]), -SIGINT, "");
    }
    vershm_abort(txn);
    must_hold(db, "k", NULL);
    store_finish(db);
}

static size_t files_in_test_dir(void)
{
    DIR *directory = opendir(test_dir());
    must(directory);
    size_t count = 0;
    while (readdir(directory))
        count++;
    closedir(directory);
    return count - 2;
}

enum { KILL_RECORDS = 4000, KILL_ROUNDS = 10 };

/* Times the command once, then kills it at random moments of that span. A stall may have stretched
 * the span, so a kill that comes too late shortens it. */
static void kill_at_random(const char *const *words, void (*judge)(vershm *db), vershm *db)
{
    int64_t start_ns = now_ns();
    must_print(finish(start_words((struct setup){0}, words)), NULL);
    uint64_t span_us = (uint64_t)(now_ns() - start_ns) / 1000;
    judge(db);
    rng random = rng_new(0);
    unsigned killed = 0;
    for (unsigned round = 0; round < KILL_ROUNDS || killed == 0; round++) {
        struct run victim = start_words((struct setup){0}, words);
        uint64_t delay_us = rng_below(&random, span_us);
        sleep_us((int64_t)delay_us);
        kill(victim.pid, SIGKILL);
        if (finish(victim).code == -SIGKILL)
            killed++;
        else
            span_us = delay_us + 1;
        judge(db);
    }
}

static vershm_status same_version(vershm_bytes key, vershm_bytes value, uint64_t version,
                                  void *context)
{
    uint64_t *seen = context;
    (void)key, (void)value;
    must(*seen == 0 || *seen == version);
    *seen = version;
    return VERSHM_OK;
}

static void judge_store(vershm *db)
{
    must_eq(must_be_clean(db).records, KILL_RECORDS);
}

static void judge_apply(vershm *db)
{
    must_ok(vershm_scan_keys(db, BYTES(""), same_version, &(uint64_t){0}));
    judge_store(db);
}

static void judge_backup(vershm *db)
{
    judge_store(db);
    const char *restored = temp_path("restored");
    if (!exists(restored))
        must_ok(vershm_restore(temp_path("backup"), restored, NULL, NULL));
    vershm *copy = store_open_at(restored, NULL);
    judge_store(copy);
    vershm_close(copy);
    must_eq(unlink(restored), 0);
}

Test(safety, kill_at_any_moment_leaves_all_whole)
{
    vershm *db = store_open();
    fill(db, KILL_RECORDS);
    const char *input = temp_path("input");
    FILE *file = fopen(input, "w");
    must(file);
    for (unsigned i = 0; i < KILL_RECORDS; i++)
        fprintf(file, "{\"key\":\"filler/%u\",\"value\":%u}\n", i, i);
    must_eq(fclose(file), 0);
    const char *backup = temp_path("backup");
    kill_at_random((const char *[]){"apply", STORE, input, NULL}, judge_apply, db);
    kill_at_random((const char *[]){"load", STORE, input, NULL}, judge_store, db);
    kill_at_random((const char *[]){"backup", STORE, backup, NULL}, judge_backup, db);
    kill_at_random((const char *[]){"restore", backup, temp_path("restored"), NULL}, judge_backup,
                   db);
    store_finish(db);
}

static void judge_conversion(vershm *none)
{
    (void)none;
    vershm *db = store_open();
    judge_store(db);
    vershm_close(db);
}

Test(safety, killed_convert_or_trim_loses_no_record)
{
    vershm *db = store_open();
    fill(db, 4 * KILL_RECORDS);
    for (unsigned i = KILL_RECORDS; i < 4 * KILL_RECORDS; i++) {
        char key[32];
        snprintf(key, sizeof key, "filler/%u", i);
        must_ok(vershm_delete(db, vershm_str(key), VERSHM_ANY, NULL));
    }
    kill_at_random((const char *[]){"trim", STORE, NULL}, judge_store, db);
    vershm_close(db);
    kill_at_random((const char *[]){"convert", STORE, "--max-size=64M", NULL}, judge_conversion,
                   NULL);
}

static void use_test_dir(void)
{
    setenv("TMPDIR", test_dir(), true);
}

Test(safety, demo_balances_its_books_and_leaves_nothing)
{
    const char *text = must_print(run_after(use_test_dir, "demo", "--duration", "200ms"), NULL);
    text = must_contain(must_contain(text, "1. Unchecked"), "updates lost");
    text =
        must_contain(must_contain(text, "conflicts retried"), " 0 updates lost; the books balance");
    must_ge(strtol(must_contain(text, "conflicts retried\n"), NULL, 10), 1);
    must_contain(must_contain(text, " 0 updates lost; the books balance"), "checks clean");
    must_eq(files_in_test_dir(), 0);
}
