/* Listing the keys of a span without a tree, by a walk of the whole index.
 *
 * The keys of one segment are listed first, all while it is current, and then visited. A record
 * that exists throughout is in exactly one such list, however the index is rebuilt meanwhile, and
 * the visitor runs with nothing held. It may be given a key that has gone since, or has expired. */
#ifndef VERSHM_WALK_H
#define VERSHM_WALK_H

#include "index/index.h"
#include "system/buffer.h"
#include "tree/span.h"

typedef vershm_status key_visitor(struct actor *actor, const struct key *key, void *context);

/* In no order. The visitor may narrow the span. The caller frees `keys`, which is room to work. */
INTERNAL vershm_status walk_keys(struct actor *actor, const struct span *span, struct buffer *keys,
                                 key_visitor *visit, void *context);

/* The first keys of a span, in its direction. */
struct sorting {
    struct span span; /* The caller sets the first two; the rest starts as 0. */
    uint64_t wanted;  /* It keeps at least so many. 0: all. */
    bool partial;     /* There were more, and the span now ends with the last that it has. */
    struct tree_entry *entries;
    size_t count;
    size_t capacity;
    struct buffer work;
};

INTERNAL vershm_status walk_and_sort(struct actor *actor, struct sorting *sorting);

/* Frees it all, and leaves it ready to be set again. */
INTERNAL void sorting_end(struct sorting *sorting);

#endif
