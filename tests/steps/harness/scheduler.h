/* The seeded scheduler: two or three clients run short random programs, and switch at steps.
 *
 * Everything about a schedule follows from VERSHM_SEED and its number. To replay one alone, filter
 * for its test and set VERSHM_SCHEDULE to that number. */
#ifndef STEPS_SCHEDULER_H
#define STEPS_SCHEDULER_H

#include "harness/programs.h"

/* A schedule leaves out some kinds of call, and so has more of the others. */
enum call {
    CALL_GET,
    CALL_PUT,
    CALL_REWRITE,
    CALL_DELETE,
    CALL_ADD,
    CALL_SCAN,
    CALL_FILL,
    CALL_RECLAIM,
    CALL_REOPEN,
    CALL_BACKUP,
    CALL_INSPECT,
    CALL_TRANSACTION,
    COMMON_CALLS,
    /* These come up only where the theme has them. */
    CALL_TICK = COMMON_CALLS,
    CALL_TOUCH,
    CALL_TRIM,
    CALL_DELETE_PREFIX,
    CALL_OWN,
};

struct theme {
    program *prepare;
    bool capped;
    uint32_t evicts;
    bool locks;
    bool contexts;  /* All clients but the second make their calls on one. */
    bool free_form; /* In every schedule, and not in one of four. */
    uint32_t calls; /* A bit for each kind that every schedule has. */
    uint32_t count; /* Of schedules in a short effort. */
    bool ordered;
    void (*own_call)(rng *random, uint32_t hot_keys);
};

/* Fails unless the schedules together caused these sights. */
void explore(const struct theme *theme, uint32_t expected);

#endif
