#include "index/index.h"

#include "system/error.h"

HOT bool view_has_key(const struct view *view, const struct key *key)
{
    return (view->shape & SHAPE_KEY) == key->shape &&
           shared_equal(view->block->bytes, key->data, shape_key_size(key->shape));
}

HOT bool view_open_value(struct actor *actor, struct view *view)
{
    __builtin_prefetch(actor->base + word_offset(view->value) + LINE_BYTES);
    view->block = value_follow(actor, view->value, &view->shape);
    if (unlikely(!view->block))
        return false;
    view->version = load_relaxed(&view->block->version);
    view->deadline_ms = VERSHM_NO_EXPIRY;
    if (unlikely(view->shape & SHAPE_EXPIRES) && view_exists(view))
        view->deadline_ms = value_deadline(view->block, view->shape);
    return true;
}

HOT bool view_open_claim(struct actor *actor, struct view *view)
{
    struct claim *claim = view->claim = actor_follow(actor, view->word, sizeof *claim);
    if (!claim)
        return false;
    uint32_t owner = load_relaxed(&claim->owner);
    view->owner = (owner >> 16) % VERSHM_MAX_CLIENTS;
    view->mode = (enum claim_mode)(owner & 3);
    /* An owner settles its claims before its next transaction, so while the word stands this status
     * is the claim's. Status first: once that says committed, `staged` is final. */
    view->status =
        view->mode == CLAIM_SHARED ? 0 : load_seq(&client_at(actor, view->owner)->status);
    view->value = view->status & STATUS_COMMITTED ? load_acquire(&claim->staged) : 0;
    if (!view->value)
        view->value = load_relaxed(&claim->old);
    return view->mode != CLAIM_NONE && word_top(view->value) == word_top(view->word) &&
           !(view->value & (WORD_FROZEN | WORD_CLAIM));
}

/* Fills in the rest of a view from its word. False if that leads nowhere. */
HOT bool view_resolve(struct actor *actor, struct view *view)
{
    view->claim = NULL;
    view->value = word_thawed(view->word);
    if ((view->word & WORD_CLAIM) && !view_open_claim(actor, view))
        return false;
    return view_open_value(actor, view);
}

struct search {
    enum { BY_KEY, BY_HASH, BY_CLAIM, BY_WORD } by;
    uint64_t hash;
    const struct key *key;
    version_word word;
};

static bool block_has_hash(struct actor *actor, version_word word, uint64_t hash)
{
    unsigned char bytes[VERSHM_MAX_KEY_SIZE];
    struct key key;
    return value_read_key(actor, word, bytes, &key) && key.hash == hash;
}

enum outcome { FOUND, PASSED, ASTRAY };

HOT enum outcome examine(struct actor *actor, const struct search *search, struct view *view)
{
    if (search->by == BY_WORD && word_thawed(view->word) != search->word)
        return PASSED;
    if (search->by == BY_CLAIM && !(view->word & WORD_CLAIM))
        return PASSED;
    if (!view_resolve(actor, view))
        return ASTRAY;
    bool found = search->by == BY_KEY     ? view_has_key(view, search->key)
                 : search->by == BY_HASH  ? block_has_hash(actor, view->value, search->hash)
                 : search->by == BY_CLAIM ? load_relaxed(&view->claim->hash) == search->hash
                                          : true;
    if (found)
        return FOUND;
    /* The bytes that differed may have been those of a reused block. */
    return view_holds(actor, view) ? PASSED : ASTRAY;
}

HOT enum outcome probe(struct actor *actor, const struct search *search, struct view *view)
{
    uint32_t slots = entry_slots(view->entry_word);
    uint32_t fingerprint = hash_fingerprint(search->hash);
    shared_u64 *slot = view_home(view, search->hash);
    for (uint32_t left = slots; left; left--) {
        version_word word = load_seq(slot);
        if (word_top(word) == fingerprint || word_thawed(word) == WORD_EMPTY) {
            view->slot = slot;
            view->word = word;
            if (!word_is_record(word))
                return PASSED;
            enum outcome outcome = examine(actor, search, view);
            if (outcome != PASSED)
                return outcome;
        }
        if (++slot == &view->segment->slots[slots])
            slot = view->segment->slots;
    }
    view->slot = NULL;
    return PASSED;
}

HOT vershm_status find(struct actor *actor, const struct search *search, struct view *view)
{
    for (;;) {
        enum outcome outcome = ASTRAY;
        if (index_descend(actor, search->hash, view))
            outcome = view->segment ? probe(actor, search, view) : PASSED;
        if (outcome == PASSED) {
            view->claim = NULL;
            view->value = 0;
            view->deadline_ms = VERSHM_NO_EXPIRY;
            /* After the probe: a floor is raised before the slot that it stands for is dropped. */
            view->version = view_floor(view);
        }
        if (!view_holds(actor, view))
            continue;
        if (outcome != ASTRAY)
            return VERSHM_OK;
        if (!actor_catch_up(actor))
            return fail_to_reach(actor, "reference", view->slot ? view->word : view->entry_word);
    }
}

OUT_OF_LINE vershm_status index_search(struct actor *actor, const struct key *key,
                                       struct view *view)
{
    return find(actor, &(struct search){.by = BY_KEY, .hash = key->hash, .key = key}, view);
}

static OUT_OF_LINE vershm_status find_keyless(struct actor *actor, const struct search *search,
                                              struct view *view)
{
    return find(actor, search, view);
}

vershm_status index_find_hash(struct actor *actor, uint64_t hash, struct view *view)
{
    return find_keyless(actor, &(struct search){.by = BY_HASH, .hash = hash}, view);
}

vershm_status index_find_claim(struct actor *actor, uint64_t hash, struct view *view)
{
    return find_keyless(actor, &(struct search){.by = BY_CLAIM, .hash = hash}, view);
}

vershm_status index_find_word(struct actor *actor, uint64_t hash, version_word word,
                              struct view *view)
{
    if (likely(index_guess_slot(actor, hash, FOR_READING, view) && view->word == word &&
               view_resolve(actor, view) && view_holds(actor, view)))
        return VERSHM_OK;
    return find_keyless(actor, &(struct search){.by = BY_WORD, .hash = hash, .word = word}, view);
}

vershm_status index_find_block(struct actor *actor, uint64_t offset, struct slot_key *slot_key,
                               struct view *view, bool *current)
{
    *current = false;
    *view = (struct view){0};
    if (!(slot_key->sound = value_read_key(actor, offset, slot_key->key_bytes, &slot_key->key)))
        return VERSHM_OK;
    vershm_status status = index_find(actor, &slot_key->key, view);
    *current = status == VERSHM_OK && view_exists(view) && word_offset(view->value) == offset;
    return status;
}

/* Its header and a key of the usual length may lie in two lines. */
HOT void prefetch_key(const struct actor *actor, const struct view *view, uint32_t slot)
{
    version_word word = load_relaxed(&view->segment->slots[slot]);
    __builtin_prefetch(actor->base + word_offset(word));
    __builtin_prefetch(actor->base + word_offset(word) + LINE_BYTES - 1);
}

bool index_read_slot(struct actor *actor, struct view *view, uint32_t slot,
                     struct slot_key *slot_key)
{
    enum { PREFETCH_SLOTS = 32 };
    uint32_t end = (uint32_t)min_u64(slot + PREFETCH_SLOTS + 1, entry_slots(view->entry_word));
    for (uint32_t ahead = slot ? slot + PREFETCH_SLOTS : 1; ahead < end; ahead++)
        prefetch_key(actor, view, ahead);
    view->slot = &view->segment->slots[slot];
    for (;;) {
        view->word = load_seq(view->slot);
        bool is_record = word_is_record(view->word);
        slot_key->sound =
            is_record
                ? view_resolve(actor, view) &&
                      value_read_key(actor, view->value, slot_key->key_bytes, &slot_key->key)
                : word_thawed(view->word) == WORD_EMPTY || word_thawed(view->word) == WORD_DROPPED;
        if (!is_record || !slot_key->sound)
            view->value = 0;
        /* A walk of a whole segment must outlast a change of epoch, or a writer who keeps having
         * pages carved would starve it. */
        uint64_t born = load_relaxed(&view->segment->born);
        if (view_holds(actor, view)) {
            if (!view->born)
                view->born = born;
            return view->born == born;
        }
        view->epoch = load_acquire(&actor->control->epoch);
        if (load_seq(view->entry) != view->entry_word)
            return false;
    }
}

vershm_status index_walk(struct actor *actor, entry_visitor *visit, void *context)
{
    /* Entries only ever divide, so going by hashes passes over none twice. Only a damaged trie,
     * with a cycle, can show more slots than the file has bytes. */
    uint64_t hash = 0;
    for (uint64_t visited = 0; visited <= actor->size;) {
        struct view view = {0};
        bool again = false;
        vershm_status status;
        if (index_descend(actor, hash, &view))
            status = visit(actor, &view, hash, context, &again);
        else if (view_holds(actor, &view) && !actor_catch_up(actor))
            status = visit(actor, NULL, hash, context, &again);
        else
            continue;
        if (status != VERSHM_OK)
            return status;
        if (again)
            continue;
        visited += 1 + (view.segment ? entry_slots(view.entry_word) : 0);
        hash += UINT64_C(1) << (64 - view.depth);
        if (hash == 0)
            return VERSHM_OK;
    }
    return fail(VERSHM_CORRUPT, "the store is damaged: its index has a cycle");
}
