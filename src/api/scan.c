/* Scanning. The keys of one segment are listed first, all while it is current, and each is then
 * read like any other. A record that exists throughout is in exactly one such list, however the
 * index is rebuilt meanwhile, and the visitor runs with nothing held. */
#include "api/argument.h"
#include "session/context.h"

#include <stdlib.h>

struct scan {
    vershm_bytes prefix;
    bool values;
    vershm_visitor *visit;
    void *context;
    struct buffer keys; /* Each is a struct key, whose data is the bytes that follow it. */
    size_t keys_size;
    struct buffer value;
};

static bool is_wanted(const struct scan *scan, const struct view *view, const struct key *key)
{
    return view_exists(view) && shape_key_size(key->shape) >= scan->prefix.size &&
           (scan->prefix.size == 0 || memcmp(key->data, scan->prefix.data, scan->prefix.size) == 0);
}

static bool is_plainly_unused(version_word word)
{
    return word == WORD_EMPTY || word == WORD_DROPPED ||
           (word_is_record(word) && (word & WORD_FLAGS) == WORD_TOMBSTONE);
}

static vershm_status list_keys(struct actor *actor, struct scan *scan, struct view *view,
                               bool *again)
{
    scan->keys_size = 0;
    for (uint32_t slot = 0; slot < entry_slots(view->entry_word); slot++) {
        struct slot_key slot_key;
        /* The first and the last are read in full, which shows that the segment stayed the same. */
        if (slot > 0 && slot + 1 < entry_slots(view->entry_word) &&
            is_plainly_unused(load_seq(&view->segment->slots[slot])))
            continue;
        if ((*again = !index_read_slot(actor, view, slot, &slot_key)))
            break;
        if (!slot_key.sound)
            return fail_to_reach(actor, "record", view->word);
        if (!is_wanted(scan, view, &slot_key.key))
            continue;
        size_t at = scan->keys_size;
        scan->keys_size += sizeof(struct key) + shape_key_size(slot_key.key.shape);
        vershm_status status = buffer_fit(&scan->keys, scan->keys_size);
        if (status != VERSHM_OK)
            return status;
        memcpy(scan->keys.bytes + at, &slot_key.key, sizeof(struct key));
        memcpy(scan->keys.bytes + at + sizeof(struct key), slot_key.key.data,
               shape_key_size(slot_key.key.shape));
    }
    return VERSHM_OK;
}

static vershm_status visit_key(struct actor *actor, struct scan *scan, const struct key *key)
{
    struct reading reading;
    vershm_status status = scan->values ? record_fetch(actor, key, &scan->value, &reading)
                                        : record_look(actor, key, &reading);
    if (status != VERSHM_OK || !reading.exists)
        return status == VERSHM_NOT_FOUND ? VERSHM_OK : status;
    return scan->visit(key_bytes(key), vershm_mem(scan->value.bytes, reading.size), reading.version,
                       scan->context);
}

static vershm_status scan_entry(struct actor *actor, struct view *view, uint64_t hash,
                                void *context, bool *again)
{
    (void)hash;
    struct scan *scan = context;
    if (!view)
        return fail_to_reach(actor, "entry of the index", 0);
    if (!view->segment)
        return VERSHM_OK;
    vershm_status status = list_keys(actor, scan, view, again);
    for (size_t at = 0; status == VERSHM_OK && !*again && at < scan->keys_size;) {
        struct key key;
        memcpy(&key, scan->keys.bytes + at, sizeof key);
        key.data = scan->keys.bytes + at + sizeof key;
        at += sizeof key + shape_key_size(key.shape);
        status = visit_key(actor, scan, &key);
    }
    return status;
}

/* Also if the thread is cancelled in the visitor. */
static void end_scan(void *ended)
{
    struct scan *scan = ended;
    free(scan->keys.bytes);
    free(scan->value.bytes);
}

static vershm_status run_scan(vershm *db, struct scan *scan)
{
    struct session *session;
    vershm_status status;
    if ((status = session_enter(db, TO_READ, &session)) != VERSHM_OK ||
        (status = check_array(scan->prefix.data, scan->prefix.size, "the prefix")) != VERSHM_OK)
        return status;
    if (!scan->visit)
        return fail(VERSHM_INVALID, "the visitor is NULL");
    pthread_cleanup_push(end_scan, scan);
    status = index_walk(&session->actor, scan_entry, scan);
    pthread_cleanup_pop(true);
    return status;
}

vershm_status vershm_scan(vershm *db, vershm_bytes prefix, vershm_visitor *visit, void *context)
{
    struct scan scan = {.prefix = prefix, .values = true, .visit = visit, .context = context};
    return session_return(db, run_scan(db, &scan));
}

vershm_status vershm_scan_keys(vershm *db, vershm_bytes prefix, vershm_visitor *visit,
                               void *context)
{
    struct scan scan = {.prefix = prefix, .visit = visit, .context = context};
    return session_return(db, run_scan(db, &scan));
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
