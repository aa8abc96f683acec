/* How the index grows and shrinks: one segment at a time, replaced by a successor.
 *
 *  1. Drop its tombstones, in place, and seal its empty slots. From here on it takes no new key,
 *     but its records can be written as before.
 *  2. Count what is left, and allocate a successor to fit: a segment or, past the largest, a node
 *     of small ones. Offer it by a CAS on the old segment's `successor`.
 *  3. Freeze every word.
 *  4. Copy the words. Where each goes follows from the frozen words alone, and each copy is a CAS
 *     from empty, so any number of helpers, however late, write the same thing once.
 *  5. Publish the successor by a CAS on the entry. The winner retires the old segment.
 *
 * Whoever meets a sealed slot does all that is still to do; whoever meets a frozen word does 3 to
 * 5, which allocate nothing. So a stopped grower holds nobody up, even in a full store, and
 * growth is lock-free. */
#ifndef VERSHM_REBUILD_H
#define VERSHM_REBUILD_H

#include "index/index.h"

/* Whether a key that the view did not find can take the view's slot without a rebuild. */
HOT bool index_has_room(const struct view *view)
{
    return view->slot && view->word == WORD_EMPTY &&
           load_relaxed(&view->segment->used) * 4 < (uint64_t)entry_slots(view->entry_word) * 3;
}

/* Each of these works on a view that held once, and returns VERSHM_OK also if it holds no more. The
 * caller looks again. They use every guard but GUARD_FRESH. */

/* Rebuilds, or gives a vacant entry its first segment. VERSHM_FULL. */
INTERNAL vershm_status index_rebuild(struct actor *actor, const struct view *view);

/* Completes the rebuild that froze the view's word. */
INTERNAL vershm_status index_help(struct actor *actor, const struct view *view);

/* Drops the view's word, an unclaimed tombstone, and frees its block. Returns whether it did. */
INTERNAL bool index_drop(struct actor *actor, const struct view *view);

/* Frees a segment, or a node and its children, that nobody else can reach. Uses GUARD_PART. */
INTERNAL void index_free(struct actor *actor, uint64_t word);

/* Rebuilds the segments that are far larger than their records need. */
INTERNAL vershm_status index_compact(struct actor *actor);

#endif
