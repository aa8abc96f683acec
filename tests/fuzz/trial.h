/* Tries every kind of call on a damaged file. These work in the current directory, and leave
 * nothing in it. */
#ifndef TESTS_TRIAL_H
#define TESTS_TRIAL_H

#include "specimen.h"

#include <vershm.h>

/* A closed store with some of everything: small and large records, deleted ones, a split index, and
 * a dead client's locks. */
struct specimen store_specimen(void);
struct specimen backup_specimen(void);

/* Each call must return, with a status that it may give and a sentence for each failure, and a
 * salvage must make a sound store or none. Returns what opening and checking the file gave. */
vershm_status try_store(const void *bytes, size_t size);

/* A restore must make a sound store or none. Returns what it gave. */
vershm_status try_backup(const void *bytes, size_t size);

#endif
