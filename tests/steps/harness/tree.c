#include "harness/tree.h"

struct tree_shape peek_at_tree(const struct control *control)
{
    struct tree_shape shape = {0};
    uint64_t offsets[TREE_MAX_HEIGHT * TREE_CELLS] = {word_offset(control->tree_root)};
    for (uint32_t count = offsets[0] != 0; count;) {
        const struct tree_node *node = (const void *)((const char *)control + offsets[--count]);
        uint32_t level = (uint8_t)node->shape;
        uint32_t cells = (uint8_t)(node->shape >> 8);
        shape.height = (uint32_t)max_u64(shape.height, level + 1);
        must(cells <= TREE_CELLS && count + cells <= COUNT_OF(offsets));
        for (uint32_t i = 0; level > 0 && i < cells; i++)
            offsets[count++] = node->cells[cells + i];
        if (level > 0)
            continue;
        /* The first cell is the leaf's bound, and its bit is the seal. */
        shape.leaves++;
        shape.keys += (uint32_t)__builtin_popcountll((node->status & (bit_of(cells) - 1)) >> 1);
        shape.sealed += (node->status & LEAF_SEALED) != 0;
    }
    return shape;
}

void must_have_tree(uint32_t height, uint32_t leaves, uint32_t keys)
{
    struct tree_shape shape = peek_at_tree(stage_control());
    must_say(shape.height == height && shape.leaves == leaves && shape.keys == keys,
             "the tree has a height of %u, %u leaves and %u keys", shape.height, shape.leaves,
             shape.keys);
}

void put_rows(uint32_t first, uint32_t count)
{
    for (uint32_t row = first; row < first + count; row++)
        put(ROW(row));
}

void delete_rows(uint32_t first, uint32_t count)
{
    for (uint32_t row = first; row < first + count; row++)
        do_delete(ROW(row), VERSHM_ANY);
}

static void prepare_leaves(uint32_t leaves)
{
    put_rows(0, leaves * LEAF_KEYS);
    must_have_tree(leaves > 1 ? 2 : 1, leaves, leaves * LEAF_KEYS);
}

void prepare_one_leaf(void)
{
    prepare_leaves(1);
}

void prepare_three_leaves(void)
{
    prepare_leaves(3);
}

void prepare_five_leaves(void)
{
    prepare_leaves(TREE_CELLS);
}

void prepare_thin_leaves(void)
{
    put_rows(0, LEAF_KEYS + 2);
    delete_rows(2, LEAF_KEYS - 2);
    must_have_tree(2, 2, 4);
}

void scan_rows(void)
{
    do_scan_range((struct stretch){.end = ROW(TREE_CELLS * LEAF_KEYS + 2)});
}

void reshape(void)
{
    for (uint32_t row = 0; row < 3; row++)
        put(AFTER_ROW(row));
    do_reclaim();
    for (uint32_t row = 0; row < 3; row++)
        do_delete(AFTER_ROW(row), VERSHM_ANY);
    delete_rows(1, 2);
    scan_rows();
}

bool is_turning_point(const struct step *last, const struct step *next)
{
    if (step_is_in(last, "leaf.c") && last->kind != STEP_READ)
        return true;
    if (step_is_in(next, "cursor.c"))
        return !step_is_in(last, "cursor.c");
    if (step_is_in(next, "leaf.c"))
        return next->kind != STEP_READ || !step_is_in(last, "leaf.c");
    return next->kind != STEP_READ && (step_is_in(next, "node.c") || step_is_in(next, "order.c"));
}

bool is_about_to_swing_root(const struct step *next)
{
    return step_is_in(next, "node.c") && next->kind != STEP_READ;
}
