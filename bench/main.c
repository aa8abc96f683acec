/* vershm-bench: see docs/performance.md.
 *
 *     main → report/, trial → workload, methods → tasks → crew → engine, cache/, script → basics
 *
 * Three kinds of process take part. The first only cleans up, whatever becomes of the others. Its
 * child, the conductor, does the timing, and the conductor's children do the work. */
#include "report/report.h"
#include "trial.h"

#include <signal.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

static void write_file(const struct report *report, const char *stem, const char *extension,
                       void (*write)(const struct report *, FILE *))
{
    char path[PATH_MAX];
    format_text(path, sizeof path, "%s%s", stem, extension);
    FILE *file = open_file(path, "w");
    write(report, file);
    close_file(file, path);
}

static void publish(const struct report *report)
{
    const struct options *options = report->options;
    bool has_chart = report_has_table(report, TABLE_HEADLINE);
    report_markdown(report, stdout);
    if (options->output_prefix) {
        write_file(report, options->output_prefix, ".md", report_markdown);
        write_file(report, options->output_prefix, ".json", report_json);
        if (has_chart)
            write_file(report, options->output_prefix, ".svg", report_chart);
        warnx("wrote %s.{md,json%s}", options->output_prefix, has_chart ? ",svg" : "");
    }
    if (options->chart_path && has_chart)
        write_file(report, options->chart_path, "", report_chart);
    else if (options->chart_path)
        warnx("no headline workload ran, so %s is left as it was", options->chart_path);
    for (unsigned i = 0; i < options->page_count; i++)
        report_fill_page(report, options->pages[i]);
    close_file(stdout, "the standard output");
}

/* The conductor keeps a socket to every worker of every engine. */
static void allow_many_descriptors(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

static void conduct(const struct options *options, const char *directory)
{
    allow_many_descriptors();
    struct report report;
    report_begin(&report, options);
    for (size_t i = 0; i < WORKLOAD_COUNT; i++) {
        if (!options->workloads[i])
            continue;
        uint64_t start_ns = clock_ns();
        fprintf(stderr, "%-16s", workloads[i].name);
        report.skipped[i] = !trial_run(&workloads[i], options, directory, &report.results);
        if (report.skipped[i])
            fprintf(stderr, "skipped: too little room in %s or in memory\n", options->directory);
        else
            fprintf(stderr, "%5.1f s\n", (double)(clock_ns() - start_ns) / NS_PER_S);
    }
    if (report.results.count == 0)
        die("nothing was measured: each workload was skipped or suits none of these engines");
    publish(&report);
    free(report.results.rows);
}

/* Returns the exit status, once the conductor and all of its descendants are gone. */
static int supervise(pid_t conductor, const sigset_t *signals)
{
    int status = 0, received = SIGCHLD;
    while (waitpid(conductor, &status, WNOHANG) == 0) {
        int signal_number = sigwaitinfo(signals, NULL);
        if (signal_number > 0 && signal_number != SIGCHLD) {
            received = signal_number;
            kill(conductor, SIGKILL);
        }
    }
    while (wait(NULL) > 0)
        continue;
    if (received != SIGCHLD)
        return 128 + received;
    return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

int main(int argc, char **argv)
{
    struct options options;
    options_parse(&options, argc, argv);

    sigset_t signals, usual;
    sigemptyset(&signals);
    static const int awaited[] = {SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM};
    for (size_t i = 0; i < COUNT_OF(awaited); i++)
        sigaddset(&signals, awaited[i]);
    sigprocmask(SIG_BLOCK, &signals, &usual);
    prctl(PR_SET_CHILD_SUBREAPER, 1);

    /* In full, because that is how /proc/self/maps names the stores. */
    char parent[PATH_MAX], directory[PATH_MAX];
    if (!realpath(options.directory, parent))
        die_errno("cannot use %s", options.directory);
    format_text(directory, sizeof directory, "%s/vershm-bench-XXXXXX", parent);
    if (!mkdtemp(directory))
        die_errno("cannot make a directory in %s", options.directory);

    pid_t conductor = fork_bound();
    if (conductor == 0) {
        sigprocmask(SIG_SETMASK, &usual, NULL);
        conduct(&options, directory);
        return EXIT_SUCCESS;
    }
    int status = supervise(conductor, &signals);
    remove_tree(directory);
    return status;
}
