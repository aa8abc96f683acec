#include "heap/heap.h"

#include "system/error.h"

_Static_assert(CACHE_BLOCKS == 8, "struct cache has a byte of bits");

/* Blocks above this size are fetched one at a time, so that caches hold little memory. */
enum { MAX_BATCHED_BYTES = 1024 };

static void spill(struct actor *actor, uint32_t entry)
{
    /* [offer] The block's state is free before its bit is set, and whoever clears the bit looks at
     * the state afterwards. */
    uint32_t size_class = actor->cache.classes[entry];
    page_offer(actor, cache_pop(&actor->cache, entry), size_class);
}

OUT_OF_LINE void heap_spill_one(struct actor *actor)
{
    spill(actor, actor->cache.next_victim++ % CACHE_BLOCKS);
}

void heap_flush(struct actor *actor)
{
    while (actor->cache.filled)
        spill(actor, lowest_bit(actor->cache.filled));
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

void heap_forget_page(struct actor *actor, uint32_t page)
{
    for (uint32_t filled = actor->cache.filled; filled; filled &= filled - 1)
        if (page_of(actor->cache.offsets[lowest_bit(filled)]) == page)
            (void)cache_pop(&actor->cache, lowest_bit(filled));
}

/* From one page of the reserve, or with NO_PAGE from any other. */
static bool accept_offers(struct actor *actor, uint32_t size_class, uint32_t reserve)
{
    /* One entry stays free for the block that the write will replace. */
    uint32_t room = CACHE_BLOCKS - (uint32_t)__builtin_popcount(actor->cache.filled);
    bool batched =
        room > 2 && class_bytes[size_class] <= MAX_BATCHED_BYTES && reserve != RESERVE_FOR_LOANS;
    uint32_t most = batched ? room - 1 : 1;
    uint64_t offsets[CACHE_BLOCKS];
    uint32_t count = reserve == NO_PAGE
                         ? page_accept(actor, size_class, offsets, most)
                         : page_accept_reserve(actor, reserve, size_class, offsets, most);
    for (uint32_t i = 0; i < count; i++) {
        __builtin_prefetch(block_state(actor, offsets[i]), 1);
        cache_push(actor, offsets[i], size_class);
    }
    return count > 0;
}

OUT_OF_LINE FLATTEN bool heap_refill(struct actor *actor, uint32_t size_class)
{
    while (!actor->cache.of_class[size_class] && !accept_offers(actor, size_class, NO_PAGE) &&
           page_carve(actor, size_class))
        continue;
    guard_set(actor, GUARD_PAGE, 0);
    return actor->cache.of_class[size_class];
}

bool heap_refill_from_reserve(struct actor *actor, uint32_t size_class, uint32_t page)
{
    bool refilled = accept_offers(actor, size_class, page);
    guard_set(actor, GUARD_PAGE, 0);
    return refilled;
}

bool heap_refill_elsewhere(struct actor *actor, uint32_t size_class, uint32_t page)
{
    do
        heap_forget_page(actor, page);
    while (!actor->cache.of_class[size_class] && accept_offers(actor, size_class, NO_PAGE));
    guard_set(actor, GUARD_PAGE, 0);
    return actor->cache.of_class[size_class];
}

OUT_OF_LINE vershm_status heap_prepare(struct actor *actor, uint32_t size_class)
{
    vershm_status status = VERSHM_OK;
    struct effort effort = {.size_class = size_class};
    while (status == VERSHM_OK && !heap_refill(actor, size_class))
        status = guard_is_cleaning(actor) ? VERSHM_FULL : actor->make_room(actor, &effort);
    return status;
}

static OUT_OF_LINE uint32_t find_larger(struct actor *actor, uint32_t size_class)
{
    /* In a store that evicts, the waste does not last. Nor does it for the placeholder that each
     * insert into an ordered one needs, in a class that may have lost its last page. */
    enum { MOST_WASTE = 4 };
    uint32_t most_bytes = actor->evicts || actor->ordered
                              ? PAGE_BYTES
                              : MOST_WASTE * (uint32_t)class_bytes[size_class];
    for (uint32_t larger = size_class + 1;
         class_is_for_data(larger) && class_bytes[larger] <= most_bytes; larger++)
        if (heap_refill(actor, larger))
            return larger;
    return CLASS_NONE;
}

OUT_OF_LINE struct prepared heap_prepare_to_take(struct actor *actor, uint32_t size_class)
{
    /* A search that fails may have moved what the caller was about to change. If its next try
     * searched again, it would never get further. */
    enum { TAKES_WITHOUT_SEARCH = 16 };
    /* A page for the sake of a few claim lists would be missed in a full store. */
    bool from_reserve = size_class == CLAIM_LIST_CLASS && load_relaxed(&actor->control->cramped) &&
                        heap_refill_from_reserve(actor, size_class, RESERVE_FOR_CLAIMS);
    if (likely(from_reserve || heap_refill(actor, size_class)))
        return (struct prepared){VERSHM_OK, size_class};
    uint32_t larger = CLASS_NONE;
    if (actor->settling && (larger = find_larger(actor, size_class))) {
        actor->settling--;
        return (struct prepared){VERSHM_OK, larger};
    }
    vershm_status status = heap_prepare(actor, size_class);
    if (status != VERSHM_FULL || !(larger = find_larger(actor, size_class)))
        return (struct prepared){status, size_class};
    if (!guard_is_cleaning(actor))
        actor->settling = TAKES_WITHOUT_SEARCH;
    return (struct prepared){VERSHM_OK, larger};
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
