#include "tree/node.h"

bool node_open(struct actor *actor, uint64_t offset, struct node *node)
{
    struct tree_node *shared = actor_follow(actor, offset, sizeof *shared);
    if (unlikely(!shared) || unlikely(state_kind(load_acquire(&shared->state)) != BLOCK_TREE))
        return false;
    uint64_t shape = load_relaxed(&shared->shape);
    *node = (struct node){.offset = word_offset(offset),
                          .level = (uint8_t)shape,
                          .cells = (uint8_t)(shape >> 8),
                          .prefix = (uint16_t)(shape >> 16),
                          .bytes = (uint16_t)(shape >> 32),
                          .sorted = (uint8_t)(shape >> 48)};
    node->shared = actor_follow(actor, offset, node->bytes);
    return node->shared && node->level < TREE_MAX_HEIGHT && node->cells - 2 <= TREE_CELLS - 2 &&
           node_table_bytes(node->level, node->cells) <= node->bytes &&
           node->bytes <= MAX_INLINE_BYTES;
}

/* The last cell whose bound is not above the key; for BELOW_KEY, the last that is below it. */
HOT uint32_t choose_turn(const struct node *branch, vershm_bytes key, enum aim aim)
{
    if (branch->prefix) {
        vershm_bytes prefix = node_key(branch, 1);
        prefix.size = min_u64(prefix.size, branch->prefix);
        int order = keys_compare(vershm_mem(key.data, min_u64(key.size, prefix.size)), prefix);
        if (order)
            return order < 0 ? 0 : branch->cells - 1;
    }
    uint32_t head = node_head(branch, key);
    uint32_t turn = 0;
    for (uint32_t left = branch->cells; left > 1; left -= left / 2) {
        uint64_t cell = load_relaxed(&branch->shared->cells[turn + left / 2]);
        bool onward = cell_head(cell) < head;
        if (unlikely(cell_head(cell) == head))
            onward = keys_compare(cell_key(branch, branch->shared, cell), key) < (aim == AT_KEY);
        turn += left / 2 & -(uint32_t)onward;
    }
    return turn;
}

HOT void prefetch_table(const struct actor *actor, uint64_t offset, uint32_t level)
{
    node_prefetch(actor, offset, 0, node_table_bytes(level, TREE_CELLS));
}

OUT_OF_LINE FLATTEN void path_approach(struct actor *actor, vershm_bytes key, enum aim aim,
                                       struct path *path)
{
    path->wraps = load_acquire(&actor->control->tree_wraps);
    /* [publish] Pairs with the CAS in path_set_root(): the nodes are complete. */
    path->root = load_seq(&actor->control->tree_root);
    path->height = word_offset(path->root) != 0;
    path->nodes[0].offset = word_offset(path->root);
    struct node node;
    if (!path->height || !node_open(actor, path->root, &node))
        return;
    path->height = node.level + 1;
    for (uint32_t level = node.level; level > 0; level--) {
        path->nodes[level] = node;
        uint64_t child = branch_child(&node, path->turns[level] = choose_turn(&node, key, aim));
        /* The higher levels are few, and stay in the cache. */
        if (level == 1) {
            prefetch_table(actor, path->nodes[0].offset = child, 0);
            return;
        }
        if (level == 2)
            prefetch_table(actor, child, 1);
        if (!node_open(actor, child, &node) || node.level != level - 1) {
            path->nodes[0].offset = 0;
            return;
        }
    }
}

OUT_OF_LINE FLATTEN vershm_status path_arrive(struct actor *actor, vershm_bytes key, enum aim aim,
                                              struct path *path)
{
    for (struct node *leaf = &path->nodes[0];; path_approach(actor, key, aim, path)) {
        bool sound = !path->height || (node_open(actor, leaf->offset, leaf) && leaf->level == 0);
        if (path_holds(actor, path))
            return sound ? VERSHM_OK : fail_to_reach(actor, "tree of keys", path->root);
    }
}

vershm_status path_find(struct actor *actor, vershm_bytes key, enum aim aim, struct path *path)
{
    path_approach(actor, key, aim, path);
    return path_arrive(actor, key, aim, path);
}

vershm_status path_find_node(struct actor *actor, uint64_t offset, struct path *path)
{
    struct node node;
    *path = (struct path){0};
    if (!node_open(actor, offset, &node))
        return VERSHM_OK;
    unsigned char bytes[VERSHM_MAX_KEY_SIZE];
    vershm_bytes bound = node_key(&node, 0);
    shared_copy(bytes, bound.data, bound.size);
    return path_find(actor, vershm_mem(bytes, bound.size), AT_KEY, path);
}

vershm_bytes path_later_bound(const struct path *path, uint32_t leaves)
{
    for (uint32_t level = 1, ahead = leaves; level < path->height; level++, ahead = 1)
        if (path->turns[level] + ahead < path->nodes[level].cells)
            return node_key(&path->nodes[level], path->turns[level] + ahead);
    return vershm_mem(NULL, 0);
}

bool path_set_root(struct actor *actor, const struct path *path, uint64_t offset)
{
    uint64_t changes = ((path->root >> ROOT_CHANGES_SHIFT) + 1) << ROOT_CHANGES_SHIFT;
    /* Half way too: a reader may pair the new wraps with the last word before the wrap. */
    if (unlikely(!(changes << 1)))
        add_seq(&actor->control->tree_wraps, 1);
    /* [publish] Pairs with the load in path_approach(). */
    return cas_seq(&actor->control->tree_root, path->root, changes | word_offset(offset));
}

HOT bool cell_is_below(const struct node *leaf, const void *base, uint64_t cell, uint64_t other)
{
    if (likely(cell_head(cell) != cell_head(other)))
        return cell < other;
    return keys_compare(cell_key(leaf, base, cell), cell_key(leaf, base, other)) < 0;
}

/* Where a cell belongs among some that are in order. Mostly that is at their end. */
HOT uint32_t place_for_cell(const struct node *leaf, const void *base, const uint64_t *cells,
                            uint32_t count, uint64_t cell)
{
    if (cell_is_below(leaf, base, cells[count - 1], cell))
        return count;
    uint32_t place = 0;
    for (uint32_t left = count; left > 1; left -= left / 2)
        place += left / 2 & -(uint32_t)cell_is_below(leaf, base, cells[place + left / 2 - 1], cell);
    return place;
}

/* Orders cells by most of their heads, and those that tie as they came. Counting has no branch to
 * mispredict, and the compiler does it four at a time. */
HOT void sort_by_heads(uint64_t *cells, uint32_t count)
{
    enum { ROUND = 8, ROOM = (TREE_CELLS + ROUND - 1) / ROUND * ROUND, INDEX_BITS = 6 };
    uint64_t unsorted[ROOM];
    int32_t marks[ROOM];
    uint32_t rounded = (count + ROUND - 1) / ROUND * ROUND;
    for (uint32_t i = 0; i < count; i++)
        marks[i] =
            (int32_t)(cell_head(unsorted[i] = cells[i]) >> (INDEX_BITS + 1) << INDEX_BITS | i);
    for (uint32_t i = count; i < rounded; i++)
        marks[i] = INT32_MAX;
    for (uint32_t i = 0; i < count; i++) {
        uint32_t place = 0;
        for (uint32_t other = 0; other < rounded; other++)
            place += marks[other] < marks[i];
        cells[place] = unsorted[i];
    }
}

uint32_t leaf_list(const struct node *leaf, uint64_t status, const void *base,
                   struct tree_entry *entries)
{
    uint64_t cells[TREE_CELLS];
    uint32_t count = 0;
    uint64_t live = leaf_live(leaf, status);
    bool in_order = highest_bit(live | 1) < leaf->sorted;
    for (; live; live &= live - 1)
        cells[count++] = load_relaxed(&leaf->shared->cells[lowest_bit(live)]);
    if (!in_order)
        sort_by_heads(cells, count);
    for (uint32_t i = 1; !in_order && i < count; i++) {
        uint64_t cell = cells[i];
        uint32_t place = place_for_cell(leaf, base, cells, i, cell);
        if (unlikely(place < i)) {
            memmove(&cells[place + 1], &cells[place], (i - place) * sizeof *cells);
            cells[place] = cell;
        }
    }
    for (uint32_t i = 0; i < count; i++)
        entries[i] = (struct tree_entry){cell_key(leaf, base, cells[i]), cell_hash(cells[i])};
    return count;
}
