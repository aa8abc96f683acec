#include "maintenance/check_tree.h"

#include "maintenance/observer.h"
#include "tree/node.h"
#include "tree/span.h"

#include <inttypes.h>

/* Each of the next functions returns what is wrong, or NULL. It may have looked at a reused block,
 * so a fault counts only if the path still holds. */

static const char *branch_fault(const struct node *branch)
{
    vershm_bytes first = node_key(branch, 1);
    if (keys_common(first, node_key(branch, branch->cells - 1), SIZE_MAX) < branch->prefix)
        return "has a wrong prefix";
    for (uint32_t i = 1; i < branch->cells; i++) {
        if (keys_compare(node_key(branch, i - 1), node_key(branch, i)) >= 0)
            return "has its bounds out of order";
        if (cell_head(load_relaxed(&branch->shared->cells[i])) !=
            node_head(branch, node_key(branch, i)))
            return "has a damaged cell";
    }
    return NULL;
}

/* A key that is struck meanwhile may have lost its slot. */
static const char *entry_fault(struct actor *actor, const struct node *leaf, uint64_t status,
                               const struct tree_entry *entry)
{
    unsigned char bytes[VERSHM_MAX_KEY_SIZE];
    shared_copy(bytes, entry->key.data, entry->key.size);
    struct key key = key_make(actor, bytes, (uint32_t)entry->key.size);
    if (!entry->key.size || entry->link != hash_for_cell(key.hash))
        return "has a damaged key";
    struct view view;
    if (index_find(actor, &key, &view) == VERSHM_OK && !view.value &&
        load_seq(&leaf->shared->status) == status)
        return "has a key that the index lacks";
    return NULL;
}

static const char *leaf_fault(struct actor *actor, const struct node *leaf, vershm_bytes upper)
{
    uint64_t status = load_seq(&leaf->shared->status);
    uint32_t end = node_table_bytes(0, leaf->cells);
    for (uint32_t i = 0; i < leaf->cells; i++) {
        uint64_t cell = load_relaxed(&leaf->shared->cells[i]);
        if (!cell && i > 0 && !(leaf_live(leaf, status) >> i))
            break;
        if (cell_start(cell) != end || (end = cell_end(cell)) > leaf->bytes ||
            ((leaf_live(leaf, status) & bit_of(i)) &&
             cell_head(cell) != node_head(leaf, node_key(leaf, i))))
            return "has a damaged cell";
    }
    if (keys_common(node_key(leaf, 0), upper, SIZE_MAX) < leaf->prefix)
        return "has a wrong prefix";
    struct tree_entry entries[TREE_CELLS];
    uint32_t count = leaf_list(leaf, status, leaf->shared, entries);
    if (count && (keys_compare(entries[0].key, node_key(leaf, 0)) < 0 ||
                  (upper.size && keys_compare(entries[count - 1].key, upper) >= 0)))
        return "has a key that belongs elsewhere";
    const char *fault = NULL;
    for (uint32_t i = 0; i < count && !fault; i++)
        fault = i > 0 && keys_compare(entries[i - 1].key, entries[i].key) >= 0
                    ? "has a key twice, or out of order"
                    : entry_fault(actor, leaf, status, &entries[i]);
    return fault;
}

/* Of the leaf, and of each branch that it is the first under. */
static const char *path_fault(struct actor *actor, const struct path *path, uint64_t *offset)
{
    const char *fault = NULL;
    for (uint32_t level = 0; !fault && level < path->height; level++) {
        const struct node *node = &path->nodes[level];
        if (level > 0 && path->turns[level] > 0)
            break;
        *offset = node->offset;
        vershm_bytes low = level + 1 < path->height
                               ? node_key(&path->nodes[level + 1], path->turns[level + 1])
                               : vershm_str("");
        if (class_bytes[page_class_of_block(actor, node->offset)] < node->bytes)
            fault = "is not in a block of its size";
        else if (keys_compare(node_key(node, 0), low) != 0)
            fault = "does not begin where its parent says";
        else
            fault = level ? branch_fault(node) : leaf_fault(actor, node, path_later_bound(path, 1));
    }
    return fault;
}

/* Leaves a path that held, and the bound of the next leaf, which is empty after the last. */
static vershm_status find_leaf(struct actor *actor, const struct bound *at, struct path *path,
                               struct bound *next)
{
    do {
        vershm_status status = path_find(actor, bound_bytes(at), AT_KEY, path);
        if (status != VERSHM_OK)
            return status;
        vershm_bytes upper = path_later_bound(path, 1);
        shared_copy(next->bytes, upper.data, next->size = upper.size);
    } while (!path_holds(actor, path));
    return VERSHM_OK;
}

vershm_status check_tree(struct verifier *verifier)
{
    enum { LEAVES_PER_REPORT = 1024 };
    struct actor *actor = verifier->actor;
    struct bound at = {0};
    for (uint64_t leaves = 1;; leaves++) {
        struct path path;
        struct bound next;
        vershm_status status = find_leaf(actor, &at, &path, &next);
        if (status == VERSHM_CORRUPT || (status == VERSHM_OK && next.size &&
                                         keys_compare(bound_bytes(&next), bound_bytes(&at)) <= 0)) {
            verify_problem(verifier, "the tree of keys cannot be read to its end");
            return VERSHM_OK;
        }
        if (status != VERSHM_OK)
            return status;
        uint64_t offset = 0;
        const char *fault = path_fault(actor, &path, &offset);
        if (!path_holds(actor, &path))
            verifier->report.not_judged++;
        else if (fault)
            verify_problem(verifier, "the tree's node at offset %" PRIu64 " %s", offset, fault);
        if (leaves % LEAVES_PER_REPORT == 0)
            status =
                observe_progress(&verifier->observer, PROGRESS_OF_INDEX, verifier->progress_total);
        if (status != VERSHM_OK || !next.size)
            return status;
        bound_set(&at, bound_bytes(&next));
    }
}
