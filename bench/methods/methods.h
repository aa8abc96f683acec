/* The ways in which a workload is measured. docs/performance.md describes each. */
#ifndef BENCH_METHODS_H
#define BENCH_METHODS_H

#include "trial.h"

/* speed.c */
extern const struct method method_throughput;
extern const struct method method_latency;
extern const struct method method_growth;
extern const struct method method_growth_latency;
extern const struct method method_space;
extern const struct method method_footprint;

/* contention.c */
extern const struct method method_frozen;
extern const struct method method_death;
extern const struct method method_shares;
extern const struct method method_strategies;
extern const struct method method_long;

/* cache.c */
extern const struct method method_cache;
extern const struct method method_survival;

/* queue.c */
extern const struct method method_queue;
extern const struct method method_aged_queue;

#endif
