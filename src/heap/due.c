#include "heap/due.h"

#include "clients/guard.h"

static uint64_t urgency_of(int64_t deadline_ms)
{
    return (uint64_t)VERSHM_NO_EXPIRY - (uint64_t)deadline_ms;
}

static shared_u64 *page_due(const struct actor *actor, uint32_t page)
{
    return &annex_of(actor, page)->page_due[page % REGION_PAGES];
}

void due_note(struct actor *actor, uint32_t page, int64_t deadline_ms)
{
    raise_to(&actor->control->has_deadlines, 1);
    /* [due] Pairs with the fence in due_forget(): of the deadline in its block and the page's word,
     * one is seen. */
    atomic_thread_fence(memory_order_seq_cst);
    raise_to(page_due(actor, page), urgency_of(deadline_ms));
    raise_to(&annex_of(actor, page)->region_due, urgency_of(deadline_ms));
}

int64_t due_of(const struct actor *actor, uint32_t page)
{
    return (int64_t)((uint64_t)VERSHM_NO_EXPIRY - load_seq(page_due(actor, page)));
}

void due_forget(struct actor *actor, uint32_t page)
{
    store_seq(page_due(actor, page), 0);
    /* [due] Pairs with the fence in due_note(). */
    atomic_thread_fence(memory_order_seq_cst);
}

bool due_is_listed(const struct actor *actor, uint32_t page, int64_t deadline_ms)
{
    return load_seq(page_due(actor, page)) >= urgency_of(deadline_ms) &&
           load_seq(&annex_of(actor, page)->region_due) >= urgency_of(deadline_ms);
}

static uint32_t region_end(struct actor *actor, uint32_t page)
{
    return (uint32_t)min_u64(page - page % REGION_PAGES + REGION_PAGES, actor_pages(actor));
}

static uint64_t most_urgent_in_region(struct actor *actor, uint32_t page)
{
    uint64_t most = 0;
    uint32_t end = region_end(actor, page);
    for (page = (uint32_t)max_u64(page - page % REGION_PAGES, FIRST_COMMON_PAGE); page < end;
         page++)
        most = max_u64(most, load_seq(page_due(actor, page)));
    return most;
}

void due_mend(struct actor *actor, uint32_t page)
{
    raise_to(&annex_of(actor, page)->region_due, most_urgent_in_region(actor, page));
}

/* Not by way of 0, so that a client frozen here hides at most what was noted meanwhile. */
static void put_off_region(struct actor *actor, uint32_t page, uint64_t seen)
{
    guard_set(actor, GUARD_PAGE, page_start(page - page % REGION_PAGES) + REGION_TABLE_OFFSET);
    uint64_t most = most_urgent_in_region(actor, page);
    if (most < seen && cas_seq(&annex_of(actor, page)->region_due, seen, most))
        due_mend(actor, page);
}

uint32_t due_next(struct actor *actor, uint32_t from, int64_t now_ms)
{
    uint64_t due = urgency_of(now_ms);
    for (uint32_t end; from < actor_pages(actor); from = end) {
        end = region_end(actor, from);
        uint64_t seen = load_seq(&annex_of(actor, from)->region_due);
        if (seen < due)
            continue;
        for (uint32_t page = (uint32_t)max_u64(from, FIRST_COMMON_PAGE); page < end; page++)
            if (load_seq(page_due(actor, page)) >= due)
                return page;
        if (from % REGION_PAGES == 0)
            put_off_region(actor, from, seen);
    }
    return NO_PAGE;
}
