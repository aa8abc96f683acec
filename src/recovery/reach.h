/* Whether anything still leads to a block. Each kind of block says where to look: a record has its
 * key, a chunk its record, a segment its entry, a node of the tree its lower bound, a shared lock
 * its hash, and a claim list its transaction id.
 *
 * The answer is exact for a block that nobody has in hand. For any other the bytes may be in flux;
 * they are bounds-checked, and the caller has to look at the guards before and after. */
#ifndef VERSHM_REACH_H
#define VERSHM_REACH_H

#include "records/claim_list.h"

enum reach {
    REACH_NONE,
    REACH_INDEX,     /* From the index, or from a block that is judged in its own right. */
    REACH_TOMBSTONE, /* From the index, as a deleted record. The view shows it. */
    REACH_EXPIRED,   /* The same, as one whose deadline has passed. It may be locked. */
    REACH_HELD,      /* By an open transaction, a graft or a running backup. */
    REACH_UNKNOWN,   /* The way there is damaged. */
};

INTERNAL enum reach reach_of(struct actor *actor, uint64_t offset, enum block_kind kind,
                             struct view *view);

/* Whether a block that was seen in this state is lost for good: out of everybody's reach and hands.
 * A block goes from its maker's hands, into reach, into the hands of who unlinks it, and is freed.
 * Looking in that order, a block that is on its way cannot be missed. */
INTERNAL bool reach_is_orphan(struct actor *actor, uint64_t offset, uint64_t state,
                              uint32_t size_class, enum guard own_guard);

#endif
