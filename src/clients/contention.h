/* Counting conflicts, sampling the keys that they are about, and backing off. Only a call that has
 * lost a race or must wait comes here. The figures are for people: nothing depends on them. */
#ifndef VERSHM_CONTENTION_H
#define VERSHM_CONTENTION_H

#include "file/actor.h"

INTERNAL void contention_sample(struct actor *actor, uint64_t hash);

/* A sample, and one more conflict in the client's slot. */
INTERNAL void contention_count(struct actor *actor, uint64_t hash);

/* The same for a write that found the record at another version than it expected. If the actor
 * keeps losing that record to others, it also pauses for some microseconds: writers who take turns
 * at one record get several times more done than writers who pull its cache lines to and fro. */
INTERNAL void contention_back_off(struct actor *actor, uint64_t hash, uint64_t version);

#endif
