/* The catalogue of workloads. */
#ifndef BENCH_WORKLOAD_H
#define BENCH_WORKLOAD_H

#include "results.h"
#include "script.h"

#define WORKLOAD_COUNT 45
#define MAX_PROCESS_COUNTS 16

struct process_counts {
    unsigned length;
    unsigned counts[MAX_PROCESS_COUNTS];
};

struct method;

struct workload {
    const char *name;
    const char *title;
    const struct method *method;
    struct mix mix;
    struct shape shape;
    enum table table;
    struct process_counts processes; /* Unless the user gives others. */
};

extern const struct workload workloads[WORKLOAD_COUNT];

#endif
