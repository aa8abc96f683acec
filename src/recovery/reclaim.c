#include "recovery/reclaim.h"

#include "recovery/audit.h"
#include "recovery/recovery.h"

#include <errno.h>

enum { REAPS_PER_EFFORT = 32, AUDITS_PER_EFFORT = 8 };

enum {
    LAST_SMALL_EFFORT = 3,
    EFFORT_GROW,
    EFFORT_RESERVE,
    EFFORT_EVERYTHING,
    EFFORT_RESERVE_AGAIN,
    EFFORT_CANCEL_BACKUP,
    EFFORT_LAST_GROWTH,
};

static bool has_room(struct actor *actor, uint32_t size_class)
{
    return pageset_next(actor, size_class, 0) != NO_PAGE ||
           pageset_next(actor, PAGES_EMPTY, 0) != NO_PAGE;
}

/* Audits take turns, so that pages which stay undecided do not hide the others. */
static void audit_some(struct actor *actor, uint32_t size_class)
{
    shared_u64 *cursor = &actor->control->audit_cursor;
    uint32_t first = NO_PAGE;
    for (uint32_t i = 0; i < AUDITS_PER_EFFORT && !has_room(actor, size_class); i++) {
        uint32_t page =
            pageset_next(actor, PAGES_SUSPECT, (uint32_t)(load_relaxed(cursor) % MAX_PAGES));
        if (page == NO_PAGE)
            page = pageset_next(actor, PAGES_SUSPECT, 0);
        if (page == NO_PAGE || page == first)
            return;
        if (first == NO_PAGE)
            first = page;
        store_relaxed(cursor, page + 1);
        audit_page(actor, page);
    }
}

static void audit_all(struct actor *actor, uint32_t set)
{
    for (uint32_t page = 0; (page = pageset_next(actor, set, page)) != NO_PAGE; page++)
        audit_page(actor, page);
}

void reclaim_everything(struct actor *actor)
{
    guard_begin_cleanup(actor);
    recovery_reap_some(actor, VERSHM_MAX_CLIENTS);
    audit_all(actor, PAGES_WITH_TOMBSTONES);
    /* Twice: the first round may only settle or thaw what the second can free. */
    audit_all(actor, PAGES_SUSPECT);
    audit_all(actor, PAGES_SUSPECT);
    heap_flush(actor);
    for (uint32_t id = 0, limit = client_limit(actor); id < limit; id++)
        heap_offer_cache_of(actor, id);
    guard_end_cleanup(actor);
}

static vershm_status grow(struct actor *actor)
{
    /* In this order, each is at most the next. */
    uint64_t frontier = load_seq(&actor->control->frontier);
    uint64_t claimed = load_seq(&actor->control->pages);
    uint32_t pages = actor_pages(actor);
    if (frontier > claimed || claimed > pages)
        return fail_to_reach(actor, "length of the file", page_start(pages));
    /* Somebody else may have been quicker. */
    return max_u64(frontier, FIRST_COMMON_PAGE) < pages ? VERSHM_OK
                                                        : store_grow(actor->store, pages);
}

vershm_status reclaim_make_room(struct actor *actor, uint32_t size_class, uint32_t *effort)
{
    /* Our last look at a page must not keep it from being carved. */
    guard_set(actor, GUARD_PAGE, 0);
    uint32_t now = (*effort)++;
    if (now <= LAST_SMALL_EFFORT) {
        guard_begin_cleanup(actor);
        if (now == 0)
            recovery_reap_some(actor, REAPS_PER_EFFORT);
        heap_flush(actor);
        audit_some(actor, size_class);
        guard_end_cleanup(actor);
    } else if (now == EFFORT_RESERVE || now == EFFORT_RESERVE_AGAIN) {
        (void)page_carve_reserve(actor, size_class);
    } else if (now == EFFORT_EVERYTHING) {
        reclaim_everything(actor);
    } else if (now == EFFORT_CANCEL_BACKUP) {
        if (snapshot_cancel(actor, load_seq(&actor->control->backup)))
            *effort = EFFORT_EVERYTHING;
    } else if (now == EFFORT_GROW || now == EFFORT_LAST_GROWTH) {
        vershm_status status = grow(actor);
        if (status == VERSHM_OK)
            *effort = 0;
        bool cramped = status == VERSHM_FULL || (status == VERSHM_SYSTEM && errno == ENOMEM);
        if (!cramped || now == EFFORT_LAST_GROWTH)
            return status;
    }
    return VERSHM_OK;
}

bool reclaim_index(struct actor *actor)
{
    /* A walk of the index for every few drops would make a full store slow. */
    if (load_relaxed(&actor->control->drops) < actor_pages(actor))
        return false;
    store_relaxed(&actor->control->drops, 0);
    (void)index_compact(actor);
    guard_clear(actor);
    return true;
}
