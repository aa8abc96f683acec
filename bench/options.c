#include "options.h"

#include "crew.h"

#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <libgen.h>
#include <unistd.h>

#define DEFAULT_DURATION_MS 40
#define DEFAULT_ROUNDS 5
#define DEFAULT_CAP_MIB 64
#define MIN_CAP_MIB 4
#define MAX_CAP_MIB 1024
#define MAX_DURATION_MS 60000
#define MAX_RECORDS 1000000000

#define refuse(...) errx(EXIT_USAGE, __VA_ARGS__)

static void print_help(void)
{
    printf("Usage: vershm-bench [OPTION]...\n"
           "Measures vershm beside its peers, and prints Markdown tables.\n"
           "\n"
           "  -w, --workloads LIST  workloads, or groups of them (default: all)\n"
           "  -e, --engines LIST    engines (default: all)\n"
           "  -p, --processes LIST  numbers of processes (default: each workload's own)\n"
           "  -n, --records N       records in all but caches (default: each workload's own)\n"
           "  -c, --cap MIB         memory of each cache, a tenth of its load (default: %d)\n"
           "  -d, --duration MS     length of one run (default: %d)\n"
           "  -r, --rounds N        runs of which each figure is the median (default: %d)\n"
           "  -s, --seed N          seed of the keys and operations (default: 1)\n"
           "  -D, --directory DIR   where the stores are made (default: /dev/shm)\n"
           "  -o, --output PREFIX   also write PREFIX.md, PREFIX.json and PREFIX.svg\n"
           "      --chart FILE      also write the chart of the headline workloads here\n"
           "      --fill PAGE       rewrite the marked tables of a Markdown page; repeatable\n"
           "  -l, --list            list the workloads, groups and engines\n"
           "  -h, --help            show this\n"
           "\n"
           "Lists are separated by commas. One row, quickly:\n"
           "  vershm-bench -w get -e vershm,tdb -p 2\n"
           "\n"
           "Exit status: 0 if every invariant held, 1 on a failure, 2 on a usage mistake.\n",
           DEFAULT_CAP_MIB, DEFAULT_DURATION_MS, DEFAULT_ROUNDS);
}

static void print_catalogue(void)
{
    printf("%-16s%-12s%s\n", "WORKLOAD", "GROUP", "TITLE");
    for (size_t i = 0; i < WORKLOAD_COUNT; i++)
        printf("%-16s%-12s%s\n", workloads[i].name, tables[workloads[i].table].name,
               workloads[i].title);
    printf("\nEngines:");
    for (size_t i = 0; i < ENGINE_COUNT; i++)
        printf(" %s", engines[i]->name);
    printf("\nThe last four are ways to use vershm, and come with it.\n");
}

static uint64_t parse_number(const char *option, const char *text, uint64_t least, uint64_t most)
{
    errno = 0;
    uint64_t number = strtoull(text, NULL, 10);
    if (!text[0] || text[strspn(text, "0123456789")] || errno || number < least || number > most)
        refuse("--%s takes whole numbers from %" PRIu64 " to %" PRIu64 ", not \"%s\"", option,
               least, most, text);
    return number;
}

static void choose_workload(struct options *options, const char *name)
{
    bool known = false;
    for (size_t i = 0; i < WORKLOAD_COUNT; i++)
        if (strcmp(name, workloads[i].name) == 0 ||
            strcmp(name, tables[workloads[i].table].name) == 0)
            known = options->workloads[i] = true;
    if (!known)
        refuse("no workload or group is called \"%s\"; see --list", name);
}

static void choose_engine(struct options *options, const char *name)
{
    bool known = false;
    for (size_t i = 0; i < ENGINE_COUNT; i++) {
        bool is_variant = engines[i]->role == ROLE_STRATEGY || engines[i] == &engine_unordered;
        if (strcmp(name, engines[i]->name) == 0 ||
            (is_variant && strcmp(name, engine_vershm.name) == 0))
            known = options->engines[i] = true;
    }
    if (!known)
        refuse("no engine is called \"%s\"; see --list", name);
}

static void choose_processes(struct options *options, const char *text)
{
    struct process_counts *chosen = &options->processes;
    unsigned count = (unsigned)parse_number("processes", text, 1, MAX_PROCESSES);
    for (unsigned i = 0; i < chosen->length; i++)
        if (chosen->counts[i] == count)
            return;
    if (chosen->length == MAX_PROCESS_COUNTS)
        refuse("--processes takes at most %d numbers", MAX_PROCESS_COUNTS);
    chosen->counts[chosen->length++] = count;
}

static void choose_each(struct options *options, char *list,
                        void (*choose)(struct options *, const char *))
{
    for (char *item; (item = strsep(&list, ","));)
        choose(options, item);
}

static void choose_all_if_none(bool *chosen, size_t count)
{
    if (!memchr(chosen, true, count))
        memset(chosen, true, count);
}

/* Found out now, not after minutes of measuring. */
static const char *writable(const char *path, bool must_exist)
{
    char copy[PATH_MAX];
    format_text(copy, sizeof copy, "%s", path);
    if ((must_exist && access(path, R_OK | W_OK) != 0) || access(dirname(copy), W_OK) != 0)
        err(EXIT_USAGE, "cannot write %s", path);
    return path;
}

enum { OPTION_CHART = 256, OPTION_FILL };

static void apply(struct options *options, int option, char *argument)
{
    switch (option) {
    case 'w':
        choose_each(options, argument, choose_workload);
        break;
    case 'e':
        choose_each(options, argument, choose_engine);
        break;
    case 'p':
        choose_each(options, argument, choose_processes);
        break;
    case 'n':
        options->records = parse_number("records", argument, 2, MAX_RECORDS);
        break;
    case 'c':
        options->cap_bytes =
            parse_number("cap", argument, MIN_CAP_MIB, MAX_CAP_MIB) * BYTES_PER_MIB;
        break;
    case 'd':
        options->duration_ns = parse_number("duration", argument, 1, MAX_DURATION_MS) * NS_PER_MS;
        break;
    case 'r':
        options->rounds = (unsigned)parse_number("rounds", argument, 1, MAX_ROUNDS);
        break;
    case 's':
        options->seed = parse_number("seed", argument, 0, UINT32_MAX / MAX_PROCESSES);
        break;
    case 'D':
        options->directory = argument;
        break;
    case 'o':
        options->output_prefix = writable(argument, false);
        break;
    case OPTION_CHART:
        options->chart_path = writable(argument, false);
        break;
    case OPTION_FILL:
        if (options->page_count == MAX_PAGES)
            refuse("--fill takes at most %d pages", MAX_PAGES);
        options->pages[options->page_count++] = writable(argument, true);
        break;
    case 'l':
        print_catalogue();
        exit(EXIT_SUCCESS);
    case 'h':
        print_help();
        exit(EXIT_SUCCESS);
    default:
        refuse("see --help");
    }
}

void options_parse(struct options *options, int argc, char **argv)
{
    static const struct option known[] = {
        {"workloads", required_argument, NULL, 'w'},
        {"engines", required_argument, NULL, 'e'},
        {"processes", required_argument, NULL, 'p'},
        {"records", required_argument, NULL, 'n'},
        {"cap", required_argument, NULL, 'c'},
        {"duration", required_argument, NULL, 'd'},
        {"rounds", required_argument, NULL, 'r'},
        {"seed", required_argument, NULL, 's'},
        {"directory", required_argument, NULL, 'D'},
        {"output", required_argument, NULL, 'o'},
        {"chart", required_argument, NULL, OPTION_CHART},
        {"fill", required_argument, NULL, OPTION_FILL},
        {"list", no_argument, NULL, 'l'},
        {"help", no_argument, NULL, 'h'},
        {0},
    };
    *options = (struct options){
        .cap_bytes = DEFAULT_CAP_MIB * BYTES_PER_MIB,
        .duration_ns = DEFAULT_DURATION_MS * NS_PER_MS,
        .rounds = DEFAULT_ROUNDS,
        .seed = 1,
        .directory = "/dev/shm",
    };
    for (int option;
         (option = getopt_long(argc, argv, "w:e:p:n:c:d:r:s:D:o:lh", known, NULL)) != -1;)
        apply(options, option, optarg);
    if (optind < argc)
        refuse("unexpected argument \"%s\"; see --help", argv[optind]);
    choose_all_if_none(options->workloads, WORKLOAD_COUNT);
    choose_all_if_none(options->engines, ENGINE_COUNT);
}
