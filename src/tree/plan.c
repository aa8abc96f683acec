#include "tree/plan.h"

#include "heap/heap.h"

/* Long keys get larger blocks, so that a node has at least this many where that is possible. */
enum { WANTED_ENTRIES = 32, LAST_TREE_CLASS = CLAIM_LIST_CLASS - 1 };

struct room plan_room(const struct piece *piece)
{
    bool is_leaf = piece->level == 0;
    uint64_t key_bytes = 0;
    for (uint32_t i = 0; i < piece->count; i++)
        key_bytes += piece->entries[i].key.size;
    uint64_t entry_bytes = (key_bytes + piece->count) / max_u64(piece->count, 1) +
                           sizeof(shared_u64) * (is_leaf ? 1 : 2);
    uint64_t fixed_bytes = node_table_bytes(0, is_leaf) + (is_leaf ? piece->low.size : 0);
    uint32_t most = TREE_CELLS - is_leaf;
    for (struct room room = {FIRST_TREE_CLASS, 0};; room.size_class++) {
        room.capacity =
            (uint32_t)min_u64((class_bytes[room.size_class] - fixed_bytes) / entry_bytes, most);
        if (room.capacity >= min_u64(WANTED_ENTRIES, most) || room.size_class == LAST_TREE_CLASS)
            return room;
    }
}

static bool awaits_key(const struct piece *piece)
{
    for (uint32_t i = 0; piece->level == 0 && i < piece->count; i++)
        if (piece->entries[i].link == LINK_AWAITED)
            return true;
    return false;
}

/* A leaf that is being added to must have room to spare, or it would soon be replaced again. */
static bool fits_one_node(const struct piece *piece)
{
    uint32_t capacity = plan_room(piece).capacity;
    return awaits_key(piece) ? plan_is_roomy(piece->count, capacity) : piece->count <= capacity;
}

/* Cuts a piece short, and returns the rest. */
static struct piece cut(struct piece *piece)
{
    /* Keys that come in ascending order leave full leaves behind. */
    bool ascending = piece->level == 0 && piece->entries[piece->count - 1].link == LINK_AWAITED;
    uint32_t at = ascending ? piece->count - 1 : piece->count / 2;
    struct piece rest = {piece->entries[at].key, piece->entries + at, piece->count - at,
                         piece->level};
    /* Between leaves, the shortest bound that parts their keys will do. */
    if (piece->level == 0)
        rest.low.size = keys_common(piece->entries[at - 1].key, rest.low, rest.low.size - 1) + 1;
    rest.low.size = min_u64(rest.low.size, piece->entries[at].key.size);
    piece->count = at;
    return rest;
}

uint32_t plan_divide(const struct piece *whole, struct piece pieces[MAX_PIECES])
{
    uint32_t count = 1;
    pieces[0] = *whole;
    for (uint32_t i = 0; i < count; i++) {
        while (!fits_one_node(&pieces[i])) {
            if (count == MAX_PIECES)
                return 0;
            memmove(&pieces[i + 2], &pieces[i + 1], (count++ - i - 1) * sizeof *pieces);
            pieces[i + 1] = cut(&pieces[i]);
        }
    }
    return count;
}

/* A node that is being filled. */
struct filling {
    struct tree_node *node;
    uint32_t cells;
    uint32_t end;
};

HOT void fill_cell(struct filling *filling, vershm_bytes key, uint64_t summary)
{
    store_relaxed(&filling->node->cells[filling->cells++],
                  cell_make(summary, filling->end, key.size));
    shared_copy((unsigned char *)filling->node + filling->end, key.data, key.size);
    filling->end += (uint32_t)key.size;
}

static void fill_leaf(struct tree_node *node, const struct piece *piece, struct room room)
{
    uint32_t cells = room.capacity + 1;
    struct filling filling = {node, 0, node_table_bytes(0, cells)};
    fill_cell(&filling, piece->low, 0);
    for (uint32_t i = 0; i < piece->count; i++)
        if (piece->entries[i].link != LINK_AWAITED)
            fill_cell(&filling, piece->entries[i].key, piece->entries[i].link);
    shared_clear(&node->cells[filling.cells], (cells - filling.cells) * sizeof(shared_u64));
    store_relaxed(&node->status, (bit_of(filling.cells) - 1) & ~(uint64_t)LEAF_SEALED);
    store_relaxed(&node->shape, node_shape(0, cells, 0, class_bytes[room.size_class]));
}

static void fill_branch(struct tree_node *node, const struct piece *piece)
{
    const struct tree_entry *entries = piece->entries;
    uint32_t cells = piece->count;
    size_t prefix = cells > 1 ? keys_common(entries[1].key, entries[cells - 1].key, SIZE_MAX) : 0;
    struct filling filling = {node, 0, node_table_bytes(piece->level, cells)};
    for (uint32_t i = 0; i < cells; i++) {
        fill_cell(&filling, entries[i].key, branch_summary(entries[i].key, prefix));
        store_relaxed(&node->cells[cells + i], entries[i].link);
    }
    store_relaxed(&node->status, 0);
    store_relaxed(&node->shape, node_shape(piece->level, cells, prefix, filling.end));
}

vershm_status plan_make_node(struct actor *actor, const struct piece *piece, uint64_t born,
                             struct tree_entry *made)
{
    struct room room = plan_room(piece);
    uint64_t reference;
    vershm_status status = heap_take(actor, room.size_class, BLOCK_RAW, GUARD_PART, &reference);
    if (status != VERSHM_OK)
        return status;
    struct tree_node *node = (void *)block_state(actor, reference);
    if (piece->level == 0)
        fill_leaf(node, piece, room);
    else
        fill_branch(node, piece);
    store_relaxed(&node->born, born);
    store_release(&node->state, state_make(BLOCK_TREE, word_tag(reference), 0));
    uint32_t start =
        node_table_bytes(piece->level, piece->level ? piece->count : room.capacity + 1);
    *made = (struct tree_entry){vershm_mem((unsigned char *)node + start, piece->low.size),
                                word_offset(reference)};
    return VERSHM_OK;
}
