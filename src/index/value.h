/* The blocks of a record: building them in private, and letting go of them.
 *
 * A published record never changes. One that is too large for a block lists chunks, which need not
 * be adjacent, so any free pages will do for any value. A chunk belongs to its record for as long
 * as the record lists it: it is listed after it is filled, and struck off before it is freed. */
#ifndef VERSHM_VALUE_H
#define VERSHM_VALUE_H

#include "heap/heap.h"
#include "heap/heat.h"
#include "index/key.h"
#include "index/snapshot.h"

HOT size_t shape_value_size(uint32_t shape)
{
    return shape >> SHAPE_VALUE_SHIFT;
}

/* Of the key and the deadline, which the value follows. */
HOT size_t shape_head_size(uint32_t shape)
{
    return shape_key_size(shape) + (shape & SHAPE_EXPIRES ? sizeof(int64_t) : 0);
}

HOT uint32_t shape_with_deadline(uint32_t key_shape, int64_t deadline_ms)
{
    return key_shape | (deadline_ms == VERSHM_NO_EXPIRY ? 0 : SHAPE_EXPIRES);
}

static inline uint64_t chunk_count(uint64_t value_size)
{
    return (value_size + CHUNK_PAYLOAD_BYTES - 1) / CHUNK_PAYLOAD_BYTES;
}

static inline uint64_t table_offset(uint32_t shape)
{
    return (BLOCK_HEADER_BYTES + shape_head_size(shape) + 7) / 8 * 8;
}

static inline uint64_t table_bytes(uint64_t value_size)
{
    return sizeof(struct chunk_table) + chunk_count(value_size) * sizeof(shared_u64);
}

static inline size_t chunk_bytes(uint64_t value_size, uint64_t index)
{
    return min_u64(value_size - index * CHUNK_PAYLOAD_BYTES, CHUNK_PAYLOAD_BYTES);
}

/* The size of a large record's own block. */
static inline uint64_t value_large_bytes(uint32_t shape, uint64_t value_size)
{
    return table_offset(shape) + table_bytes(value_size);
}

/* The block that a word refers to and its shape, if the bytes that the shape names are within the
 * file; else NULL. */
HOT struct block *value_follow(struct actor *actor, uint64_t word, uint32_t *shape)
{
    struct block *block = actor_follow(actor, word, BLOCK_HEADER_BYTES);
    if (unlikely(!block))
        return NULL;
    *shape = load_relaxed(&block->shape);
    return actor_follow(actor, word,
                        BLOCK_HEADER_BYTES + shape_head_size(*shape) + shape_value_size(*shape));
}

/* Of a block and a shape that value_follow() gave. */
HOT int64_t value_deadline(const struct block *block, uint32_t shape)
{
    int64_t deadline_ms = VERSHM_NO_EXPIRY;
    if (unlikely(shape & SHAPE_EXPIRES))
        shared_copy(&deadline_ms, block->bytes + shape_key_size(shape), sizeof deadline_ms);
    return deadline_ms;
}

/* The same by a word, or by a block's offset. A tombstone's word gives none. */
INTERNAL int64_t value_deadline_at(struct actor *actor, uint64_t word);

/* At least the bytes of the blocks that a record takes. */
INTERNAL uint64_t value_footprint(uint32_t key_shape, uint64_t value_size);

/* Copies a block's key into `bytes`, and hashes it. False if it is no key. */
INTERNAL bool value_read_key(struct actor *actor, uint64_t word,
                             unsigned char bytes[VERSHM_MAX_KEY_SIZE], struct key *key);

/* The chunk table of a large record and the value's size, or NULL if they make no sense. */
INTERNAL struct chunk_table *value_chunks(struct actor *actor, uint64_t word, uint32_t shape,
                                          uint64_t *size);

/* Copies one chunk to its place in `value`. False if the table no longer lists it. */
INTERNAL bool value_copy_chunk(struct actor *actor, struct chunk_table *table, uint64_t size,
                               uint64_t index, unsigned char *value);

INTERNAL vershm_status value_create_large(struct actor *actor, const struct key *key,
                                          vershm_bytes value, int64_t deadline_ms, enum guard guard,
                                          uint64_t *word);

/* For a private record that has its shape. */
INTERNAL void value_write_deadline(struct actor *actor, uint64_t word, int64_t deadline_ms);

/* Builds a record under `guard`, and returns its version word. It includes a guard_fence(). */
HOT vershm_status value_create(struct actor *actor, const struct key *key, vershm_bytes value,
                               int64_t deadline_ms, enum guard guard, version_word *word)
{
    size_t key_size = shape_key_size(key->shape);
    size_t head_size = key_size + (deadline_ms == VERSHM_NO_EXPIRY ? 0 : sizeof deadline_ms);
    uint64_t size = BLOCK_HEADER_BYTES + head_size + value.size;
    uint64_t reference = 0;
    vershm_status status;
    if (unlikely(size > MAX_INLINE_BYTES)) {
        status = value_create_large(actor, key, value, deadline_ms, guard, &reference);
    } else if (likely((status = heap_take(actor, class_for(size), BLOCK_VALUE, guard,
                                          &reference)) == VERSHM_OK)) {
        struct block *block = (void *)block_state(actor, reference);
        store_relaxed(&block->shape, shape_with_deadline(key->shape, deadline_ms) |
                                         (uint32_t)value.size << SHAPE_VALUE_SHIFT);
        shared_copy(block->bytes, key->data, key_size);
        shared_copy(block->bytes + head_size, value.data, value.size);
    }
    if (unlikely(deadline_ms != VERSHM_NO_EXPIRY) && status == VERSHM_OK)
        value_write_deadline(actor, reference, deadline_ms);
    *word = status == VERSHM_OK ? word_with_top(reference, hash_fingerprint(key->hash)) : 0;
    return status;
}

/* Gives a private record what depends on the moment of its publication. */
HOT void value_stamp(struct actor *actor, version_word word, uint64_t version, uint64_t backup)
{
    struct block *block = (void *)block_state(actor, word);
    enum block_kind kind = state_kind(load_relaxed(&block->state));
    store_relaxed(&block->version, version);
    store_relaxed(&block->state, state_make(kind, word_tag(word), mark_written(backup)));
}

/* Frees a record that is out of the index, and its chunks. Uses GUARD_PART. */
INTERNAL void value_free(struct actor *actor, uint64_t word);

/* The same for one that the caller has just unlinked, under `guard`. It is left to an audit if a
 * backup or a reader still needs it. */
HOT void value_release(struct actor *actor, version_word word, enum guard guard)
{
    if (unlikely(snapshot_is_kept(actor, word)) ||
        (unlikely(client_set_next(actor, &actor->control->pinning, 0) != NO_CLIENT) &&
         guard_is_held(actor, word_offset(word), 1, guard)))
        page_suspect(actor, word);
    else if (unlikely(state_kind(load_relaxed(block_state(actor, word))) == BLOCK_LARGE))
        value_free(actor, word);
    else
        heap_free(actor, word);
}

/* value_create() under GUARD_FRESH, unless an earlier try has built *word with this deadline. */
HOT vershm_status value_provide(struct actor *actor, const struct key *key, vershm_bytes value,
                                int64_t deadline_ms, version_word *word)
{
    if (unlikely(*word)) {
        guard_fence();
        if (value_deadline_at(actor, *word) == deadline_ms)
            return VERSHM_OK;
        value_free(actor, *word);
    }
    return value_create(actor, key, value, deadline_ms, GUARD_FRESH, word);
}

/* Has a block that just became a tombstone dropped in due course. */
INTERNAL void value_note_tombstone(struct actor *actor, version_word word);

#endif
