/* Making nodes of the tree, in private: how many a list of entries takes, and of what size. */
#ifndef VERSHM_PLAN_H
#define VERSHM_PLAN_H

#include "tree/node.h"

/* Two nodes' entries never take more nodes than this, even if some are 1000 times as long. */
enum { MAX_PIECES = 16, MAX_ENTRIES = 2 * TREE_CELLS + MAX_PIECES };

/* In the link of the key that is being added; and if it follows the one that was added last. */
#define LINK_NEW (UINT64_C(1) << 63)
#define LINK_ASCENDING (UINT64_C(1) << 62)

/* What one node is to hold. */
struct piece {
    vershm_bytes low;
    vershm_bytes high; /* Of a leaf: where the next begins. Empty if there is none. */
    const struct tree_entry *entries;
    uint32_t count;
    uint32_t level;
};

/* The block for a piece, and how many entries of its average size that holds. */
struct room {
    uint32_t size_class;
    uint32_t capacity;
};

INTERNAL struct room plan_room(const struct piece *piece);

static inline bool plan_is_roomy(uint32_t count, uint32_t capacity)
{
    return count * 4 <= capacity * 3;
}

/* Divides a list, and returns the number of pieces. 0: it made no sense. */
INTERNAL uint32_t plan_divide(const struct piece *whole, struct piece pieces[MAX_PIECES]);

/* Takes a raw block of this class. While cleaning up, a larger one or one of the reserve will do:
 * that cannot search for room, and frees more than it takes. VERSHM_FULL. */
INTERNAL vershm_status plan_take_block(struct actor *actor, uint32_t size_class, enum guard guard,
                                       uint64_t *reference);

/* Makes a piece's node under GUARD_PART, and the entry for it in its parent. VERSHM_FULL. */
INTERNAL vershm_status plan_make_node(struct actor *actor, const struct piece *piece, uint64_t born,
                                      struct tree_entry *made);

#endif
