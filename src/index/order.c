#include "index/order.h"

#include "tree/graft.h"

/* Under the view's guards, its word cannot recur. */
static bool slot_stands(const struct view *view)
{
    return load_seq(view->slot) == view->word;
}

OUT_OF_LINE void order_approach(struct actor *actor, const struct key *key, struct spot *spot)
{
    leaf_approach(actor, key_bytes(key), key->hash, spot);
    /* A new key goes in the second half. */
    node_prefetch(actor, spot->path.nodes[0].offset, USUAL_NODE_BYTES / 2, USUAL_NODE_BYTES);
}

OUT_OF_LINE vershm_status order_enter(struct actor *actor, struct spot *spot,
                                      const struct view *view, bool *entered)
{
    *entered = false;
    vershm_status status = leaf_seek(actor, spot);
    while (status == VERSHM_OK && !spot->found) {
        bool has_cell = leaf_take_cell(spot);
        if (view && !view_holds(actor, view))
            return VERSHM_OK;
        if (!has_cell)
            return graft_add(actor, spot);
        if (leaf_add(spot))
            break;
    }
    *entered = status == VERSHM_OK;
    return status;
}

OUT_OF_LINE vershm_status order_leave(struct actor *actor, struct view *view, bool *left)
{
    *left = false;
    if (!(view->word & WORD_LEAVING) && !cas_seq(view->slot, view->word, view->word | WORD_LEAVING))
        return VERSHM_OK;
    view->word |= WORD_LEAVING;
    unsigned char bytes[VERSHM_MAX_KEY_SIZE];
    struct key key;
    if (!value_read_key(actor, view->word, bytes, &key))
        return slot_stands(view) ? fail_to_reach(actor, "record", view->word) : VERSHM_OK;
    struct spot spot;
    vershm_status status;
    leaf_approach(actor, key_bytes(&key), key.hash, &spot);
    while ((status = leaf_seek(actor, &spot)) == VERSHM_OK && slot_stands(view) &&
           !(*left = leaf_strike(actor, &spot)))
        continue;
    return status;
}
