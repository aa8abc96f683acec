/* Makes every kind of call, at random, on a few hot records and many cold ones, and logs each. */
#ifndef TESTS_MIXER_H
#define TESTS_MIXER_H

#include "history.h"

enum mix {
    MIX_LOCK_FREE, /* Nobody asks for a lock, so a call that would have to wait is a failure. */
    MIX_WITH_LOCKS,
};

/* What becomes of records that nobody deletes. */
enum life {
    LIFE_LASTING,
    LIFE_EXPIRING, /* Some have deadlines. The mixer advances the wall clock, and trims. */
    LIFE_EVICTED_IF_EXPIRING, /* That, in a small store that ballast keeps full. */
    LIFE_EVICTED,
};

struct mixer {
    vershm *db; /* The handle, or a context on it. */
    struct history *history;
    enum mix mix;
    enum life life;
    uint32_t op_limit;
    rng random;         /* Each process seeds its copy anew. */
    bool met_deadlock;  /* In its last write. */
    bool may_be_victim; /* Its open transaction. */
};

/* A new store and an empty history, with room for about op_limit operations. */
struct mixer mixer_open(enum mix mix, enum life life, uint32_t op_limit);
/* This copy of the mixer makes its calls on a non-blocking context from now on. */
void mixer_use_context(struct mixer *mixer);
bool mixer_is_full(const struct mixer *mixer);
void mixer_step(struct mixer *mixer);

/* Writes each hot record, and then all in one commit. It must not meet a lock. */
void mixer_write_hot_records(struct mixer *mixer);

/* Once the other processes have gone: reads the final state, checks the history and the store, and
 * removes both. Returns how many operations were killed in the call that would commit them. */
uint32_t mixer_finish(struct mixer *mixer);

#endif
