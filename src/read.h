/* Reading one record: find it, copy it, and validate the view (see index.h).
 *
 * A read takes no lock, waits for nobody and, unless it is starving, writes nothing. It starts
 * again only if somebody else has made progress. VERSHM_NOT_FOUND and VERSHM_TOO_SMALL come without
 * a sentence. */
#ifndef VERSHM_READ_H
#define VERSHM_READ_H

#include "index.h"

/* What a key was found to be. Two readings that are equal had no change between them. */
struct reading {
    uint64_t version; /* A missing key has one too: see view_revision(). */
    size_t size;
    bool exists;
};

HOT uint64_t reading_version(const struct reading *reading)
{
    return reading->exists ? reading->version : VERSHM_ABSENT;
}

INTERNAL vershm_status record_read_slowly(struct actor *actor, const struct key *key, void *buffer,
                                          size_t capacity, struct reading *reading);

/* Sets *reading also on VERSHM_NOT_FOUND and VERSHM_TOO_SMALL. */
HOT vershm_status record_read(struct actor *actor, const struct key *key, void *buffer,
                              size_t capacity, struct reading *reading)
{
    struct view view;
    if (likely(index_guess(actor, key, &view) && !(view.value & WORD_TOMBSTONE) &&
               !(view.shape & SHAPE_LARGE) && shape_value_size(view.shape) <= capacity)) {
        *reading = (struct reading){view.version, shape_value_size(view.shape), true};
        shared_copy(buffer, view.block->bytes + label_size(key->label), reading->size);
        if (likely(view_holds(actor, &view)))
            return VERSHM_OK;
    }
    return record_read_slowly(actor, key, buffer, capacity, reading);
}

/* The same without the value; a missing key is no failure. */
INTERNAL vershm_status record_look(struct actor *actor, const struct key *key,
                                   struct reading *reading);

/* A buffer that grows to fit what is read into it. */
struct buffer {
    unsigned char *bytes;
    size_t capacity;
};
INTERNAL vershm_status buffer_fit(struct buffer *buffer, size_t size);
INTERNAL vershm_status record_fetch(struct actor *actor, const struct key *key,
                                    struct buffer *buffer, struct reading *reading);

#endif
