/* Counting conflicts, and sampling the keys that they are about. Only a call that has lost a race
 * or must wait comes here. The figures are for people: nothing depends on them. */
#ifndef VERSHM_CONTENTION_H
#define VERSHM_CONTENTION_H

#include "actor.h"

INTERNAL void contention_sample(struct actor *actor, uint64_t hash);

/* A sample, and one more conflict in the client's slot. */
INTERNAL void contention_count(struct actor *actor, uint64_t hash);

#endif
