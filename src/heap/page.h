/* Pages: carving them into blocks of one class, and telling others where free blocks are.
 *
 * A page is unused, open for one class, or busy. A carver makes it busy by a CAS that names the
 * carver. If the page had a class, it then checks that no guard points into it and that every block
 * is free; a taker announces its block before it looks at the page's state, so the two cannot miss
 * each other. It counts the epoch up, which sends stalled readers back, writes the blocks' states,
 * and opens the page.
 *
 * A frozen carver keeps one page from others. Recovery reopens a dead one's. */
#ifndef VERSHM_PAGE_H
#define VERSHM_PAGE_H

#include "heap/pageset.h"

/* Sizes above 4 KiB are those that divide a page with little left over. */
static const uint16_t class_bytes[CLASS_COUNT] = {
    0,
    /* Records, chunks and shared locks. */
    32, 48, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448, 512, 640, 768, 896, 1024, 1280,
    1536, 1792, 2032, 2608, 3104, 3616, 4080, 5008, 5920, 7248, 8160, 10880, 13056, 16320, 65280,
    /* The index. */
    128, 256, 512, 1024, 2048, 4032, 8128, 16320,
    /* Claim lists. */
    256};

/* The data class for a block of this size, which must fit the largest. */
HOT uint32_t class_for(uint64_t size)
{
    if (likely(size <= 128))
        return size <= 32 ? FIRST_DATA_CLASS : (uint32_t)(size - 1) / 16;
    uint32_t size_class = 4 * (uint32_t)min_u64(highest_bit(size - 1), 13) - 20;
    while (size > class_bytes[size_class])
        size_class++;
    return size_class;
}

enum { PAGE_BLOCK_BYTES = PAGE_BYTES - sizeof(struct page) };

static inline uint32_t class_blocks(uint32_t size_class)
{
    return (uint32_t)PAGE_BLOCK_BYTES / class_bytes[size_class];
}

static inline uint64_t block_in_page(uint32_t page, uint32_t size_class, uint32_t index)
{
    return page_start(page) + sizeof(struct page) + (uint64_t)index * class_bytes[size_class];
}

static inline uint32_t index_in_page(uint64_t offset, uint32_t size_class)
{
    return (uint32_t)(offset % PAGE_BYTES - sizeof(struct page)) / class_bytes[size_class];
}

/* The state of a block that is known to be within reach. */
HOT shared_u64 *block_state(const struct actor *actor, uint64_t word)
{
    return (void *)(actor->base + word_offset(word));
}

HOT shared_u32 *page_state(const struct actor *actor, uint32_t page)
{
    return &region_of(actor, page)->states[page % REGION_PAGES];
}

/* The class of a page, open or busy; CLASS_NONE if it has no blocks. */
HOT uint32_t page_class(const struct actor *actor, uint32_t page)
{
    uint32_t size_class = load_seq(page_state(actor, page)) & PAGE_CLASS_MASK;
    return size_class < CLASS_COUNT ? size_class : CLASS_NONE;
}

HOT bool page_is_open(const struct actor *actor, uint32_t page, uint32_t size_class)
{
    return load_seq(page_state(actor, page)) == (PAGE_USED | size_class);
}

static inline bool class_is_for_data(uint32_t size_class)
{
    return size_class >= FIRST_DATA_CLASS && size_class < FIRST_SEGMENT_CLASS;
}

/* The state of a page without a class that the actor has made busy. */
static inline uint32_t page_busy_state(const struct actor *actor)
{
    return PAGE_USED | PAGE_BUSY | actor->client_id << PAGE_CARVER_SHIFT;
}

/* The next in a walk round the common pages of a file that has this many. `page` may be anything.
 */
static inline uint32_t page_after(uint32_t page, uint32_t pages)
{
    return page >= FIRST_COMMON_PAGE && page < pages - 1 ? page + 1 : FIRST_COMMON_PAGE;
}

/* Whether this page lies in the file, and is neither control region nor one of a region's tables.
 */
INTERNAL bool page_holds_blocks(struct actor *actor, uint32_t page);

/* The class of the block that begins at the word's offset; CLASS_NONE if none begins there. */
INTERNAL uint32_t page_class_of_block(struct actor *actor, uint64_t word);

/* Whether the page's bitmap offers this block, and how many it offers. */
INTERNAL bool page_offers(struct actor *actor, uint64_t offset, uint32_t size_class);
INTERNAL uint32_t page_count_offered(struct actor *actor, uint32_t page, uint32_t size_class);

/* Offers one free block to everybody; or all that are free in a page. */
INTERNAL void page_offer(struct actor *actor, uint64_t offset, uint32_t size_class);
INTERNAL void page_offer_all(struct actor *actor, uint32_t page);

/* Withdraws up to `most` offers of a class, and returns their number. Uses GUARD_PAGE, which stays
 * on their page. The second takes them from one page of the reserve, which the first never does. */
INTERNAL uint32_t page_accept(struct actor *actor, uint32_t size_class, uint64_t *offsets,
                              uint32_t most);
INTERNAL uint32_t page_accept_reserve(struct actor *actor, uint32_t page, uint32_t size_class,
                                      uint64_t *offsets, uint32_t most);

/* Withdraws every offer of a page that the caller guards, and will call page_offer_all() for. */
INTERNAL void page_withdraw(struct actor *actor, uint32_t page, uint32_t size_class);

/* Carves an empty or unused page for a class. Uses GUARD_PAGE. */
INTERNAL bool page_carve(struct actor *actor, uint32_t size_class);

/* A carver's first half: it leaves the page busy and without a class. Needs GUARD_PAGE on it. */
INTERNAL bool page_seize_if_empty(struct actor *actor, uint32_t page);

/* Asks for an audit of the page that the word points into. */
INTERNAL void page_suspect(struct actor *actor, uint64_t word);

/* Notes that a block has become a tombstone. Enough of them make the page suspect. */
INTERNAL void page_note_tombstone(struct actor *actor, uint64_t word);
INTERNAL void page_expect_tombstones(struct actor *actor, uint32_t page, uint32_t records);

/* Makes good whatever a dead client was doing in the page of one of its guards. */
INTERNAL void page_recover(struct actor *actor, uint64_t guard, uint32_t client_id);

#endif
