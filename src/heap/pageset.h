/* Sets of pages: a bit for each page in its region's table, under a bit for each region in the
 * control region.
 *
 * They are hints. A page may be in a set without cause, but one that belongs there is missing only
 * while some client's guard or cache names it. Who removes a page looks again afterwards, and who
 * adds one has first made the cause true, so a race loses nothing. */
#ifndef VERSHM_PAGESET_H
#define VERSHM_PAGESET_H

#include "file/actor.h"

enum { NO_PAGE = 0 };

HOT uint32_t page_of(uint64_t word)
{
    return (uint32_t)(word_offset(word) / PAGE_BYTES);
}

HOT uint64_t page_start(uint32_t page)
{
    return (uint64_t)page * PAGE_BYTES;
}

/* Every function that takes a page needs it to be within the actor's reach. */
HOT struct region *region_of(const struct actor *actor, uint32_t page)
{
    return (void *)(actor->base + page_start(page - page % REGION_PAGES) + REGION_TABLE_OFFSET);
}

/* Format 2. */
HOT struct annex *annex_of(const struct actor *actor, uint32_t page)
{
    uint32_t first = page < REGION_PAGES ? FIRST_COMMON_PAGE : page - page % REGION_PAGES;
    return (void *)(actor->base + page_start(first) + ANNEX_OFFSET);
}

INTERNAL void pageset_add(struct actor *actor, uint32_t set, uint32_t page);
INTERNAL void pageset_remove(struct actor *actor, uint32_t set, uint32_t page);
INTERNAL bool pageset_has(struct actor *actor, uint32_t set, uint32_t page);

/* The first member from `from` on, or NO_PAGE. Uses GUARD_PAGE. */
INTERNAL uint32_t pageset_next(struct actor *actor, uint32_t set, uint32_t from);

/* The same, going round to the lowest if there is none. `from` may be anything. */
INTERNAL uint32_t pageset_next_round(struct actor *actor, uint32_t set, uint64_t from);

/* Restores the upper bits of the page's region, which a dead client may have left unset. */
INTERNAL void pageset_mend(struct actor *actor, uint32_t page);

#endif
