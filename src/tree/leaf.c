#include "tree/leaf.h"

#include "clients/guard.h"
#include "heap/page.h"

HOT void search_leaf(struct spot *spot)
{
    const struct node *leaf = &spot->path.nodes[0];
    /* [publish] Pairs with the CAS in leaf_add(): the live cells' keys are visible. */
    spot->status = load_seq(&leaf->shared->status);
    spot->found = 0;
    uint32_t index = 1;
    for (uint64_t cell; index < leaf->cells && (cell = load_relaxed(&leaf->shared->cells[index]));
         index++)
        if (unlikely(cell_summary(cell) == leaf_summary(spot->hash)) &&
            (spot->status & bit_of(index)) &&
            keys_compare(cell_key(leaf, leaf->shared, cell), spot->key) == 0)
            spot->found = index;
    spot->free = index;
}

HOT vershm_status find_spot(struct actor *actor, vershm_bytes key, uint64_t hash, bool guarded,
                            struct spot *spot)
{
    spot->key = key;
    spot->hash = hash;
    spot->taken = 0;
    do {
        spot->found = 0;
        vershm_status status = path_find(actor, key, AT_KEY, &spot->path);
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

vershm_status leaf_seek(struct actor *actor, vershm_bytes key, uint64_t hash, struct spot *spot)
{
    return find_spot(actor, key, hash, true, spot);
}

vershm_status leaf_peek(struct actor *actor, vershm_bytes key, uint64_t hash, struct spot *spot)
{
    return find_spot(actor, key, hash, false, spot);
}

bool leaf_take_cell(struct spot *spot)
{
    const struct node *leaf = &spot->path.nodes[0];
    if (!spot->path.height || (spot->status & LEAF_SEALED))
        return false;
    for (uint32_t index = spot->free; !spot->taken && index < leaf->cells; index++) {
        uint32_t start = cell_end(load_relaxed(&leaf->shared->cells[index - 1]));
        if (start < node_table_bytes(0, leaf->cells) || start + spot->key.size > leaf->bytes)
            break;
        uint64_t cell = cell_make(leaf_summary(spot->hash), start, spot->key.size);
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

bool leaf_strike(struct actor *actor, const struct spot *spot)
{
    const struct path *path = &spot->path;
    const struct node *leaf = &path->nodes[0];
    if (!path->height)
        return true;
    bool sealed = spot->status & LEAF_SEALED;
    uint64_t status = spot->found ? spot->status & ~bit_of(spot->found) : spot->status;
    /* A count that is spent seals the leaf. Its cells can then only die, so it needs no count. */
    if (!sealed && __builtin_add_overflow(status, bit_of(LEAF_STRIKES_SHIFT), &status))
        status |= LEAF_SEALED;
    if (!cas_seq(&leaf->shared->status, spot->status, status))
        return false;

    /* Each time that the few keys which are left have halved. */
    uint32_t left = leaf_count(leaf, status);
    if (spot->found && path->height > 1 && node_is_sparse(left, leaf->cells) &&
        !(left & (left - 1)))
        leaf_note_sparse(actor, leaf->offset);
    if (likely(!sealed))
        return true;
    guard_set(actor, GUARD_PART, path->root);
    guard_fence();
    return path_holds(actor, path) && path_set_root(actor, path, path->root);
}
