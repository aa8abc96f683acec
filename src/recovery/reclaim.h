/* Finding space when the heap has none, by ever greater efforts: clean up a little, grow the file,
 * use the reserve, clean up everything, and at last cancel a backup. */
#ifndef VERSHM_RECLAIM_H
#define VERSHM_RECLAIM_H

#include "file/actor.h"

/* Makes the next effort; *effort starts at 0. VERSHM_OK: the heap should look again. */
INTERNAL vershm_status reclaim_make_room(struct actor *actor, uint32_t size_class,
                                         uint32_t *effort);

/* Reaps every dead client, takes back every cache, and audits every page that may gain from it. */
INTERNAL void reclaim_everything(struct actor *actor);

/* Shrinks the index if many records have been dropped, and returns whether it tried. It allocates,
 * so it is for a call that has given up with VERSHM_FULL and holds nothing. */
INTERNAL bool reclaim_index(struct actor *actor);

#endif
