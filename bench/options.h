#ifndef BENCH_OPTIONS_H
#define BENCH_OPTIONS_H

#include "workload.h"

#define MAX_PAGES 8
#define EXIT_USAGE 2

struct options {
    bool workloads[WORKLOAD_COUNT];
    bool engines[ENGINE_COUNT];
    struct process_counts processes; /* Empty: each workload's own. */
    uint64_t records;                /* 0: each workload's own. */
    uint64_t cap_bytes;              /* Of each cache. */
    uint64_t duration_ns;
    unsigned rounds;
    uint64_t seed;
    const char *directory;
    const char *output_prefix; /* May be NULL. */
    const char *chart_path;    /* May be NULL. */
    const char *pages[MAX_PAGES];
    unsigned page_count;
};

/* Exits after --help or --list, and on a mistake. */
void options_parse(struct options *options, int argc, char **argv);

#endif
