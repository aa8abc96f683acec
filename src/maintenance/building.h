/* Making a new store from another file. It is filled under no name, so a failure or a kill leaves
 * no store. */
#ifndef VERSHM_BUILDING_H
#define VERSHM_BUILDING_H

#include "maintenance/archive.h"
#include "system/error.h"

#include <errno.h>

struct building;
struct store;

struct blueprint {
    const char *path;
    const vershm_options *options; /* The caller's, which come before the origin's. */
    struct origin origin;
    /* Fills the store by the functions below. */
    vershm_status (*fill)(struct building *building, void *source);
    void *source;
    /* The store at the path, whose id, mode and owner pass to the new one. NULL: there is none. */
    struct store *replaced;
};

/* The thread can be cancelled. */
INTERNAL vershm_status building_run(const struct blueprint *blueprint);

/* VERSHM_STALE, without a sentence, if the store has this version of the key or a later one. */
INTERNAL vershm_status building_put(struct building *building, const struct archived *record);

/* Has every key that is missing in the end count on from this version at least. */
INTERNAL void building_raise_floor(struct building *building, uint64_t floor);

/* For a file that a building was to be filled from. */
static inline vershm_status building_fail_to_open(const char *path, const char *noun)
{
    return errno == ENOENT ? fail(VERSHM_NOT_FOUND, "there is no %s at %s", noun, path)
                           : fail_system("cannot open %s", path);
}

#endif
