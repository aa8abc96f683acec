/* Finding space when the heap has none.
 *
 * The search climbs a ladder of remedies, the cheapest and most harmless first, and the heap looks
 * again after each that may have helped. Every rung has a limit, so the work for one block does not
 * depend on the size of the store. Each remedy takes up where any client's last left off, so what
 * one search does not reach, the next does. */
#ifndef VERSHM_RECLAIM_H
#define VERSHM_RECLAIM_H

#include "file/actor.h"

/* Applies the next remedy. VERSHM_OK: the heap should look again. */
INTERNAL vershm_status reclaim_make_room(struct actor *actor, struct effort *effort);

/* Reaps every dead client, takes back every cache, audits every page that may gain from it, and
 * shrinks the index. Its work has no bound. */
INTERNAL void reclaim_everything(struct actor *actor);

/* The same; then it packs the sparse pages and punches the empty ones. Format 2. */
INTERNAL vershm_status reclaim_trim(struct actor *actor);

#endif
