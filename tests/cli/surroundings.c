/* Terminals, pipes, full disks and missing permissions. */
#include "run.h"

#include <fcntl.h>
#include <linux/capability.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

static void refuse_colour(void)
{
    setenv("NO_COLOR", "1", true);
}

static const struct setup plain_terminal = {.on_terminal = true, .prepare = refuse_colour};

Test(surroundings, stored_bytes_cannot_command_a_terminal)
{
    vershm *db = store_open();
    put_text(db, "k\033[2J", "\033]0;x\a\xc2\x9b\x7f\n\xe2\x80\xa8é\\");
    put_text(db, "k日本", "\x9b");
    must_print(run_on_terminal("get", STORE, "k\033[2J"),
               "\\x1b]0;x\\x07\\xc2\\x9b\\x7f\\n\\xe2\\x80\\xa8é\\\r\n");
    must_print(run_on_terminal("get", STORE, "k日本"), "\\x9b\r\n");
    must_print(run_on_terminal("dump", STORE, "k\033"),
               "{\"key\":\"k\\u001B[2J\",\"value\":\"\\u001B]0;"
               "x\\u0007\\u009B\\u007F\\n\\u2028é\\\\\",\"version\":1}\r\n");
    must_print(run_with(plain_terminal, "ls", STORE), "KEY         VERSION      SIZE\r\n"
                                                      "k\\x1b[2J          1        16\r\n"
                                                      "k日本             1         1\r\n");
    must(!strchr(must_refuse(run("get", STORE, "\033[2J"), 1, "[2J"), '\033'));
    must(!strchr(must_refuse(run_fed(BYTES("\033[2J"), "load", STORE), 2, "[2J"), '\033'));
    store_finish(db);
}

Test(surroundings, colour_needs_a_terminal_and_no_refusal)
{
    vershm *db = store_open();
    must_contain(must_print(run_on_terminal("check", STORE), NULL), "\033[32mok\033[0m");
    must_contain(must_print(run_with(plain_terminal, "check", STORE), NULL), "\nok\r\n");
    must(!strchr(must_print(run("check", STORE), NULL), '\033'));
    store_finish(db);
}

Test(surroundings, progress_shows_on_a_terminal_alone)
{
    vershm *db = store_open();
    struct run shown =
        start_with(((struct setup){.input_stays_open = true, .on_terminal = true}), "load", STORE);
    struct run piped = start_with((struct setup){.input_stays_open = true}, "load", STORE);
    await_asleep(piped.pid);
    await_asleep(shown.pid);
    struct pollfd terminal = {.fd = shown.out_fd, .events = POLLIN};
    while (poll(&terminal, 1, 50) == 0)
        send_input(&shown, BYTES("{\"key\":\"k\",\"value\":1}\n"));
    send_input(&piped, BYTES("{\"key\":\"k\",\"value\":1}\n"));
    must_contain(must_contain(must_print(finish(shown), NULL), "\rloading "),
                 "\r\033[Kvershm: loaded ");
    must_print(finish(piped), "");
    store_finish(db);
}

static void close_the_pipe(void)
{
    int ends[2];
    must_eq(pipe(ends), 0);
    must_eq(dup2(ends[1], STDOUT_FILENO), STDOUT_FILENO);
    close(ends[0]);
}

static void fill_the_disk(void)
{
    int full = open("/dev/full", O_WRONLY);
    must_ge(full, 0);
    must_eq(dup2(full, STDOUT_FILENO), STDOUT_FILENO);
}

Test(surroundings, closed_pipe_is_quiet_and_full_disk_is_not)
{
    vershm *db = store_open();
    fill(db, 2000);
    put_text(db, "large", repeated('v', MIB));
    const char *const lines[][5] = {
        {"dump", STORE},
        {"ls", STORE},
        {"ls", STORE, "--json"},
        {"get", STORE, "large"},
        {"get", STORE, "filler/1"},
        {"stat", STORE},
        {"check", STORE},
        {"put", STORE, "k", "v"},
        {"--help"},
        {"demo"},
    };
    for (size_t i = 0; i < COUNT_OF(lines); i++) {
        must_print(finish(start_words((struct setup){.prepare = close_the_pipe}, lines[i])), "");
        must_refuse(finish(start_words((struct setup){.prepare = fill_the_disk}, lines[i])), 6,
                    "No space left");
    }
    store_finish(db);
}

static void limit_file_size(void)
{
    must_eq(setrlimit(RLIMIT_FSIZE, &(struct rlimit){4096, 4096}), 0);
}

Test(surroundings, backup_without_room_keeps_the_earlier_one)
{
    vershm *db = store_open();
    const char *backup = temp_path("backup");
    must_print(run("backup", STORE, backup), "");
    uint64_t size = file_size(backup);
    fill(db, 1000);
    must_refuse(run_after(limit_file_size, "backup", STORE, backup), 6, backup);
    must_eq(file_size(backup), size);
    must_refuse(run_after(limit_file_size, "restore", backup, temp_path("new")), 6, "new");
    must(!exists(temp_path("new")));
    store_finish(db);
}

static void close_the_streams(void)
{
    closefrom(STDIN_FILENO);
}

Test(surroundings, closed_stream_is_not_mistaken_for_the_store)
{
    vershm *db = store_open();
    put_text(db, "k", "v");
    must_refuse(run_after(close_the_streams, "put", STORE, "k", "w", "--if-absent"), 3, "");
    must_refuse(run_after(close_the_streams, "put", STORE, "k", "-"), 6, "");
    must_print(run("get", STORE, "k"), "v");
    store_finish(db);
}

static void close_input(void)
{
    close(STDIN_FILENO);
}

static void close_output(void)
{
    close(STDOUT_FILENO);
}

Test(surroundings, closed_input_is_not_an_empty_one)
{
    vershm *db = store_open();
    must_refuse(run_after(close_input, "put", STORE, "k", "-"), 6, "cannot read");
    const char *readers[] = {"load", "apply"};
    for (size_t i = 0; i < COUNT_OF(readers); i++) {
        must_refuse(run_after(close_input, readers[i], STORE), 6, "nothing was written");
        must_refuse(run_after(close_input, readers[i], STORE, "/dev/stdin"), 6,
                    "nothing was written");
    }
    must_hold(db, "k", NULL);
    store_finish(db);
}

Test(surroundings, closed_output_is_an_error_that_owns_up_to_a_write)
{
    vershm *db = store_open();
    const char *const writers[][5] = {{"put", STORE, "k", "1"}, {"add", STORE, "k", "1"}};
    for (size_t i = 0; i < COUNT_OF(writers); i++)
        must_refuse(finish(start_words((struct setup){.prepare = close_output}, writers[i])), 6,
                    "Bad file descriptor (the record was written)");
    must_hold(db, "k", "2");
    must_refuse(run_after(close_output, "check", STORE, "--salvage", temp_path("new")), 6,
                "(the new store was made)");
    vershm_txn *holder = hold(db, "held", VERSHM_PESSIMISTIC_WRITE);
    const char *const lookers[][5] = {
        {"get", STORE, "k"}, {"wait", STORE, "k", "--version=1"},
        {"ls", STORE},       {"dump", STORE},
        {"stat", STORE},     {"locks", STORE},
        {"check", STORE},    {"demo"},
        {"--help"},          {"--version"},
    };
    for (size_t i = 0; i < COUNT_OF(lookers); i++)
        must_refuse(finish(start_words((struct setup){.prepare = close_output}, lookers[i])), 6,
                    "standard output: Bad file descriptor\n");
    vershm_abort(holder);
    store_finish(db);
}

Test(surroundings, locked_command_inherits_closed_streams_as_closed)
{
    vershm *db = store_open();
    must_print(run_after(close_the_streams, "lock", STORE, "--name=job", "--", "sh", "-c",
                         "for fd in 0 1 2; do [ ! -e /proc/$$/fd/$fd ] || exit 9; done"),
               "");
    store_finish(db);
}

/* Root is then bound by a file's mode like any other owner. */
static void drop_override(void)
{
    if (geteuid() == 0)
        must_eq(prctl(PR_CAPBSET_DROP, CAP_DAC_OVERRIDE), 0);
}

Test(surroundings, read_permission_is_enough_to_look)
{
    vershm *db = store_open();
    put_text(db, "k", "v");
    must_eq(chmod(STORE, 0444), 0);
    must_refuse(run_after(drop_override, "put", STORE, "k", "w"), 6, "ermission");
    must_refuse(run_after(drop_override, "lock", STORE, "--key=k", "--", "echo"), 6, "ermission");
    must_print(run_after(drop_override, "create", STORE), "");
    must_print(run_after(drop_override, "get", STORE, "k"), "v");
    const char *lookers[] = {"ls", "stat", "locks", "dump", "check"};
    for (size_t i = 0; i < COUNT_OF(lookers); i++)
        must_print(run_after(drop_override, lookers[i], STORE), run(lookers[i], STORE).out);
    struct run waiter =
        start_with((struct setup){.prepare = drop_override}, "wait", STORE, "k", "--version=1");
    await_asleep(waiter.pid);
    put_text(db, "k", "w");
    must_print(finish(waiter), "2\n");
    store_finish(db);
}
