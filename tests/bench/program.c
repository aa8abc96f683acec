/* The program as a user runs it, at a tiny size. It checks its own invariants; speed is ignored. */
#include "basics.h"
#include "methods/methods.h"
#include "support.h"
#include "workload.h"

#include <glob.h>
#include <jansson.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#define TINY "--records", "200", "--cap", "4", "--duration", "1", "--rounds", "1"
#define start(...) \
    start_with((const char *[]){"vershm-bench", "--directory", test_dir(), __VA_ARGS__, NULL})
#define must_exit(code, ...) must_end_with(start(__VA_ARGS__), code)

static pid_t start_with(const char **arguments)
{
    const char *program = getenv("VERSHM_BENCH");
    if (!program)
        fail("VERSHM_BENCH must name the program");
    pid_t pid = child_fork();
    if (pid != 0)
        return pid;
    must(freopen(temp_path("stdout"), "w", stdout) && freopen(temp_path("stderr"), "w", stderr));
    execv(program, (char **)arguments);
    fail("cannot run %s", program);
}

/* Valid until the next call. */
static const char *contents(const char *name)
{
    static char text[1 << 16];
    FILE *file = open_file(temp_path(name), "r");
    text[fread(text, 1, sizeof text - 1, file)] = '\0';
    fclose(file);
    return text;
}

static void must_contain(const char *name, const char *part)
{
    must_say(strstr(contents(name), part), "\"%s\" is not in %s: %s", part, name, contents(name));
}

static bool any_file_matches(const char *pattern)
{
    char full[PATH_MAX];
    format_text(full, sizeof full, "%s/%s", test_dir(), pattern);
    glob_t found;
    int code = glob(full, 0, NULL, &found);
    globfree(&found);
    return code == 0;
}

static void must_end_with(pid_t pid, int code)
{
    int status = child_wait(pid);
    must_say(WIFEXITED(status) && WEXITSTATUS(status) == code, "status %#x, not exit code %d: %s",
             (unsigned)status, code, contents("stderr"));
    must(!any_file_matches("vershm-bench-*"));
}

static const char *text_of(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : "";
}

/* Of the workload's first row. */
static size_t engines_measured(const json_t *all, const char *workload)
{
    const json_t *rows = json_object_get(all, "rows");
    for (size_t i = 0; i < json_array_size(rows); i++)
        if (strcmp(text_of(json_array_get(rows, i), "workload"), workload) == 0)
            return json_object_size(json_object_get(json_array_get(rows, i), "engines"));
    return 0;
}

static size_t engines_expected(const struct workload *workload)
{
    if (workload->mix.operation == OP_SLOW_TRANSFER)
        return 3;
    if (workload->table == TABLE_ORDERED) /* The unordered store neither scans nor queues. */
        return workload->method == &method_aged_queue                  ? 1
               : workload->method->queues || mix_scans(&workload->mix) ? 3
                                                                       : 4;
    if (workload->table == TABLE_CACHE)
        return 3; /* vershm, Redis and memcached. */
    if (workload->table == TABLE_DEATH || workload->table == TABLE_SHARES)
        return 4; /* Neither Redis nor the floor has a lock to hold. */
    return workload->mix.operation == OP_INSERT ? 5 : 6; /* The floor cannot grow. */
}

static double median_of(const json_t *all, const char *workload, const char *table,
                        const char *detail, const char *engine)
{
    const json_t *rows = json_object_get(all, "rows");
    for (size_t i = 0; i < json_array_size(rows); i++) {
        const json_t *row = json_array_get(rows, i);
        const json_t *cell = json_object_get(json_object_get(row, "engines"), engine);
        if (cell && strcmp(text_of(row, "workload"), workload) == 0 &&
            strcmp(text_of(row, "table"), table) == 0 &&
            strcmp(text_of(row, "detail"), detail) == 0)
            return json_number_value(json_object_get(cell, "median"));
    }
    fail("%s has no figure for %s in %s: %s", workload, engine, table, detail);
}

/* A cache that was cold, or had another cap than TINY's, would fall outside these bounds. */
static void caches_must_be_warm_and_capped(const json_t *all)
{
    static const char *const caches[] = {"vershm", "redis", "memcached"};
    const int64_t most_records = 4 * MIB / (40 + 100);
    for (size_t i = 0; i < COUNT_OF(caches); i++) {
        must_lie_in(1000 * median_of(all, "cache-fixed", "held", "", caches[i]), most_records / 4,
                    most_records);
        must_lie_in(median_of(all, "cache-fixed", "hits", "hit ratio", caches[i]), 50, 85);
        must_lie_in(
            median_of(all, "cache-fixed", "hits", "exact LRU of as many records", caches[i]), 60,
            80);
    }
    must(median_of(all, "cache-fixed", "fills", "fills that evict, slowest", "vershm") <=
         median_of(all, "cache-fixed", "fills", "all fills, slowest", "vershm"));
}

Test(program, every_workload_keeps_its_invariants_on_every_engine)
{
    test_time_limit(280); /* It starts many processes and servers, one after another. */
    must_exit(0, TINY, "--processes", "2", "--output", temp_path("results"));
    json_t *all = json_load_file(temp_path("results.json"), JSON_REJECT_DUPLICATES, NULL);
    must(all);
    for (size_t i = 0; i < WORKLOAD_COUNT; i++)
        must_say(engines_measured(all, workloads[i].name) == engines_expected(&workloads[i]),
                 "%s lacks an engine", workloads[i].name);
    caches_must_be_warm_and_capped(all);
    json_decref(all);
    for (size_t table = 0; table < TABLE_COUNT; table++)
        must_contain("stdout", tables[table].title);
    must_contain("results.md", "## Crossover");
    must_contain("results.svg", "crash-atomic transfer");
    must_contain("results.svg", "best of LMDB, TDB, SQLite, Redis<");
    must_contain("results.svg", "</svg>");
}

static void write_page(const char *text)
{
    FILE *file = open_file(temp_path("page.md"), "w");
    fputs(text, file);
    close_file(file, "page.md");
}

Test(program, fill_replaces_what_was_measured_and_keeps_the_rest)
{
    write_page("top\n<!-- bench:headline -->\nstale\n<!-- /bench -->\n"
               "<!-- bench:latency -->\nkept\n<!-- /bench -->\nend\n");
    must_exit(0, TINY, "-w", "hot", "-e", "floor", "-p", "3", "--fill", temp_path("page.md"));
    must_contain("page.md", "top\n<!-- bench:headline -->\nIn million");
    must_contain("page.md", "| one hot record |         3 |");
    must_contain("page.md",
                 "|\n\n<!-- /bench -->\n<!-- bench:latency -->\nkept\n<!-- /bench -->\nend\n");
    must(!strstr(contents("page.md"), "stale"));
}

Test(program, a_page_with_an_unclosed_mark_loses_nothing)
{
    static const char page[] = "<!-- bench:headline -->\nprose\n";
    write_page(page);
    must_exit(1, TINY, "-w", "get", "-e", "floor", "--fill", temp_path("page.md"));
    must(strcmp(contents("page.md"), page) == 0);
}

Test(program, mistakes_are_named_before_anything_runs)
{
    static const char *const mistakes[][2] = {
        {"--workloads", "gett"}, {"--engines", "lmbd"}, {"--processes", "257"},
        {"--duration", "1s"},    {"--rounds", "-1"},    {"--output", "/nowhere/results"},
        {"--cap", "1025"},
    };
    for (size_t i = 0; i < COUNT_OF(mistakes); i++) {
        must_exit(2, mistakes[i][0], mistakes[i][1]);
        must_contain("stderr", mistakes[i][1]);
    }
}

Test(program, an_interrupted_run_leaves_no_file_or_server)
{
    static const char *const runs[][2] = {{"get", "redis"}, {"cache-fixed", "memcached"}};
    for (size_t i = 0; i < COUNT_OF(runs); i++) {
        pid_t pid = start("-w", runs[i][0], "-e", runs[i][1], "-n", "200", "-d", "60000");
        await_until(any_file_matches("vershm-bench-*/*/socket"));
        kill(pid, SIGTERM);
        must_end_with(pid, 128 + SIGTERM); /* It exits only once it has reaped every descendant. */
    }
}
