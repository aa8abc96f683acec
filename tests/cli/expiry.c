/* Deadlines: --ttl, touch, and expires_at_ms and ttl_ms in JSON Lines. */
#include "run.h"
#include "wall_clock.h"

#include <stdio.h>
#include <stdlib.h>

#define HOUR_MS ((int64_t)3600 * 1000)
#define DAY_MS (24 * HOUR_MS)
#define YEAR_MS (365 * DAY_MS)
#define FAR_MS 32503680000123 /* In the year 3000. */
#define FAR_TEXT "32503680000123"

static int64_t deadline_of(vershm *db, const char *key)
{
    char value[32];
    vershm_record record = VERSHM_RECORD_INIT;
    must_ok(vershm_get_record(db, vershm_str(key), value, sizeof value, &record));
    return record.expires_at_ms;
}

/* The record was given ttl_ms at some moment since start_ms. The library's clock may be coarse. */
static void must_live_for(vershm *db, const char *key, int64_t start_ms, int64_t ttl_ms)
{
    enum { TICK_MS = 20 };
    must_lie_in(deadline_of(db, key), start_ms + ttl_ms - TICK_MS,
                wall_clock_ms() + ttl_ms + TICK_MS);
}

static void put_until(vershm *db, const char *key, const char *text, int64_t expires_at_ms)
{
    must_ok(
        vershm_put_until(db, vershm_str(key), vershm_str(text), VERSHM_ANY, expires_at_ms, NULL));
}

Test(expiry, ttl_may_be_seconds_or_millennia)
{
    static const struct {
        const char *text;
        int64_t ttl_ms;
    } cases[] = {
        {"3600", HOUR_MS},
        {"90m", 3 * HOUR_MS / 2},
        {"25d", 25 * DAY_MS},
        {"1.5y", 3 * YEAR_MS / 2},
        {"31536000000000ms", 1000 * YEAR_MS},
        {"100000y", 100000 * YEAR_MS},
    };
    vershm *db = store_open();
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        int64_t start_ms = wall_clock_ms();
        must_print(run("put", STORE, cases[i].text, "v", "--ttl", cases[i].text), "1\n");
        must_live_for(db, cases[i].text, start_ms, cases[i].ttl_ms);
    }
    store_finish(db);
}

Test(expiry, bad_ttl_changes_nothing)
{
    /* The last three would be, or wrap to, a value that means something else to the library. */
    const char *bad[] = {"",
                         "-1",
                         "never",
                         "1 d",
                         "1M",
                         "100001y",
                         "9223372036854775807ms",
                         "9223372036854775808ms",
                         "18446744073709552s"};
    vershm *db = store_open();
    put_until(db, "k", "1", FAR_MS);
    for (size_t i = 0; i < COUNT_OF(bad); i++) {
        must_refuse(run("put", STORE, "k", "2", "--ttl", bad[i]), 2, "7d or 1y");
        must_refuse(run("add", STORE, "k", "2", "--ttl", bad[i]), 2, "7d or 1y");
        must_refuse(run("touch", STORE, "k", "--ttl", bad[i]), 2, "7d or 1y");
    }
    must_refuse(run("touch", STORE, "k"), 2, "--ttl or --no-ttl");
    must_refuse(run("touch", STORE, "k", "--ttl=1h", "--no-ttl"), 2, "together");
    must_eq(must_hold(db, "k", "1"), 1);
    must_eq(deadline_of(db, "k"), FAR_MS);
    store_finish(db);
}

Test(expiry, expired_record_is_missing_to_every_command)
{
    vershm *db = store_open();
    must_print(run("put", STORE, "k", "v", "--ttl", "0"), "1\n");
    must_refuse(run("get", STORE, "k"), 1, "\"k\"");
    must_print(run("ls", STORE), "");
    must_print(run("dump", STORE), "");
    must_refuse(run("touch", STORE, "k", "--no-ttl"), 1, "\"k\"");
    must_refuse(run("del", STORE, "k"), 1, "\"k\"");
    must_print(run("del", STORE, "--prefix", "k"), "0\n");
    must_print(run("put", STORE, "k", "again", "--if-absent"), NULL);
    must_ge(must_hold(db, "k", "again"), 2);
    store_finish(db);
}

Test(expiry, wait_wakes_at_the_deadline)
{
    vershm *db = store_open();
    must_print(run("put", STORE, "lease", "mine", "--ttl", "100ms"), "1\n");
    must_print(run("wait", STORE, "lease", "--version", "1", "--timeout", "1m"), "0\n");
    must_hold(db, "lease", NULL);
    store_finish(db);
}

Test(expiry, put_clears_it_and_add_keeps_it)
{
    vershm *db = store_open();
    int64_t start_ms = wall_clock_ms();
    must_print(run("add", STORE, "calls", "1", "--max", "3", "--ttl", "1h"), "1\n");
    must_live_for(db, "calls", start_ms, HOUR_MS);
    int64_t deadline_ms = deadline_of(db, "calls");
    must_print(run("add", STORE, "calls", "1", "--max", "3", "--ttl", "1y"), "2\n");
    must_print(run("add", STORE, "calls", "1"), "3\n");
    must_refuse(run("add", STORE, "calls", "1", "--max", "3", "--ttl", "1h"), 3, "calls");
    must_eq(deadline_of(db, "calls"), deadline_ms);

    must_print(run("touch", STORE, "calls", "--ttl", "0"), "");
    must_print(run("add", STORE, "calls", "1", "--max", "3", "--ttl", "1h"), "1\n");
    must_print(run("put", STORE, "calls", "0"), NULL);
    must_eq(deadline_of(db, "calls"), VERSHM_NO_EXPIRY);
    store_finish(db);
}

Test(expiry, touch_keeps_value_and_version)
{
    vershm *db = store_open();
    put_text(db, "k", "v");
    int64_t start_ms = wall_clock_ms();
    must_print(run("touch", STORE, "k", "--ttl", "2y", "--if-version", "1"), "");
    must_refuse(run("touch", STORE, "k", "--ttl", "0", "--if-version", "2"), 3, "version 1");
    vershm_txn *txn = hold(db, "k", VERSHM_PESSIMISTIC_WRITE);
    must_refuse(run("touch", STORE, "k", "--ttl", "0", "--timeout", "0"), 4, "\"k\"");
    vershm_abort(txn);
    must_live_for(db, "k", start_ms, 2 * YEAR_MS);
    must_print(run("touch", STORE, "aw==", "--base64-key", "--no-ttl"), "");
    must_eq(deadline_of(db, "k"), VERSHM_NO_EXPIRY);
    must_eq(must_hold(db, "k", "v"), 1);
    must_refuse(run("touch", STORE, "missing", "--ttl", "1h"), 1, "missing");
    store_finish(db);
}

Test(expiry, json_shows_a_deadline_only_where_there_is_one)
{
    vershm *db = store_open();
    put_until(db, "a", "v", FAR_MS);
    put_text(db, "b", "");
    const char *line =
        "{\"key\":\"a\",\"value\":\"v\",\"version\":1,\"expires_at_ms\":" FAR_TEXT "}\n";
    must_print(run("get", STORE, "a", "--json"), line);
    must_print(run("dump", STORE, "a"), line);
    must_print(run("dump", STORE, "b"), "{\"key\":\"b\",\"value\":\"\",\"version\":1}\n");
    must_print(run("ls", STORE, "--json"),
               "{\"key\":\"a\",\"version\":1,\"size\":1,\"expires_at_ms\":" FAR_TEXT "}\n"
               "{\"key\":\"b\",\"version\":1,\"size\":0}\n");
    must_print(run("ls", STORE), "a\t1\t1\nb\t1\t0\n");
    store_finish(db);
}

Test(expiry, dump_and_backup_carry_deadlines)
{
    vershm *db = store_open();
    put_until(db, "far", "v", FAR_MS);
    put_until(db, "farthest", "v", VERSHM_NO_EXPIRY - 1);
    put_text(db, "never", "v");
    const char *listing = must_print(run("ls", STORE, "--json"), NULL);
    must_eq(count_of(listing, "expires_at_ms"), 2);
    must_print(run("create", temp_path("loaded")), "");
    must_print(run_fed(vershm_str(run("dump", STORE).out), "load", temp_path("loaded")), "");
    must_print(run("ls", temp_path("loaded"), "--json"), listing);
    must_print(run("backup", STORE, temp_path("backup")), "");
    must_print(run("restore", temp_path("backup"), temp_path("restored")), "");
    must_print(run("ls", temp_path("restored"), "--json"), listing);
    store_finish(db);
}

struct rewriting {
    vershm *db;
    counter started;
    atomic_bool over;
};

enum { REWRITTEN_KEYS = 4 };

/* Each value is its own deadline, as text. */
static void rewrite(unsigned index, void *context)
{
    (void)index;
    struct rewriting *rewriting = context;
    for (int64_t round = 0; !atomic_load(&rewriting->over); round++) {
        char text[32];
        snprintf(text, sizeof text, "%" PRId64, FAR_MS + round);
        put_until(rewriting->db, (char[]){(char)('a' + round % REWRITTEN_KEYS), '\0'}, text,
                  FAR_MS + round);
        if (round == REWRITTEN_KEYS)
            counter_raise(&rewriting->started);
    }
}

Test(expiry, dump_pairs_each_value_with_its_own_deadline)
{
    struct rewriting *rewriting = shared_alloc(sizeof *rewriting);
    rewriting->db = store_open();
    pid_t writer = child_start(rewrite, 0, rewriting);
    counter_await(&rewriting->started, 1);
    for (unsigned round = 0; round < 10; round++) {
        const char *at = must_print(run("dump", STORE), NULL);
        for (unsigned line = 0; line < REWRITTEN_KEYS; line++) {
            at = must_contain(at, "\"value\":\"");
            must_eq(strtoll(must_contain(at, "\"expires_at_ms\":"), NULL, 10),
                    strtoll(at, NULL, 10));
        }
    }
    atomic_store(&rewriting->over, true);
    child_join(writer);
    store_finish(rewriting->db);
}

static const char *const importers[] = {"load", "apply"};

#define TIMED_LINES                                                                  \
    "{\"key\":\"until\",\"value\":1,\"expires_at_ms\":" FAR_TEXT "}\n"               \
    "{\"key\":\"for\",\"value\":1,\"ttl_ms\":315360000000,\"expires_at_ms\":null}\n" \
    "{\"key\":\"plain\",\"value\":1}\n"                                              \
    "{\"key\":\"past\",\"value\":1,\"expires_at_ms\":1000}\n"                        \
    "{\"key\":\"spent\",\"value\":1,\"ttl_ms\":0}\n"

Test(expiry, each_line_has_its_own)
{
    vershm *db = store_open();
    for (size_t i = 0; i < COUNT_OF(importers); i++) {
        put_text(db, "until", "old");
        put_text(db, "for", "old");
        put_until(db, "plain", "old", FAR_MS);
        put_text(db, "past", "old");
        int64_t start_ms = wall_clock_ms();
        must_print(run_fed(BYTES(TIMED_LINES), importers[i], STORE), "");
        must_eq(deadline_of(db, "until"), FAR_MS);
        must_live_for(db, "for", start_ms, 10 * YEAR_MS);
        must_eq(deadline_of(db, "plain"), VERSHM_NO_EXPIRY);
        must_hold(db, "past", NULL);
        must_hold(db, "spent", NULL);
    }
    struct run told = run_on_terminal("load", STORE, write_file("lines", BYTES(TIMED_LINES)));
    must_contain(told.out, "loaded 5 records, of which 2 had already expired");
    store_finish(db);
}

Test(expiry, time_may_be_spelled_as_exports_spell_it)
{
    const char *spellings[] = {FAR_TEXT ".0", "\"" FAR_TEXT "\"", "3.2503680000123e13",
                               "32503680000122.25"};
    vershm *db = store_open();
    for (size_t i = 0; i < COUNT_OF(spellings); i++) {
        put_text(db, "k", "old");
        const char *line = format("{\"key\":\"k\",\"value\":1,\"expires_at_ms\":%s}", spellings[i]);
        must_print(run_fed(vershm_str(line), "load", STORE), "");
        must_eq(deadline_of(db, "k"), FAR_MS);
    }
    store_finish(db);
}

Test(expiry, doubtful_time_in_a_line_is_refused)
{
    static const struct {
        const char *fields, *cause;
    } cases[] = {
        {"\"ttl_ms\":1,\"expires_at_ms\":" FAR_TEXT, "both \"expires_at_ms\" and \"ttl_ms\""},
        {"\"ttl_ms\":-1", "leave it out"},
        {"\"ttl_ms\":\"1h\"", "number of milliseconds"},
        {"\"ttl_ms\":false", "number of milliseconds"},
        {"\"ttl_ms\":\"\"", "number of milliseconds"},
        {"\"ttl_ms\":1e300", "number of milliseconds"},
        {"\"ttl_ms\":9223372036854775807", "\"ttl_ms\" must be"},
        {"\"expires_at_ms\":-9223372036854775808", "\"expires_at_ms\" must be"},
        {"\"expires_at_ms\":9223372036854775808", "\"expires_at_ms\" must be"},
        {"\"expires_at_ms\":\"2100-01-01\"", "milliseconds"},
        {"\"expires_at_ms\":4102444800", "in seconds"},
        {"\"ttl\":60", "did you mean \"ttl_ms\""},
        {"\"expires_at\":60", "did you mean \"expires_at_ms\""},
    };
    vershm *db = store_open();
    put_text(db, "k", "old");
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        vershm_bytes line = vershm_str(format("{\"key\":\"k\",\"value\":1,%s}\n", cases[i].fields));
        for (size_t j = 0; j < COUNT_OF(importers); j++)
            must_contain(must_refuse(run_fed(line, importers[j], STORE), 2, cases[i].cause),
                         "line 1");
    }
    must_refuse(run_fed(BYTES("{\"key\":\"k\",\"delete\":true,\"ttl_ms\":5}\n"), "apply", STORE), 2,
                "both an expiry and");
    must_eq(must_hold(db, "k", "old"), 1);
    store_finish(db);
}
