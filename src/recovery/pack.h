/* Emptying a page, so that it can be carved for another class or trimmed.
 *
 * A small record moves by an ordinary write of the same value, version and deadline, so it is as
 * safe as any other, a segment by a rebuild, and a node of the tree by a graft. The index's nodes
 * and the blocks of a large record stay where they are, and so does a record that is locked or that
 * a backup has yet to copy. Only format 2 moves records: a backup by release 1.0 would not see a
 * write that is made in cleaning up.
 *
 * The packer guards the page and withdraws its free blocks, so that it does not fill up again. That
 * is only a hint; the page counts as empty when a carver finds it so. A kill leaves it suspect. */
#ifndef VERSHM_PACK_H
#define VERSHM_PACK_H

#include "recovery/audit.h"

/* How to get rid of a page's blocks. The first only looks, and is asked of all before any goes. */
struct packer {
    bool (*may_clear)(struct actor *actor, uint64_t offset, void *context);
    bool (*clear)(struct actor *actor, uint64_t offset, uint32_t size_class, void *context);
    void *context;
};

/* All need the guards for cleaning up. Returns whether the page ended up empty. */
INTERNAL bool pack_page(struct actor *actor, uint32_t page, const struct packer *packer);

/* Moves a record out of the page that is being packed, to a block that is free already. */
INTERNAL bool pack_move_out(struct actor *actor, uint64_t offset, uint32_t size_class);

enum pack_result { PACK_NONE_FOUND, PACK_FAILED, PACK_EMPTIED };

/* Looks at a bounded number of pages for one that has at least 1/share of its blocks free, and
 * whose records fit into the other pages of its class; and packs it. */
INTERNAL enum pack_result pack_sparse_page(struct actor *actor, uint32_t share);

/* The same for every such page. */
INTERNAL void pack_all(struct actor *actor, uint32_t share);

#endif
