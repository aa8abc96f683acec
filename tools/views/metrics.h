/* A store's statistics under their public names. */
#ifndef VIEWS_METRICS_H
#define VIEWS_METRICS_H

#include <stdio.h>
#include <vershm.h>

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

/* Prometheus's text format, version 0.0.4. The caller checks `out` for errors. */
void write_prometheus(FILE *out, const vershm_stats *stats);

#endif
