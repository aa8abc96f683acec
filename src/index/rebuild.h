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
 * growth is lock-free.
 *
 * Those who remove records also shrink the index. Each segment counts removals down, and whoever
 * finds the count spent looks at that one segment when it next has its guards free. */
#ifndef VERSHM_REBUILD_H
#define VERSHM_REBUILD_H

#include "index/segment.h"

/* Whether a key that the view did not find can take the view's slot without a rebuild. */
HOT bool index_has_room(const struct view *view)
{
    return view->slot && view->word == WORD_EMPTY &&
           !segment_is_crowded(load_relaxed(&view->segment->used), word_top(view->entry_word));
}

/* Each of these works on a view that held once, and returns VERSHM_OK also if it holds no more. The
 * caller looks again. They use every guard but GUARD_FRESH. */

/* Makes room for a key that the view did not find: it rebuilds, or gives a vacant entry its first
 * segment. Sets *ready instead if the view's slot must do. The view is a copy, so that the caller's
 * can stay in registers. VERSHM_FULL. */
INTERNAL vershm_status index_make_room(struct actor *actor, struct view view, bool *ready);

/* Completes the rebuild that froze the view's word. */
INTERNAL vershm_status index_help(struct actor *actor, const struct view *view);

/* Drops the view's word, an unclaimed tombstone, and frees its block. Returns whether it did. In an
 * ordered store it takes the key out of the tree first: see order.h. */
INTERNAL bool index_drop(struct actor *actor, const struct view *view);

/* The same for one that is leaving already, and is in the caller's way. */
INTERNAL vershm_status index_help_out(struct actor *actor, const struct view *view);

/* When a tombstone goes. */
enum burial {
    BURY_LATER,     /* In an audit or a rebuild: its key is about to be written again. */
    BURY_IF_NEEDED, /* At once if it is large, the store is ordered, or the file cannot grow. */
    BURY_NOW,
};

/* For the tombstone that the caller has just put in the view's slot, which it still guards. */
INTERNAL void index_bury(struct actor *actor, const struct view *view, enum burial burial);

/* Shrinks the segment whose count the actor last found spent, if it is far larger than its records
 * need; or moves it out of the reserve. Also merges the leaf of the tree that it left sparse. */
INTERNAL void index_tidy_noted(struct actor *actor);

/* The same for the next few segments in turn, unless none was put off; or for all. */
INTERNAL bool index_tidy_some(struct actor *actor);
INTERNAL vershm_status index_tidy_all(struct actor *actor);

/* Rebuilds the segment in this block into any block that is free already. Returns whether the index
 * then no longer refers to it. */
INTERNAL bool index_move_segment(struct actor *actor, uint64_t offset);

HOT void index_tidy(struct actor *actor)
{
    if (unlikely(actor->has_untidy || actor->sparse_leaf))
        index_tidy_noted(actor);
}

#endif
