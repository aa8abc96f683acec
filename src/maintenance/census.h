/* Counting a store's records and free space, by a walk that writes nothing. */
#ifndef VERSHM_CENSUS_H
#define VERSHM_CENSUS_H

#include "file/actor.h"

/* Sets the fields that take a walk, for a file of this many pages whose file_bytes is set. */
INTERNAL vershm_status census_take(struct actor *actor, uint32_t pages, vershm_stats *stats);

#endif
