#include "heap/page.h"

#include "clients/guard.h"
#include "heap/due.h"
#include "heap/heat.h"

#include <sys/mman.h>

/* An audit costs a lookup for each record of the page, so it waits until a quarter are deleted. */
enum { RECORDS_PER_AUDITED_DELETE = 4 };

static shared_u64 *free_bits(const struct actor *actor, uint32_t page)
{
    return ((struct page *)(void *)(actor->base + page_start(page)))->free_bits;
}

/* The bits of one word of the bitmap that stand for blocks. */
static uint64_t valid_bits(uint32_t blocks, uint32_t word)
{
    return blocks - word * 64 >= 64 ? UINT64_MAX : bit_of(blocks) - 1;
}

bool page_holds_blocks(struct actor *actor, uint32_t page)
{
    uint32_t annex_pages = actor->store->annex_pages;
    bool is_table = page < REGION_PAGES
                        ? page < CONTROL_PAGES || page - FIRST_COMMON_PAGE < annex_pages
                        : page % REGION_PAGES < max_u64(annex_pages, 1);
    return !is_table && actor_at(actor, page_start(page), PAGE_BYTES);
}

uint32_t page_class_of_block(struct actor *actor, uint64_t word)
{
    uint32_t page = page_of(word);
    uint32_t size_class = page_holds_blocks(actor, page) ? page_class(actor, page) : CLASS_NONE;
    if (size_class == CLASS_NONE)
        return CLASS_NONE;
    uint32_t index = index_in_page(word_offset(word), size_class);
    bool begins = index < class_blocks(size_class) &&
                  block_in_page(page, size_class, index) == word_offset(word);
    return begins ? size_class : CLASS_NONE;
}

bool page_offers(struct actor *actor, uint64_t offset, uint32_t size_class)
{
    uint32_t index = index_in_page(offset, size_class);
    return load_seq(&free_bits(actor, page_of(offset))[index / 64]) & bit_of(index);
}

uint32_t page_count_offered(struct actor *actor, uint32_t page, uint32_t size_class)
{
    uint32_t blocks = class_blocks(size_class);
    uint32_t count = 0;
    for (uint32_t word = 0; word * 64 < blocks; word++) {
        uint64_t bits = load_seq(&free_bits(actor, page)[word]) & valid_bits(blocks, word);
        count += (uint32_t)__builtin_popcountll(bits);
    }
    return count;
}

/* Puts the page into the sets that its bitmap calls for. */
static OUT_OF_LINE void list_page(struct actor *actor, uint32_t page, uint32_t size_class)
{
    uint32_t offered = page_count_offered(actor, page, size_class);
    if (offered)
        pageset_add(actor, size_class, page);
    if (offered == class_blocks(size_class) && page >= FIRST_COMMON_PAGE)
        pageset_add(actor, PAGES_EMPTY, page);
}

void page_offer(struct actor *actor, uint64_t offset, uint32_t size_class)
{
    /* The page may have become a hole. If it is carved anew just now, this is one more hint without
     * cause. */
    uint32_t page = page_of(offset);
    if (size_class == CLASS_NONE || page_class(actor, page) != size_class)
        return;
    uint32_t index = index_in_page(offset, size_class);
    uint64_t bits = or_seq(&free_bits(actor, page)[index / 64], bit_of(index)) | bit_of(index);
    uint64_t valid = valid_bits(class_blocks(size_class), index / 64);
    if ((bits & valid) == valid)
        list_page(actor, page, size_class);
    else
        pageset_add(actor, size_class, page);
}

static bool is_free(const struct actor *actor, uint32_t page, uint32_t size_class, uint32_t index)
{
    uint64_t state = load_seq(block_state(actor, block_in_page(page, size_class, index)));
    return state_kind(state) == BLOCK_FREE;
}

void page_offer_all(struct actor *actor, uint32_t page)
{
    uint32_t size_class = page_class(actor, page);
    if (size_class == CLASS_NONE) {
        bool is_hole = load_seq(page_state(actor, page)) & PAGE_HOLE;
        if (page >= FIRST_COMMON_PAGE)
            pageset_add(actor, is_hole ? PAGES_PUNCHED : PAGES_EMPTY, page);
        return;
    }
    uint32_t blocks = class_blocks(size_class);
    for (uint32_t first = 0; first < blocks; first += 64) {
        uint64_t bits = 0;
        for (uint32_t index = first; index < blocks && index < first + 64; index++)
            if (is_free(actor, page, size_class, index))
                bits |= bit_of(index);
        if (bits)
            or_seq(&free_bits(actor, page)[first / 64], bits);
    }
    list_page(actor, page, size_class);
}

static uint32_t accept_from(struct actor *actor, uint32_t page, uint32_t size_class,
                            uint64_t *offsets, uint32_t most)
{
    uint32_t blocks = class_blocks(size_class);
    uint32_t count = 0;
    for (uint32_t word = 0; word * 64 < blocks && count == 0; word++) {
        shared_u64 *bits = &free_bits(actor, page)[word];
        uint64_t offered = load_seq(bits) & valid_bits(blocks, word);
        if (!offered)
            continue;
        uint64_t rest = offered;
        for (uint32_t i = 0; i < most && rest; i++)
            rest &= rest - 1;
        uint64_t wanted = offered ^ rest;
        for (uint64_t won = and_seq(bits, ~wanted) & wanted; won; won &= won - 1)
            offsets[count++] = block_in_page(page, size_class, word * 64 + lowest_bit(won));
    }
    return count;
}

uint32_t page_accept(struct actor *actor, uint32_t size_class, uint64_t *offsets, uint32_t most)
{
    for (uint32_t page; (page = pageset_next(actor, size_class, FIRST_COMMON_PAGE)) != NO_PAGE;) {
        guard_set(actor, GUARD_PAGE, page_start(page));
        guard_fence();
        uint32_t count = 0;
        if (page_is_open(actor, page, size_class))
            count = accept_from(actor, page, size_class, offsets, most);
        if (count) {
            heat_note_refill(actor, page);
            return count;
        }
        pageset_remove(actor, size_class, page);
        if (page_is_open(actor, page, size_class))
            list_page(actor, page, size_class);
    }
    return 0;
}

void page_withdraw(struct actor *actor, uint32_t page, uint32_t size_class)
{
    for (uint32_t word = 0; word * 64 < class_blocks(size_class); word++)
        store_seq(&free_bits(actor, page)[word], 0);
}

static bool all_blocks_free(const struct actor *actor, uint32_t page, uint32_t size_class)
{
    for (uint32_t index = 0, blocks = class_blocks(size_class); index < blocks; index++)
        if (!is_free(actor, page, size_class, index))
            return false;
    return true;
}

static void write_blocks(struct actor *actor, uint32_t page, uint32_t size_class)
{
    uint32_t blocks = class_blocks(size_class);
    for (uint32_t index = 0; index < blocks; index++)
        store_relaxed(block_state(actor, block_in_page(page, size_class, index)), 0);
}

static void open_page(struct actor *actor, uint32_t page, uint32_t size_class)
{
    uint32_t blocks = class_blocks(size_class);
    for (uint32_t word = 0; word * 64 < blocks; word++)
        store_relaxed(&free_bits(actor, page)[word], valid_bits(blocks, word));
    page_expect_tombstones(actor, page, blocks);
    heat_note_carving(actor, page);
    store_seq(page_state(actor, page), PAGE_USED | size_class);
    pageset_add(actor, size_class, page);
}

/* This and the next three need GUARD_PAGE on the page. */
static bool seize(struct actor *actor, uint32_t page, uint32_t state)
{
    uint32_t old_class = state & PAGE_CLASS_MASK;
    if ((state & (PAGE_BUSY | PAGE_HOLE)) || old_class >= CLASS_COUNT ||
        !cas_seq(page_state(actor, page), state, page_busy_state(actor) | old_class))
        return false;
    if (old_class != CLASS_NONE &&
        (guard_is_held(actor, page_start(page), PAGE_BYTES, GUARD_PAGE) ||
         !all_blocks_free(actor, page, old_class))) {
        /* Takers that found it busy have forgotten their blocks; an audit offers them again. */
        store_seq(page_state(actor, page), state);
        pageset_add(actor, PAGES_SUSPECT, page);
        return false;
    }
    if (state == 0)
        return true;
    store_seq(page_state(actor, page), page_busy_state(actor));
    add_seq(&actor->control->epoch, 1);
    /* [reuse] Pairs with the fence in view_holds(). */
    atomic_thread_fence(memory_order_release);
    if (due_is_kept(actor))
        due_forget(actor, page);
    return true;
}

bool page_seize_if_empty(struct actor *actor, uint32_t page)
{
    if (!page_holds_blocks(actor, page))
        return false;
    uint32_t state = load_seq(page_state(actor, page));
    uint32_t old_class = page_class(actor, page);
    return (old_class == CLASS_NONE ||
            page_count_offered(actor, page, old_class) == class_blocks(old_class)) &&
           seize(actor, page, state);
}

static bool carve_if_empty(struct actor *actor, uint32_t page, uint32_t size_class)
{
    if (!page_seize_if_empty(actor, page))
        return false;
    write_blocks(actor, page, size_class);
    open_page(actor, page, size_class);
    return true;
}

static bool carve_if_unused(struct actor *actor, uint32_t page, uint32_t size_class)
{
    if (!page_holds_blocks(actor, page) || !seize(actor, page, 0))
        return false;
    /* An unused page is all zeroes, which is free blocks of any class. One call faults it in faster
     * than sixteen traps would. */
    (void)madvise(actor->base + page_start(page), PAGE_BYTES, MADV_POPULATE_WRITE);
    open_page(actor, page, size_class);
    return true;
}

static uint64_t first_unused(const struct actor *actor)
{
    return max_u64(load_seq(&actor->control->frontier), FIRST_COMMON_PAGE);
}

OUT_OF_LINE bool page_carve(struct actor *actor, uint32_t size_class)
{
    for (uint32_t page; (page = pageset_next(actor, PAGES_EMPTY, 0)) != NO_PAGE;) {
        guard_set(actor, GUARD_PAGE, page_start(page));
        pageset_remove(actor, PAGES_EMPTY, page);
        if (carve_if_empty(actor, page, size_class))
            return true;
    }
    for (uint64_t next; (next = first_unused(actor)) < actor_pages(actor);) {
        uint32_t page = (uint32_t)next;
        guard_set(actor, GUARD_PAGE, page_start(page));
        bool carved = carve_if_unused(actor, page, size_class);
        raise_to(&actor->control->frontier, next + 1);
        if (carved)
            return true;
    }
    return false;
}

uint32_t page_accept_reserve(struct actor *actor, uint32_t page, uint32_t size_class,
                             uint64_t *offsets, uint32_t most)
{
    guard_set(actor, GUARD_PAGE, page_start(page));
    guard_fence();
    bool open = page_holds_blocks(actor, page) &&
                (page_is_open(actor, page, size_class) || carve_if_empty(actor, page, size_class));
    return open ? accept_from(actor, page, size_class, offsets, most) : 0;
}

OUT_OF_LINE void page_suspect(struct actor *actor, uint64_t word)
{
    if (page_holds_blocks(actor, page_of(word)))
        pageset_add(actor, PAGES_SUSPECT, page_of(word));
}

static shared_u32 *deletes_to_audit(const struct actor *actor, uint32_t page)
{
    return &region_of(actor, page)->deletes_to_audit[page % REGION_PAGES];
}

void page_note_tombstone(struct actor *actor, uint64_t word)
{
    uint32_t page = page_of(word);
    if (!page_holds_blocks(actor, page))
        return;
    pageset_add(actor, PAGES_WITH_TOMBSTONES, page);
    /* A count that racing deletes get slightly wrong only moves the audit. */
    uint32_t left = load_relaxed(deletes_to_audit(actor, page));
    if (left)
        store_relaxed(deletes_to_audit(actor, page), left - 1);
    else
        pageset_add(actor, PAGES_SUSPECT, page);
}

void page_expect_tombstones(struct actor *actor, uint32_t page, uint32_t records)
{
    store_relaxed(deletes_to_audit(actor, page), records / RECORDS_PER_AUDITED_DELETE);
}

void page_recover(struct actor *actor, uint64_t guard, uint32_t client_id)
{
    uint32_t page = page_of(guard);
    if (!actor_at(actor, page_start(page), PAGE_BYTES))
        return;
    pageset_mend(actor, page);
    if (due_is_kept(actor))
        due_mend(actor, page);
    if (!page_holds_blocks(actor, page))
        return;
    uint32_t state = load_seq(page_state(actor, page));
    if ((state & PAGE_BUSY) && state >> PAGE_CARVER_SHIFT == client_id)
        store_seq(page_state(actor, page), state & (PAGE_USED | PAGE_HOLE | PAGE_CLASS_MASK));
    pageset_add(actor, PAGES_SUSPECT, page);
}
