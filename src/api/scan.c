/* The API's calls that scan outside a transaction. Each key that the tree or a walk lists is read
 * like any other, and the visitor runs with nothing held. */
#include "api/scan.h"

#include "records/walk.h"
#include "session/context.h"
#include "tree/cursor.h"

#include <stdlib.h>

struct scan {
    struct span span;
    bool values;
    uint64_t left; /* Of its limit. */
    bool at_limit;
    vershm_record_visitor *visit;
    void *context;
    struct buffer value;
    struct buffer keys;
};

HOT vershm_status visit_reading(struct scan *scan, const struct key *key,
                                const struct reading *reading)
{
    scan->left--;
    vershm_record record = scan_record(key_bytes(key), scan->value.bytes, reading);
    return scan->visit(&record, scan->context);
}

static OUT_OF_LINE vershm_status visit_key_slowly(struct actor *actor, const struct key *key,
                                                  struct scan *scan)
{
    struct reading reading;
    vershm_status status = scan->values ? record_fetch(actor, key, &scan->value, &reading)
                                        : record_look(actor, key, &reading);
    if (status != VERSHM_OK || !reading.exists)
        return status == VERSHM_NOT_FOUND ? VERSHM_OK : status;
    return visit_reading(scan, key, &reading);
}

HOT vershm_status visit_key(struct actor *actor, const struct key *key, struct scan *scan)
{
    struct reading reading;
    if (scan->value.bytes &&
        likely(record_read_quickly(actor, key, scan->value.bytes, scan->value.capacity, &reading)))
        return visit_reading(scan, key, &reading);
    return visit_key_slowly(actor, key, scan);
}

/* The lookups of a batch overlap their cache misses. */
static FLATTEN vershm_status visit_entries(struct actor *actor, struct scan *scan,
                                           const struct tree_entry *entries, size_t count)
{
    enum { KEYS_AT_ONCE = 56, MOST_LINES = 4 };
    vershm_status status = VERSHM_OK;
    while (status == VERSHM_OK && count && scan->left) {
        struct key keys[KEYS_AT_ONCE];
        shared_u64 *buckets[KEYS_AT_ONCE];
        size_t batch = min_u64(min_u64(count, KEYS_AT_ONCE), scan->left);
        for (size_t i = 0; i < batch; i++) {
            keys[i] = key_make(actor, entries[i].key.data, (uint32_t)entries[i].key.size);
            buckets[i] = index_prefetch_bucket(actor, keys[i].hash);
        }
        /* As many as the last record took, if this one's block begins in the middle of a line. */
        size_t bytes =
            BLOCK_HEADER_BYTES + entries->key.size + (scan->values ? actor->usual_size : 0);
        uint32_t lines =
            (uint32_t)min_u64((bytes + LINE_BYTES / 2 - 1) / LINE_BYTES + 1, MOST_LINES);
        for (size_t i = 0; i < batch; i++)
            index_prefetch_lines(actor, buckets[i], keys[i].hash, lines);
        for (size_t i = 0; i < batch && status == VERSHM_OK; i++)
            status = visit_key(actor, &keys[i], scan);
        entries += batch;
        count -= batch;
    }
    return status;
}

typedef vershm_status scan_method(struct actor *actor, struct scan *scan);

static vershm_status scan_by_tree(struct actor *actor, struct scan *scan)
{
    struct cursor cursor;
    span_copy(&cursor.rest, &scan->span);
    vershm_status status = VERSHM_OK;
    for (cursor_begin(&cursor); status == VERSHM_OK && !cursor.done && scan->left;) {
        if ((status = cursor_step(actor, &cursor)) != VERSHM_OK)
            break;
        if (!cursor.done && cursor.next_leaf && scan->left > cursor.count)
            node_prefetch(actor, cursor.next_leaf, 0, USUAL_NODE_BYTES);
        status = visit_entries(actor, scan, cursor.entries, cursor.count);
    }
    return status;
}

static vershm_status visit_until_limit(struct actor *actor, const struct key *key, void *context)
{
    struct scan *scan = context;
    vershm_status status = visit_key(actor, key, scan);
    return (scan->at_limit = status == VERSHM_OK && !scan->left) ? VERSHM_CANCELLED : status;
}

static vershm_status scan_by_walk(struct actor *actor, struct scan *scan)
{
    scan->at_limit = false;
    vershm_status status = walk_keys(actor, &scan->span, &scan->keys, visit_until_limit, scan);
    return scan->at_limit ? VERSHM_OK : status;
}

/* One walk is enough, unless many of the keys that it kept have gone before their turn. */
static vershm_status sort_and_visit(struct actor *actor, struct scan *scan, struct sorting *sorting)
{
    vershm_status status = VERSHM_OK;
    for (bool more = true; more && scan->left && !span_is_empty(&scan->span);) {
        span_copy(&sorting->span, &scan->span);
        sorting->wanted = scan->left > UINT32_MAX ? 0 : 2 * scan->left;
        if ((status = walk_and_sort(actor, sorting)) == VERSHM_OK)
            status = visit_entries(actor, scan, sorting->entries, sorting->count);
        if ((more = status == VERSHM_OK && sorting->partial))
            span_start_after(&scan->span, sorting->entries[sorting->count - 1].key);
        sorting_end(sorting);
    }
    return status;
}

/* This and the next run also if the thread is cancelled in the visitor. */
static void end_sorting(void *sorting)
{
    sorting_end(sorting);
}

static void end_scan(void *ended)
{
    struct scan *scan = ended;
    free(scan->keys.bytes);
    free(scan->value.bytes);
}

static vershm_status scan_by_sorting(struct actor *actor, struct scan *scan)
{
    struct sorting sorting = {0};
    vershm_status status;
    pthread_cleanup_push(end_sorting, &sorting);
    status = sort_and_visit(actor, scan, &sorting);
    pthread_cleanup_pop(true);
    return status;
}

static vershm_status run_scan(vershm *db, const vershm_range *given, bool prefers_walk,
                              vershm_record_visitor *visit, void *context)
{
    struct session *session;
    vershm_range range;
    struct scan scan;
    vershm_status status;
    if ((status = session_enter(db, TO_READ, &session)) != VERSHM_OK ||
        (status = take_range(&range, given, &scan.span)) != VERSHM_OK)
        return status;
    if (!visit)
        return fail(VERSHM_INVALID, "the visitor is NULL");
    scan.values = !(range.flags & VERSHM_KEYS_ONLY);
    scan.left = range.limit ? range.limit : UINT64_MAX;
    scan.visit = visit;
    scan.context = context;
    scan.value = scan.keys = (struct buffer){0};
    scan_method *method = session->actor.ordered && !prefers_walk ? scan_by_tree
                          : range.flags & VERSHM_ANY_ORDER        ? scan_by_walk
                                                                  : scan_by_sorting;
    pthread_cleanup_push(end_scan, &scan);
    status = method(&session->actor, &scan);
    pthread_cleanup_pop(true);
    return status;
}

vershm_status vershm_scan_range(vershm *db, const vershm_range *range, vershm_record_visitor *visit,
                                void *context)
{
    return session_return(db, run_scan(db, range, false, visit, context));
}

struct plain_visitor {
    vershm_visitor *visit;
    void *context;
};

static vershm_status visit_plainly(const vershm_record *record, void *context)
{
    const struct plain_visitor *visitor = context;
    return visitor->visit(record->key, record->value, record->version, visitor->context);
}

static vershm_status scan_prefix(vershm *db, vershm_bytes prefix, uint32_t flags,
                                 struct plain_visitor visitor)
{
    vershm_range range = {
        .struct_size = sizeof range, .flags = flags | VERSHM_ANY_ORDER, .prefix = prefix};
    return session_return(
        db, run_scan(db, &range, prefix.size == 0, visitor.visit ? visit_plainly : NULL, &visitor));
}

vershm_status vershm_scan(vershm *db, vershm_bytes prefix, vershm_visitor *visit, void *context)
{
    return scan_prefix(db, prefix, 0, (struct plain_visitor){visit, context});
}

vershm_status vershm_scan_keys(vershm *db, vershm_bytes prefix, vershm_visitor *visit,
                               void *context)
{
    return scan_prefix(db, prefix, VERSHM_KEYS_ONLY, (struct plain_visitor){visit, context});
}

struct clearing {
    vershm *db;
    uint64_t count;
};

/* A pending call keeps its place and its deadline while its repeat deletes the keys that come
 * before the awaited one. Such a context never sleeps, so nothing can unwind from those deletes. */
static struct context *paused_for_another(const vershm *db, vershm_bytes key)
{
    struct context *context = db->context;
    if (!context || context->pause.kind == PAUSE_NONE)
        return NULL;
    uint64_t hash = key_make(&context->session.actor, key.data, (uint32_t)key.size).hash;
    return hash != context->pause.waiter.hash ? context : NULL;
}

static vershm_status delete_visited(vershm_bytes key, vershm_bytes value, uint64_t version,
                                    void *context)
{
    (void)value, (void)version;
    struct clearing *clearing = context;
    struct context *paused = paused_for_another(clearing->db, key);
    if (paused)
        paused->in_inner_call = true;
    vershm_status status = vershm_delete(clearing->db, key, VERSHM_ANY, NULL);
    if (paused)
        paused->in_inner_call = false;
    clearing->count += status == VERSHM_OK;
    return status == VERSHM_NOT_FOUND ? VERSHM_OK : status;
}

vershm_status vershm_delete_prefix(vershm *db, vershm_bytes prefix, uint64_t *count)
{
    struct clearing clearing = {db, 0};
    struct session *session;
    vershm_status status = session_enter(db, TO_WRITE, &session);
    if (status == VERSHM_OK)
        status = vershm_scan_keys(db, prefix, delete_visited, &clearing);
    if (count)
        *count = clearing.count;
    return session_return(db, status);
}
