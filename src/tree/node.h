/* The nodes of the tree, and the way down to a leaf.
 *
 * A branch never changes, and no node is freed before the root word has moved on. So that word is
 * the sequence of a seqlock over the whole structure: a reader checks every size and offset, and
 * believes nothing until path_holds(). The word counts its changes, and another counts the wraps of
 * that count.
 *
 * A descent writes nothing and waits for nothing. It starts again only after somebody's progress.
 */
#ifndef VERSHM_NODE_H
#define VERSHM_NODE_H

#include "file/actor.h"
#include "tree/keys.h"

/* A node, and its shape as it was read once. All of its `bytes` lie in the file. */
struct node {
    struct tree_node *shared;
    uint64_t offset;
    uint32_t level;
    uint32_t cells;
    uint32_t prefix;
    uint32_t bytes;
    uint32_t sorted;
};

struct path {
    uint64_t wraps;
    uint64_t root;
    uint32_t height;                    /* 0: there is no tree yet. */
    struct node nodes[TREE_MAX_HEIGHT]; /* By level, as are the next. */
    uint32_t turns[TREE_MAX_HEIGHT];    /* The cell that a branch was left by. */
};

/* The leaf that would hold a key, or the one that would hold what lies just below it. */
enum aim { AT_KEY, BELOW_KEY };

/* False if the offset leads to no node. */
INTERNAL bool node_open(struct actor *actor, uint64_t offset, struct node *node);

/* Leaves a path that held. The second also copies the lower bound of the node at an offset, and
 * goes by that; if there is no such node, the path has no height. */
INTERNAL vershm_status path_find(struct actor *actor, vershm_bytes key, enum aim aim,
                                 struct path *path);
INTERNAL vershm_status path_find_node(struct actor *actor, uint64_t offset, struct path *path);

/* The two halves of path_find(). The first only asks for the leaf's bytes, so what the caller does
 * before the second overlaps with those cache misses. */
INTERNAL void path_approach(struct actor *actor, vershm_bytes key, enum aim aim, struct path *path);
INTERNAL vershm_status path_arrive(struct actor *actor, vershm_bytes key, enum aim aim,
                                   struct path *path);

/* The bound where the leaf begins that lies so many after the path's; all but the last must have
 * the same parent. Its data is NULL if there is none. */
INTERNAL vershm_bytes path_later_bound(const struct path *path, uint32_t leaves);

/* Swings the root word from the path's to this node, which may be the same. The caller guards the
 * old root, and has found that the path holds since. */
INTERNAL bool path_set_root(struct actor *actor, const struct path *path, uint64_t offset);

/* Lists a leaf's keys that are live under a status, in order, and returns their number. They lie in
 * `base`, which is the node or a copy of it. */
INTERNAL uint32_t leaf_list(const struct node *leaf, uint64_t status, const void *base,
                            struct tree_entry *entries);

HOT bool path_holds(const struct actor *actor, const struct path *path)
{
    /* [reuse] Pairs with the fences in heap_take() and seize(). */
    atomic_thread_fence(memory_order_acquire);
    return load_seq(&actor->control->tree_root) == path->root &&
           load_relaxed(&actor->control->tree_wraps) == path->wraps;
}

static inline bool path_has(const struct path *path, uint64_t offset)
{
    for (uint32_t level = 0; level < path->height; level++)
        if (path->nodes[level].offset == offset)
            return true;
    return false;
}

HOT uint64_t node_shape(const struct node *node)
{
    return (uint64_t)node->sorted << 48 | (uint64_t)node->bytes << 32 | node->prefix << 16 |
           node->cells << 8 | node->level;
}

enum { USUAL_NODE_BYTES = 2048 };

HOT void node_prefetch(const struct actor *actor, uint64_t offset, uint32_t from, uint32_t to)
{
#pragma GCC unroll 32
    for (uint32_t at = from; at < to; at += LINE_BYTES)
        __builtin_prefetch(actor->base + word_offset(offset) + at);
}

/* Of a node's fields, cells and children, which its keys follow. */
HOT uint32_t node_table_bytes(uint32_t level, uint32_t cells)
{
    return (uint32_t)(sizeof(struct tree_node) + sizeof(shared_u64) * cells * (level ? 2 : 1));
}

enum { CELL_START_SHIFT = 11, CELL_HASH_SHIFT = 25, CELL_HEAD_SHIFT = 32 };

HOT uint32_t node_head(const struct node *node, vershm_bytes key)
{
    return (uint32_t)(keys_head(key, node->prefix) >> 32);
}

HOT uint32_t hash_for_cell(uint64_t hash)
{
    return (uint32_t)(hash >> (64 - CELL_HEAD_SHIFT + CELL_HASH_SHIFT));
}

HOT uint64_t cell_make(const struct node *node, vershm_bytes key, uint64_t hash, uint64_t start)
{
    return (uint64_t)node_head(node, key) << CELL_HEAD_SHIFT | hash << CELL_HASH_SHIFT |
           start << CELL_START_SHIFT | key.size;
}

HOT uint32_t cell_head(uint64_t cell)
{
    return (uint32_t)(cell >> CELL_HEAD_SHIFT);
}

HOT uint32_t cell_hash(uint64_t cell)
{
    return (uint32_t)cell >> CELL_HASH_SHIFT;
}

HOT uint32_t cell_start(uint64_t cell)
{
    return (uint32_t)(cell % bit_of(CELL_HASH_SHIFT)) >> CELL_START_SHIFT;
}

HOT uint32_t cell_size(uint64_t cell)
{
    return (uint32_t)(cell % bit_of(CELL_START_SHIFT));
}

HOT uint32_t cell_end(uint64_t cell)
{
    return cell_start(cell) + cell_size(cell);
}

/* In `base`, as for leaf_list(). It is empty if the cell makes no sense. */
HOT vershm_bytes cell_key(const struct node *node, const void *base, uint64_t cell)
{
    if (unlikely(cell_end(cell) > node->bytes || cell_size(cell) > VERSHM_MAX_KEY_SIZE))
        return vershm_mem(base, 0);
    return vershm_mem((const unsigned char *)base + cell_start(cell), cell_size(cell));
}

HOT vershm_bytes node_key(const struct node *node, uint32_t index)
{
    return cell_key(node, node->shared, load_relaxed(&node->shared->cells[index]));
}

HOT uint64_t branch_child(const struct node *branch, uint32_t index)
{
    return load_relaxed(&branch->shared->cells[branch->cells + index]);
}

/* The bits of a status that stand for live cells. */
HOT uint64_t leaf_live(const struct node *leaf, uint64_t status)
{
    return status & (bit_of(leaf->cells) - 1) & ~(uint64_t)LEAF_SEALED;
}

HOT uint32_t leaf_count(const struct node *leaf, uint64_t status)
{
    return (uint32_t)__builtin_popcountll(leaf_live(leaf, status));
}

#endif
