/* Keeps a few workers running while they are killed and stopped at random. */
#ifndef TESTS_CHAOS_H
#define TESTS_CHAOS_H

#include "support.h"

enum { CHAOS_WORKERS = 4 };

/* One worker's life, which a kill ends. Its successor gets the same seat once it has gone. */
typedef void chaos_work(unsigned seat, rng random, void *context);

struct chaos {
    chaos_work *work;
    void *context;
    uint32_t max_run_us;   /* A worker is killed or stopped after running for up to this long. */
    uint32_t stop_percent; /* A stopped one goes on later. */
    uint64_t kills;
    uint64_t stops;
    /* Private. */
    uint64_t lives;
    rng random;
    pid_t pids[CHAOS_WORKERS];
    bool stopped[CHAOS_WORKERS];
};

/* Fills the empty seats, and waits for the next kill or stop. Fails if any child ends otherwise. */
void chaos_step(struct chaos *chaos);
/* For a worker. A new one spends its time on page faults, so it gets longer until it calls this. */
void chaos_warmed_up(void);
/* Kills the workers that are left. */
void chaos_end(struct chaos *chaos);

/* The first in a short run, and the second if VERSHM_SOAK is set. Sets the time limit to fit. */
uint64_t effort(uint64_t short_form, uint64_t long_form);

#endif
