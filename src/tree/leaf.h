/* Adding a key to a leaf of the tree, and striking one out. Both happen in place.
 *
 * Invariants
 * - A leaf's status says which of its cells are live, and never returns to an earlier value.
 * - A leaf that is not sealed is in the tree. A sealed one takes no new key.
 *
 * An adder takes the next free cell by a CAS, copies its key in, and makes the cell live by a CAS
 * on the status. A strike is one such CAS and needs no space. It changes the status even if the key
 * is not there, and so stops any adder that looked earlier. A strike in a sealed leaf also changes
 * the root word, which stops any graft that has copied the leaf: see graft.h.
 *
 * So the caller can look at something else between leaf_seek() and either CAS, and know that it
 * held at a time when the leaf was as the CAS found it. order.h rests on that.
 *
 * Lock-free. A kill may leave a cell that is taken but not live, until the leaf is replaced. */
#ifndef VERSHM_LEAF_H
#define VERSHM_LEAF_H

#include "tree/node.h"

/* A key, and what its leaf said of it. */
struct spot {
    vershm_bytes key;
    uint64_t hash;
    struct path path;
    uint64_t status;
    uint32_t found; /* The key's live cell. 0: none. */
    uint32_t free;  /* The first cell that may be free. */
    uint32_t taken; /* One that the caller has filled with the key. 0: none. */
};

/* Begins a spot, and the cache misses of its leaf. */
INTERNAL void leaf_approach(struct actor *actor, vershm_bytes key, uint64_t hash,
                            struct spot *spot);

/* Each fills in the rest as it is now, however long ago the spot was begun. The first guards the
 * leaf under GUARD_PART, with a guard_fence() unless there is none. The second writes nothing. */
INTERNAL vershm_status leaf_seek(struct actor *actor, struct spot *spot);
INTERNAL vershm_status leaf_peek(struct actor *actor, struct spot *spot);

/* Fills a cell with a key that was not found, unless it has already. False: the leaf has to be
 * replaced first. */
INTERNAL bool leaf_take_cell(struct spot *spot);

/* Makes that cell live. False: the leaf has changed, and the spot now shows it as it is. */
INTERNAL bool leaf_add(struct spot *spot);

/* False: something has changed, and the caller seeks again. Uses GUARD_PART. */
INTERNAL bool leaf_strike(struct actor *actor, const struct spot *spot);

/* Has graft_tidy_noted() look at this leaf, or if another comes first, an audit. */
INTERNAL void leaf_note_sparse(struct actor *actor, uint64_t offset);

HOT bool node_is_sparse(uint32_t count, uint32_t cells)
{
    return count * 4 <= cells;
}

#endif
