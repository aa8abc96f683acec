#include "tree/leaf.h"

#include "clients/guard.h"
#include "heap/page.h"

HOT void search_leaf(struct spot *spot)
{
    const struct node *leaf = &spot->path.nodes[0];
    /* [publish] Pairs with the CAS in leaf_add(): the live cells' keys are visible. */
    spot->status = load_seq(&leaf->shared->status);
    spot->found = 0;
    uint64_t live = leaf_live(leaf, spot->status);
    uint64_t wanted = cell_make(leaf, spot->key, hash_for_cell(spot->hash), 0) >> CELL_HASH_SHIFT;
    shared_u64 *cells = leaf->shared->cells;
    uint32_t end = spot->free = highest_bit(live | 1) + 1;
#pragma GCC unroll 4
    for (uint32_t index = lowest_bit(live | bit_of(end)); index < end; index++) {
        uint64_t cell = load_relaxed(&cells[index]);
        if (unlikely(cell >> CELL_HASH_SHIFT == wanted) && (live & bit_of(index)) &&
            keys_compare(cell_key(leaf, leaf->shared, cell), spot->key) == 0)
            spot->found = index;
    }
}

void leaf_approach(struct actor *actor, vershm_bytes key, uint64_t hash, struct spot *spot)
{
    spot->key = key;
    spot->hash = hash;
    path_approach(actor, key, AT_KEY, &spot->path);
}

HOT vershm_status find_spot(struct actor *actor, bool guarded, struct spot *spot)
{
    spot->taken = 0;
    do {
        /* Having no leaf is like having a sealed one. */
        spot->status = LEAF_SEALED;
        spot->found = 0;
        vershm_status status = path_arrive(actor, spot->key, AT_KEY, &spot->path);
        if (status != VERSHM_OK || !spot->path.height)
            return status;
        if (guarded) {
            guard_set(actor, GUARD_PART, spot->path.nodes[0].offset);
            guard_fence();
        }
        search_leaf(spot);
    } while (!path_holds(actor, &spot->path));
    return VERSHM_OK;
}

vershm_status leaf_seek(struct actor *actor, struct spot *spot)
{
    return find_spot(actor, true, spot);
}

vershm_status leaf_peek(struct actor *actor, struct spot *spot)
{
    return find_spot(actor, false, spot);
}

bool leaf_take_cell(struct spot *spot)
{
    const struct node *leaf = &spot->path.nodes[0];
    if (spot->status & LEAF_SEALED)
        return false;
    for (uint32_t index = spot->free; !spot->taken && index < leaf->cells; index++) {
        if (load_relaxed(&leaf->shared->cells[index]))
            continue;
        uint32_t start = cell_end(load_relaxed(&leaf->shared->cells[index - 1]));
        if (start < node_table_bytes(0, leaf->cells) || start + spot->key.size > leaf->bytes)
            break;
        uint64_t cell = cell_make(leaf, spot->key, hash_for_cell(spot->hash), start);
        if (cas_seq(&leaf->shared->cells[index], 0, cell)) {
            shared_copy((unsigned char *)leaf->shared + start, spot->key.data, spot->key.size);
            spot->taken = index;
        }
    }
    return spot->taken;
}

bool leaf_add(struct spot *spot)
{
    /* [publish] Pairs with the loads of the status. */
    bool added = cas_seq(&spot->path.nodes[0].shared->status, spot->status,
                         spot->status | bit_of(spot->taken));
    if (unlikely(!added))
        search_leaf(spot);
    return added;
}

void leaf_note_sparse(struct actor *actor, uint64_t offset)
{
    if (actor->sparse_leaf && actor->sparse_leaf != offset)
        page_suspect(actor, actor->sparse_leaf);
    actor->sparse_leaf = offset;
}

/* For a leaf that there is. */
static bool strike_cell(struct actor *actor, const struct spot *spot)
{
    const struct node *leaf = &spot->path.nodes[0];
    uint64_t status = spot->found ? spot->status & ~bit_of(spot->found) : spot->status;
    /* A count that is spent seals the leaf. Its cells can then only die, so it needs no count. */
    if (!(status & LEAF_SEALED) &&
        __builtin_add_overflow(status, bit_of(LEAF_STRIKES_SHIFT), &status))
        status |= LEAF_SEALED;
    if (!cas_seq(&leaf->shared->status, spot->status, status))
        return false;
    /* Each time that the few keys which are left have halved. */
    uint32_t left = leaf_count(leaf, status);
    if (spot->found && spot->path.height > 1 && node_is_sparse(left, leaf->cells) &&
        !(left & (left - 1)))
        leaf_note_sparse(actor, leaf->offset);
    return true;
}

bool leaf_strike(struct actor *actor, const struct spot *spot)
{
    const struct path *path = &spot->path;
    if (path->height && !strike_cell(actor, spot))
        return false;
    if (likely(!(spot->status & LEAF_SEALED)))
        return true;
    guard_set(actor, GUARD_PART, path->root);
    guard_fence();
    return path_holds(actor, path) && path_set_root(actor, path, path->root);
}
