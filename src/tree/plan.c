#include "tree/plan.h"

#include "heap/heap.h"

/* Long keys get larger blocks, so that a node has at least this many where that is possible. */
enum { WANTED_ENTRIES = 32 };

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

static bool has_new_key(const struct piece *piece)
{
    for (uint32_t i = 0; piece->level == 0 && i < piece->count; i++)
        if (piece->entries[i].link & LINK_NEW)
            return true;
    return false;
}

/* A leaf that is being added to must have room to spare, or it would soon be replaced again. */
static bool fits_one_node(const struct piece *piece)
{
    uint32_t capacity = plan_room(piece).capacity;
    return has_new_key(piece) ? plan_is_roomy(piece->count, capacity) : piece->count <= capacity;
}

/* Cuts a piece short, and returns the rest. */
static struct piece cut(struct piece *piece)
{
    /* Keys that come in ascending order leave full leaves behind. */
    uint32_t at = piece->count / 2;
    for (uint32_t i = at; piece->level == 0 && i < piece->count; i++)
        if (piece->entries[i].link & LINK_ASCENDING)
            at = i;
    struct piece rest = {piece->entries[at].key, piece->high, piece->entries + at,
                         piece->count - at, piece->level};
    /* Between leaves, the shortest bound that parts their keys will do. */
    if (piece->level == 0)
        rest.low.size = keys_common(piece->entries[at - 1].key, rest.low, rest.low.size - 1) + 1;
    rest.low.size = min_u64(rest.low.size, piece->entries[at].key.size);
    piece->count = at;
    piece->high = rest.low;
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

/* Returns where the next key starts. */
HOT uint32_t fill_cell(const struct node *node, uint32_t index, vershm_bytes key, uint64_t hash,
                       uint32_t start)
{
    store_relaxed(&node->shared->cells[index], cell_make(node, key, hash, start));
    shared_copy((unsigned char *)node->shared + start, key.data, key.size);
    return start + (uint32_t)key.size;
}

static void fill_leaf(struct node *leaf, const struct piece *piece, struct room room)
{
    leaf->cells = room.capacity + 1;
    leaf->bytes = class_bytes[room.size_class];
    leaf->prefix = (uint32_t)keys_common(piece->low, piece->high, SIZE_MAX);
    uint32_t end = fill_cell(leaf, 0, piece->low, 0, node_table_bytes(0, leaf->cells));
    for (uint32_t i = 0; i < piece->count; i++)
        end = fill_cell(leaf, i + 1, piece->entries[i].key, (uint32_t)piece->entries[i].link, end);
    uint32_t used = leaf->sorted = piece->count + 1;
    shared_clear(&leaf->shared->cells[used], (leaf->cells - used) * sizeof(shared_u64));
    store_relaxed(&leaf->shared->status, (bit_of(used) - 1) & ~(uint64_t)LEAF_SEALED);
}

static void fill_branch(struct node *branch, const struct piece *piece)
{
    const struct tree_entry *entries = piece->entries;
    uint32_t cells = branch->cells = piece->count;
    if (cells > 1)
        branch->prefix = (uint32_t)keys_common(entries[1].key, entries[cells - 1].key, SIZE_MAX);
    uint32_t end = node_table_bytes(branch->level, cells);
    for (uint32_t i = 0; i < cells; i++) {
        end = fill_cell(branch, i, entries[i].key, 0, end);
        store_relaxed(&branch->shared->cells[cells + i], entries[i].link);
    }
    branch->bytes = end;
    store_relaxed(&branch->shared->status, 0);
}

vershm_status plan_take_block(struct actor *actor, uint32_t size_class, enum guard guard,
                              uint64_t *reference)
{
    vershm_status status = heap_take(actor, size_class, BLOCK_RAW, guard, reference);
    while (status == VERSHM_FULL && guard_is_cleaning(actor) && size_class < LAST_TREE_CLASS)
        if (heap_refill(actor, ++size_class))
            status = heap_take(actor, size_class, BLOCK_RAW, guard, reference);
    for (uint32_t page = RESERVE_FOR_INDEX;
         status == VERSHM_FULL && guard_is_cleaning(actor) && page <= RESERVE_FOR_LOANS; page++)
        if (heap_refill_from_reserve(actor, LAST_TREE_CLASS, page))
            status = heap_take(actor, LAST_TREE_CLASS, BLOCK_RAW, guard, reference);
    return status;
}

vershm_status plan_make_node(struct actor *actor, const struct piece *piece, uint64_t born,
                             struct tree_entry *made)
{
    struct room room = plan_room(piece);
    uint64_t reference;
    vershm_status status = plan_take_block(actor, room.size_class, GUARD_PART, &reference);
    if (status != VERSHM_OK)
        return status;
    struct node node = {.shared = (void *)block_state(actor, reference), .level = piece->level};
    if (piece->level == 0)
        fill_leaf(&node, piece, room);
    else
        fill_branch(&node, piece);
    store_relaxed(&node.shared->shape, node_shape(&node));
    store_relaxed(&node.shared->born, born);
    store_release(&node.shared->state, state_make(BLOCK_TREE, word_tag(reference), 0));
    *made = (struct tree_entry){node_key(&node, 0), word_offset(reference)};
    return VERSHM_OK;
}
