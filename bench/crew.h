/* A crew is the processes that share one store. They sleep between tasks and last for a whole
 * workload, so that no run pays for a fork, an open or a page table. The conductor, their parent,
 * opens no store itself: most of the peers' handles must not cross a fork. */
#ifndef BENCH_CREW_H
#define BENCH_CREW_H

#include "basics.h"
#include "cache/load.h"
#include "engines/engine.h"
#include "histogram.h"
#include "script.h"

#include <stdatomic.h>

#define MAX_PROCESSES 256
#define MAX_CREW (MAX_PROCESSES + 1)
#define APART _Alignas(2 * CACHE_LINE_BYTES) /* Some processors fetch lines in pairs. */

/* Of jobs. Two tallies are equal only if they are of the same jobs, barring a 64-bit accident. */
struct tally {
    uint64_t count;
    uint64_t checksum;
};

/* A worker's part of the shared memory. The conductor touches it only while the worker is idle,
 * except to read the position. */
struct seat {
    APART _Atomic uint64_t position; /* In the script: every earlier step is done. */
    const struct script *script;     /* Generated before the fork. */
    uint64_t end;                    /* The position at which to stop. */
    uint64_t work_ns;                /* Inside each slow transfer. */
    uint64_t attempts;               /* That the last run's slow transfers took. */
    uint64_t started_ns;
    uint64_t finished_ns;
    uint64_t bytes;     /* The store's size, from task_weigh(). */
    struct usage usage; /* From the same, if the engine tells. */
    struct histogram latencies;

    /* In a queue the position counts the jobs taken, and the end limits those put. */
    struct tally put;
    struct tally taken;

    /* A cache's worker follows a pass instead of a script. */
    struct pass pass;
    uint64_t hits;    /* In the last pass. */
    uint64_t records; /* From task_cache_count(). */
    struct histogram evicting_latencies;
};

struct board {
    APART _Atomic bool stop;
    APART _Atomic unsigned absent;    /* Workers that have yet to reach the start. */
    APART _Atomic unsigned producing; /* A queue's producers that have yet to stop. */
    APART _Atomic uint64_t reported;  /* The jobs that they have put, in whole batches. */
    struct seat seats[];
};

struct crew {
    const struct engine *engine;
    struct site site;
    unsigned size;
    struct board *board;
    pid_t pids[MAX_CREW];
    int sockets[MAX_CREW];
};

/* What a task sees. */
struct worker {
    const struct crew *crew;
    unsigned index;
    struct seat *seat;
    void *store;
};

typedef void task(struct worker *worker);

/* Makes the site's directory and forks the workers. */
void crew_hire(struct crew *crew, const struct engine *engine, const struct site *site,
               unsigned size);

/* Ends the workers, which have closed the store, and removes the site. */
void crew_dismiss(struct crew *crew);

/* Gives a worker a task and returns at once. */
void crew_start(struct crew *crew, unsigned index, task *work);

/* Whether the worker finishes its task in time. Like the next three, fails if any of the crew dies.
 */
bool crew_finishes_within(struct crew *crew, unsigned index, uint64_t timeout_ns);

void crew_pause(struct crew *crew, uint64_t duration_ns);
void crew_await(struct crew *crew, unsigned index);

/* Has workers first to end - 1 do a task side by side, and waits for them. */
void crew_do(struct crew *crew, unsigned first, unsigned end, task *work);

/* Sends SIGKILL and returns at once. This death fails nothing. */
void crew_kill(struct crew *crew, unsigned index);

/* Reaps a worker that was killed and forks another in its seat. */
void crew_replace(struct crew *crew, unsigned index);

static inline struct seat *crew_seat(const struct crew *crew, unsigned index)
{
    return &crew->board->seats[index];
}

#endif
