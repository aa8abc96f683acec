/* Keeping an ordered store's tree in step with the index, which stays the truth.
 *
 * Invariants
 * - A key whose slot holds a value is in the tree. So is one under a claim that stages a value.
 * - A key that is in the tree has a slot: the slot outlives the entry. So whatever a stopped
 *   process leaves in the tree hangs on a tombstone, and goes when that is dropped.
 *
 * In:   a tombstone, or else a placeholder; the entry; the value, by a CAS from that tombstone.
 * Out:  the tombstone is marked as leaving; the entry is struck; the slot is dropped.
 *
 * A leaving tombstone can only be dropped, and a writer that meets one helps it out. Both sides
 * look at the slot after they have read the leaf's status, and before their CAS on that (see
 * leaf.h). So an adder that stalls cannot land after the strike, and a striker that stalls cannot
 * hit the entry of the key's next life.
 *
 * Lock-free: a placeholder that its maker still guards is not dropped. The way out needs no space.
 * Advisory names are not in the tree. */
#ifndef VERSHM_ORDER_H
#define VERSHM_ORDER_H

#include "index/index.h"
#include "tree/leaf.h"

/* Begins the spot for order_enter(). The earlier, the more of its cache misses are hidden. */
INTERNAL void order_approach(struct actor *actor, const struct key *key, struct spot *spot);

/* Sets *entered once the key is in the tree. Without that, the caller looks again. The view is that
 * of the key's tombstone, and guarded; or NULL if the caller has the key locked. It includes a
 * guard_fence(). It uses GUARD_PART, and unless it enters, GUARD_SEGMENT and GUARD_OTHER.
 * VERSHM_FULL. */
INTERNAL vershm_status order_enter(struct actor *actor, struct spot *spot, const struct view *view,
                                   bool *entered);

/* The first two steps out, for a tombstone under a secured view, whose word it updates. Without
 * *left, the slot has changed. Uses GUARD_PART. */
INTERNAL vershm_status order_leave(struct actor *actor, struct view *view, bool *left);

#endif
