/* stat, locks and top. */
#include "run.h"

#include <jansson.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

static json_int_t member(const json_t *object, const char *name)
{
    const json_t *value = json_object_get(object, name);
    must_say(json_is_integer(value), "no integer \"%s\"", name);
    return json_integer_value(value);
}

Test(inspect, stat_counts_in_every_format)
{
    vershm *db = store_open();
    fill(db, 3);
    must_refuse(run("put", STORE, "filler/0", "v", "--if-absent"), 3, "filler/0");
    const char *text = must_print(run("stat", STORE), NULL);
    must_contain(must_contain(text, "records         3\n"), "conflicts       1\n");

    json_t *stats = json_loads(must_print(run("stat", STORE, "--json"), NULL), 0, NULL);
    must_eq(member(stats, "records"), 3);
    must_eq(member(stats, "commits"), 3);
    must_eq(member(stats, "clients"), 1);
    must_eq(member(stats, "used_bytes") + member(stats, "free_bytes"), file_size(STORE));
    must_eq(member(stats, "lock_waits") + member(stats, "timeouts") + member(stats, "deadlocks") +
                member(stats, "recoveries"),
            0);
    must(json_is_real(json_object_get(stats, "fragmentation")));
    must_eq(strtoull(json_string_value(json_object_get(stats, "id")), NULL, 16),
            vershm_store_id(db));
    must_eq(member(stats, "expirations") + member(stats, "evictions") +
                member(stats, "trimmed_bytes"),
            0);
    must_eq(member(stats, "format"), 2);
    const json_t *options = json_object_get(stats, "options");
    must(json_is_array(options) && json_array_size(options) == 0);
    json_decref(stats);

    text = must_print(run("stat", STORE, "--prometheus"), NULL);
    must_contain(text, "# TYPE vershm_records gauge\nvershm_records 3\n");
    must_contain(text, "# TYPE vershm_commits_total counter\nvershm_commits_total 3\n");
    store_finish(db);
}

/* A process that holds one key and then, if `wanted` is not NULL, waits for another. */
static pid_t start_locker(vershm *db, const char *key, vershm_lock_mode mode, const char *wanted)
{
    counter *held = counter_new();
    pid_t pid = child_fork();
    if (pid == 0) {
        vershm_txn *txn = hold(db, key, mode);
        counter_raise(held);
        if (wanted)
            must_ok(vershm_lock(txn, vershm_str(wanted), VERSHM_PESSIMISTIC_WRITE, VERSHM_FOREVER));
        for (;;)
            pause();
    }
    counter_await(held, 1);
    if (wanted)
        await_queued(db, pid);
    return pid;
}

Test(inspect, locks_leads_from_the_blocker_to_the_blocked)
{
    vershm *db = store_open();
    must_print(run("locks", STORE), "");
    pid_t root = start_locker(db, "z\033", VERSHM_PESSIMISTIC_WRITE, NULL);
    pid_t middle = start_locker(db, "b", VERSHM_PESSIMISTIC_READ, "z\033");
    struct run last = start("lock", STORE, "--name=a", "--key=b", "--", "true");
    await_queued(db, last.pid);
    child_freeze(root);

    const char *text = must_print(run("locks", STORE), NULL);
    must_eq(count_of(text, "\n"), 5);
    must_eq(strtol(text, NULL, 10), root);
    text = must_contain(must_contain(text, ", stopped) holds key \"z\\x1b\", exclusive, for "),
                        "blocking 1");
    text =
        must_contain(must_contain(text, format("\n└─ %d (", middle)), ") waits for key \"z\\x1b\"");
    text = must_contain(must_contain(text, format("\n   └─ %d (", middle)),
                        ") holds key \"b\", shared");
    text = must_contain(text,
                        format("\n      └─ %d (vershm) waits for key \"b\", exclusive", last.pid));
    must_contain(text, format("\n         └─ %d (vershm) holds name \"a\"", last.pid));

    text = must_print(run("locks", STORE, "--json"), NULL);
    must_eq(count_of(text, "\n"), 5);
    json_t *first = json_loads(text, JSON_DISABLE_EOF_CHECK, NULL);
    must_eq(member(first, "pid"), root);
    must(json_is_true(json_object_get(first, "stopped")));
    must(json_is_false(json_object_get(first, "waiting")));
    json_decref(first);

    child_kill(root);
    child_kill(middle);
    must_print(finish(last), "");
    must_print(run("locks", STORE, "--json"), "");
    store_finish(db);
}

Test(inspect, locks_shows_an_upgrade_once)
{
    vershm *db = store_open();
    pid_t reader = start_locker(db, "k", VERSHM_PESSIMISTIC_READ, NULL);
    pid_t upgrader = start_locker(db, "k", VERSHM_PESSIMISTIC_READ, "k");
    const char *text = must_print(run("locks", STORE), NULL);
    must_eq(strtol(text, NULL, 10), reader);
    must_eq(count_of(text, "holds"), 2);
    must_eq(count_of(text, "waits"), 1);
    must_eq(count_of(text, "blocking"), 1);
    child_kill(upgrader);
    child_kill(reader);
    store_finish(db);
}

Test(inspect, top_needs_a_terminal)
{
    vershm *db = store_open();
    must_refuse(run("top", STORE), 2, "vershm stat");
    store_finish(db);
}

/* A private server, kept in the foreground so that it dies with the test. */
#define start_tmux(...)                                                          \
    start_with((struct setup){.program = "tmux"}, "-u", "-f", "/dev/null", "-S", \
               temp_path("tmux"), __VA_ARGS__)
#define tmux(...) must_print(finish(start_tmux(__VA_ARGS__)), NULL)

static void lose_a_race(vershm *db)
{
    must_give(vershm_put(db, vershm_str("hot\033[2J"), vershm_str("v"), 9, NULL), VERSHM_STALE);
}

/* Waits until the screen holds the parts in this order. A loser keeps losing races meanwhile.
 * A stall while top counts the records puts off its next count by twenty times as long. */
static void await_screen(vershm *loser, const char *const *parts)
{
    for (int64_t since_ms = now_ms();; sleep_ms(20)) {
        if (loser)
            lose_a_race(loser);
        const char *screen = tmux("capture-pane", "-p");
        const char *at = screen;
        for (const char *const *part = parts; *part && at; part++)
            at = strstr(at, *part);
        if (at)
            return;
        must_say(now_ms() - since_ms < 3 * (int64_t)PATIENCE_MS, "the screen stays at:\n%s",
                 screen);
    }
}
#define await_screen_with(...) await_screen(NULL, (const char *[]){__VA_ARGS__, NULL})

Test(inspect, top_shows_the_trouble_at_any_size)
{
    vershm *db = store_open();
    pid_t holder = start_locker(db, "held", VERSHM_PESSIMISTIC_WRITE, NULL);
    pid_t waiter = start_locker(db, "own", VERSHM_PESSIMISTIC_WRITE, "held");
    child_freeze(holder);
    struct run server = start_tmux("-D");
    await_until(exists(temp_path("tmux")) && finish(start_tmux("-N", "show", "-g")).code == 0);
    tmux("new-session", "-d", "-x", "80", "-y", "24", "sh", "-c",
         "\"$VERSHM\" top \"$0\" --interval 50ms; echo \"ended with $?\"; read x", STORE);
    await_screen_with("0 records", "0 B trimmed, format 2, options: none", "commits", "expirations",
                      "evictions");

    put_text(db, "hot\033[2J", "v");
    for (unsigned i = 0; i < 5000; i++)
        lose_a_race(db);
    await_screen_with("1 record,", "conflicts", "5.0k", "CONTENDED KEYS", "CLIENTS: 3",
                      "hot\\x1b[2J", "stopped) holds key \"held\"", format("└─ %d", waiter));
    /* The bar of those conflicts may have scrolled away by now. */
    await_screen(db, (const char *[]){"conflicts", "█", NULL});

    tmux("resize-window", "-x", "5", "-y", "2");
    await_screen_with("versh\n1 rec\n");
    tmux("resize-window", "-x", "50", "-y", "30");
    await_screen_with("CONTENDED KEYS\n", "hot", "CLIENTS: 3\n", "stopped",
                      "LOCKS: 2 held, 1 waiting");
    tmux("send-keys", "q");
    await_screen_with("ended with 0");
    tmux("kill-server");
    finish(server);
    child_kill(waiter);
    child_kill(holder);
    store_finish(db);
}
