/* Samples, and the statistics that every report shares. */
#ifndef BENCH_RESULTS_H
#define BENCH_RESULTS_H

#include "engines/engine.h"

#define MAX_ROUNDS 101

enum table {
    TABLE_HEADLINE,
    TABLE_THROUGHPUT,
    TABLE_SPACE,
    TABLE_LATENCY,
    TABLE_FROZEN,
    TABLE_DEATH,
    TABLE_SHARES,
    TABLE_STRATEGIES,
    TABLE_ATTEMPTS,
    TABLE_LONG,
    TABLE_CACHE,
    TABLE_HITS,
    TABLE_HELD,
    TABLE_FILLS,
    TABLE_EVICTING,
    TABLE_SURVIVAL,
    TABLE_ORDERED,
    TABLE_FOOTPRINT,
    TABLE_QUEUE,
    TABLE_RESIDUE,
    TABLE_COUNT
};

enum better { HIGHER, LOWER, NEITHER };

struct table_info {
    const char *name; /* In JSON, in the marks of a page and in --workloads. */
    const char *title;
    const char *unit;
    enum better better;
};

extern const struct table_info tables[TABLE_COUNT];

struct cell {
    unsigned count; /* 0: this engine did not run. */
    double samples[MAX_ROUNDS];
};

/* What tells one row from another. */
struct row_name {
    enum table table;
    const char *workload;
    const char *title; /* The workload's. */
    char detail[48];   /* May be empty. */
    unsigned processes;
};

struct row {
    struct row_name name;
    struct cell cells[ENGINE_COUNT];
};

struct results {
    struct row *rows; /* In the order of their first samples. */
    size_t count;
};

struct summary {
    double median;
    double least;
    double most;
};

void results_add(struct results *results, const struct row_name *name, const struct engine *engine,
                 double sample);

struct summary cell_summary(const struct cell *cell);

/* NAN if the engine did not run. */
double row_median(const struct row *row, const struct engine *engine);

/* The engine in that role with the best median; NULL if none ran or neither way is better. */
const struct engine *row_best(const struct row *row, enum role role);

/* How many times better than the best peer vershm is. Not finite if that cannot be said. */
double row_lead(const struct row *row);

#endif
