/* The blocks of the index: what size a segment should have, where a full store finds one, and
 * making and freeing them in private. */
#ifndef VERSHM_SEGMENT_H
#define VERSHM_SEGMENT_H

#include "index/index.h"

/* Why a segment is to be replaced, the least pressing first. The first two do not search for room.
 */
enum need {
    NEED_SHRINK, /* It is far too large. */
    NEED_MOVE,   /* Its block is wanted: the reserve has lent it, or its page is being packed. */
    NEED_ROOM,   /* It is crowded. */
    NEED_SLOT,   /* A key finds no slot in it. */
};

/* A segment need not fill its block. */
struct fit {
    uint32_t size_class;
    uint32_t buckets;
};

/* The smallest segment that these records and one more fill to 9/16 at most; else the largest. */
INTERNAL struct fit segment_fit(uint64_t records);
INTERNAL bool segment_should_split(uint64_t records);

HOT bool segment_is_crowded(uint64_t used, uint32_t buckets)
{
    return used * 4 >= (uint64_t)buckets * BUCKET_SLOTS * 3;
}

/* Has the heap prepare a block for the successor of a guarded segment or a vacant entry. If the
 * right size is not to be had, it settles for a larger block, a smaller segment, or a loan.
 * VERSHM_FULL. */
INTERNAL vershm_status segment_prepare(struct actor *actor, const struct view *old,
                                       uint64_t records, enum need need, struct fit *fit);

/* Each makes an empty one under `guard`, and returns its entry. VERSHM_FULL. */
INTERNAL vershm_status segment_create(struct actor *actor, struct fit fit, uint64_t records,
                                      struct place place, enum guard guard, uint64_t *entry);
INTERNAL vershm_status node_create(struct actor *actor, struct place place, enum guard guard,
                                   uint64_t *entry);

/* Frees a segment, or a node and its children, that nobody else can reach. Uses GUARD_PART. */
INTERNAL void index_free(struct actor *actor, uint64_t word);

#endif
