#include "maintenance/check.h"

#include "heap/due.h"
#include "maintenance/check_tree.h"
#include "maintenance/observer.h"
#include "records/expiry.h"
#include "recovery/reach.h"
#include "system/error.h"

#include <inttypes.h>

static uint32_t count_live_others(const struct actor *actor)
{
    uint32_t count = 0;
    for (uint32_t id = 0, limit = client_limit(actor); id < limit; id++)
        count += id != actor->client_id && client_is_alive(actor, id);
    return count;
}

/* Changes when any client comes or leaves. */
static uint64_t sum_of_slots(const struct actor *actor)
{
    uint64_t sum = 0;
    for (uint32_t id = 0, limit = client_limit(actor); id < limit; id++)
        sum += load_seq(&client_at(actor, id)->owner) + load_seq(&client_at(actor, id)->status);
    return sum;
}

static bool is_in_a_cache(const struct actor *actor, uint32_t page)
{
    for (uint32_t id = 0, limit = client_limit(actor); id < limit; id++)
        for (uint32_t entry = 0; entry < CACHE_BLOCKS; entry++)
            if (load_seq(&client_at(actor, id)->cache_pages[entry]) == page)
                return true;
    return false;
}

/* A guard anywhere in the region may stand for the region's bit in a set. */
static bool awaits_audit(struct actor *actor, uint32_t page)
{
    uint64_t region = page_start(page - page % REGION_PAGES) + REGION_TABLE_OFFSET;
    return guard_is_held(actor, page_start(page), PAGE_BYTES, CALL_GUARDS) ||
           guard_is_held(actor, region, 1, CALL_GUARDS) || pageset_has(actor, PAGES_SUSPECT, page);
}

/* What must not move while a page is judged. */
struct stillness {
    uint32_t page;
    uint64_t epoch;
    uint64_t audits;
    uint32_t state;
};

static struct stillness stillness_of(const struct actor *actor, uint32_t page)
{
    struct stillness stillness = {.page = page, .epoch = load_seq(&actor->control->epoch)};
    stillness.audits = load_seq(&actor->control->audits);
    stillness.state = load_seq(page_state(actor, page));
    return stillness;
}

static bool is_still(const struct actor *actor, const struct stillness *before)
{
    struct stillness now = stillness_of(actor, before->page);
    return now.epoch == before->epoch && now.audits == before->audits && now.state == before->state;
}

static void judge_unreached(struct verifier *verifier, uint64_t offset, uint32_t size_class)
{
    struct actor *actor = verifier->actor;
    struct stillness stillness = stillness_of(actor, page_of(offset));
    uint64_t state = load_seq(block_state(actor, offset));
    bool lost = state_kind(state) != BLOCK_FREE &&
                reach_is_orphan(actor, offset, state, size_class, CALL_GUARDS) &&
                !awaits_audit(actor, page_of(offset));
    if (!is_still(actor, &stillness) || (stillness.state & PAGE_CLASS_MASK) != size_class ||
        state_kind(state) == BLOCK_FREE || load_seq(block_state(actor, offset)) != state) {
        verifier->report.not_judged++;
    } else if (lost) {
        verifier->report.blocks_lost++;
        verify_problem(verifier, "the block at offset %" PRIu64 " is lost: nothing refers to it",
                       offset);
    } else {
        verifier->report.blocks_held++;
    }
}

/* A record whose deadline no hint leads to would keep its space for good. One that has expired is
 * left out: if it was locked then, its page is due again a little later. */
static void judge_deadline(struct verifier *verifier, const struct view *view)
{
    struct actor *actor = verifier->actor;
    uint32_t page = page_of(view->value);
    if (view->deadline_ms == VERSHM_NO_EXPIRY || deadline_has_passed(view->deadline_ms) ||
        !actor->store->annex_pages)
        return;
    struct stillness stillness = stillness_of(actor, page);
    for (int looks = 0; looks < 2; looks++)
        if ((due_is_kept(actor) && due_is_listed(actor, page, view->deadline_ms)) ||
            awaits_audit(actor, page))
            return;
    if (is_still(actor, &stillness) && view_holds(actor, view) && !verifier->report.live_clients &&
        !(verifier->report.live_clients = count_live_others(actor)))
        verify_problem(verifier, "page %" PRIu32 " has a deadline that no hint leads to", page);
}

static void count_block(struct verifier *verifier, uint64_t offset, uint32_t size_class)
{
    enum block_kind kind = state_kind(load_seq(block_state(verifier->actor, offset)));
    struct view view;
    if (kind == BLOCK_FREE) {
        verifier->report.blocks_free++;
        return;
    }
    switch (reach_of(verifier->actor, offset, kind, &view)) {
    case REACH_NONE:
        judge_unreached(verifier, offset, size_class);
        break;
    case REACH_HELD:
        verifier->report.blocks_held++;
        break;
    case REACH_UNKNOWN:
        verifier->report.not_judged++;
        break;
    case REACH_INDEX:
        if (kind == BLOCK_VALUE || kind == BLOCK_LARGE)
            judge_deadline(verifier, &view);
        verifier->report.blocks_used++;
        break;
    default:
        verifier->report.blocks_used++;
    }
}

/* The free blocks of a page that nobody who needs one would find. */
static uint32_t count_hidden(struct actor *actor, uint32_t page)
{
    uint32_t size_class = page_class(actor, page);
    uint32_t state = load_seq(page_state(actor, page));
    bool in_reserve = page < FIRST_COMMON_PAGE;
    if (size_class == CLASS_NONE)
        return state && !in_reserve &&
               !pageset_has(actor, state & PAGE_HOLE ? PAGES_PUNCHED : PAGES_EMPTY, page);
    uint32_t hidden = 0;
    bool listed = in_reserve || pageset_has(actor, size_class, page);
    for (uint32_t index = 0; index < class_blocks(size_class); index++) {
        uint64_t offset = block_in_page(page, size_class, index);
        if (state_kind(load_seq(block_state(actor, offset))) != BLOCK_FREE)
            continue;
        hidden += !listed || !page_offers(actor, offset, size_class);
    }
    return hidden;
}

/* Only a store at rest can be asked this: hints are always a step behind a live client. */
static void judge_hints(struct verifier *verifier, uint32_t page)
{
    struct actor *actor = verifier->actor;
    if (verifier->report.live_clients || !count_hidden(actor, page))
        return;
    if (is_in_a_cache(actor, page) || awaits_audit(actor, page))
        return;
    /* Once more, between proof that nobody is at work and proof that nobody has come since. */
    uint64_t slots = sum_of_slots(actor);
    verifier->report.live_clients = count_live_others(actor);
    uint32_t hidden = count_hidden(actor, page);
    if (verifier->report.live_clients || !hidden || is_in_a_cache(actor, page) ||
        awaits_audit(actor, page) || sum_of_slots(actor) != slots)
        return;
    verifier->report.blocks_free -= min_u64(hidden, verifier->report.blocks_free);
    verifier->report.blocks_lost += hidden;
    verify_problem(verifier, "page %" PRIu32 " has free space that no list leads to", page);
}

static void check_page(struct verifier *verifier, uint32_t page)
{
    struct actor *actor = verifier->actor;
    uint64_t frontier = load_seq(&actor->control->frontier);
    uint32_t state = load_seq(page_state(actor, page));
    uint32_t size_class = state & PAGE_CLASS_MASK;
    bool is_hole = state == (PAGE_USED | PAGE_HOLE) && actor->store->annex_pages;
    bool sound = state ? (state & PAGE_USED) && size_class < CLASS_COUNT &&
                             ((state & PAGE_BUSY) || state == (PAGE_USED | size_class) || is_hole)
                       : page < FIRST_COMMON_PAGE || page >= frontier;
    if (!sound) {
        verify_problem(verifier, "page %" PRIu32 " has the impossible state %#" PRIx32, page,
                       state);
        return;
    }
    for (uint32_t index = 0; size_class != CLASS_NONE && index < class_blocks(size_class); index++)
        count_block(verifier, block_in_page(page, size_class, index), size_class);
    judge_hints(verifier, page);
}

static void check_control(struct verifier *verifier)
{
    struct actor *actor = verifier->actor;
    uint64_t frontier = load_seq(&actor->control->frontier);
    uint64_t pages = load_seq(&actor->control->pages);
    if (frontier > pages || pages > actor_pages(actor))
        verify_problem(verifier, "the file is shorter than its control region says");
    for (uint32_t id = client_limit(actor); id < VERSHM_MAX_CLIENTS; id++) {
        if (load_seq(&client_at(actor, id)->owner) && id >= client_limit(actor)) {
            verify_problem(verifier, "client slot %" PRIu32 " is taken but not counted", id);
            break;
        }
    }
}

vershm_status check_store(struct verifier *verifier)
{
    struct actor *actor = verifier->actor;
    uint32_t pages = actor_pages(actor);
    if (actor->map_error)
        return fail_to_reach(actor, "length of the file", page_start(pages));
    verifier->progress_total = UINT64_C(2) * PROGRESS_OF_INDEX;
    verifier->report.live_clients = count_live_others(actor);
    check_control(verifier);
    vershm_status status = verify_index(verifier);
    if (status == VERSHM_OK && actor->ordered)
        status = check_tree(verifier);
    for (uint32_t page = CONTROL_PAGES; page < pages && status == VERSHM_OK; page++) {
        if (page_holds_blocks(actor, page))
            check_page(verifier, page);
        status =
            observe_progress(&verifier->observer,
                             PROGRESS_OF_INDEX + (uint64_t)PROGRESS_OF_INDEX * (page + 1) / pages,
                             verifier->progress_total);
    }
    return status;
}
