#include "tree/cursor.h"

/* Copies the keys from the first live cell's to the last's, to their own places in the copy. */
static void copy_leaf(struct cursor *cursor, const struct node *leaf)
{
    cursor->leaf = leaf->offset;
    cursor->born = load_relaxed(&leaf->shared->born);
    /* [publish] Pairs with the CAS in leaf_add(). */
    cursor->status = load_seq(&leaf->shared->status);
    uint64_t live = leaf_live(leaf, cursor->status);
    if (live) {
        uint32_t start = cell_start(load_relaxed(&leaf->shared->cells[lowest_bit(live)]));
        uint32_t end = cell_end(load_relaxed(&leaf->shared->cells[highest_bit(live)]));
        if (start < end && end <= leaf->bytes)
            shared_copy(cursor->copy + start, (unsigned char *)leaf->shared + start, end - start);
    }
    cursor->count = leaf_list(leaf, cursor->status, cursor->copy, cursor->all);
}

/* How many of the leaf's keys lie below a bound. Mostly that is none or all. */
static uint32_t count_below(const struct cursor *cursor, const struct bound *bound)
{
    uint32_t below = 0;
    uint32_t end = cursor->count;
    for (uint32_t probes = 0; below < end; probes++) {
        uint32_t at = probes == 0 ? 0 : probes == 1 ? end - 1 : (below + end) / 2;
        if (keys_compare(cursor->all[at].key, bound_bytes(bound)) < 0)
            below = at + 1;
        else
            end = at;
    }
    return below;
}

static void keep_span(struct cursor *cursor)
{
    uint32_t first = count_below(cursor, &cursor->rest.low);
    uint32_t end = count_below(cursor, &cursor->rest.high);
    struct tree_entry *entries = cursor->all + first;
    cursor->is_empty = cursor->count == 0;
    cursor->entries = entries;
    cursor->count = end > first ? end - first : 0;
    for (uint32_t i = 0; cursor->rest.reverse && i < cursor->count / 2; i++) {
        struct tree_entry entry = entries[i];
        entries[i] = entries[cursor->count - 1 - i];
        entries[cursor->count - 1 - i] = entry;
    }
}

static uint64_t find_next_leaf(const struct path *path, bool reverse)
{
    if (path->height < 2)
        return 0;
    uint32_t cell = reverse ? path->turns[1] - 1 : path->turns[1] + 1;
    return cell < path->nodes[1].cells ? branch_child(&path->nodes[1], cell) : 0;
}

OUT_OF_LINE vershm_status cursor_step(struct actor *actor, struct cursor *cursor)
{
    struct span *rest = &cursor->rest;
    struct bound *start = rest->reverse ? &rest->high : &rest->low;
    struct path path;
    struct bound next; /* Empty if this leaf is the last in our direction. */
    do {
        vershm_status status =
            path_find(actor, bound_bytes(start), rest->reverse ? BELOW_KEY : AT_KEY, &path);
        if (status != VERSHM_OK)
            return status;
        cursor->next_leaf = cursor->leaf = cursor->born = cursor->status = next.size =
            cursor->count = 0;
        if (!path.height)
            break;
        copy_leaf(cursor, &path.nodes[0]);
        cursor->next_leaf = find_next_leaf(&path, rest->reverse);
        vershm_bytes edge =
            rest->reverse ? node_key(&path.nodes[0], 0) : path_later_bound(&path, 1);
        shared_copy(next.bytes, edge.data, next.size = edge.size);
    } while (!path_holds(actor, &path));

    keep_span(cursor);
    if (next.size && span_compare(rest, bound_bytes(&next), bound_bytes(start)) <= 0)
        return fail_to_reach(actor, "leaf of the tree of keys", cursor->leaf);
    bound_set(start, bound_bytes(&next));
    cursor->done = !next.size || span_is_empty(rest);
    return VERSHM_OK;
}
