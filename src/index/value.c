#include "index/value.h"

#include "heap/due.h"

OUT_OF_LINE int64_t value_deadline_at(struct actor *actor, uint64_t word)
{
    uint32_t shape = 0;
    struct block *block = word & WORD_TOMBSTONE ? NULL : value_follow(actor, word, &shape);
    return block ? value_deadline(block, shape) : VERSHM_NO_EXPIRY;
}

OUT_OF_LINE void value_write_deadline(struct actor *actor, uint64_t word, int64_t deadline_ms)
{
    struct block *block = (void *)block_state(actor, word);
    size_t key_size = shape_key_size(load_relaxed(&block->shape));
    shared_copy(block->bytes + key_size, &deadline_ms, sizeof deadline_ms);
    /* Format 1 can only have kept a deadline that damage put there. */
    if (actor->store->annex_pages)
        due_note(actor, page_of(word), deadline_ms);
}

uint64_t value_footprint(uint32_t key_shape, uint64_t value_size)
{
    uint64_t size = BLOCK_HEADER_BYTES + shape_key_size(key_shape) + value_size;
    if (size <= MAX_INLINE_BYTES)
        return class_bytes[class_for(size)];
    return value_large_bytes(key_shape, value_size) + value_size +
           chunk_count(value_size) * sizeof(struct chunk);
}

bool value_read_key(struct actor *actor, uint64_t word, unsigned char bytes[VERSHM_MAX_KEY_SIZE],
                    struct key *key)
{
    uint32_t shape = 0;
    struct block *block = value_follow(actor, word, &shape);
    if (!block || shape_key_size(shape) == 0 || shape_key_size(shape) > VERSHM_MAX_KEY_SIZE)
        return false;
    shared_copy(bytes, block->bytes, shape_key_size(shape));
    *key = key_make(actor, bytes, shape & SHAPE_KEY);
    return true;
}

struct chunk_table *value_chunks(struct actor *actor, uint64_t word, uint32_t shape, uint64_t *size)
{
    uint64_t offset = word_offset(word) + table_offset(shape);
    struct chunk_table *table = actor_at(actor, offset, sizeof *table);
    if (!table)
        return NULL;
    *size = load_relaxed(&table->value_size);
    return *size <= VERSHM_MAX_VALUE_SIZE ? actor_at(actor, offset, table_bytes(*size)) : NULL;
}

bool value_copy_chunk(struct actor *actor, struct chunk_table *table, uint64_t size, uint64_t index,
                      unsigned char *value)
{
    uint64_t offset = load_acquire(&table->chunks[index]);
    struct chunk *chunk = actor_follow(actor, offset, sizeof *chunk + chunk_bytes(size, index));
    if (!chunk)
        return false;
    shared_copy(value + index * CHUNK_PAYLOAD_BYTES, chunk->bytes, chunk_bytes(size, index));
    /* [reuse] Pairs with the fence in heap_take(). */
    atomic_thread_fence(memory_order_acquire);
    return load_relaxed(&table->chunks[index]) == offset;
}

static vershm_status add_chunk(struct actor *actor, uint64_t parent, struct chunk_table *table,
                               vershm_bytes value, uint64_t index)
{
    size_t size = chunk_bytes(value.size, index);
    uint64_t reference;
    vershm_status status = heap_take(actor, class_for(sizeof(struct chunk) + size), BLOCK_CHUNK,
                                     GUARD_PART, &reference);
    if (status != VERSHM_OK)
        return status;
    struct chunk *chunk = (void *)block_state(actor, reference);
    store_relaxed(&chunk->parent, word_offset(parent));
    store_relaxed(&chunk->index, index);
    shared_copy(chunk->bytes, (const unsigned char *)value.data + index * CHUNK_PAYLOAD_BYTES,
                size);
    store_release(&table->chunks[index], word_offset(reference));
    return VERSHM_OK;
}

OUT_OF_LINE vershm_status value_create_large(struct actor *actor, const struct key *key,
                                             vershm_bytes value, int64_t deadline_ms,
                                             enum guard guard, uint64_t *word)
{
    uint32_t shape = shape_with_deadline(key->shape, deadline_ms) | SHAPE_LARGE;
    uint64_t size = value_large_bytes(shape, value.size);
    vershm_status status = heap_take(actor, class_for(size), BLOCK_RAW, guard, word);
    if (status != VERSHM_OK)
        return status;
    struct block *block = (void *)block_state(actor, *word);
    struct chunk_table *table = (void *)((unsigned char *)block + table_offset(shape));
    store_relaxed(&block->shape, shape);
    shared_copy(block->bytes, key->data, shape_key_size(key->shape));
    shared_clear(table, table_bytes(value.size));
    store_relaxed(&table->value_size, value.size);
    /* Only now, or an audit after our death would free what stale bytes seem to list. */
    store_release(&block->state, state_make(BLOCK_LARGE, word_tag(*word), 0));

    for (uint64_t index = 0; index < chunk_count(value.size) && status == VERSHM_OK; index++)
        status = add_chunk(actor, *word, table, value, index);
    if (status != VERSHM_OK)
        value_free(actor, *word);
    return status;
}

static void free_chunks(struct actor *actor, uint64_t word)
{
    uint32_t shape = 0;
    uint64_t size = 0;
    struct chunk_table *table =
        value_follow(actor, word, &shape) ? value_chunks(actor, word, shape, &size) : NULL;
    for (uint64_t index = 0; table && index < chunk_count(size); index++) {
        uint64_t offset = load_relaxed(&table->chunks[index]);
        guard_set(actor, GUARD_PART, offset);
        store_release(&table->chunks[index], 0);
        struct chunk *chunk = actor_follow(actor, offset, sizeof *chunk);
        if (chunk && load_relaxed(&chunk->parent) == word_offset(word))
            heap_free(actor, offset);
        else if (offset)
            page_suspect(actor, offset);
    }
}

OUT_OF_LINE void value_free(struct actor *actor, uint64_t word)
{
    if (state_kind(load_relaxed(block_state(actor, word))) == BLOCK_LARGE)
        free_chunks(actor, word);
    heap_free(actor, word);
}

OUT_OF_LINE FLATTEN void value_note_tombstone(struct actor *actor, version_word word)
{
    page_note_tombstone(actor, word);
    if (state_kind(load_relaxed(block_state(actor, word))) == BLOCK_LARGE)
        page_suspect(actor, word);
}
