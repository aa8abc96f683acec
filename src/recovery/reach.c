#include "recovery/reach.h"

#include "records/expiry.h"
#include "tree/graft.h"

static enum reach reach_record(struct actor *actor, uint64_t offset, struct view *view)
{
    unsigned char bytes[VERSHM_MAX_KEY_SIZE];
    struct key key;
    if (!value_read_key(actor, offset, bytes, &key))
        return REACH_NONE;
    bool claimed;
    do {
        if (index_find(actor, &key, view) != VERSHM_OK)
            return REACH_UNKNOWN;
        claimed = view->claim && (word_offset(load_relaxed(&view->claim->old)) == offset ||
                                  word_offset(load_acquire(&view->claim->staged)) == offset);
    } while (!view_holds(actor, view));

    if (word_offset(view->value) == offset)
        return !view_exists(view)                       ? REACH_TOMBSTONE
               : deadline_has_passed(view->deadline_ms) ? REACH_EXPIRED
                                                        : REACH_INDEX;
    if (claimed)
        return REACH_INDEX;
    return snapshot_is_kept(actor, offset) ? REACH_HELD : REACH_NONE;
}

static bool is_block_of_kind(struct actor *actor, uint64_t word, enum block_kind kind)
{
    return page_class_of_block(actor, word) != CLASS_NONE &&
           state_kind(load_seq(block_state(actor, word))) == kind;
}

static bool record_lists(struct actor *actor, uint64_t offset)
{
    struct chunk *chunk = (void *)block_state(actor, offset);
    uint64_t parent = load_relaxed(&chunk->parent);
    uint64_t index = load_relaxed(&chunk->index);
    uint32_t shape = 0;
    uint64_t size = 0;
    if (!is_block_of_kind(actor, parent, BLOCK_LARGE) || !value_follow(actor, parent, &shape))
        return false;
    struct chunk_table *table = value_chunks(actor, parent, shape, &size);
    return table && index < chunk_count(size) && load_seq(&table->chunks[index]) == offset;
}

static shared_u64 *entry_for(struct actor *actor, uint64_t offset)
{
    struct segment *segment = actor_at(actor, offset, sizeof *segment);
    if (!segment)
        return NULL;
    uint64_t parent = load_relaxed(&segment->parent);
    uint64_t index = load_relaxed(&segment->index);
    if (!parent)
        return index < (1U << ROOT_BITS) ? &actor->control->root[index] : NULL;
    struct segment *node = node_follow(actor, parent);
    return node && index < NODE_ENTRIES && is_block_of_kind(actor, parent, BLOCK_NODE)
               ? &node->slots[index]
               : NULL;
}

static bool trie_lists(struct actor *actor, uint64_t offset)
{
    struct view view = {.entry = entry_for(actor, offset)};
    bool listed = false;
    while (view.entry) {
        view.epoch = load_acquire(&actor->control->epoch);
        view.entry_word = load_seq(view.entry);
        struct segment *current = segment_follow(actor, view.entry_word);
        listed = (entry_kind(view.entry_word) != ENTRY_VACANT &&
                  word_offset(view.entry_word) == offset) ||
                 (current && word_offset(load_seq(&current->successor)) == offset);
        if (view_holds(actor, &view))
            break;
    }
    return listed;
}

static enum reach reach_share(struct actor *actor, uint64_t offset, struct view *view)
{
    struct share *share = actor_at(actor, offset, sizeof *share);
    if (!share || index_find_claim(actor, load_relaxed(&share->claim.hash), view) != VERSHM_OK)
        return REACH_UNKNOWN;
    return view->claim && word_offset(view->word) == offset + offsetof(struct share, claim)
               ? REACH_INDEX
               : REACH_NONE;
}

static bool is_of_open_txn(struct actor *actor, uint64_t offset)
{
    uint64_t txn_id =
        load_relaxed(&((struct claim_list *)(void *)block_state(actor, offset))->txn_id);
    struct client *client = client_at(actor, txn_id_client(txn_id));
    return txn_id_of(txn_id_client(txn_id), load_seq(&client->status)) == txn_id &&
           load_seq(&client->owner);
}

/* A node goes from its maker's graft, into the tree, and into the graft that replaces it. */
static enum reach reach_tree_node(struct actor *actor, uint64_t offset)
{
    struct path path;
    for (int looks = 0; actor->ordered && looks < 2; looks++) {
        if (path_find_node(actor, offset, &path) != VERSHM_OK)
            return REACH_UNKNOWN;
        if (path_has(&path, offset))
            return REACH_INDEX;
        if (graft_lists(actor, offset))
            return REACH_HELD;
    }
    return REACH_NONE;
}

enum reach reach_of(struct actor *actor, uint64_t offset, enum block_kind kind, struct view *view)
{
    switch (kind) {
    case BLOCK_VALUE:
    case BLOCK_LARGE:
        return reach_record(actor, offset, view);
    case BLOCK_CHUNK:
        return record_lists(actor, offset) ? REACH_INDEX : REACH_NONE;
    case BLOCK_SEGMENT:
    case BLOCK_NODE:
        return trie_lists(actor, offset) ? REACH_INDEX : REACH_NONE;
    case BLOCK_TREE:
        return reach_tree_node(actor, offset);
    case BLOCK_SHARE:
        return reach_share(actor, offset, view);
    case BLOCK_CLAIM_LIST:
        return is_of_open_txn(actor, offset) ? REACH_HELD : REACH_NONE;
    default:
        return REACH_NONE;
    }
}

bool reach_is_orphan(struct actor *actor, uint64_t offset, uint64_t state, uint32_t size_class,
                     enum guard own_guard)
{
    /* The first look at the state rules out a wrap that began before the caller's guard. */
    struct view view;
    return !guard_is_held(actor, offset, class_bytes[size_class], own_guard) &&
           load_seq(block_state(actor, offset)) == state &&
           reach_of(actor, offset, state_kind(state), &view) == REACH_NONE &&
           !guard_is_held(actor, offset, class_bytes[size_class], own_guard) &&
           load_seq(block_state(actor, offset)) == state;
}
