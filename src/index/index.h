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

#include "index/value.h"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

/* An entry's place in the trie. */
struct place {
    uint64_t parent; /* The offset of its node. 0: the root. */
    uint64_t index;
};

struct view {
    uint64_t hash; /* One that leads to the entry. */
    uint64_t epoch;
    shared_u64 *entry;
    uint64_t entry_word;
    struct place place;
    uint32_t depth;          /* The bits of the path that led to the entry. */
    struct segment *segment; /* NULL: the entry is vacant. */
    uint64_t born;           /* The segment's, once index_read_slot() has seen it. */
    shared_u64 *slot;        /* The key's, else the one where the search ended; NULL: none. */
    version_word word;

    struct claim *claim; /* NULL unless the word is a claim. */
    uint32_t owner;      /* The claim's, as are the next two. */
    enum claim_mode mode;
    uint64_t status; /* The owner's. */

    version_word value;  /* What a reader sees: a value, a tombstone, or 0 if there is no slot. */
    struct block *block; /* Of that. */
    uint32_t shape;
    uint64_t version;    /* The key's latest, even if it is deleted; without a slot, the floor. */
    int64_t deadline_ms; /* Of a record that exists. This layer reads no clock: see expiry.h. */
};

/* Each leaves a view that held. If nothing matches, it has neither value nor claim. */
HOT vershm_status index_find(struct actor *actor, const struct key *key, struct view *view);

/* By the hash alone: any key that has it; a claim on such a key; exactly this word. */
INTERNAL vershm_status index_find_hash(struct actor *actor, uint64_t hash, struct view *view);
INTERNAL vershm_status index_find_claim(struct actor *actor, uint64_t hash, struct view *view);
INTERNAL vershm_status index_find_word(struct actor *actor, uint64_t hash, version_word word,
                                       struct view *view);

/* A copy of the key that a slot held at one instant. */
struct slot_key {
    bool sound; /* Its word leads to a block with a key. Without that, only the view is set. */
    struct key key;
    unsigned char key_bytes[VERSHM_MAX_KEY_SIZE];
};

/* Looks up the key that a block seems to hold, and sets *current if the block is that key's value.
 * Without a sound key, the view is empty. */
INTERNAL vershm_status index_find_block(struct actor *actor, uint64_t offset,
                                        struct slot_key *slot_key, struct view *view,
                                        bool *current);

/* Moves a view to a slot of its segment, until it holds. It then has a value if the slot has a
 * sound record. False: the segment is no longer current. */
INTERNAL bool index_read_slot(struct actor *actor, struct view *view, uint32_t slot,
                              struct slot_key *slot_key);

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
    /* [reuse] Pairs with the fences in heap_take() and seize(): if we read a reused block's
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

HOT bool entry_has_buckets(uint64_t entry)
{
    return word_top(entry) - 1 < MAX_BUCKETS;
}

HOT uint64_t entry_bytes(uint64_t entry)
{
    return sizeof(struct segment) + entry_slots(entry) * sizeof(shared_u64);
}

static inline struct segment *node_follow(struct actor *actor, uint64_t entry)
{
    return actor_follow(actor, entry, NODE_BYTES);
}

static inline struct segment *segment_follow(struct actor *actor, uint64_t entry)
{
    return entry_kind(entry) == ENTRY_SEGMENT && entry_has_buckets(entry)
               ? actor_follow(actor, entry, entry_bytes(entry))
               : NULL;
}

/* Begins a view, as far as the segment. False if the way there is damaged, or leads past the part
 * of the file that the actor knows: see actor_catch_up(). */
HOT bool index_descend(const struct actor *actor, uint64_t hash, struct view *view)
{
    struct control *control = actor->control;
    view->hash = hash;
    view->epoch = load_acquire(&control->epoch);
    view->place = (struct place){0, hash >> (64 - ROOT_BITS)};
    view->entry = &control->root[view->place.index];
    view->depth = ROOT_BITS;
    view->slot = NULL;
    view->segment = NULL;
    view->born = 0;
    /* [publish] Pairs with the CAS in publish_successor(): the node or segment is complete. */
    while (unlikely(entry_kind(view->entry_word = load_seq(view->entry)) != ENTRY_SEGMENT)) {
        uint64_t offset = word_offset(view->entry_word);
        if (entry_kind(view->entry_word) != ENTRY_NODE)
            return entry_kind(view->entry_word) == ENTRY_VACANT;
        if (!actor_knows(actor, offset, NODE_BYTES) || view->depth + NODE_BITS > PATH_BITS)
            return false;
        view->place = (struct place){offset, hash_child(hash, view->depth)};
        view->entry = &((struct segment *)(void *)(actor->base + offset))->slots[view->place.index];
        view->depth += NODE_BITS;
    }
    if (unlikely(!entry_has_buckets(view->entry_word) ||
                 !actor_knows(actor, word_offset(view->entry_word), entry_bytes(view->entry_word))))
        return false;
    view->segment = (void *)(actor->base + word_offset(view->entry_word));
    return true;
}

HOT shared_u64 *view_home(const struct view *view, uint64_t hash)
{
    uint32_t bucket = hash_bucket(hash, word_top(view->entry_word));
    return &view->segment->slots[(size_t)bucket * BUCKET_SLOTS];
}

/* The first slot of the bucket that seems to have this fingerprint, or NULL. Only a hint: the word
 * is loaded again before use. It has no branch to mispredict while the line is on its way. */
HOT shared_u64 *bucket_match(shared_u64 *bucket, uint32_t fingerprint)
{
#if defined(__SSE2__) && !defined(VERSHM_TSAN) && !defined(__SANITIZE_THREAD__)
    enum { UPPER_HALVES = 0xdd, BITS_PER_SLOT = 2 };
    const __m128 *pairs = (const void *)bucket;
    __m128i first = _mm_castps_si128(_mm_shuffle_ps(pairs[0], pairs[1], UPPER_HALVES));
    __m128i second = _mm_castps_si128(_mm_shuffle_ps(pairs[2], pairs[3], UPPER_HALVES));
    __m128i tops = _mm_packs_epi32(_mm_srli_epi32(first, TOP_SHIFT - 32),
                                   _mm_srli_epi32(second, TOP_SHIFT - 32));
    uint32_t matches =
        (uint32_t)_mm_movemask_epi8(_mm_cmpeq_epi16(tops, _mm_set1_epi16((short)fingerprint)));
#else
    enum { BITS_PER_SLOT = 1 };
    uint32_t matches = 0;
    for (uint32_t i = 0; i < BUCKET_SLOTS; i++)
        matches |= (uint32_t)(word_top(load_relaxed(&bucket[i])) == fingerprint) << i;
#endif
    if (unlikely(!matches))
        return NULL;
    return (void *)((unsigned char *)bucket +
                    lowest_bit(matches) * (sizeof *bucket / BITS_PER_SLOT));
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

HOT void index_prefetch_lines(const struct actor *actor, shared_u64 *bucket, uint64_t hash,
                              uint32_t lines)
{
    shared_u64 *slot = bucket ? bucket_match(bucket, hash_fingerprint(hash)) : NULL;
    if (!slot)
        return;
    uint64_t offset = word_offset(load_relaxed(slot));
    for (uint64_t line = 0; line < lines; line++)
        __builtin_prefetch(actor->base + offset + line * LINE_BYTES);
}

HOT void index_prefetch_block(const struct actor *actor, shared_u64 *bucket, uint64_t hash)
{
    index_prefetch_lines(actor, bucket, hash, 2);
}

HOT void index_prefetch(struct actor *actor, uint64_t hash)
{
    index_prefetch_block(actor, index_prefetch_bucket(actor, hash), hash);
}

/* A writer asks for a line to be its own at once, and so saves a second trip between cores. */
enum purpose { FOR_READING, FOR_WRITING };

HOT void prefetch_for(enum purpose purpose, const void *line)
{
    if (purpose == FOR_WRITING)
        __builtin_prefetch(line, 1);
    else
        __builtin_prefetch(line);
}

/* A view as far as the likeliest slot for a hash, and its word. False if there is none. */
HOT bool index_guess_slot(const struct actor *actor, uint64_t hash, enum purpose purpose,
                          struct view *view)
{
    if (unlikely(!index_descend(actor, hash, view) || !view->segment))
        return false;
    if (purpose == FOR_WRITING)
        prefetch_for(purpose, view_home(view, hash));
    if (unlikely(!(view->slot = bucket_match(view_home(view, hash), hash_fingerprint(hash)))))
        return false;
    /* [publish] Pairs with the CAS that stored the word: the block's bytes are visible. */
    view->word = load_seq(view->slot);
    return true;
}

/* The common case of index_find(): a small, live, unclaimed record without a deadline, in its home
 * bucket. The view is yet to be validated. False says nothing about the key.
 *
 * Two calls overlap their cache misses only if both fit the processor's window, so every
 * instruction here counts, and nothing here calls out. */
HOT bool index_guess(const struct actor *actor, const struct key *key, enum purpose purpose,
                     struct view *view)
{
    if (!index_guess_slot(actor, key->hash, purpose, view))
        return false;
    uint64_t offset = word_offset(view->word);
    size_t key_end = BLOCK_HEADER_BYTES + shape_key_size(key->shape);
    if (unlikely((view->word & WORD_FLAGS) || !actor_knows(actor, offset, key_end)))
        return false;
    view->claim = NULL;
    view->value = view->word;
    view->deadline_ms = VERSHM_NO_EXPIRY;
    view->block = (void *)(actor->base + offset);
    if (purpose == FOR_WRITING)
        prefetch_for(purpose, view->block);
    prefetch_for(purpose, (unsigned char *)view->block + LINE_BYTES);
    view->shape = load_relaxed(&view->block->shape);
    view->version = load_relaxed(&view->block->version);
    return likely((uint16_t)view->shape == key->shape &&
                  shared_equal(view->block->bytes, key->data, shape_key_size(key->shape)));
}

INTERNAL vershm_status index_search(struct actor *actor, const struct key *key, struct view *view);

HOT vershm_status index_find(struct actor *actor, const struct key *key, struct view *view)
{
    if (likely(index_guess(actor, key, FOR_READING, view) && view_holds(actor, view)))
        return VERSHM_OK;
    return index_search(actor, key, view);
}

#endif
