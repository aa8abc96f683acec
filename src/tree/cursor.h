/* Reading the tree's keys in order, a leaf at a time.
 *
 * Each step goes down from the root by the bound where the last one ended, copies the leaf, and
 * checks that the path held. So a key that is in the tree throughout is listed exactly once,
 * however leaves split and merge, and nothing is held between steps. It writes nothing. */
#ifndef VERSHM_CURSOR_H
#define VERSHM_CURSOR_H

#include "tree/node.h"
#include "tree/span.h"

struct cursor {
    struct span rest; /* What is left to read. The caller sets it, and calls cursor_begin(). */
    bool done;

    /* The last step's leaf. Where all three are the same again, it has not changed. */
    uint64_t leaf;
    uint64_t born;
    uint64_t status;
    bool is_empty;      /* It has no key at all. */
    uint64_t next_leaf; /* To prefetch: where the next step will probably lead. 0: unknown. */

    /* Its keys within the span, in the span's direction. */
    const struct tree_entry *entries;
    uint32_t count;

    struct tree_entry all[TREE_CELLS];
    _Alignas(uint64_t) unsigned char copy[MAX_INLINE_BYTES];
};

static inline void cursor_begin(struct cursor *cursor)
{
    cursor->done = span_is_empty(&cursor->rest);
    cursor->count = 0;
}

/* For a cursor that is not done. */
INTERNAL vershm_status cursor_step(struct actor *actor, struct cursor *cursor);

#endif
