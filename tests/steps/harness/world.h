/* What the test build gets in place of the system's clock, sleeps, random bytes, mappings and
 * syncs.
 *
 * In a simulation the clock moves only when it is read or slept on, and a sleep hands control to
 * the test. So a timeout costs no real time, and a run depends on its schedule alone. Until the
 * first world_reset(), time and chance are real. */
#ifndef STEPS_WORLD_H
#define STEPS_WORLD_H

#include <stdint.h>

enum { WORLD_STORE_BYTES = 16 << 20 };

/* Starts the simulation afresh, for this process and its puppets. Unless `store` is NULL, it is a
 * mapping of that size that they all have, and that the library gets whenever it maps the store. */
void world_reset(void *store);

/* The simulated time, which the test may set back. */
uint64_t *world_now_ns(void);

#endif
