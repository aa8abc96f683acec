/* How the tree grows and shrinks: a leaf, perhaps with a neighbour, is replaced by new ones, and so
 * is each branch above it.
 *
 *  1. Copy the leaves' live keys into new leaves, and the path into new branches, all in private.
 *  2. Seal each old leaf, by a CAS from the status that was copied.
 *  3. Swing the root word. That is the commit point; the winner frees what it has replaced.
 *
 * Any other change of the root word, and any change of those leaves, fails step 2 or 3, and the
 * graft starts again. So it is lock-free, and nobody has to finish a stopped one's work: whoever
 * wants to add to a sealed leaf replaces it, and a strike there needs no space (see leaf.h).
 *
 * A graft has more blocks in hand than a client has guards. It lists them in a block of their own,
 * under GUARD_OTHER: a new node before its own guard goes, and an old one before step 3. Audits
 * leave alone what a guarded list names, and recovery makes a dead client's listed pages suspect.
 *
 * A frozen graft guards the old root, so the root word can recur only by 2^26 strikes in sealed
 * leaves with no graft between. The tree would then get back some keys that the index lacks.
 *
 * It also uses GUARD_SEGMENT for the old root, and GUARD_PART. Every branch has at least two
 * children, and its first cell repeats its own lower bound. */
#ifndef VERSHM_GRAFT_H
#define VERSHM_GRAFT_H

#include "tree/leaf.h"

/* One try at adding a key by replacing its leaf, which is full or sealed. Like leaf_add(), it lands
 * only on the leaf as the spot saw it. Either way the caller seeks again. VERSHM_FULL. */
INTERNAL vershm_status graft_add(struct actor *actor, const struct spot *spot);

/* Merges the leaf that the actor last noted with a neighbour, if the two fit one, and so on a few
 * times. It leaves the rest to an audit, and all of it if there is no free block. Needs the guards
 * for cleaning up. */
INTERNAL void graft_tidy_noted(struct actor *actor);

/* Copies the node in this block elsewhere. Returns whether the tree then no longer refers to it.
 * Needs the same guards. */
INTERNAL bool graft_move_node(struct actor *actor, uint64_t offset);

/* Whether any client's graft lists this block. */
INTERNAL bool graft_lists(struct actor *actor, uint64_t offset);

/* For one of a dead client's guards, before it is cleared. */
INTERNAL void graft_recover(struct actor *actor, uint64_t guard);

#endif
