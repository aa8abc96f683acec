/* What the test build gets in place of the system's clocks, sleeps, random bytes, mappings, syncs
 * and holes.
 *
 * In a simulation the monotonic clock moves only when it is read or slept on, and a sleep hands
 * control to the test. So a timeout costs no real time, and a run depends on its schedule alone.
 * The wall clock moves only when the test moves it. Until the first world_reset(), time and chance
 * are real. */
#ifndef STEPS_WORLD_H
#define STEPS_WORLD_H

#include "file/format.h"

enum { WORLD_STORE_BYTES = 16 << 20, WORLD_STORE_PAGES = WORLD_STORE_BYTES / PAGE_BYTES };

/* The wall clock's unit. */
enum { TICK_MS = 1000 };

/* What the test may read, change and put back. */
struct world_state {
    uint64_t now_ns;
    uint32_t tick;                   /* The wall clock. Never 0. */
    bool punched[WORLD_STORE_PAGES]; /* And not reserved again. */
    bool steps_at_files;             /* A sync, a rename and an unlink are steps too. */
};

/* Starts the simulation afresh, for this process and its puppets. Unless `store` is NULL, it is a
 * mapping of that size that they all have, and that the library gets whenever it maps the store. */
void world_reset(void *store);

struct world_state *world_state(void);

#endif
