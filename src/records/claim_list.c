#include "records/claim_list.h"

#include "system/error.h"
#include "system/os.h"

static uint64_t entry_reference(uint64_t list_word, uint32_t index)
{
    return list_word + offsetof(struct claim_list, claims) + index * sizeof(struct claim);
}

static enum claim_mode entry_mode(struct claim *entry)
{
    return (enum claim_mode)(load_relaxed(&entry->owner) & 3);
}

struct claim_list *claim_list_follow(struct actor *actor, uint64_t word)
{
    struct claim_list *list = actor_follow(actor, word, sizeof *list);
    return list && state_kind(load_relaxed(&list->state)) == BLOCK_CLAIM_LIST ? list : NULL;
}

static struct claim_list *newest_block(struct actor *actor, enum claim_list_name name)
{
    return (void *)block_state(actor, load_relaxed(&actor->client->claim_lists[name]));
}

vershm_status claim_list_reserve(struct actor *actor, enum claim_list_name name,
                                 uint64_t *reference)
{
    struct client *client = actor->client;
    uint64_t newest = load_relaxed(&client->claim_lists[name]);
    if (!newest || claim_list_used(newest_block(actor, name)) == CLAIMS_PER_BLOCK) {
        uint64_t older = newest;
        vershm_status status =
            heap_take(actor, CLAIM_LIST_CLASS, BLOCK_CLAIM_LIST, GUARD_PART, &newest);
        if (status != VERSHM_OK)
            return status;
        struct claim_list *list = (void *)block_state(actor, newest);
        store_relaxed(&list->older, older);
        store_relaxed(&list->txn_id, txn_id_of(actor->client_id, load_relaxed(&client->status)));
        store_relaxed(&list->used, 0);
        store_release(&client->claim_lists[name], newest);
    }
    struct claim_list *list = (void *)block_state(actor, newest);
    uint32_t index = claim_list_used(list) % CLAIMS_PER_BLOCK;
    *reference = entry_reference(newest, index);
    return VERSHM_OK;
}

void claim_list_append(struct actor *actor, enum claim_list_name name, enum claim_mode mode,
                       uint64_t hash, version_word old, version_word staged)
{
    struct claim_list *list = newest_block(actor, name);
    uint32_t index = claim_list_used(list) % CLAIMS_PER_BLOCK;
    struct claim *entry = &list->claims[index];
    store_relaxed(&entry->old, old);
    store_relaxed(&entry->staged, staged);
    store_relaxed(&entry->hash, hash);
    store_relaxed(&entry->owner, claim_owner(actor->client_id, mode));
    store_relaxed(&entry->since_ms, name == CLAIMS_OF_LOCKS ? os_coarse_ms() : 0);
    store_release(&list->used, index + 1);
}

void claim_list_retract(struct actor *actor, enum claim_list_name name)
{
    struct claim_list *list = newest_block(actor, name);
    uint32_t used = claim_list_used(list);
    store_release(&list->used, used - 1);
}

static void free_newest(struct actor *actor, shared_u64 *head, struct claim_list *list)
{
    uint64_t word = load_relaxed(head);
    uint64_t older = load_relaxed(&list->older);
    guard_set(actor, GUARD_PART, word);
    store_release(head, older);
    heap_free(actor, word);
}

void claim_list_void(struct actor *actor, uint64_t reference)
{
    store_release(&claim_list_entry(actor, reference)->owner,
                  claim_owner(actor->client_id, CLAIM_NONE));
    shared_u64 *head = &actor->client->claim_lists[CLAIMS_OF_LOCKS];
    for (struct claim_list *list; (list = claim_list_follow(actor, load_relaxed(head)));) {
        for (uint32_t i = 0; i < claim_list_used(list); i++)
            if (entry_mode(&list->claims[i]) != CLAIM_NONE)
                return;
        free_newest(actor, head, list);
    }
}

/* Finds the claim that an entry stands for. The view has no claim if that is gone. */
static vershm_status claim_list_find_claim(struct actor *actor, uint64_t list_word, uint32_t index,
                                           struct view *view)
{
    struct claim *entry =
        &((struct claim_list *)(void *)block_state(actor, list_word))->claims[index];
    uint64_t hash = load_relaxed(&entry->hash);
    enum claim_mode mode = entry_mode(entry);
    view->claim = NULL;
    if (mode == CLAIM_NONE)
        return VERSHM_OK;
    if (mode != CLAIM_SHARED)
        return index_find_word(actor, hash, claim_word(entry_reference(list_word, index), hash),
                               view);
    vershm_status status = index_find_claim(actor, hash, view);
    if (status == VERSHM_OK && view->claim && view->mode != CLAIM_SHARED)
        view->claim = NULL;
    return status;
}

static vershm_status settle_entry(struct actor *actor, uint64_t list_word, uint32_t index)
{
    for (;;) {
        struct view view;
        vershm_status status = claim_list_find_claim(actor, list_word, index, &view);
        if (status != VERSHM_OK || !view.claim)
            return status;
        /* Each sharer looks after its own locks have ended, so the last one settles. */
        if (view.mode == CLAIM_SHARED && claim_is_lock(actor, &view)) {
            if (view_holds(actor, &view))
                return VERSHM_OK;
            continue;
        }
        if (view.word & WORD_FROZEN)
            status = index_help(actor, &view);
        else if (claim_settle(actor, &view))
            return VERSHM_OK;
        if (status != VERSHM_OK)
            return status;
    }
}

OUT_OF_LINE FLATTEN vershm_status claim_list_settle(struct actor *actor, uint32_t client_id,
                                                    enum claim_list_name name)
{
    shared_u64 *head = &client_at(actor, client_id)->claim_lists[name];
    /* Each round frees a block, so even a damaged chain ends. */
    for (uint64_t word; (word = load_acquire(head));) {
        struct claim_list *list = claim_list_follow(actor, word);
        if (!list || page_class(actor, page_of(word)) != CLAIM_LIST_CLASS ||
            word_offset(word) % sizeof *list != 0)
            return fail_to_reach(actor, "claim list", word);
        for (uint32_t i = 0, used = claim_list_used(list); i < used; i++) {
            vershm_status status = settle_entry(actor, word, i);
            if (status != VERSHM_OK)
                return status;
            index_tidy(actor);
        }
        free_newest(actor, head, list);
    }
    return VERSHM_OK;
}
