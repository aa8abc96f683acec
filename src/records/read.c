#include "records/read.h"

#include "system/error.h"

/* A copy this long can lose every race against a writer who does nothing else. */
enum { PIN_ABOVE_BYTES = 256, PIN_AFTER_FAILURES = 2 };

/* Sets *table for a large value. False if its size makes no sense. */
static bool view_reading(struct actor *actor, struct view *view, struct reading *reading,
                         struct chunk_table **table)
{
    uint64_t revision = view_apply_expiry(actor, view);
    *reading = (struct reading){revision, 0, view_exists(view), view->deadline_ms, view->value};
    *table = NULL;
    if (!reading->exists)
        return true;
    uint64_t size = shape_value_size(view->shape);
    if ((view->shape & SHAPE_LARGE) &&
        !(*table = value_chunks(actor, view->value, view->shape, &size)))
        return false;
    reading->size = size;
    return true;
}

/* A read that outlasts its views. A key and a version name one value for good, so the chunks that
 * were copied under an earlier view of the same version need not be copied again. */
struct copy {
    unsigned char *buffer;
    uint64_t version;
    uint64_t chunks_done;
    bool pinning;
};

/* Writers see that somebody is pinning, and leave a guarded block to an audit: value_release(). */
static bool pin(struct actor *actor, const struct view *view, struct copy *copy)
{
    if (!copy->pinning)
        client_set_add(&actor->control->pinning, actor->client_id);
    copy->pinning = true;
    guard_set(actor, GUARD_WORD, view->value);
    guard_fence();
    return view_holds(actor, view);
}

/* Whether the buffer now has the whole value. */
static bool copy_value(struct actor *actor, const struct view *view, const struct reading *reading,
                       struct chunk_table *table, struct copy *copy)
{
    if (!table) {
        shared_copy(copy->buffer, view->block->bytes + shape_head_size(view->shape), reading->size);
        return copy->pinning || view_holds(actor, view);
    }
    for (; copy->chunks_done < chunk_count(reading->size); copy->chunks_done++)
        if (!value_copy_chunk(actor, table, reading->size, copy->chunks_done, copy->buffer) ||
            !(copy->pinning || view_holds(actor, view)))
            return false;
    return true;
}

static vershm_status read_until_whole(struct actor *actor, const struct key *key, size_t capacity,
                                      struct reading *reading, struct copy *copy)
{
    for (uint32_t failures = 0;;) {
        struct view view;
        struct chunk_table *table;
        vershm_status status = index_search(actor, key, &view);
        if (status != VERSHM_OK)
            return status;
        bool sound = view_reading(actor, &view, reading, &table);
        if (!view_holds(actor, &view))
            continue;
        if (!sound)
            return fail_to_reach(actor, "record", view.value);
        if (!reading->exists)
            return VERSHM_NOT_FOUND;
        if (reading->size > capacity)
            return VERSHM_TOO_SMALL;

        if (reading->version != copy->version)
            copy->chunks_done = 0;
        copy->version = reading->version;
        bool starving = failures >= PIN_AFTER_FAILURES && reading->size > PIN_ABOVE_BYTES;
        if ((copy->pinning || (starving && actor->attach(actor))) && !pin(actor, &view, copy))
            continue;
        if (copy_value(actor, &view, reading, table, copy))
            return VERSHM_OK;
        if (view_holds(actor, &view))
            return fail_to_reach(actor, "chunk of the record", view.value);
        failures++;
    }
}

OUT_OF_LINE FLATTEN vershm_status record_read_slowly(struct actor *actor, const struct key *key,
                                                     void *buffer, size_t capacity,
                                                     struct reading *reading)
{
    struct copy copy = {.buffer = buffer};
    *reading = (struct reading){0};
    vershm_status status = read_until_whole(actor, key, capacity, reading, &copy);
    if (copy.pinning) {
        guard_clear(actor);
        client_set_remove(&actor->control->pinning, actor->client_id);
    }
    return status;
}

OUT_OF_LINE vershm_status record_look(struct actor *actor, const struct key *key,
                                      struct reading *reading)
{
    for (;;) {
        struct view view;
        struct chunk_table *table;
        vershm_status status = index_find(actor, key, &view);
        if (status != VERSHM_OK)
            return status;
        bool sound = view_reading(actor, &view, reading, &table);
        if (view_holds(actor, &view))
            return sound ? VERSHM_OK : fail_to_reach(actor, "record", view.value);
    }
}

vershm_status record_fetch(struct actor *actor, const struct key *key, struct buffer *buffer,
                           struct reading *reading)
{
    vershm_status status;
    *reading = (struct reading){0};
    while ((status = buffer_fit(buffer, reading->size)) == VERSHM_OK &&
           (status = record_read(actor, key, buffer->bytes, buffer->capacity, reading)) ==
               VERSHM_TOO_SMALL)
        continue;
    return status;
}
