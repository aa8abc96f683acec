#include "heap/heap.h"

#include "system/error.h"

_Static_assert(CACHE_BLOCKS == 8, "struct cache has a byte of bits");

/* Blocks above this size are fetched one at a time, so that caches hold little memory. */
enum { MAX_BATCHED_BYTES = 1024 };

static void evict(struct actor *actor, uint32_t entry)
{
    /* [offer] The block's state is free before its bit is set, and whoever clears the bit looks at
     * the state afterwards. */
    uint32_t size_class = actor->cache.classes[entry];
    page_offer(actor, cache_pop(&actor->cache, entry), size_class);
}

OUT_OF_LINE void heap_evict_one(struct actor *actor)
{
    evict(actor, actor->cache.next_victim++ % CACHE_BLOCKS);
}

void heap_flush(struct actor *actor)
{
    while (actor->cache.filled)
        evict(actor, lowest_bit(actor->cache.filled));
    for (uint32_t entry = 0; entry < CACHE_BLOCKS; entry++)
        store_release(&actor->client->cache_pages[entry], NO_PAGE);
}

void heap_offer_cache_of(struct actor *actor, uint32_t client_id)
{
    uint32_t previous = NO_PAGE;
    for (uint32_t entry = 0; entry < CACHE_BLOCKS; entry++) {
        uint32_t page = load_seq(&client_at(actor, client_id)->cache_pages[entry]);
        if (page != previous && page_holds_blocks(actor, page))
            page_offer_all(actor, page);
        previous = page;
    }
}

static bool refill(struct actor *actor, uint32_t size_class)
{
    /* One entry stays free for the block that the write will replace. */
    uint32_t room = CACHE_BLOCKS - (uint32_t)__builtin_popcount(actor->cache.filled);
    uint32_t most = room > 2 && class_bytes[size_class] <= MAX_BATCHED_BYTES ? room - 1 : 1;
    uint64_t offsets[CACHE_BLOCKS];
    uint32_t count = page_accept(actor, size_class, offsets, most);
    for (uint32_t i = 0; i < count; i++) {
        __builtin_prefetch(block_state(actor, offsets[i]), 1);
        cache_push(actor, offsets[i], size_class);
    }
    return count > 0;
}

OUT_OF_LINE vershm_status heap_prepare(struct actor *actor, uint32_t size_class)
{
    vershm_status status = VERSHM_OK;
    uint32_t effort = 0;
    while (status == VERSHM_OK && !actor->cache.of_class[size_class] && !refill(actor, size_class))
        if (!page_carve(actor, size_class))
            status = actor->make_room(actor, size_class, &effort);
    guard_set(actor, GUARD_PAGE, 0);
    return status;
}

bool heap_wrap_tag(struct actor *actor, uint64_t offset, uint32_t size_class, enum guard guard)
{
    /* The block is ours, under a tag that is never published and that a kill leaves in place. */
    if (guard_is_held(actor, offset, class_bytes[size_class], guard)) {
        page_suspect(actor, offset);
        return false;
    }
    add_seq(&actor->control->epoch, 1);
    return true;
}

void heap_retire(struct actor *actor, uint64_t word, enum guard guard)
{
    if (guard_is_held(actor, word_offset(word), 1, guard))
        page_suspect(actor, word);
    else
        heap_free(actor, word);
}
