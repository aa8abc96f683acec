/* take: which job it gets, what the command is given, and when the job goes. */
#include "run.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <unistd.h>

#define SHOW_JOB "sh", "-c", "echo \"$VERSHM_KEY=$(cat)\""

static vershm *open_queue(uint64_t max_size)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= VERSHM_ORDERED;
    options.max_size = max_size;
    return store_open_at(STORE, &options);
}

/* Waits for the first line of the script. */
static struct run start_script(const char *script)
{
    struct run taker = start("take", STORE, "job/", "--", "sh", "-c", script);
    await_until(strchr(text_of(taker.out_fd), '\n'));
    return taker;
}

struct search {
    pid_t parent;
    pid_t found;
};

static vershm_status match_parent(const vershm_client *client, void *context)
{
    struct search *search = context;
    char line[256];
    snprintf(line, sizeof line, "/proc/%d/stat", client->pid);
    FILE *file = fopen(line, "r");
    if (!file)
        return VERSHM_OK;
    if (fgets(line, sizeof line, file) &&
        strtol(strrchr(line, ')') + strlen(") S"), NULL, 10) == search->parent)
        search->found = client->pid;
    fclose(file);
    return VERSHM_OK;
}

/* Waits until the taker's keeper has begun to look for a job, and returns its PID. */
static pid_t await_keeper(vershm *db, pid_t taker)
{
    struct search search = {taker, 0};
    await_until(vershm_list_clients(db, match_parent, &search) == VERSHM_OK && search.found);
    return search.found;
}

Test(take, jobs_go_in_key_order_and_only_after_success)
{
    vershm *db = open_queue(0);
    const char *keys[] = {"job/2", "job/1", "job/3", "job", "job0"};
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        put_text(db, keys[i], format("v%zu", i));
    must_eq(run("take", STORE, "job/", "--", "sh", "-c", "exit 42").code, 42);
    must_eq(run("take", STORE, "job/", "--", "sh", "-c", "kill $$").code, 128 + SIGTERM);
    must_refuse(run("take", STORE, "job/", "--", "/no/such"), 127, "/no/such");
    must_eq(must_hold(db, "job/1", "v1"), 1);
    vershm_txn *holder = hold(db, "job/2", VERSHM_PESSIMISTIC_WRITE);
    must_print(run("take", STORE, "job/", "--", SHOW_JOB), "job/1=v1\n");
    must_print(run("take", "--", STORE, "job/", "--", SHOW_JOB), "job/3=v2\n");
    must_refuse(run("take", STORE, "job/", "--timeout=0", "--", "echo"), 4, "locked");
    vershm_abort(holder);
    must_print(run("take", "--", STORE, "job/", SHOW_JOB), "job/2=v0\n");
    must_refuse(run("take", STORE, "job/", "--timeout=0", "--", "echo"), 4, "empty");
    must_refuse(
        run("take", STORE, "job/", "--timeout=20ms", "--conflict-exit-code=75", "--", "echo"), 75,
        "timed out");
    must_print(run("ls", STORE), "job\t1\t2\njob0\t1\t2\n");
    must_eq(store_stats(db).recoveries, 0);
    store_finish(db);
}

Test(take, unclear_line_or_unordered_store_runs_nothing)
{
    must_refuse(run("take", STORE, "job/", "--"), 2, "no command");
    must_refuse(run("take", STORE, "--", "echo", "ran"), 2, "PREFIX");
    must_refuse(run("take", STORE, "", "--", "echo"), 2, "PREFIX is empty");
    must_refuse(run("take", STORE, "job/", "echo", "ran"), 2, "'--'");
    must_refuse(run("take", STORE, "job/", "--", "echo"), 6, STORE);
    vershm *db = store_open();
    put_text(db, "job/1", "v");
    must_refuse(run("take", STORE, "job/", "--", "echo"), 5, "--ordered");
    must_hold(db, "job/1", "v");
    store_finish(db);
}

static void limit_file_size(void)
{
    must_eq(setrlimit(RLIMIT_FSIZE, &(struct rlimit){4 * KIB, 4 * KIB}), 0);
}

Test(take, largest_value_arrives_whole_and_need_not_be_read)
{
    vershm *db = open_queue(0);
    vershm_bytes value =
        payload_fill(shared_alloc(VERSHM_MAX_VALUE_SIZE), VERSHM_MAX_VALUE_SIZE, test_seed());
    must_ok(vershm_put(db, BYTES("job/1"), value, VERSHM_ANY, NULL));
    struct run copied = run("take", STORE, "job/", "--", "sh", "-c", "cat; exit 9");
    must_eq(copied.code, 9);
    must_eq(copied.out_size, value.size);
    must_eq(memcmp(copied.out, value.data, value.size), 0);
    must_print(run("take", STORE, "job/", "--", "true"), "");
    put_text(db, "job/2", "");
    must_print(run_fed(BYTES("not the job"), "take", STORE, "job/", "--", SHOW_JOB), "job/2=\n");
    put_text(db, "job/3", repeated('v', 5 * KIB));
    must_refuse(run_after(limit_file_size, "take", STORE, "job/", "--", "echo"), 6, "value");
    must_eq(store_stats(db).records, 1);
    store_finish(db);
}

Test(take, key_with_a_nul_comes_only_in_base64)
{
    vershm *db = open_queue(0);
    const char *longest = repeated('k', VERSHM_MAX_KEY_SIZE);
    put_text(db, longest, "v");
    must_print(run("take", STORE, "k", "--", SHOW_JOB), format("%s=v\n", longest));
    must_ok(vershm_put(db, BYTES("j\0b"), BYTES("v"), VERSHM_ANY, NULL));
    setenv("VERSHM_KEY", "of an outer take", true);
    must_print(
        run("take", STORE, "j", "--", "sh", "-c", "echo ${VERSHM_KEY-unset} $VERSHM_KEY_BASE64"),
        "unset agBi\n");
    must_eq(store_stats(db).records, 0);
    store_finish(db);
}

Test(take, command_may_use_the_store_but_not_write_its_own_job)
{
    vershm *db = open_queue(0);
    put_text(db, "job/1", "outer");
    put_text(db, "job/2", "inner");
    const char *script = "\"$VERSHM\" get \"$0\" \"$VERSHM_KEY\" &&"
                         "\"$VERSHM\" put \"$0\" done - >/dev/null &&"
                         "\"$VERSHM\" take \"$0\" job/ -- cat &&"
                         "! \"$VERSHM\" del \"$0\" \"$VERSHM_KEY\" --timeout 0 2>/dev/null";
    must_print(run("take", STORE, "job/", "--", "sh", "-c", script, STORE), "outerinner");
    must_hold(db, "done", "outer");
    must_print(run("ls", STORE, "job/"), "");
    struct setup direct = {.program = "ls"};
    put_text(db, "job/3", "");
    must_print(run("take", STORE, "job/", "--", "ls", "/proc/self/fd"),
               must_print(run_with(direct, "/proc/self/fd"), NULL));
    store_finish(db);
}

Test(take, full_store_can_be_drained)
{
    vershm *db = open_queue(VERSHM_MIN_STORE_SIZE);
    vershm_status status = VERSHM_OK;
    for (unsigned i = 0; status == VERSHM_OK; i++) {
        char key[32];
        snprintf(key, sizeof key, "job/%06u", i);
        status = vershm_put(db, vershm_str(key), BYTES("v"), VERSHM_ANY, NULL);
    }
    must_give(status, VERSHM_FULL);
    for (unsigned i = 0; i < 3; i++)
        must_print(run("take", STORE, "job/", "--", SHOW_JOB), format("job/%06u=v\n", i));
    store_finish(db);
}

static void ignore_hangups(void)
{
    signal(SIGHUP, SIG_IGN);
}

Test(take, waiting_takers_get_one_job_each_despite_an_ignored_signal)
{
    vershm *db = open_queue(0);
    struct run takers[4];
    struct setup setup = {.prepare = ignore_hangups};
    for (size_t i = 0; i < COUNT_OF(takers); i++)
        takers[i] = start_with(setup, "take", STORE, "job/", "--", "cat");
    for (size_t i = 0; i < COUNT_OF(takers); i++) {
        await_keeper(db, takers[i].pid);
        kill(takers[i].pid, SIGHUP);
    }
    for (size_t i = 0; i < COUNT_OF(takers); i++)
        put_text(db, format("job/%zu", i), format("%zu", i));
    unsigned done = 0;
    for (size_t i = 0; i < COUNT_OF(takers); i++)
        done |= 1U << strtoul(must_print(finish(takers[i]), NULL), NULL, 10);
    must_eq(done, (1U << COUNT_OF(takers)) - 1);
    must_eq(store_stats(db).records, 0);
    store_finish(db);
}

/* Prints its own PID, a child's, and that of a grandchild in a session of its own. */
#define FAMILY "sleep 100 & echo $$ $! $(setsid sleep 100 >/dev/null & echo $!); wait"
#define NONE_ALIVE "for pid in $0; do ! kill -0 $pid 2>/dev/null || exit 9; done; cat"

/* With the keeper stopped, the moment between the kill and the end of the command lasts. */
Test(take, job_of_a_killed_taker_is_free_only_once_its_command_is_gone)
{
    vershm *db = open_queue(0);
    put_text(db, "job/1", "v");
    struct run first = start_script(FAMILY);
    pid_t keeper = await_keeper(db, first.pid);
    must_eq(kill(keeper, SIGSTOP), 0);
    kill(first.pid, SIGKILL);
    first = finish(first);
    struct run early = run("take", STORE, "job/", "--timeout=0", "--", "echo");
    kill(keeper, SIGCONT);
    must_refuse(early, 4, "locked");
    must_print(run("take", STORE, "job/", "--", "sh", "-c", NONE_ALIVE, first.out), "v");
    await_until(is_gone(keeper));
    store_finish(db);
}

Test(take, job_outlasts_a_signal_and_a_killed_keeper)
{
    vershm *db = open_queue(0);
    for (int kills_keeper = 0; kills_keeper < 2; kills_keeper++) {
        put_text(db, "job/1", "v");
        struct run first = start_script(FAMILY);
        int sent = kills_keeper ? SIGKILL : SIGTERM;
        kill(kills_keeper ? await_keeper(db, first.pid) : first.pid, sent);
        first = finish(first);
        must_eq(first.code, 128 + sent);
        must_print(run("take", STORE, "job/", "--", "sh", "-c", NONE_ALIVE, first.out), "v");
    }
    store_finish(db);
}

static void own_the_terminal(void)
{
    must_ge(setsid(), 0);
    must_eq(ioctl(STDOUT_FILENO, TIOCSCTTY, 0), 0);
}

Test(take, signal_ends_the_wait_and_closes_the_store)
{
    vershm_close(open_queue(0));
    vershm *db = store_open_read_only();
    const int signals[] = {SIGINT, SIGTERM, SIGKILL};
    for (size_t i = 0; i < COUNT_OF(signals); i++) {
        struct setup setup = {.on_terminal = true, .prepare = own_the_terminal};
        struct run taker = start_with(setup, "take", STORE, "job/", "--", "echo");
        pid_t keeper = await_keeper(db, taker.pid);
        if (signals[i] == SIGINT)
            must_eq(write(taker.out_fd, "\003", 1), 1);
        else
            kill(taker.pid, signals[i]);
        must_eq(finish(taker).code, -signals[i]);
        await_until(is_gone(keeper));
        must_print(run("ls", copy_store("copy")), "");
    }
    store_finish(db);
}
