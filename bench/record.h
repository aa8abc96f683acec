/* The records that every engine stores.
 *
 *     key:    | id | filler |
 *     token:  | "account:" | rank | noise | noise | id |
 *     value:  | id | counter | filler | counter again |
 *
 * Each field is a native 64-bit integer. The id in a value exposes a read of the wrong record and
 * the second counter a torn one, at the cost of two comparisons.
 *
 * The keys of an ordered store are tokens. The rank is big-endian, and looks random. It rises with
 * the id among the shape's own records, so a scan knows which of them must come next; keys with
 * higher ids fall anywhere between them. */
#ifndef BENCH_RECORD_H
#define BENCH_RECORD_H

#include <endian.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define MAX_KEY_SIZE 40
#define MAX_VALUE_SIZE 1024
#define FILLER 'x'
#define TOKEN_PREFIX "account:"
#define TOKEN_KEY_SIZE 40

enum key_style {
    PLAIN_KEYS,
    TOKENS,         /* An engine that has a bulk load is given them in order; others are not. */
    SHUFFLED_TOKENS /* No engine is. */
};

struct shape {
    uint64_t records; /* Their ids count from 0. */
    size_t key_size;
    size_t value_size;
    size_t least_value_size; /* Only in a cache, whose values vary from this to value_size. */
    enum key_style key_style;
};

static inline uint64_t field_load(const void *bytes, size_t offset)
{
    uint64_t field;
    memcpy(&field, (const char *)bytes + offset, sizeof field);
    return field;
}

static inline void field_store(void *bytes, size_t offset, uint64_t field)
{
    memcpy((char *)bytes + offset, &field, sizeof field);
}

static inline bool has_integer_keys(const struct shape *shape)
{
    return shape->key_size == sizeof(uint64_t);
}

static inline bool is_ordered(const struct shape *shape)
{
    return shape->key_style != PLAIN_KEYS;
}

/* One to one, and only 0 gives 0. */
static inline uint64_t scramble(uint64_t number)
{
    for (unsigned round = 0; round < 3; round++)
        number = (number ^ number >> 32) * UINT64_C(0x9e3779b97f4a7c15);
    return number ^ number >> 32;
}

static inline void token_make(const struct shape *shape, void *key, uint64_t id)
{
    uint64_t rank = scramble(id + 1);
    if (id < shape->records) {
        uint64_t stride = UINT64_MAX / shape->records;
        rank = id * stride + rank % stride;
    }
    uint64_t fields[] = {field_load(TOKEN_PREFIX, 0), htobe64(rank), scramble(rank),
                         scramble(~rank), id};
    memcpy(key, fields, TOKEN_KEY_SIZE);
}

static inline void key_make(const struct shape *shape, void *key, uint64_t id)
{
    if (is_ordered(shape)) {
        token_make(shape, key, id);
        return;
    }
    memset(key, FILLER, shape->key_size);
    field_store(key, 0, id);
}

/* Of a plain key. */
static inline uint64_t key_id(const void *key)
{
    return field_load(key, 0);
}

/* Of a key in any style. */
static inline uint64_t record_id(const struct shape *shape, const void *key)
{
    return field_load(key, is_ordered(shape) ? TOKEN_KEY_SIZE - sizeof(uint64_t) : 0);
}

/* Several keys, or values, are always passed packed one after another. */
static inline const void *key_at(const struct shape *shape, const void *keys, size_t index)
{
    return (const char *)keys + index * shape->key_size;
}

static inline void *value_at(const struct shape *shape, void *values, size_t index)
{
    return (char *)values + index * shape->value_size;
}

static inline uint64_t value_counter(const void *value)
{
    return field_load(value, sizeof(uint64_t));
}

static inline void value_set_counter(const struct shape *shape, void *value, uint64_t number)
{
    field_store(value, sizeof(uint64_t), number);
    field_store(value, shape->value_size - sizeof(uint64_t), number);
}

/* Sets the fields and leaves the filler as it is. */
static inline void value_stamp(const struct shape *shape, void *value, uint64_t id, uint64_t number)
{
    field_store(value, 0, id);
    value_set_counter(shape, value, number);
}

/* Counters wrap, so that a balance may be negative. Each copy is raised by itself, so that a value
 * that was read torn stays torn for the audit to find. */
static inline void value_add(const struct shape *shape, void *value, int64_t delta)
{
    size_t last = shape->value_size - sizeof(uint64_t);
    field_store(value, sizeof(uint64_t), value_counter(value) + (uint64_t)delta);
    field_store(value, last, field_load(value, last) + (uint64_t)delta);
}

/* What a transfer adds to the counter of its first (0) or second (1) key. */
static inline int64_t transfer_delta(size_t index)
{
    return index == 0 ? -1 : 1;
}

static inline bool value_is_whole(const struct shape *shape, const void *value, uint64_t id)
{
    return field_load(value, 0) == id &&
           field_load(value, shape->value_size - sizeof(uint64_t)) == value_counter(value);
}

#endif
