#include "heap/pageset.h"

#include "clients/guard.h"

static shared_u64 *page_bits(const struct actor *actor, uint32_t set, uint32_t page)
{
    return &region_of(actor, page)->sets[set][page % REGION_PAGES / 64];
}

static shared_u64 *region_bits(const struct actor *actor, uint32_t set, uint32_t region)
{
    return &actor->control->regions_in_set[set][region / 64];
}

/* Looks first, so that a bit that is set already costs no shared write. */
static void ensure_bit(shared_u64 *bits, uint32_t index)
{
    if (!(load_seq(bits) & bit_of(index)))
        or_seq(bits, bit_of(index));
}

void pageset_add(struct actor *actor, uint32_t set, uint32_t page)
{
    ensure_bit(page_bits(actor, set, page), page);
    ensure_bit(region_bits(actor, set, page / REGION_PAGES), page / REGION_PAGES);
}

void pageset_remove(struct actor *actor, uint32_t set, uint32_t page)
{
    and_seq(page_bits(actor, set, page), ~bit_of(page));
}

bool pageset_has(struct actor *actor, uint32_t set, uint32_t page)
{
    uint32_t region = page / REGION_PAGES;
    return (load_seq(page_bits(actor, set, page)) & bit_of(page)) &&
           (load_seq(region_bits(actor, set, region)) & bit_of(region));
}

/* As pageset_next(), within the region of `from`. */
static uint32_t next_in_region(struct actor *actor, uint32_t set, uint32_t from)
{
    uint32_t end = from - from % REGION_PAGES + REGION_PAGES;
    for (; from < end; from = (from / 64 + 1) * 64) {
        uint64_t bits = load_seq(page_bits(actor, set, from)) >> (from % 64);
        if (bits)
            return from + lowest_bit(bits);
    }
    return NO_PAGE;
}

/* The first page of a region that can hold blocks. */
static uint32_t first_page_of(uint32_t region)
{
    return region ? region * REGION_PAGES + 1 : CONTROL_PAGES;
}

static void mend_region(struct actor *actor, uint32_t set, uint32_t region)
{
    if (next_in_region(actor, set, first_page_of(region)) != NO_PAGE)
        ensure_bit(region_bits(actor, set, region), region);
}

uint32_t pageset_next(struct actor *actor, uint32_t set, uint32_t from)
{
    uint32_t regions = (actor_pages(actor) + REGION_PAGES - 1) / REGION_PAGES;
    for (uint32_t region = from / REGION_PAGES; region < regions; region++) {
        if (!(load_seq(region_bits(actor, set, region)) & bit_of(region)))
            continue;
        uint32_t first = first_page_of(region);
        uint32_t page = next_in_region(actor, set, from > first ? from : first);
        if (page != NO_PAGE)
            return actor_at(actor, page_start(page), PAGE_BYTES) ? page : NO_PAGE;
        if (from <= first) {
            guard_set(actor, GUARD_PAGE, page_start(region * REGION_PAGES) + REGION_TABLE_OFFSET);
            and_seq(region_bits(actor, set, region), ~bit_of(region));
            mend_region(actor, set, region);
        }
    }
    return NO_PAGE;
}

uint32_t pageset_next_round(struct actor *actor, uint32_t set, uint64_t from)
{
    uint32_t page = pageset_next(actor, set, (uint32_t)(from % MAX_PAGES));
    return page != NO_PAGE || from == 0 ? page : pageset_next(actor, set, 0);
}

void pageset_mend(struct actor *actor, uint32_t page)
{
    for (uint32_t set = 0; set < PAGE_SETS; set++)
        mend_region(actor, set, page / REGION_PAGES);
}
