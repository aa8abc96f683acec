#include "recovery/reclaim.h"

#include "heap/due.h"
#include "heap/hole.h"
#include "recovery/evict.h"
#include "recovery/pack.h"
#include "recovery/recovery.h"
#include "system/error.h"
#include "system/os.h"

#include <errno.h>
#include <inttypes.h>

enum { CLIENTS_PER_REMEDY = 64, PAGES_LOOKED_AT = 1024, HIDDEN_PAGES = 8, HOLES_PER_GROWTH = 32 };

/* A full cache that found nothing but victims goes straight to them so many times. */
enum { IDLE_EFFORTS = 2048 };

/* The least part of a page that must be free for it to be packed. */
enum { SHARE_BEFORE_GROWTH = 2, SHARE_BEFORE_REFUSAL = 16, SHARE_TO_TRIM = 8 };

struct rung;

/* Returns whether it may have helped, and so is worth trying again. */
typedef bool remedy(struct actor *actor, struct effort *effort, const struct rung *rung);

struct rung {
    remedy *apply;
    uint32_t most_times;
    uint32_t detail; /* A set of pages, or a share. */
    bool own_class;  /* Only pages of the class that is wanted. */
    bool chore;      /* Seldom of use in a cache that lives at its cap. */
};

static bool flush_own_cache(struct actor *actor, struct effort *effort, const struct rung *rung)
{
    (void)effort, (void)rung;
    bool filled = actor->cache.filled;
    heap_flush(actor);
    return filled;
}

/* Whether a rung has come round to the first page that it audited, which stayed undecided. */
static bool has_come_round(struct effort *effort, uint32_t page)
{
    bool again = page == effort->first_page;
    if (effort->first_page == NO_PAGE)
        effort->first_page = page;
    return again;
}

static bool suits(const struct actor *actor, const struct effort *effort, const struct rung *rung,
                  uint32_t page)
{
    return !rung->own_class || page_class(actor, page) == effort->size_class;
}

static bool audit_next(struct actor *actor, struct effort *effort, const struct rung *rung)
{
    shared_u64 *cursor = &actor->control->audit_cursor;
    uint64_t from = load_relaxed(cursor);
    uint32_t first = NO_PAGE;
    for (uint32_t looks = 1;; looks++) {
        uint32_t page = pageset_next_round(actor, rung->detail, from);
        if (page == NO_PAGE || page == first)
            return false;
        first = first == NO_PAGE ? page : first;
        from = page + 1;
        if (!suits(actor, effort, rung, page) && looks < PAGES_LOOKED_AT)
            continue;
        store_relaxed(cursor, from);
        if (!suits(actor, effort, rung, page) || has_come_round(effort, page))
            return false;
        audit_page(actor, page);
        return true;
    }
}

static bool drop_expired_records(struct actor *actor, struct effort *effort,
                                 const struct rung *rung)
{
    if (!due_is_kept(actor))
        return false;
    shared_u32 *cursor = &actor->control->cursors.due;
    int64_t now_ms = os_wall_ms();
    uint32_t from = load_relaxed(cursor) % MAX_PAGES;
    bool wrapped = from == 0;
    for (uint32_t looks = 0; looks < PAGES_LOOKED_AT; looks++) {
        uint32_t page = due_next(actor, from, now_ms);
        if (page == NO_PAGE && wrapped)
            return false;
        wrapped |= page == NO_PAGE;
        from = page == NO_PAGE ? 0 : page + 1;
        if (page != NO_PAGE && suits(actor, effort, rung, page)) {
            store_relaxed(cursor, from);
            audit_expired(actor, page);
            actor->idling = 0;
            return true;
        }
    }
    return false;
}

static bool pack_next(struct actor *actor, struct effort *effort, const struct rung *rung)
{
    (void)effort;
    return pack_sparse_page(actor, rung->detail) != PACK_NONE_FOUND;
}

static bool tidy_index(struct actor *actor, struct effort *effort, const struct rung *rung)
{
    (void)effort, (void)rung;
    bool tidied = index_tidy_some(actor);
    heap_flush(actor);
    return tidied;
}

/* A client that is stopped in an audit has taken its page out of the sets. */
static void audit_hidden_pages(struct actor *actor)
{
    uint32_t limit = client_limit(actor);
    uint32_t first = (uint32_t)(actor_random(actor) % max_u64(limit, 1));
    for (uint32_t i = 0, audits = 0; i < limit && audits < HIDDEN_PAGES; i++) {
        struct client *client = client_at(actor, (first + i) % limit);
        for (uint32_t set = 0; client != actor->client && set < CLIENT_GUARDS; set += CALL_GUARDS) {
            uint32_t page = page_of(load_seq(&client->guards[set + GUARD_PAGE]));
            if (page_holds_blocks(actor, page)) {
                audit_page(actor, page);
                audits++;
            }
        }
    }
}

static bool look_after_clients(struct actor *actor, struct effort *effort, const struct rung *rung)
{
    (void)effort, (void)rung;
    recovery_reap_some(actor, CLIENTS_PER_REMEDY);
    audit_hidden_pages(actor);
    return true;
}

static bool offer_caches(struct actor *actor, struct effort *effort, const struct rung *rung)
{
    (void)effort, (void)rung;
    uint32_t limit = client_limit(actor);
    uint32_t first = add_relaxed(&actor->control->cursors.caches, CLIENTS_PER_REMEDY);
    heap_flush(actor);
    for (uint32_t i = 0; i < CLIENTS_PER_REMEDY && i < limit; i++)
        heap_offer_cache_of(actor, (first % limit + i) % limit);
    return true;
}

static vershm_status lengthen_file(struct actor *actor)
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

static bool is_lack_of_room(vershm_status status)
{
    return status == VERSHM_FULL || (status == VERSHM_SYSTEM && errno == ENOMEM);
}

static void note_cramped(struct actor *actor, bool cramped)
{
    if (load_relaxed(&actor->control->cramped) != cramped)
        store_relaxed(&actor->control->cramped, cramped);
}

static bool is_at_max_size(struct actor *actor)
{
    return actor_pages(actor) >= actor->store->header.max_pages &&
           (!actor->store->annex_pages || pageset_next(actor, PAGES_PUNCHED, 0) == NO_PAGE);
}

/* Success starts the ladder anew. */
static vershm_status add_pages(struct actor *actor, struct effort *effort)
{
    uint32_t filled = 0;
    vershm_status status =
        actor->store->annex_pages ? hole_fill_some(actor, HOLES_PER_GROWTH, &filled) : VERSHM_OK;
    if (filled)
        status = VERSHM_OK;
    else if (status == VERSHM_OK)
        status = lengthen_file(actor);
    note_cramped(actor, status != VERSHM_OK || is_at_max_size(actor));
    if (status == VERSHM_OK)
        *effort = (struct effort){.size_class = effort->size_class};
    return status;
}

static bool grow(struct actor *actor, struct effort *effort, const struct rung *rung)
{
    (void)rung;
    if (is_at_max_size(actor) && load_seq(&actor->control->frontier) == actor_pages(actor)) {
        note_cramped(actor, true);
        return false;
    }
    vershm_status status = add_pages(actor, effort);
    if (!is_lack_of_room(status))
        effort->refusal = status;
    return status == VERSHM_OK;
}

static bool grow_or_refuse(struct actor *actor, struct effort *effort, const struct rung *rung)
{
    (void)rung;
    effort->refusal = add_pages(actor, effort);
    if (effort->refusal == VERSHM_FULL && actor->evicts && is_at_max_size(actor))
        (void)fail(VERSHM_FULL,
                   "%s is full: it has reached its max_size of %" PRIu64 " bytes, and the rest "
                   "is locked, being written or not to be evicted",
                   actor->store->file.path, page_start(actor_pages(actor)));
    return effort->refusal == VERSHM_OK;
}

/* A transaction needs a claim list even to delete, so those may use all three pages. */
static bool use_reserve(struct actor *actor, struct effort *effort, const struct rung *rung)
{
    (void)rung;
    uint32_t last = effort->size_class == CLAIM_LIST_CLASS ? RESERVE_FOR_CLAIMS : RESERVE_FOR_INDEX;
    for (uint32_t page = last; !class_is_for_data(effort->size_class) && page >= RESERVE_FOR_INDEX;
         page--)
        if (heap_refill_from_reserve(actor, effort->size_class, page))
            return true;
    return false;
}

static bool evict(struct actor *actor, struct effort *effort, const struct rung *rung)
{
    (void)rung;
    if (actor->evicts && !effort->skips_chores && !effort->fruitless)
        actor->idling = IDLE_EFFORTS;
    return evict_some(actor, effort);
}

/* What it kept is garbage now, so the ladder starts anew. */
static bool cancel_backup(struct actor *actor, struct effort *effort, const struct rung *rung)
{
    (void)rung;
    bool cancelled = snapshot_cancel(actor, load_seq(&actor->control->backup));
    if (cancelled)
        *effort = (struct effort){.size_class = effort->size_class};
    return cancelled;
}

static const struct rung ladder[] = {
    /* What costs the store nothing. */
    {flush_own_cache, .most_times = 1},
    {drop_expired_records, 8, .own_class = true},
    {audit_next, 8, PAGES_SUSPECT, .own_class = true, .chore = true},
    {drop_expired_records, .most_times = 16},
    {audit_next, 16, PAGES_SUSPECT, .chore = true},
    {pack_next, 4, SHARE_BEFORE_GROWTH, .chore = true},
    {look_after_clients, 1, .chore = true},
    {audit_next, 8, PAGES_SUSPECT, .chore = true},
    {grow, .most_times = 1},
    /* The file cannot grow. */
    {audit_next, 8, PAGES_WITH_TOMBSTONES, .own_class = true, .chore = true},
    {tidy_index, 1, .chore = true},
    {evict, .most_times = 256},
    {use_reserve, .most_times = 2},
    /* The last resorts. */
    {look_after_clients, .most_times = 1},
    {audit_next, 32, .detail = PAGES_WITH_TOMBSTONES},
    {audit_next, 32, .detail = PAGES_SUSPECT},
    {tidy_index, .most_times = 8},
    {offer_caches, .most_times = 1},
    {pack_next, 32, .detail = SHARE_BEFORE_REFUSAL},
    {use_reserve, .most_times = 2},
    {cancel_backup, .most_times = 1},
    {grow_or_refuse, .most_times = 1},
};

static bool try_rung(struct actor *actor, struct effort *effort)
{
    const struct rung *rung = &ladder[effort->rung];
    /* What the last remedy still guards would be in this one's way. */
    guard_clear_but_fresh(actor);
    client_show_progress(actor);
    /* Eviction never frees a block of the index or the tree that was guarded when it was replaced.
     */
    bool skipped = rung->chore && effort->skips_chores &&
                   (!rung->own_class || class_is_for_data(effort->size_class));
    if (!skipped && effort->times++ < rung->most_times && rung->apply(actor, effort, rung))
        return true;
    effort->rung++;
    effort->times = 0;
    effort->first_page = NO_PAGE;
    return false;
}

vershm_status reclaim_make_room(struct actor *actor, struct effort *effort)
{
    if (effort->rung == 0 && effort->times == 0 && actor->idling) {
        effort->skips_chores = load_relaxed(&actor->control->cramped);
        actor->idling--;
    }
    guard_begin_cleanup(actor);
    /* The last rung either helps or refuses. */
    while (effort->refusal == VERSHM_OK && !try_rung(actor, effort))
        continue;
    if (effort->refusal == VERSHM_OK)
        index_tidy(actor);
    guard_end_cleanup(actor);
    client_show_progress(actor);
    return effort->refusal;
}

static void audit_all(struct actor *actor, uint32_t set)
{
    for (uint32_t page = 0; (page = pageset_next(actor, set, page)) != NO_PAGE; page++)
        audit_page(actor, page);
}

static void drop_all_expired(struct actor *actor)
{
    int64_t now_ms = os_wall_ms();
    for (uint32_t page = 0; (page = due_next(actor, page, now_ms)) != NO_PAGE; page++)
        audit_expired(actor, page);
}

static void offer_all_caches(struct actor *actor)
{
    heap_flush(actor);
    for (uint32_t id = 0, limit = client_limit(actor); id < limit; id++)
        heap_offer_cache_of(actor, id);
}

void reclaim_everything(struct actor *actor)
{
    guard_begin_cleanup(actor);
    recovery_reap_some(actor, VERSHM_MAX_CLIENTS);
    audit_hidden_pages(actor);
    if (due_is_kept(actor))
        drop_all_expired(actor);
    audit_all(actor, PAGES_WITH_TOMBSTONES);
    audit_all(actor, PAGES_SUSPECT);
    (void)index_tidy_all(actor);
    guard_clear_but_fresh(actor);
    /* Again: the first round may only have settled or thawed what this one can free. */
    audit_all(actor, PAGES_SUSPECT);
    offer_all_caches(actor);
    guard_end_cleanup(actor);
}

vershm_status reclaim_trim(struct actor *actor)
{
    reclaim_everything(actor);
    guard_begin_cleanup(actor);
    pack_all(actor, SHARE_TO_TRIM);
    /* Segments that found no room to shrink into may do so now. */
    (void)index_tidy_all(actor);
    guard_clear_but_fresh(actor);
    offer_all_caches(actor);
    vershm_status status = hole_punch_all(actor);
    guard_end_cleanup(actor);
    return status;
}
