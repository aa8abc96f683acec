/* A store's statistics and options under their public names. */
#ifndef VIEWS_METRICS_H
#define VIEWS_METRICS_H

#include "base/text.h"

enum metric_kind { METRIC_GAUGE, METRIC_BYTES, METRIC_COUNTER };

struct metric {
    const char *name;
    enum metric_kind kind;
    size_t offset; /* In vershm_stats. */
    const char *help;
};

/* Ends with a NULL name. */
extern const struct metric metrics[];

uint64_t metric_value(const struct metric *metric, const vershm_stats *stats);

/* The share of the file that is free but lies in partly used pages, from 0 to 1. */
double fragmentation(const vershm_stats *stats);

/* An option that a store keeps for good. The command line spells it the same way. */
struct store_option {
    const char *name;
    uint32_t flag;
};

/* Ends with a NULL name. */
extern const struct store_option store_options[];

/* The names of those among the flags, with commas between them, or "none". */
struct label label_options(uint64_t flags);

bool store_evicts(vershm *db);

/* Prometheus's text format, version 0.0.4. The caller checks `out` for errors. */
void write_prometheus(FILE *out, const vershm_stats *stats);

#endif
