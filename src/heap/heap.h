/* Taking and freeing blocks.
 *
 * A block's own state says whether it is free, and one CAS on that state takes it. Everything else
 * (an actor's cache, a page's bitmap, the sets of pages) only says where to try. So no block
 * belongs to a cache: the cache of an idle, frozen or dead client can be offered to others at any
 * time, and offering a block twice does no harm. A steady stream of writes takes what it has just
 * freed, and touches no shared allocator state.
 *
 * Each take counts the block's tag up. When the tag is spent, the taker looks at all guards: a
 * block that somebody still expects is set aside, and otherwise the epoch is counted up. So a word
 * never recurs under a writer's guard, nor within a reader's epoch.
 *
 * Lock-free. A kill leaves a block taken and guarded, or free and in a page that the client's slot
 * names. */
#ifndef VERSHM_HEAP_H
#define VERSHM_HEAP_H

#include "clients/guard.h"
#include "heap/page.h"

/* Makes sure that the cache has a candidate of this class. VERSHM_FULL; while the actor is cleaning
 * up, without a sentence and without a search for room. These four use GUARD_PAGE. */
INTERNAL vershm_status heap_prepare(struct actor *actor, uint32_t size_class);

/* The same from what is free already; from one page of the reserve; or from the offered blocks of
 * any page but one, which the caller guards. That may be NO_PAGE. */
INTERNAL bool heap_refill(struct actor *actor, uint32_t size_class);
INTERNAL bool heap_refill_from_reserve(struct actor *actor, uint32_t size_class, uint32_t page);
INTERNAL bool heap_refill_elsewhere(struct actor *actor, uint32_t size_class, uint32_t page);

/* Takes a page's blocks out of the cache. The caller guards it, and will call page_offer_all(). */
INTERNAL void heap_forget_page(struct actor *actor, uint32_t page);

/* Takes a block under `guard`, and returns its offset and tag as a word. In a full store the block
 * may be of a larger class. It includes a guard_fence(). VERSHM_FULL. */
HOT vershm_status heap_take(struct actor *actor, uint32_t size_class, enum block_kind kind,
                            enum guard guard, uint64_t *reference);

/* The caller has a guard on the block, and is the only one who may free it. */
HOT void heap_free(struct actor *actor, uint64_t word);

/* The same for a block that a stalled client may still write to: it waits for an audit if anybody
 * else has a guard on it. */
INTERNAL void heap_retire(struct actor *actor, uint64_t word, enum guard guard);

/* Offers the actor's cache to everybody and empties it; or offers whatever a client may cache. */
INTERNAL void heap_flush(struct actor *actor);
INTERNAL void heap_offer_cache_of(struct actor *actor, uint32_t client_id);

/* The rest is the inline part of the above. */

INTERNAL COLD bool heap_wrap_tag(struct actor *actor, uint64_t offset, uint32_t size_class,
                                 enum guard guard);

struct prepared {
    vershm_status status;
    uint32_t size_class; /* That the cache now has. */
};
INTERNAL struct prepared heap_prepare_to_take(struct actor *actor, uint32_t size_class);
INTERNAL void heap_spill_one(struct actor *actor);

HOT uint64_t cache_pop(struct cache *cache, uint32_t entry)
{
    cache->of_class[cache->classes[entry]] &= (uint8_t) ~(1U << entry);
    cache->filled &= (uint8_t) ~(1U << entry);
    return cache->offsets[entry];
}

HOT void cache_push(struct actor *actor, uint64_t offset, uint32_t size_class)
{
    struct cache *cache = &actor->cache;
    if (unlikely(cache->filled == UINT8_MAX))
        heap_spill_one(actor);
    uint32_t entry = lowest_bit(~(uint64_t)cache->filled);
    store_release(&actor->client->cache_pages[entry], page_of(offset));
    cache->offsets[entry] = offset;
    cache->classes[entry] = (uint8_t)size_class;
    cache->of_class[size_class] |= (uint8_t)(1U << entry);
    cache->filled |= (uint8_t)(1U << entry);
}

HOT vershm_status heap_take(struct actor *actor, uint32_t size_class, enum block_kind kind,
                            enum guard guard, uint64_t *reference)
{
    for (;;) {
        if (unlikely(!actor->cache.of_class[size_class])) {
            struct prepared prepared = heap_prepare_to_take(actor, size_class);
            if (prepared.status != VERSHM_OK)
                return prepared.status;
            size_class = prepared.size_class;
        }
        uint64_t offset = cache_pop(&actor->cache, lowest_bit(actor->cache.of_class[size_class]));
        guard_set(actor, guard, offset);
        guard_fence();
        /* In a page carved for another class, these bytes might be the middle of a value. */
        if (unlikely(!page_is_open(actor, page_of(offset), size_class)))
            continue;

        shared_u64 *state = block_state(actor, offset);
        uint64_t seen = load_relaxed(state);
        uint32_t tag = (uint32_t)min_u64(state_tag(seen) + 1, TAG_MAX);
        if (unlikely(state_kind(seen) != BLOCK_FREE) ||
            unlikely(!cas_seq(state, seen, state_make(tag < TAG_MAX ? kind : BLOCK_RAW, tag, 0))))
            continue;
        if (unlikely(tag == TAG_MAX)) {
            if (!heap_wrap_tag(actor, offset, size_class, guard))
                continue;
            tag = 0;
            store_relaxed(state, state_make(kind, tag, 0));
        }
        /* [reuse] Pairs with the fence in view_holds(): who reads what we write into the block also
         * sees that the word which led there has moved. */
        atomic_thread_fence(memory_order_release);
        *reference = offset | (uint64_t)tag << TAG_SHIFT;
        return VERSHM_OK;
    }
}

HOT void heap_free(struct actor *actor, uint64_t word)
{
    uint32_t size_class = page_class(actor, page_of(word));
    /* Only in a damaged store. */
    if (unlikely(size_class == CLASS_NONE) ||
        unlikely(word_offset(word) % PAGE_BYTES - sizeof(struct page) >
                 (uint32_t)PAGE_BLOCK_BYTES - class_bytes[size_class]))
        return;
    cache_push(actor, word_offset(word), size_class);
    shared_u64 *state = block_state(actor, word);
    uint32_t tag = state_tag(load_relaxed(state));
    store_release(state, state_make(BLOCK_FREE, tag, 0));
}

#endif
