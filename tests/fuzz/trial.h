/* Tries every kind of call on a damaged file. These work in the current directory, and leave
 * nothing in it. */
#ifndef TESTS_TRIAL_H
#define TESTS_TRIAL_H

#include "stores.h"

/* How far the last try_store() got. */
extern struct feats {
    bool evicted;
    bool trimmed;
    bool stayed_sound; /* By a check after all the writes. */
    bool converted;
} trial_feats;

/* Each call must return, with a status that it may give and a sentence for each failure, and a
 * salvage or a conversion must make a sound store or none. Returns what opening and checking the
 * file gave. */
vershm_status try_store(const void *bytes, size_t size);

/* A restore must make a sound store or none. Returns what it gave. */
vershm_status try_backup(const void *bytes, size_t size);

#endif
