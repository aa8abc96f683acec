/* lock: exclusion, exit codes, signals, and who dies with whom. */
#include "run.h"

#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

/* Runs the script under the name "n", and waits for its first line. */
static struct run start_script(const char *script)
{
    struct setup setup = {.input_stays_open = true};
    struct run wrapper = start_with(setup, "lock", STORE, "--name", "n", "--", "sh", "-c", script);
    await_until(strchr(text_of(wrapper.out_fd), '\n'));
    return wrapper;
}

static struct run start_holding(const char *option, const char *last)
{
    struct setup setup = {.input_stays_open = true};
    struct run wrapper = start_with(setup, "lock", STORE, option, last, "--", "cat");
    send_input(&wrapper, BYTES("held"));
    await_until(text_of(wrapper.out_fd)[0]);
    return wrapper;
}

/* Each number in the text is a PID. */
static void await_all_gone(const char *pids, unsigned count)
{
    for (unsigned i = 0; i < count; i++) {
        pid_t pid = (pid_t)strtol(pids, (char **)&pids, 10);
        must_ge(pid, 2);
        await_until(is_gone(pid));
    }
}

/* Prints its own PID, a child's, and that of a grandchild in a session of its own. */
#define FAMILY "sleep 100 & echo $$ $! $(setsid sleep 100 >/dev/null & echo $!) $PPID; wait"

Test(lock, exits_as_its_command_does)
{
    vershm *db = store_open();
    must_print(run("lock", STORE, "--name", "n", "--", "echo", "--shared", "--", "-5"),
               "--shared -- -5\n");
    must_eq(run("lock", STORE, "--key", "k", "--", "sh", "-c", "exit 42").code, 42);
    must_eq(run("lock", STORE, "--key", "k", "--", "sh", "-c", "kill -TERM $$").code,
            128 + SIGTERM);
    must_refuse(run("lock", STORE, "--key", "k", "--", "/no/such"), 127, "/no/such");
    must_refuse(run("lock", STORE, "--key", "k", "--", STORE), 126, STORE);
    must_print(run("lock", STORE, "--key=k", "--key=k", "--name=k", "--name=k", "--", "true"), "");
    must_hold(db, "k", NULL);
    store_finish(db);
}

Test(lock, unclear_line_runs_nothing)
{
    must_refuse(run("lock", STORE, "--", "echo"), 2, "--key or --name");
    must_refuse(run("lock", STORE, "--name", "n", "--"), 2, "no command");
    must_refuse(run("lock", STORE, "--name", "--", "echo"), 2, "needs a value");
    must_refuse(run("lock", STORE, "--name", "", "--", "echo"), 2, "1 to 1024");
    must_refuse(run("lock", STORE, "--key", "a", "echo", "--", "echo"), 2, "'--'");
    must_refuse(run("lock", STORE, "--key=a", "--nowait", "--timeout=1", "--", "echo"), 2,
                "together");
    must_refuse(run("lock", STORE, "--key=a", "--conflict-exit-code=256", "--", "echo"), 2, "255");
}

Test(lock, taken_lock_refuses_or_queues)
{
    vershm *db = store_open();
    struct run holder = start_holding("--name", "n");
    must_refuse(run("lock", STORE, "--name=n", "--nowait", "--", "echo"), 4, "\"n\"");
    must_refuse(run("lock", STORE, "--name=n", "--shared", "--timeout=20ms", "--", "echo"), 4,
                format("%d", holder.pid));
    must_refuse(
        run("lock", STORE, "--name=n", "--nowait", "--conflict-exit-code", "75", "--", "echo"), 75,
        "\"n\"");
    must_print(run("lock", STORE, "--key=n", "--nowait", "--", "true"), "");
    struct run next = start("lock", STORE, "--name=n", "--", "echo", "next");
    await_queued(db, next.pid);
    must_print(finish(holder), "held");
    must_print(finish(next), "next\n");
    store_finish(db);
}

Test(lock, shared_holders_admit_each_other_and_no_writer)
{
    vershm *db = store_open_waiting(VERSHM_NOWAIT);
    struct run holders[] = {start_holding("--key=k", "--shared"),
                            start_holding("--key=k", "--shared")};
    for (size_t i = 0; i < COUNT_OF(holders); i++) {
        must_give(vershm_put(db, vershm_str("k"), vershm_str("v"), VERSHM_ANY, NULL), VERSHM_BUSY);
        must_print(finish(holders[i]), "held");
    }
    put_text(db, "k", "v");
    store_finish(db);
}

Test(lock, key_binds_the_command_itself)
{
    vershm *db = store_open();
    must_refuse(run("lock", STORE, "--key=k", "--", vershm_program(), "put", STORE, "k", "v",
                    "--timeout=10ms"),
                4, "\"k\"");
    store_finish(db);
}

Test(lock, scripts_take_turns_whatever_order_they_name)
{
    const char *script = "v=$(\"$VERSHM\" get \"$0\" n) && \"$VERSHM\" put \"$0\" n $((v + 1))";
    const char *names[] = {"--name=a", "--name=b"};
    vershm *db = store_open();
    put_text(db, "n", "0");
    struct run scripts[12];
    for (size_t i = 0; i < COUNT_OF(scripts); i++)
        scripts[i] =
            start("lock", STORE, names[i % 2], names[1 - i % 2], "--", "sh", "-c", script, STORE);
    for (size_t i = 0; i < COUNT_OF(scripts); i++)
        must_print(finish(scripts[i]), NULL);
    must_hold(db, "n", "12");
    store_finish(db);
}

Test(lock, nothing_outlives_a_killed_wrapper)
{
    vershm *db = store_open();
    const int signals[] = {SIGKILL, SIGTERM, SIGINT, SIGHUP};
    const int codes[] = {-SIGKILL, 128 + SIGTERM, -SIGINT, 128 + SIGHUP};
    for (size_t i = 0; i < COUNT_OF(signals); i++) {
        struct run wrapper = start_script(FAMILY);
        kill(wrapper.pid, signals[i]);
        wrapper = finish(wrapper);
        must_eq(wrapper.code, codes[i]);
        await_all_gone(wrapper.out, 4);
        must_print(run("lock", STORE, "--name=n", "--nowait", "--", "true"), "");
    }
    store_finish(db);
}

Test(lock, nothing_outlives_a_killed_keeper)
{
    vershm *db = store_open();
    struct run wrapper = start_script(FAMILY);
    pid_t keeper = (pid_t)strtol(strrchr(text_of(wrapper.out_fd), ' '), NULL, 10);
    must_ge(keeper, 2);
    kill(keeper, SIGKILL);
    wrapper = finish(wrapper);
    must_eq(wrapper.code, 128 + SIGKILL);
    await_all_gone(wrapper.out, 4);
    store_finish(db);
}

Test(lock, command_cleans_up_under_its_lock)
{
    vershm *db = store_open();
    struct run wrapper =
        start_script("trap 'echo ending; read x; exit 9' TERM; sleep 100 & echo $!; wait");
    kill(wrapper.pid, SIGTERM);
    await_until(strstr(text_of(wrapper.out_fd), "ending"));
    must_refuse(run("lock", STORE, "--name=n", "--nowait", "--", "true"), 4, "\"n\"");
    wrapper = finish(wrapper);
    must_eq(wrapper.code, 9);
    await_all_gone(wrapper.out, 1);
    store_finish(db);
}

Test(lock, child_left_in_peace_lives_on_without_the_lock)
{
    vershm *db = store_open();
    const char *out =
        must_print(run("lock", STORE, "--name=n", "--", "sh", "-c", "sleep 100 & echo $!"), NULL);
    pid_t daemon = (pid_t)strtol(out, NULL, 10);
    must_ge(daemon, 2);
    must_print(run("lock", STORE, "--name=n", "--nowait", "--", "true"), "");
    must(!is_gone(daemon));
    kill(daemon, SIGKILL);
    store_finish(db);
}

static void set_odd_signals(void)
{
    signal(SIGHUP, SIG_IGN);
    signal(SIGCHLD, SIG_IGN);
    sigset_t blocked;
    sigemptyset(&blocked);
    sigaddset(&blocked, SIGUSR1);
    sigprocmask(SIG_BLOCK, &blocked, NULL);
}

Test(lock, command_inherits_the_callers_signals_and_no_descriptor)
{
    vershm *db = store_open();
    struct setup direct = {.program = "env", .prepare = set_odd_signals};
    must_print(run_after(set_odd_signals, "lock", STORE, "--name=n", "--", "grep", "^Sig[BI]",
                         "/proc/self/status"),
               must_print(run_with(direct, "grep", "^Sig[BI]", "/proc/self/status"), NULL));
    must_print(run("lock", STORE, "--name=n", "--", "ls", "/proc/self/fd"),
               must_print(run_with(direct, "ls", "/proc/self/fd"), NULL));
    store_finish(db);
}
