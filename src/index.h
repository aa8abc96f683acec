/* The index: a trie of hash bits whose leaves are segments, small open-addressed tables of version
 * words. This file finds things in it; rebuild.h makes it grow.
 *
 * Invariants
 * - A key has at most one slot. It lies between the key's home bucket and the next slot that is
 *   empty or sealed, and it stays there for the life of the segment.
 * - A slot goes from empty to a key's word, through that key's words, and at last may be dropped.
 *   It never returns to empty, so of two racing inserts the loser meets the winner's word.
 * - A node is never freed. A segment is current for as long as its entry refers to it.
 *
 * The seqlock. A view remembers the epoch, the entry and the slot's word, in the order in which
 * they were read. Blocks and segments may be reused under a reader, so everything is bounds-checked
 * and nothing is believed until view_holds() finds all three unchanged. A word can recur with other
 * contents only after a tag wrap or a carving, and both count the epoch up.
 *
 * Lookups write nothing and wait for nothing. They start again only after somebody's progress. */
#ifndef VERSHM_INDEX_H
#define VERSHM_INDEX_H

#include "value.h"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

/* An entry's place in the trie. */
struct place {
    uint64_t parent; /* The offset of its node. 0: the root. */
    uint64_t index;
};

struct view {
    uint64_t epoch;
    shared_u64 *entry;
    uint64_t entry_word;
    struct place place;
    uint32_t depth;          /* The bits of the path that led to the entry. */
    struct segment *segment; /* NULL: the entry is vacant. */
    shared_u64 *slot;        /* The key's, else the one where the search ended; NULL: none. */
    version_word word;

    struct claim *claim; /* NULL unless the word is a claim. */
    uint32_t owner;      /* The claim's, as are the next two. */
    enum claim_mode mode;
    uint64_t status; /* The owner's. */

    version_word value;  /* What a reader sees: a value, a tombstone, or 0 if there is no slot. */
    struct block *block; /* Of that. */
    uint32_t shape;
    uint64_t version; /* The key's latest, even if it is deleted; without a slot, the floor. */
};

/* Each leaves a view that held. If nothing matches, it has neither value nor claim. */
HOT vershm_status index_find(struct actor *actor, const struct key *key, struct view *view);

/* By the hash alone: any key that has it; a claim on such a key; exactly this word. */
INTERNAL vershm_status index_find_hash(struct actor *actor, uint64_t hash, struct view *view);
INTERNAL vershm_status index_find_claim(struct actor *actor, uint64_t hash, struct view *view);
INTERNAL vershm_status index_find_word(struct actor *actor, uint64_t hash, version_word word,
                                       struct view *view);

/* What a slot held at one instant. */
struct sighting {
    bool sound; /* Its word leads to a block with a key. Without that, only the view is set. */
    struct key key;
    unsigned char key_bytes[VERSHM_MAX_KEY_SIZE];
};

/* Moves a view to a slot of its segment, until it holds. It then has a value if the slot has a
 * sound record. False: the segment is no longer current. */
INTERNAL bool index_sight(struct actor *actor, struct view *view, uint32_t slot,
                          struct sighting *sighting);

/* Visits each entry that is no node, with the lowest hash that leads to it. The view is as
 * index_descend() leaves it, or NULL if the entry is damaged. The visitor sets *again to see the
 * same hashes once more. */
typedef vershm_status entry_visitor(struct actor *actor, struct view *view, uint64_t hash,
                                    void *context, bool *again);
INTERNAL vershm_status index_walk(struct actor *actor, entry_visitor *visit, void *context);

HOT bool view_exists(const struct view *view)
{
    return view->value && !(view->value & WORD_TOMBSTONE);
}

HOT uint64_t view_floor(const struct view *view)
{
    return view->segment ? load_seq(&view->segment->floor) : entry_floor(view->entry_word);
}

/* The version that the API reports. */
HOT uint64_t view_version(const struct view *view)
{
    return view_exists(view) ? view->version : VERSHM_ABSENT;
}

/* A number that differs after any change to the key: its version, or if it is missing twice its
 * latest version, plus one if it has a real tombstone. That bit is needed because a stalled insert
 * may count from an older floor, and so come and go below the one that a reader saw. */
HOT uint64_t view_revision(const struct view *view)
{
    if (likely(view_exists(view)))
        return view->version;
    return view->version << 1 | (view->value && !(view->shape & SHAPE_PLACEHOLDER));
}

HOT bool word_is_record(version_word word)
{
    return word_top(word) != 0;
}

HOT version_word word_thawed(version_word word)
{
    return word & ~(uint64_t)WORD_FROZEN;
}

HOT uint32_t entry_slots(uint64_t entry)
{
    return word_top(entry) * BUCKET_SLOTS;
}

/* Whether all that was read since the view was taken belongs to it. After guard_fence(), it also
 * means that what was guarded stays what it is. */
HOT bool view_holds(const struct actor *actor, const struct view *view)
{
    /* [reuse] Pairs with the fences in heap_take() and try_carve(): if we read a reused block's
     * bytes, we also see that the word, the entry or the epoch has moved. */
    atomic_thread_fence(memory_order_acquire);
    return (!view->slot || load_seq(view->slot) == view->word) &&
           load_seq(view->entry) == view->entry_word &&
           load_relaxed(&actor->control->epoch) == view->epoch;
}

/* Announces a CAS on the view's slot. A guard_fence() and view_holds() must follow. */
HOT void view_guard(struct actor *actor, const struct view *view)
{
    guard_set(actor, GUARD_SEGMENT, view->entry_word);
    guard_set(actor, GUARD_WORD, view->word);
}

/* All three steps. */
HOT bool view_secure(struct actor *actor, const struct view *view)
{
    view_guard(actor, view);
    guard_fence();
    return view_holds(actor, view);
}

HOT struct segment *node_follow(struct actor *actor, uint64_t entry)
{
    return actor_follow(actor, entry, sizeof(struct segment) + NODE_ENTRIES * sizeof(shared_u64));
}

HOT struct segment *segment_follow(struct actor *actor, uint64_t entry)
{
    if (unlikely(entry_kind(entry) != ENTRY_SEGMENT || word_top(entry) - 1 >= MAX_BUCKETS))
        return NULL;
    return actor_follow(actor, entry, sizeof(struct segment) + entry_slots(entry) * sizeof(entry));
}

/* Begins a view, as far as the segment. False if the way there is damaged. */
HOT bool index_descend(struct actor *actor, uint64_t hash, struct view *view)
{
    view->epoch = load_acquire(&actor->control->epoch);
    view->place = (struct place){0, hash >> (64 - ROOT_BITS)};
    view->entry = &actor->control->root[view->place.index];
    view->depth = ROOT_BITS;
    view->slot = NULL;
    /* [publish] Pairs with the CAS in publish_successor(): the node or segment is complete. */
    while (entry_kind(view->entry_word = load_seq(view->entry)) == ENTRY_NODE) {
        struct segment *node = node_follow(actor, view->entry_word);
        if (unlikely(!node || view->depth + NODE_BITS > PATH_BITS))
            return false;
        view->place = (struct place){word_offset(view->entry_word), hash_child(hash, view->depth)};
        view->entry = &node->slots[view->place.index];
        view->depth += NODE_BITS;
    }
    view->segment = segment_follow(actor, view->entry_word);
    return likely(view->segment) || entry_kind(view->entry_word) == ENTRY_VACANT;
}

HOT shared_u64 *view_home(const struct view *view, uint64_t hash)
{
    uint32_t bucket = hash_bucket(hash, word_top(view->entry_word));
    return &view->segment->slots[(size_t)bucket * BUCKET_SLOTS];
}

/* A bit for each slot of the bucket that seems to have this fingerprint. Only a hint: the word is
 * loaded again before use. It has no branch to mispredict while the line is on its way. */
HOT uint32_t bucket_match(shared_u64 *bucket, uint32_t fingerprint)
{
#if defined(__SSE2__) && !defined(VERSHM_TSAN) && !defined(__SANITIZE_THREAD__)
    const __m128i *pairs = (const void *)bucket;
    __m128i tops[BUCKET_SLOTS / 2];
    for (uint32_t i = 0; i < BUCKET_SLOTS / 2; i++)
        tops[i] = _mm_srli_epi64(_mm_loadu_si128(&pairs[i]), TOP_SHIFT);
    __m128i all =
        _mm_packs_epi32(_mm_packs_epi32(tops[0], tops[1]), _mm_packs_epi32(tops[2], tops[3]));
    __m128i equal = _mm_cmpeq_epi16(all, _mm_set1_epi16((short)fingerprint));
    return (uint32_t)_mm_movemask_epi8(_mm_packs_epi16(equal, _mm_setzero_si128()));
#else
    uint32_t matches = 0;
    for (uint32_t i = 0; i < BUCKET_SLOTS; i++)
        matches |= (uint32_t)(word_top(load_relaxed(&bucket[i])) == fingerprint) << i;
    return matches;
#endif
}

/* The two misses of a lookup, begun early. The bucket is NULL if there is none. */
HOT shared_u64 *index_prefetch_bucket(struct actor *actor, uint64_t hash)
{
    struct view view;
    if (!index_descend(actor, hash, &view) || !view.segment)
        return NULL;
    __builtin_prefetch(view_home(&view, hash));
    return view_home(&view, hash);
}

HOT void index_prefetch_block(const struct actor *actor, shared_u64 *bucket, uint64_t hash)
{
    uint32_t matches = bucket ? bucket_match(bucket, hash_fingerprint(hash)) : 0;
    if (!matches)
        return;
    uint64_t offset = word_offset(load_relaxed(&bucket[lowest_bit(matches)]));
    __builtin_prefetch(actor->base + offset);
    __builtin_prefetch(actor->base + offset + LINE_BYTES);
}

HOT bool view_has_key(const struct view *view, const struct key *key)
{
    return (view->shape & SHAPE_LABEL) == key->label &&
           shared_equal(view->block->bytes, key->data, label_size(key->label));
}

/* Follows view->value to its block. */
HOT bool view_open_value(struct actor *actor, struct view *view)
{
    __builtin_prefetch(actor->base + word_offset(view->value) + LINE_BYTES);
    view->block = value_follow(actor, view->value, &view->shape);
    if (unlikely(!view->block))
        return false;
    view->version = load_relaxed(&view->block->version);
    return true;
}

/* The common case of index_find(): an unclaimed key in its home bucket. The view is yet to be
 * validated. False says nothing about the key. */
HOT bool index_guess(struct actor *actor, const struct key *key, struct view *view)
{
    if (unlikely(!index_descend(actor, key->hash, view) || !view->segment))
        return false;
    shared_u64 *bucket = view_home(view, key->hash);
    uint32_t matches = bucket_match(bucket, hash_fingerprint(key->hash));
    if (unlikely(!matches))
        return false;
    view->slot = &bucket[lowest_bit(matches)];
    /* [publish] Pairs with the CAS that stored the word: the block's bytes are visible. */
    view->word = load_seq(view->slot);
    view->value = word_thawed(view->word);
    view->claim = NULL;
    return likely(!(view->word & WORD_CLAIM) && view_open_value(actor, view) &&
                  view_has_key(view, key));
}

INTERNAL vershm_status index_search(struct actor *actor, const struct key *key, struct view *view);

HOT vershm_status index_find(struct actor *actor, const struct key *key, struct view *view)
{
    if (likely(index_guess(actor, key, view) && view_holds(actor, view)))
        return VERSHM_OK;
    return index_search(actor, key, view);
}

#endif
