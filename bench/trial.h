/* A trial is one workload on every chosen engine. Within each round the engines take turns, in an
 * order that rotates, so that a change in the machine's mood falls on all of them alike. */
#ifndef BENCH_TRIAL_H
#define BENCH_TRIAL_H

#include "crew.h"
#include "options.h"

struct trial {
    const struct workload *workload;
    const struct options *options;
    const char *directory;
    struct results *results;
    struct shape shape;
    struct process_counts processes;
    unsigned most_processes;
    struct script
        scripts[MAX_PROCESSES];      /* One a worker; for a store that grows, only the first. */
    struct script extra_script;      /* The victim's, or the deletes of a store that grows. */
    struct crew crews[ENGINE_COUNT]; /* For a store that grows, only the engines are set. */
    unsigned crew_count;
    struct load load; /* For caches, instead of the scripts. */
};

/* One engine's turn at one number of processes. */
struct turn {
    struct trial *trial;
    struct crew *crew;
    unsigned processes;
    unsigned round;
};

/* How a workload is measured. */
struct method {
    void (*measure)(const struct turn *turn);
    /* Optional. Runs once for each engine, in one process, before the first turn. */
    void (*warm)(const struct turn *turn);
    /* Optional. Whether the engine can take part. */
    bool (*admits)(const struct engine *engine);
    /* Optional. The crew has one worker more, its last, which follows this and comes to harm. */
    const struct mix *victim_mix;
    /* Each turn makes a store of its own. Otherwise all share one that is loaded first. */
    bool grows;
    /* The stores are caches, which start empty. Their cap decides the number of records. */
    bool caches;
    /* The stores are queues, which also grow. There are no scripts, and the records are jobs. */
    bool queues;
    /* The outcome does not vary, or hardly. */
    bool one_round;
};

/* Returns false, having done nothing, if the stores would not fit in the directory or in memory. */
bool trial_run(const struct workload *workload, const struct options *options,
               const char *directory, struct results *results);

/* Hires a crew for the trial's site, with each worker at the start of its script. */
void trial_hire(struct trial *trial, struct crew *crew, unsigned size);

/* Adds a sample to the workload's own table. */
void turn_record(const struct turn *turn, const char *detail, double sample);
void turn_record_in(const struct turn *turn, enum table table, const char *detail, double sample);

/* Adds a row for each of the usual quantiles, with the prefix before its name. */
void turn_record_quantiles(const struct turn *turn, enum table table, const char *prefix,
                           const struct histogram *latencies);

/* Starts the turn's workers on their scripts, and returns once all are under way. */
void turn_start(const struct turn *turn, task *run);

/* Stops them, and waits until they have. */
void turn_stop(const struct turn *turn);

/* Runs the workers to their ends, or for limit_ns if that is not 0. Returns million steps a second,
 * from the first start to the last finish. */
double turn_run(const struct turn *turn, task *run, uint64_t limit_ns);

/* Lets the workers warm up, and then gives each one's steps a second over duration_ns. Returns the
 * sum. rates may be NULL. */
double turn_watch(const struct turn *turn, uint64_t duration_ns, double *rates);

#endif
