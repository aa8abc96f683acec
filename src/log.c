#include "log.h"

#include "error.h"
#include "os.h"

static uint64_t entry_reference(uint64_t log_word, uint32_t index)
{
    return log_word + offsetof(struct log, claims) + index * sizeof(struct claim);
}

static enum claim_mode entry_mode(struct claim *entry)
{
    return (enum claim_mode)(load_relaxed(&entry->owner) & 3);
}

struct log *log_follow(struct actor *actor, uint64_t word)
{
    struct log *log = actor_follow(actor, word, sizeof *log);
    return log && state_kind(load_relaxed(&log->state)) == BLOCK_LOG ? log : NULL;
}

static struct log *newest_block(struct actor *actor, enum log_name name)
{
    return (void *)block_state(actor, load_relaxed(&actor->client->logs[name]));
}

vershm_status log_reserve(struct actor *actor, enum log_name name, uint64_t *reference)
{
    struct client *client = actor->client;
    uint64_t newest = load_relaxed(&client->logs[name]);
    if (!newest || log_used(newest_block(actor, name)) == LOG_CLAIMS) {
        uint64_t older = newest;
        vershm_status status = heap_take(actor, LOG_CLASS, BLOCK_LOG, GUARD_PART, &newest);
        if (status != VERSHM_OK)
            return status;
        struct log *log = (void *)block_state(actor, newest);
        store_relaxed(&log->older, older);
        store_relaxed(&log->tenure, tenure_of(actor->client_id, load_relaxed(&client->status)));
        store_relaxed(&log->used, 0);
        store_release(&client->logs[name], newest);
    }
    struct log *log = (void *)block_state(actor, newest);
    uint32_t index = log_used(log) % LOG_CLAIMS;
    *reference = entry_reference(newest, index);
    return VERSHM_OK;
}

void log_append(struct actor *actor, enum log_name name, enum claim_mode mode, uint64_t hash,
                version_word old, version_word staged)
{
    struct log *log = newest_block(actor, name);
    uint32_t index = log_used(log) % LOG_CLAIMS;
    struct claim *entry = &log->claims[index];
    store_relaxed(&entry->old, old);
    store_relaxed(&entry->staged, staged);
    store_relaxed(&entry->hash, hash);
    store_relaxed(&entry->owner, claim_owner(actor->client_id, mode));
    store_relaxed(&entry->since_ms, name == LOG_LOCKS ? os_coarse_ms() : 0);
    store_release(&log->used, index + 1);
}

void log_retract(struct actor *actor, enum log_name name)
{
    struct log *log = newest_block(actor, name);
    uint32_t used = log_used(log);
    store_release(&log->used, used - 1);
}

static void free_newest(struct actor *actor, shared_u64 *head, struct log *log)
{
    uint64_t word = load_relaxed(head);
    uint64_t older = load_relaxed(&log->older);
    guard_set(actor, GUARD_PART, word);
    store_release(head, older);
    heap_free(actor, word);
}

void log_void(struct actor *actor, uint64_t reference)
{
    store_release(&log_entry(actor, reference)->owner, claim_owner(actor->client_id, CLAIM_NONE));
    shared_u64 *head = &actor->client->logs[LOG_LOCKS];
    for (struct log *log; (log = log_follow(actor, load_relaxed(head)));) {
        for (uint32_t i = 0; i < log_used(log); i++)
            if (entry_mode(&log->claims[i]) != CLAIM_NONE)
                return;
        free_newest(actor, head, log);
    }
}

/* Finds the claim that an entry stands for. The view has no claim if that is gone. */
static vershm_status log_find_claim(struct actor *actor, uint64_t log_word, uint32_t index,
                                    struct view *view)
{
    struct claim *entry = &((struct log *)(void *)block_state(actor, log_word))->claims[index];
    uint64_t hash = load_relaxed(&entry->hash);
    enum claim_mode mode = entry_mode(entry);
    view->claim = NULL;
    if (mode == CLAIM_NONE)
        return VERSHM_OK;
    if (mode != CLAIM_SHARED)
        return index_find_word(actor, hash, claim_word(entry_reference(log_word, index), hash),
                               view);
    vershm_status status = index_find_claim(actor, hash, view);
    if (status == VERSHM_OK && view->claim && view->mode != CLAIM_SHARED)
        view->claim = NULL;
    return status;
}

static vershm_status settle_entry(struct actor *actor, uint64_t log_word, uint32_t index)
{
    for (;;) {
        struct view view;
        vershm_status status = log_find_claim(actor, log_word, index, &view);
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

FLATTEN vershm_status log_settle(struct actor *actor, uint32_t client_id, enum log_name name)
{
    shared_u64 *head = &client_at(actor, client_id)->logs[name];
    /* Each round frees a block, so even a damaged chain ends. */
    for (uint64_t word; (word = load_acquire(head));) {
        struct log *log = log_follow(actor, word);
        if (!log || page_class(actor, page_of(word)) != LOG_CLASS ||
            word_offset(word) % sizeof *log != 0)
            return fail_to_reach(actor, "log", word);
        for (uint32_t i = 0, used = log_used(log); i < used; i++) {
            vershm_status status = settle_entry(actor, word, i);
            if (status != VERSHM_OK)
                return status;
        }
        free_newest(actor, head, log);
    }
    return VERSHM_OK;
}
