#include "base/message.h"
#include "base/text.h"
#include "cmdline/arguments.h"
#include "cmdline/options.h"
#include "commands/commands.h"
#include "views/metrics.h"

#include <inttypes.h>

static void print_text(const vershm_stats *stats, uint64_t id)
{
    for (const struct metric *metric = metrics; metric->name; metric++) {
        uint64_t value = metric_value(metric, stats);
        printf("%-15s %" PRIu64, metric->name, value);
        if (metric->kind == METRIC_BYTES)
            printf(" (%s)", label_size(value).text);
        putchar('\n');
    }
    printf("%-15s %.1f%%\n", "fragmentation", 100 * fragmentation(stats));
    printf("%-15s %" PRIu32 "\n%-15s %016" PRIx64 "\n", "format", stats->format, "id", id);
    printf("%-15s %s\n", "options", label_options(stats->flags).text);
}

static void print_json(const vershm_stats *stats, uint64_t id)
{
    putchar('{');
    for (const struct metric *metric = metrics; metric->name; metric++)
        printf("\"%s\":%" PRIu64 ",", metric->name, metric_value(metric, stats));
    printf("\"fragmentation\":%.4f,\"format\":%" PRIu32 ",\"id\":\"%016" PRIx64 "\",",
           fragmentation(stats), stats->format, id);
    fputs("\"options\":[", stdout);
    const char *comma = "";
    for (const struct store_option *option = store_options; option->name; option++) {
        if (stats->flags & option->flag) {
            printf("%s\"%s\"", comma, option->name);
            comma = ",";
        }
    }
    puts("]}");
}

static int run_stat(const struct call *call)
{
    options_exclude(call, "json", "prometheus");
    vershm *db = open_reader(call);
    vershm_stats stats = VERSHM_STATS_INIT;
    int code = report(vershm_stat(db, 0, &stats));
    uint64_t id = vershm_store_id(db);
    vershm_close(db);
    if (code != CODE_DONE)
        return code;
    if (option_given(call, "json"))
        print_json(&stats, id);
    else if (option_given(call, "prometheus"))
        write_prometheus(stdout, &stats);
    else
        print_text(&stats, id);
    return CODE_DONE;
}

const struct command stat_command = {
    .name = "stat",
    .usage = "STORE [--json | --prometheus]",
    .summary = "Print sizes and counters",
    .details = "Prints the number of records, the space used, free and trimmed, the size of an\n"
               "ordered store's tree, the live clients, the store's format and options, and the\n"
               "commits, conflicts, lock waits, timeouts, deadlocks, recoveries, expirations and\n"
               "evictions since it was made.\n",
    .example = "vershm stat /dev/shm/shop --json\n",
    .options =
        (const struct option_spec[]){
            {.name = "json", .help = "One JSON object"},
            {.name = "prometheus", .help = "Prometheus's text format"},
            {0},
        },
    .min_args = 1,
    .max_args = 1,
    .run = run_stat,
};
