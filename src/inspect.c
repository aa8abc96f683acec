/* The API's calls that look inside a live store. They write nothing. */
#include "argument.h"
#include "log.h"
#include "os.h"
#include "session.h"
#include "ticket.h"

/* Not a slot that is being taken, given back, or cleaned up after the dead. */
static bool is_listed(const struct actor *actor, uint32_t id)
{
    return load_seq(&client_at(actor, id)->thread) && client_is_alive(actor, id);
}

static uint64_t tombstone_bytes(struct actor *actor, const struct view *view)
{
    uint64_t chunks = 0;
    if ((view->shape & SHAPE_LARGE) && !value_chunks(actor, view->value, view->shape, &chunks))
        chunks = 0;
    return chunks + class_bytes[page_class_of_block(actor, view->value)];
}

/* Looks at a record's block only if its word does not say that it exists. */
static vershm_status count_entry(struct actor *actor, struct view *view, uint64_t hash,
                                 void *context, bool *again)
{
    (void)hash;
    vershm_stats *stats = context;
    if (!view)
        return fail_to_reach(actor, "entry of the index", 0);
    uint64_t records = 0;
    uint64_t deleted_bytes = 0;
    for (uint32_t slot = 0; view->segment && slot < entry_slots(view->entry_word); slot++) {
        version_word word = load_relaxed(&view->segment->slots[slot]);
        struct sighting sighting;
        if (!word_is_record(word))
            continue;
        if ((word & (WORD_CLAIM | WORD_TOMBSTONE)) &&
            (*again = !index_sight(actor, view, slot, &sighting)))
            return VERSHM_OK;
        if (!(word & (WORD_CLAIM | WORD_TOMBSTONE)) || view_exists(view))
            records++;
        else if (view->value)
            deleted_bytes += tombstone_bytes(actor, view);
    }
    view->slot = NULL;
    if (!(*again = !view_holds(actor, view))) {
        stats->records += records;
        stats->fragment_bytes += deleted_bytes;
    }
    return VERSHM_OK;
}

static vershm_status take_stock(struct actor *actor, uint32_t pages, vershm_stats *stats)
{
    vershm_status status = index_walk(actor, count_entry, stats);
    uint64_t empty_bytes = 0;
    for (uint32_t page = CONTROL_PAGES; page < pages; page++) {
        if (!page_holds_blocks(actor, page))
            continue;
        uint32_t size_class = page_class(actor, page);
        uint32_t offered = size_class ? page_count_offered(actor, page, size_class) : 0;
        if (size_class == CLASS_NONE || offered == class_blocks(size_class))
            empty_bytes += PAGE_BYTES;
        else
            stats->fragment_bytes += (uint64_t)offered * class_bytes[size_class];
    }
    stats->free_bytes = min_u64(empty_bytes + stats->fragment_bytes, stats->file_bytes);
    stats->fragment_bytes = stats->free_bytes - empty_bytes;
    stats->used_bytes = stats->file_bytes - stats->free_bytes;
    return status;
}

vershm_status vershm_stat(vershm *db, uint32_t flags, vershm_stats *stats)
{
    struct session *session;
    vershm_status status;
    if ((status = session_enter(db, TO_READ, &session)) != VERSHM_OK ||
        (status = check_given(stats, "stats")) != VERSHM_OK ||
        (status = check_struct(stats, sizeof *stats, "vershm_stats")) != VERSHM_OK)
        return status;
    if (flags & ~(uint32_t)VERSHM_STAT_QUICK)
        return fail(VERSHM_INVALID, "the flags %#x are not all known", flags);

    struct actor *actor = &session->actor;
    struct totals *totals = &actor->control->totals;
    uint32_t pages = actor_pages(actor);
    *stats = (vershm_stats){.struct_size = stats->struct_size,
                            .format = FORMAT_VERSION,
                            .file_bytes = page_start(pages),
                            .max_bytes = db->store.label.max_pages * PAGE_BYTES};
    stats->lock_waits = load_relaxed(&totals->lock_waits);
    stats->timeouts = load_relaxed(&totals->timeouts);
    stats->deadlocks = load_relaxed(&totals->deadlocks);
    stats->recoveries = load_relaxed(&totals->recoveries);
    for (uint32_t id = 0, limit = client_limit(actor); id < limit; id++) {
        stats->clients += is_listed(actor, id);
        stats->commits += load_relaxed(&client_at(actor, id)->commits);
        stats->conflicts += load_relaxed(&client_at(actor, id)->conflicts);
    }
    return flags & VERSHM_STAT_QUICK ? VERSHM_OK : take_stock(actor, pages, stats);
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
    return status;
}

/* The key that has this hash. False if none has a slot. */
static bool find_key(struct actor *actor, uint64_t hash, struct sighting *sighting)
{
    struct view view;
    do {
        if (index_find_hash(actor, hash, &view) != VERSHM_OK || !view.value)
            return false;
        sighting->sound = value_read_key(actor, view.value, sighting->key_bytes, &sighting->key);
    } while (!view_holds(actor, &view));
    return sighting->sound;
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
    struct sighting sighting;
    bool found = find_key(listing->actor, hash, &sighting);
    vershm_lock_info lock = {
        .client = &listing->client,
        .key = found ? key_bytes(&sighting.key) : vershm_str(""),
        .mode = exclusive ? VERSHM_PESSIMISTIC_WRITE : VERSHM_PESSIMISTIC_READ,
        .advisory = found && (sighting.key.label & SHAPE_NAME),
        .waiting = waiting,
        .duration_ms = duration_ms > 0 ? (uint64_t)duration_ms : 0,
    };
    return found || waiting ? listing->visit(&lock, listing->context) : VERSHM_OK;
}

/* The log may be changing or freed as we read it, so it only suggests keys; their claims decide. */
static vershm_status list_logged(struct lock_listing *listing, struct log *log)
{
    vershm_status status = VERSHM_OK;
    uint32_t id = listing->client.id;
    for (uint32_t i = 0; i < log_used(log) && status == VERSHM_OK; i++) {
        struct key key = {.hash = load_relaxed(&log->claims[i].hash)};
        uint32_t owner = load_relaxed(&log->claims[i].owner);
        uint32_t since_ms = load_relaxed(&log->claims[i].since_ms);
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
    uint64_t tenure = tenure_of(id, load_seq(&client->status));
    struct waiter waiter = waiter_read(actor, id);
    if ((!tenure_is_in_force(actor, tenure) && !waiter.ticket) || !is_listed(actor, id))
        return VERSHM_OK;
    client_describe(actor, id, &listing->client);

    vershm_status status = VERSHM_OK;
    struct log *log = log_follow(actor, load_acquire(&client->logs[LOG_LOCKS]));
    for (uint64_t left = actor->size / sizeof *log;
         left && log && status == VERSHM_OK && tenure_is_in_force(actor, tenure); left--) {
        status = list_logged(listing, log);
        log = log_follow(actor, load_relaxed(&log->older));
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
        return status;
    struct lock_listing listing = {.actor = &session->actor, .visit = visit, .context = context};
    session->callers++;
    for (uint32_t id = 0; status == VERSHM_OK && id < client_limit(listing.actor); id++)
        status = list_locks_of(&listing, id);
    session->callers--;
    return status;
}

vershm_status vershm_list_contended(vershm *db, vershm_contention_visitor *visit, void *context)
{
    struct session *session;
    vershm_status status = begin_listing(db, visit, &session);
    for (uint32_t i = 0; status == VERSHM_OK && i < SAMPLES; i++) {
        struct sample *sample = &session->actor.control->samples[i];
        uint64_t count = load_relaxed(&sample->count);
        struct sighting sighting;
        if (count && find_key(&session->actor, load_relaxed(&sample->hash), &sighting))
            status = visit(key_bytes(&sighting.key), count, context);
    }
    return status;
}
