#include "tree/graft.h"

#include "heap/heap.h"
#include "tree/plan.h"

/* A node that is to be replaced. A leaf's keys are those that were live under `status`. */
struct stock {
    struct node node;
    uint64_t status;
};

enum { MOST_MERGES = 8, MOST_TURNS = 64 };

enum goal { GOAL_ADD, GOAL_MERGE, GOAL_MOVE };

struct grafting {
    struct actor *actor;
    const struct path *path;
    enum goal goal;
    const struct spot *spot; /* For GOAL_ADD. */
    uint64_t list;           /* The reference to its struct graft. 0: it has none yet. */
    uint32_t listed;
    struct stock leaves[2];
    uint32_t leaf_count;
    uint64_t sparse; /* A new leaf that might merge again. */

    /* The nodes made for the last level, and the cells of their parent that they replace. */
    struct tree_entry made[MAX_PIECES];
    uint32_t made_count;
    uint32_t first;
    uint32_t width;

    struct tree_entry entries[MAX_ENTRIES];
    struct piece whole; /* Those entries, for the present level. */
};

/* What was read made no sense. The caller finds out whether that is damage or a race. */
#define GRAFT_ASTRAY VERSHM_CORRUPT

static struct graft *list_of(const struct grafting *grafting)
{
    return (void *)block_state(grafting->actor, grafting->list);
}

/* Due before each block is listed. */
static vershm_status prepare_list(struct grafting *grafting)
{
    if (grafting->list)
        return grafting->listed < GRAFT_BLOCKS ? VERSHM_OK : GRAFT_ASTRAY;
    vershm_status status =
        plan_take_block(grafting->actor, FIRST_TREE_CLASS, GUARD_OTHER, &grafting->list);
    if (status != VERSHM_OK)
        return status;
    store_relaxed(&list_of(grafting)->count, 0);
    store_release(&list_of(grafting)->state, state_make(BLOCK_GRAFT, word_tag(grafting->list), 0));
    return VERSHM_OK;
}

static void list_block(struct grafting *grafting, uint64_t block)
{
    store_relaxed(&list_of(grafting)->blocks[grafting->listed], block);
    store_release(&list_of(grafting)->count, ++grafting->listed);
}

static struct stock stock_of(const struct node *node)
{
    return (struct stock){*node, node->level ? 0 : load_seq(&node->shared->status)};
}

static uint32_t stock_count(const struct stock *stock)
{
    return stock->node.level ? stock->node.cells : leaf_count(&stock->node, stock->status);
}

static vershm_status list_stock(struct grafting *grafting, const struct stock *stock)
{
    vershm_status status = prepare_list(grafting);
    if (status != VERSHM_OK)
        return status;
    list_block(grafting, stock->node.offset);
    if (stock->node.level == 0)
        grafting->leaves[grafting->leaf_count++] = *stock;
    return VERSHM_OK;
}

/* Makes way for `count` entries in place of `width` of them. */
static struct tree_entry *make_way(struct grafting *grafting, uint32_t at, uint32_t width,
                                   uint32_t count)
{
    struct tree_entry *entries = grafting->entries;
    memmove(&entries[at + count], &entries[at + width],
            (grafting->whole.count - at - width) * sizeof *entries);
    grafting->whole.count += count - width;
    return &entries[at];
}

static void gather(struct grafting *grafting, const struct stock *stock, bool in_front)
{
    const struct node *node = &stock->node;
    struct tree_entry *entries =
        make_way(grafting, in_front ? 0 : grafting->whole.count, 0, stock_count(stock));
    if (in_front)
        grafting->whole.low = node_key(node, 0);
    if (node->level == 0)
        (void)leaf_list(node, stock->status, node->shared, entries);
    for (uint32_t i = 0; node->level > 0 && i < node->cells; i++)
        entries[i] = (struct tree_entry){node_key(node, i), branch_child(node, i)};
}

static void gather_new_key(struct grafting *grafting, const struct spot *spot)
{
    uint32_t at = grafting->whole.count;
    while (at > 0 && keys_compare(grafting->entries[at - 1].key, spot->key) > 0)
        at--;
    const struct node *leaf = &spot->path.nodes[0];
    uint32_t newest = at ? highest_bit(leaf_live(leaf, spot->status)) : 0;
    bool ascending = at && newest >= leaf->sorted &&
                     node_key(leaf, newest).data == grafting->entries[at - 1].key.data;
    *make_way(grafting, at, 0, 1) = (struct tree_entry){
        spot->key, hash_for_cell(spot->hash) | LINK_NEW | (ascending ? LINK_ASCENDING : 0)};
}

/* The emptier of a sparse node's neighbours, if the two should become one. Returns its cell in
 * their parent, or else the node's own. */
static uint32_t choose_neighbour(const struct grafting *grafting, struct stock *neighbour)
{
    const struct piece *whole = &grafting->whole;
    const struct node *parent = &grafting->path->nodes[whole->level + 1];
    uint32_t own = grafting->path->turns[whole->level + 1];
    uint32_t capacity = plan_room(whole).capacity;
    bool too_few = whole->count < (whole->level ? 2 : 1);
    uint32_t chosen = own;
    /* Below 0, the cell's number wraps out of range. */
    for (uint32_t side = 0, cell = own - 1; side < 2; side++, cell += 2) {
        struct node node;
        if (!(too_few || node_is_sparse(whole->count, capacity)) || cell >= parent->cells ||
            !node_open(grafting->actor, branch_child(parent, cell), &node) ||
            node.level != whole->level)
            continue;
        struct stock stock = stock_of(&node);
        if ((too_few || plan_is_roomy(whole->count + stock_count(&stock), capacity)) &&
            (chosen == own || stock_count(&stock) < stock_count(neighbour))) {
            *neighbour = stock;
            chosen = cell;
        }
    }
    return chosen;
}

static vershm_status make_nodes(struct grafting *grafting)
{
    const struct path *path = grafting->path;
    uint64_t born = path->wraps << (64 - ROOT_CHANGES_SHIFT) | path->root >> ROOT_CHANGES_SHIFT;
    struct piece pieces[MAX_PIECES];
    if (grafting->whole.level > 0)
        grafting->whole.low = grafting->entries[0].key;
    if (!(grafting->made_count = plan_divide(&grafting->whole, pieces)))
        return GRAFT_ASTRAY;
    /* Few keys, but long ones. */
    if (grafting->goal == GOAL_MERGE && grafting->whole.level == 0 && grafting->made_count > 1 &&
        stock_count(&grafting->leaves[0]))
        return VERSHM_NOT_FOUND;
    for (uint32_t i = 0; i < grafting->made_count; i++) {
        struct tree_entry *made = &grafting->made[i];
        vershm_status status;
        if ((status = prepare_list(grafting)) != VERSHM_OK ||
            (status = plan_make_node(grafting->actor, &pieces[i], born, made)) != VERSHM_OK)
            return status;
        list_block(grafting, made->link | GRAFT_MADE);
        if (pieces[i].level == 0 && grafting->goal != GOAL_ADD &&
            node_is_sparse(pieces[i].count, plan_room(&pieces[i]).capacity))
            grafting->sparse = made->link;
    }
    return VERSHM_OK;
}

/* Gathers the entries of the path's node at one level, or of a new root. For GOAL_MERGE, a leaf
 * that has no neighbour to merge with gives VERSHM_NOT_FOUND. */
static vershm_status gather_level(struct grafting *grafting, uint32_t level)
{
    enum goal goal = grafting->goal;
    const struct path *path = grafting->path;
    struct stock stock;
    grafting->whole =
        (struct piece){.low = vershm_str(""), .entries = grafting->entries, .level = level};
    if (level < path->height) {
        stock = level == 0 && goal == GOAL_ADD
                    ? (struct stock){path->nodes[0], grafting->spot->status}
                    : stock_of(&path->nodes[level]);
        gather(grafting, &stock, true);
    } else {
        grafting->first = grafting->width = 0;
    }
    if (level > 0)
        memcpy(make_way(grafting, grafting->first, grafting->width, grafting->made_count),
               grafting->made, grafting->made_count * sizeof *grafting->made);
    else if (goal == GOAL_ADD)
        gather_new_key(grafting, grafting->spot);
    if (level >= path->height)
        return VERSHM_OK;

    struct stock neighbour;
    bool is_root = level + 1 == path->height;
    uint32_t own = is_root ? 0 : path->turns[level + 1];
    uint32_t other =
        is_root || (level == 0 && goal == GOAL_ADD) ? own : choose_neighbour(grafting, &neighbour);
    grafting->first = other < own ? other : own;
    grafting->width = other == own ? 1 : 2;
    if (level == 0)
        grafting->whole.high = path_later_bound(path, other > own ? 2 : 1);
    if (other == own)
        return level == 0 && goal == GOAL_MERGE ? VERSHM_NOT_FOUND : list_stock(grafting, &stock);
    gather(grafting, &neighbour, other < own);
    vershm_status status = list_stock(grafting, &stock);
    return status == VERSHM_OK ? list_stock(grafting, &neighbour) : status;
}

/* Step 1. It leaves the new root first among the nodes made. */
static vershm_status build_path(struct grafting *grafting)
{
    uint32_t height = grafting->path->height;
    for (uint32_t level = 0; level == 0 || level < height || grafting->made_count > 1; level++) {
        vershm_status status =
            level < TREE_MAX_HEIGHT ? gather_level(grafting, level) : GRAFT_ASTRAY;
        /* A root with one child gives way to it. */
        if (status != VERSHM_OK || (level > 0 && level + 1 == height && grafting->whole.count == 1))
            return status;
        if ((status = make_nodes(grafting)) != VERSHM_OK)
            return status;
    }
    return VERSHM_OK;
}

static bool secure_node(const struct grafting *grafting, enum guard guard, uint64_t offset)
{
    guard_set(grafting->actor, guard, offset);
    guard_fence();
    return path_holds(grafting->actor, grafting->path);
}

/* Steps 2 and 3. */
static bool publish_path(const struct grafting *grafting)
{
    for (uint32_t i = 0; i < grafting->leaf_count; i++) {
        const struct stock *leaf = &grafting->leaves[i];
        if (!secure_node(grafting, GUARD_PART, leaf->node.offset) ||
            !cas_seq(&leaf->node.shared->status, leaf->status, leaf->status | LEAF_SEALED))
            return false;
    }
    return path_set_root(grafting->actor, grafting->path, grafting->made[0].link);
}

/* A stalled client may still write to a leaf, or expect the root. */
static bool may_be_guarded(const struct grafting *grafting, uint64_t offset)
{
    for (uint32_t i = 0; i < grafting->leaf_count; i++)
        if (grafting->leaves[i].node.offset == offset)
            return true;
    return offset == word_offset(grafting->path->root);
}

static void free_losers(const struct grafting *grafting, bool won)
{
    struct actor *actor = grafting->actor;
    guard_set(actor, GUARD_PART, 0);
    for (uint32_t i = 0; i < grafting->listed; i++) {
        uint64_t block = load_relaxed(&list_of(grafting)->blocks[i]);
        if (won == (bool)(block & GRAFT_MADE))
            continue;
        if (won && may_be_guarded(grafting, block))
            heap_retire(actor, block, GUARD_SEGMENT);
        else
            heap_free(actor, block);
    }
    if (grafting->list)
        heap_free(actor, grafting->list);
}

/* One try. VERSHM_CONFLICT, without a sentence, if something else changed first. */
static OUT_OF_LINE vershm_status try_graft(struct actor *actor, const struct path *path,
                                           enum goal goal, const struct spot *spot)
{
    /* Not zeroed as a whole: most of it is room for entries. */
    struct grafting grafting;
    grafting.actor = actor;
    grafting.path = path;
    grafting.goal = goal;
    grafting.spot = spot;
    grafting.list = grafting.sparse = 0;
    grafting.listed = grafting.leaf_count = grafting.made_count = 0;
    if (!secure_node(&grafting, GUARD_SEGMENT, path->root))
        return VERSHM_CONFLICT;
    client_show_progress(actor);
    vershm_status status = build_path(&grafting);
    if (status == VERSHM_OK && !publish_path(&grafting))
        status = VERSHM_CONFLICT;
    actor->merges += status == VERSHM_OK && goal == GOAL_MERGE;
    if (status == VERSHM_OK && grafting.sparse)
        leaf_note_sparse(actor, grafting.sparse);
    free_losers(&grafting, status == VERSHM_OK);
    if (status != GRAFT_ASTRAY && status != VERSHM_NOT_FOUND)
        return status;
    if (!path_holds(actor, path))
        return VERSHM_CONFLICT;
    return status == GRAFT_ASTRAY ? fail_to_reach(actor, "tree of keys", path->root) : VERSHM_OK;
}

/* A search for room merges the leaves that it empties, but may have lacked the very blocks that our
 * graft had in hand. So it gets another turn. Returns whether it has merged any. */
static bool search_empty_handed(struct actor *actor)
{
    struct effort effort = {.size_class = FIRST_TREE_CLASS};
    uint64_t merges = actor->merges;
    guard_set(actor, GUARD_SEGMENT, 0);
    guard_set(actor, GUARD_OTHER, 0);
    for (uint32_t turns = 0; turns < MOST_TURNS && actor->merges == merges &&
                             actor->make_room(actor, &effort) == VERSHM_OK;
         turns++)
        continue;
    return actor->merges != merges;
}

vershm_status graft_add(struct actor *actor, const struct spot *spot)
{
    vershm_status status = try_graft(actor, &spot->path, GOAL_ADD, spot);
    if (status == VERSHM_FULL && search_empty_handed(actor))
        return VERSHM_OK;
    return status == VERSHM_CONFLICT ? VERSHM_OK : status;
}

/* Tries for as long as the node is in the tree. */
static vershm_status graft_node(struct actor *actor, uint64_t offset, enum goal goal)
{
    struct path path;
    vershm_status status;
    while ((status = path_find_node(actor, offset, &path)) == VERSHM_OK &&
           path_has(&path, offset) &&
           (status = try_graft(actor, &path, goal, NULL)) == VERSHM_CONFLICT)
        continue;
    return status;
}

/* A merge has freed blocks that its nodes can move to. */
static void repay_loans(struct actor *actor)
{
    for (uint32_t index = 0; page_is_open(actor, RESERVE_FOR_LOANS, LAST_TREE_CLASS) &&
                             index < class_blocks(LAST_TREE_CLASS);
         index++) {
        uint64_t offset = block_in_page(RESERVE_FOR_LOANS, LAST_TREE_CLASS, index);
        if (state_kind(load_relaxed(block_state(actor, offset))) != BLOCK_TREE)
            continue;
        heap_flush(actor);
        (void)graft_node(actor, offset, GOAL_MOVE);
        heap_flush(actor);
    }
}

void graft_tidy_noted(struct actor *actor)
{
    for (uint32_t merges = 0; actor->sparse_leaf; merges++) {
        uint64_t offset = actor->sparse_leaf;
        actor->sparse_leaf = 0;
        if (merges == MOST_MERGES || graft_node(actor, offset, GOAL_MERGE) == VERSHM_FULL)
            page_suspect(actor, offset);
    }
    repay_loans(actor);
}

bool graft_move_node(struct actor *actor, uint64_t offset)
{
    return graft_node(actor, offset, GOAL_MOVE) == VERSHM_OK;
}

/* The blocks of the graft that a guard is on. It may be any other block, or be freed meanwhile. */
static shared_u64 *listed_blocks(struct actor *actor, uint64_t guard, uint64_t *count)
{
    struct graft *graft = guard & GUARD_IS_AGE ? NULL : actor_follow(actor, guard, sizeof *graft);
    bool is_graft = graft && state_kind(load_seq(&graft->state)) == BLOCK_GRAFT;
    *count = is_graft ? min_u64(load_acquire(&graft->count), GRAFT_BLOCKS) : 0;
    return is_graft ? graft->blocks : NULL;
}

bool graft_lists(struct actor *actor, uint64_t offset)
{
    for (uint32_t id = 0, limit = client_limit(actor); id < limit; id++) {
        for (uint32_t set = 0; set < CLIENT_GUARDS; set += CALL_GUARDS) {
            uint64_t count;
            shared_u64 *blocks = listed_blocks(
                actor, load_seq(&client_at(actor, id)->guards[set + GUARD_OTHER]), &count);
            for (uint64_t i = 0; i < count; i++)
                if (word_offset(load_relaxed(&blocks[i])) == offset)
                    return true;
        }
    }
    return false;
}

void graft_recover(struct actor *actor, uint64_t guard)
{
    uint64_t count;
    shared_u64 *blocks = listed_blocks(actor, guard, &count);
    for (uint64_t i = 0; i < count; i++)
        page_suspect(actor, load_relaxed(&blocks[i]));
}
