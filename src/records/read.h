/* Reading one record: find it, copy it, and validate the view (see index.h).
 *
 * A read takes no lock, waits for nobody and, unless it is starving, writes nothing. It starts
 * again only if somebody else has made progress. VERSHM_NOT_FOUND and VERSHM_TOO_SMALL come without
 * a sentence. */
#ifndef VERSHM_READ_H
#define VERSHM_READ_H

#include "records/expiry.h"
#include "system/buffer.h"

/* What a key was found to be. Two readings that are equal had no change between them. */
struct reading {
    uint64_t version; /* A missing key has one too: see view_revision(). */
    size_t size;
    bool exists;
    int64_t deadline_ms; /* A touch changes these two, and is no change. */
    version_word word;
};

HOT uint64_t reading_version(const struct reading *reading)
{
    return reading->exists ? reading->version : VERSHM_ABSENT;
}

INTERNAL vershm_status record_read_slowly(struct actor *actor, const struct key *key, void *buffer,
                                          size_t capacity, struct reading *reading);

/* Returns `actual`; but if that is as last time, by way of a branch, so that the processor need not
 * wait for it. A copy whose size comes from a cache miss has stores of unknown address, and those
 * hold up the caller's next lookup. */
HOT size_t predict(size_t *last, size_t actual)
{
    size_t early = *last;
    __asm__("" : "+r"(early)); /* Or the compiler would use `actual`, knowing them to be equal. */
    if (likely(*last == actual))
        return early;
    return *last = actual;
}

/* The common case. False says nothing about the key, and may leave garbage in the buffer. */
HOT bool record_read_quickly(struct actor *actor, const struct key *key, void *buffer,
                             size_t capacity, struct reading *reading)
{
    struct view view;
    if (!index_guess(actor, key, FOR_READING, &view))
        return false;
    uint64_t start = word_offset(view.word) + BLOCK_HEADER_BYTES + shape_key_size(key->shape);
    *reading = (struct reading){view.version, shape_value_size(view.shape), true, VERSHM_NO_EXPIRY,
                                view.word};
    if (unlikely(reading->size > capacity || !actor_knows(actor, start, reading->size)))
        return false;
    shared_copy(buffer, actor->base + start, predict(&actor->usual_size, reading->size));
    return view_holds(actor, &view);
}

/* The common case of a value that cannot change, as the caller has it locked. */
HOT bool record_read_held(struct actor *actor, version_word word, void *buffer, size_t capacity,
                          struct reading *reading)
{
    uint32_t shape = 0;
    struct block *block = value_follow(actor, word, &shape);
    if (!block || (word & WORD_FLAGS) || (shape & (SHAPE_LARGE | SHAPE_EXPIRES)) ||
        shape_value_size(shape) > capacity)
        return false;
    uint64_t version = load_relaxed(&block->version);
    *reading = (struct reading){version, shape_value_size(shape), true, VERSHM_NO_EXPIRY, word};
    shared_copy(buffer, block->bytes + shape_key_size(shape), reading->size);
    return true;
}

/* Sets *reading also on VERSHM_NOT_FOUND and VERSHM_TOO_SMALL. */
HOT vershm_status record_read(struct actor *actor, const struct key *key, void *buffer,
                              size_t capacity, struct reading *reading)
{
    if (likely(record_read_quickly(actor, key, buffer, capacity, reading)))
        return VERSHM_OK;
    return record_read_slowly(actor, key, buffer, capacity, reading);
}

/* The same without the value; a missing key is no failure. */
INTERNAL vershm_status record_look(struct actor *actor, const struct key *key,
                                   struct reading *reading);

/* record_read() into a buffer that grows to fit. */
INTERNAL vershm_status record_fetch(struct actor *actor, const struct key *key,
                                    struct buffer *buffer, struct reading *reading);

#endif
