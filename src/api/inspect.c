/* The API's calls that look inside a live store. They write nothing. */
#include "api/argument.h"
#include "file/header.h"
#include "locks/ticket.h"
#include "maintenance/census.h"
#include "records/claim_list.h"
#include "session/context.h"
#include "system/os.h"

/* Not a slot that is being taken, given back, or cleaned up after the dead. */
static bool is_listed(const struct actor *actor, uint32_t id)
{
    return load_seq(&client_at(actor, id)->thread) && client_is_alive(actor, id);
}

static void read_totals(const struct actor *actor, vershm_stats *stats)
{
    struct totals *totals = &actor->control->totals;
    stats->lock_waits = load_relaxed(&totals->lock_waits);
    stats->timeouts = load_relaxed(&totals->timeouts);
    stats->deadlocks = load_relaxed(&totals->deadlocks);
    stats->recoveries = load_relaxed(&totals->recoveries);
    stats->expirations = load_relaxed(&actor->control->expirations);
    stats->evictions = load_relaxed(&actor->control->evictions);
    for (uint32_t id = 0, limit = client_limit(actor); id < limit; id++) {
        stats->clients += is_listed(actor, id);
        stats->commits += load_relaxed(&client_at(actor, id)->commits);
        stats->conflicts += load_relaxed(&client_at(actor, id)->conflicts);
    }
}

static vershm_status read_stats(vershm *db, uint32_t flags, vershm_stats *stats)
{
    enum { FIRST_RELEASE_BYTES = offsetof(vershm_stats, expirations) };
    struct session *session;
    vershm_status status;
    if ((status = session_enter(db, TO_READ, &session)) != VERSHM_OK ||
        (status = check_given(stats, "stats")) != VERSHM_OK ||
        (status = check_struct(stats, FIRST_RELEASE_BYTES, "vershm_stats")) != VERSHM_OK)
        return status;
    if (flags & ~(uint32_t)VERSHM_STAT_QUICK)
        return fail(VERSHM_INVALID, "the flags %#x are not all known", flags);

    struct actor *actor = &session->actor;
    uint32_t pages = actor_pages(actor);
    vershm_stats all = {.struct_size = stats->struct_size,
                        .format = header_format(&actor->store->header),
                        .file_bytes = page_start(pages),
                        .max_bytes = actor->store->header.max_pages * PAGE_BYTES,
                        .flags = actor->store->header.options};
    read_totals(actor, &all);
    if (!(flags & VERSHM_STAT_QUICK))
        status = census_take(actor, pages, &all);
    memcpy(stats, &all, min_u64(all.struct_size, sizeof all));
    return status;
}

vershm_status vershm_stat(vershm *db, uint32_t flags, vershm_stats *stats)
{
    return session_return(db, read_stats(db, flags, stats));
}

static vershm_status begin_listing(vershm *db, bool has_visitor, struct session **session)
{
    return has_visitor ? session_enter(db, TO_READ, session)
                       : fail(VERSHM_INVALID, "the visitor is NULL");
}

vershm_status vershm_list_clients(vershm *db, vershm_client_visitor *visit, void *context)
{
    struct session *session;
    vershm_status status = begin_listing(db, visit, &session);
    for (uint32_t id = 0; status == VERSHM_OK && id < client_limit(&session->actor); id++) {
        vershm_client client;
        if (!is_listed(&session->actor, id))
            continue;
        client_describe(&session->actor, id, &client);
        status = visit(&client, context);
    }
    return session_return(db, status);
}

/* The key that has this hash. False if none has a slot. */
static bool find_key(struct actor *actor, uint64_t hash, struct slot_key *slot_key)
{
    struct view view;
    do {
        if (index_find_hash(actor, hash, &view) != VERSHM_OK || !view.value)
            return false;
        slot_key->sound = value_read_key(actor, view.value, slot_key->key_bytes, &slot_key->key);
    } while (!view_holds(actor, &view));
    return slot_key->sound;
}

struct lock_listing {
    struct actor *actor;
    vershm_lock_visitor *visit;
    void *context;
    vershm_client client;
};

static vershm_status list_lock(struct lock_listing *listing, uint64_t hash, bool exclusive,
                               bool waiting, int64_t duration_ms)
{
    struct slot_key slot_key;
    bool found = find_key(listing->actor, hash, &slot_key);
    vershm_lock_info lock = {
        .client = &listing->client,
        .key = found ? key_bytes(&slot_key.key) : vershm_str(""),
        .mode = exclusive ? VERSHM_PESSIMISTIC_WRITE : VERSHM_PESSIMISTIC_READ,
        .advisory = found && (slot_key.key.shape & SHAPE_NAME),
        .waiting = waiting,
        .duration_ms = duration_ms > 0 ? (uint64_t)duration_ms : 0,
    };
    return found || waiting ? listing->visit(&lock, listing->context) : VERSHM_OK;
}

/* The claim list may be changing or freed as we read it, so it only suggests keys; their claims
 * decide. */
static vershm_status list_locks_in(struct lock_listing *listing, struct claim_list *list)
{
    vershm_status status = VERSHM_OK;
    uint32_t id = listing->client.id;
    for (uint32_t i = 0; i < claim_list_used(list) && status == VERSHM_OK; i++) {
        struct key key = {.hash = load_relaxed(&list->claims[i].hash)};
        uint32_t owner = load_relaxed(&list->claims[i].owner);
        uint32_t since_ms = load_relaxed(&list->claims[i].since_ms);
        struct holders holders;
        if (claim_find_holders(listing->actor, &key, &holders) == VERSHM_OK &&
            holders_next(&holders, id) == id && owner == claim_owner(id, holders.mode))
            status = list_lock(listing, key.hash, holders.mode == CLAIM_EXCLUSIVE, false,
                               (int32_t)(os_coarse_ms() - since_ms));
    }
    return status;
}

static vershm_status list_locks_of(struct lock_listing *listing, uint32_t id)
{
    struct actor *actor = listing->actor;
    struct client *client = client_at(actor, id);
    uint64_t txn_id = txn_id_of(id, load_seq(&client->status));
    struct waiter waiter = waiter_read(actor, id);
    if ((!txn_id_has_locks(actor, txn_id) && !waiter.ticket) || !is_listed(actor, id))
        return VERSHM_OK;
    client_describe(actor, id, &listing->client);

    vershm_status status = VERSHM_OK;
    struct claim_list *list =
        claim_list_follow(actor, load_acquire(&client->claim_lists[CLAIMS_OF_LOCKS]));
    for (uint64_t left = actor->size / sizeof *list;
         left && list && status == VERSHM_OK && txn_id_has_locks(actor, txn_id); left--) {
        status = list_locks_in(listing, list);
        list = claim_list_follow(actor, load_relaxed(&list->older));
    }
    int64_t waited_ns = (int64_t)(os_host_ns() - (waiter.ticket >> TICKET_TIME_SHIFT));
    if (status == VERSHM_OK && waiter.ticket)
        status = list_lock(listing, waiter.hash, waiter.ticket & TICKET_EXCLUSIVE, true,
                           waited_ns / (int64_t)NS_PER_MS);
    return status;
}

vershm_status vershm_list_locks(vershm *db, vershm_lock_visitor *visit, void *context)
{
    struct session *session;
    vershm_status status = begin_listing(db, visit, &session);
    if (status != VERSHM_OK)
        return session_return(db, status);
    struct lock_listing listing = {.actor = &session->actor, .visit = visit, .context = context};
    session->callers++;
    for (uint32_t id = 0; status == VERSHM_OK && id < client_limit(listing.actor); id++)
        status = list_locks_of(&listing, id);
    session->callers--;
    return session_return(db, status);
}

vershm_status vershm_list_contended(vershm *db, vershm_contention_visitor *visit, void *context)
{
    struct session *session;
    vershm_status status = begin_listing(db, visit, &session);
    for (uint32_t i = 0; status == VERSHM_OK && i < SAMPLES; i++) {
        struct sample *sample = &session->actor.control->samples[i];
        uint64_t count = load_relaxed(&sample->count);
        struct slot_key slot_key;
        if (count && find_key(&session->actor, load_relaxed(&sample->hash), &slot_key))
            status = visit(key_bytes(&slot_key.key), count, context);
    }
    return session_return(db, status);
}
