/* The part for ordered keys, at a tiny size. Each cheat is vershm with one call spoiled. */
#include "methods/methods.h"
#include "support.h"
#include "tasks/tasks.h"

#include <fcntl.h>
#include <math.h>
#include <sys/wait.h>
#include <unistd.h>

#define RECORDS 300
#define STEPS 60

static double figure_in(const struct results *results, const char *workload, const char *detail,
                        const struct engine *engine)
{
    for (const struct row *row = results->rows; row < results->rows + results->count; row++)
        if (strcmp(row->name.workload, workload) == 0 && strcmp(row->name.detail, detail) == 0)
            return row_median(row, engine);
    return NAN;
}

Test(ordered, scans_sizes_and_queues_are_measured_and_audited)
{
    char line[] = "vershm-bench -w ycsb-e,token-space,jobs,jobs-10m -n 300 -d 1 -r 1 -p 4";
    char *arguments[16], *rest = line;
    int count = 0;
    while ((arguments[count] = strsep(&rest, " ")))
        count++;
    struct options options;
    optind = 0;
    options_parse(&options, count, arguments);
    struct results results = {0};
    for (size_t i = 0; i < WORKLOAD_COUNT; i++)
        must(!options.workloads[i] || trial_run(&workloads[i], &options, test_dir(), &results));

    must(!isnan(figure_in(&results, "ycsb-e", "", &engine_lmdb)));
    must(figure_in(&results, "jobs", "", &engine_redis) > 0);
    must(figure_in(&results, "jobs-10m", "after, in use", &engine_vershm) > 0);
    double tree_bytes = figure_in(&results, "token-space", "tree alone", &engine_vershm);
    must(tree_bytes > 0 &&
         tree_bytes < figure_in(&results, "token-space", "files", &engine_vershm));
    free(results.rows);
}

/* One worker, for a fixed number of steps. */
static void run_and_audit(const struct engine *engine, bool is_queue)
{
    struct site site = {.shape = {RECORDS, TOKEN_KEY_SIZE, 100, 0, TOKENS}, .is_queue = is_queue};
    struct mix mix = {.operation = OP_INSERT_NEW, .get_percent = 50};
    struct script script;
    script_generate(&script, &mix, &site.shape, 1);
    format_text(site.directory, sizeof site.directory, "%s/XXXXXX", test_dir());
    must(mkdtemp(site.directory) && rmdir(site.directory) == 0);
    struct crew crew;
    crew_hire(&crew, engine, &site, 1);
    crew_seat(&crew, 0)->script = &script;
    crew_seat(&crew, 0)->end = STEPS;
    crew_do(&crew, 0, 1, is_queue ? task_create : task_create_loaded);
    turn_start(&(struct turn){.crew = &crew, .processes = 1}, is_queue ? task_queue_run : task_run);
    crew_await(&crew, 0);
    crew_do(&crew, 0, 1, is_queue ? task_queue_audit : task_audit_loaded);
    crew_dismiss(&crew);
    script_free(&script);
}

/* The benchmark fails by exit(), which must not run the handlers of the test's runner. */
static void leave_at_once(void)
{
    _exit(EXIT_FAILURE);
}

static void must_be_caught(const struct engine *cheat, bool is_queue, const char *charge)
{
    int log = open(temp_path("log"), O_RDWR | O_CREAT | O_TRUNC, 0600);
    pid_t pid = child_fork();
    if (pid == 0) {
        must(dup2(log, STDERR_FILENO) >= 0 && atexit(leave_at_once) == 0);
        run_and_audit(cheat, is_queue);
        child_exit();
    }
    int status = child_wait(pid);
    char text[1024] = "";
    must(pread(log, text, sizeof text - 1, 0) >= 0);
    close(log);
    must_say(WIFEXITED(status) && WEXITSTATUS(status) == EXIT_FAILURE && strstr(text, charge),
             "status %d, and \"%s\" is not in: %s", status, charge, text);
}

static void scan_stopping_short(void *store, const void *from, struct scan *scan)
{
    engine_vershm.scan(store, from, scan);
    scan->count /= 2;
}

static void scan_starting_late(void *store, const void *from, struct scan *scan)
{
    char next[TOKEN_KEY_SIZE];
    key_make(scan->shape, next, (record_id(scan->shape, from) + 1) % RECORDS);
    engine_vershm.scan(store, next, scan);
}

static void scan_repeating_a_key(void *store, const void *from, struct scan *scan)
{
    engine_vershm.scan(store, from, scan);
    memcpy(scan->keys + TOKEN_KEY_SIZE, scan->keys, TOKEN_KEY_SIZE);
}

static void scan_tearing_a_value(void *store, const void *from, struct scan *scan)
{
    engine_vershm.scan(store, from, scan);
    scan->values[scan->shape->value_size - 1] ^= 1;
}

Test(ordered, the_audit_catches_a_wrong_scan)
{
    static const struct {
        void (*scan)(void *, const void *, struct scan *);
        const char *charge;
    } cheats[] = {{scan_stopping_short, "left out record"},
                  {scan_starting_late, "left out record"},
                  {scan_repeating_a_key, "out of order"},
                  {scan_tearing_a_value, "torn or foreign"}};
    for (size_t i = 0; i < COUNT_OF(cheats); i++) {
        struct engine cheat = engine_vershm;
        cheat.scan = cheats[i].scan;
        must_be_caught(&cheat, false, cheats[i].charge);
    }
}

static void dequeue_putting_back(void *store, void *job)
{
    engine_vershm.dequeue(store, job);
    engine_vershm.enqueue(store, job);
}

static void dequeue_leaving_the_last(void *store, void *job)
{
    static unsigned calls;
    (++calls == STEPS ? dequeue_putting_back : engine_vershm.dequeue)(store, job);
}

Test(ordered, the_audit_catches_a_job_that_comes_twice_or_stays)
{
    struct engine cheat = engine_vershm;
    cheat.dequeue = dequeue_putting_back;
    must_be_caught(&cheat, true, "out of turn");
    cheat.dequeue = dequeue_leaving_the_last;
    must_be_caught(&cheat, true, "still in the queue");
}
