/* Checking what the API is given. Each check gives VERSHM_INVALID or VERSHM_TOO_BIG. */
#ifndef VERSHM_ARGUMENT_H
#define VERSHM_ARGUMENT_H

#include "records/read.h"
#include "system/error.h"
#include "tree/span.h"

INTERNAL COLD vershm_status refuse_key(vershm_bytes key);
INTERNAL COLD vershm_status refuse_value(vershm_bytes value);

/* `space` is 0 for a record's key, or SHAPE_NAME. */
HOT vershm_status check_key(const struct actor *actor, vershm_bytes bytes, uint32_t space,
                            struct key *key)
{
    if (unlikely(bytes.size - 1 >= VERSHM_MAX_KEY_SIZE || !bytes.data))
        return refuse_key(bytes) == VERSHM_TOO_BIG ? VERSHM_TOO_BIG : VERSHM_INVALID;
    *key = key_make(actor, bytes.data, (uint32_t)bytes.size | space);
    return VERSHM_OK;
}

HOT vershm_status check_value(vershm_bytes value)
{
    bool bad = value.size > VERSHM_MAX_VALUE_SIZE || (!value.data && value.size);
    return unlikely(bad) ? refuse_value(value) : VERSHM_OK;
}

HOT vershm_status check_given(const void *pointer, const char *name)
{
    return likely(pointer) ? VERSHM_OK : fail(VERSHM_INVALID, "%s is NULL", name);
}

HOT vershm_status check_array(const void *array, size_t count, const char *name)
{
    return count ? check_given(array, name) : VERSHM_OK;
}

static inline vershm_status check_timeout(int32_t timeout_ms)
{
    return timeout_ms >= VERSHM_FOREVER
               ? VERSHM_OK
               : fail(VERSHM_INVALID, "a timeout of %d ms makes no sense", timeout_ms);
}

/* Turns a time to live, or a time in the caller's hands, into a write's deadline. That is never
 * negative, unless it is VERSHM_KEEP_EXPIRY. */
INTERNAL int64_t deadline_from_ttl(int64_t ttl_ms);

static inline int64_t deadline_from_time(int64_t expires_at_ms)
{
    return expires_at_ms < 0 && expires_at_ms != VERSHM_KEEP_EXPIRY ? 0 : expires_at_ms;
}

/* VERSHM_INCOMPATIBLE if the store's format cannot hold it. */
HOT vershm_status check_deadline(const struct actor *actor, int64_t deadline_ms)
{
    bool is_time = deadline_ms != VERSHM_NO_EXPIRY && deadline_ms != VERSHM_KEEP_EXPIRY;
    return unlikely(is_time) ? store_need_format_2(actor->store, "expiry") : VERSHM_OK;
}

/* For a struct that begins with its struct_size, which must be at least `size`: that of the release
 * which brought the struct. */
INTERNAL vershm_status check_struct(const void *given, size_t size, const char *name);

/* Copies such a struct over its defaults, unless it is NULL. Fields that a later release has added
 * must be 0. */
INTERNAL vershm_status take_struct(void *defaults, const void *given, size_t size,
                                   const char *name);

INTERNAL vershm_status check_path(const char *path);
INTERNAL vershm_status take_options(vershm_options *options, const vershm_options *given);
INTERNAL vershm_status take_range(vershm_range *range, const vershm_range *given,
                                  struct span *span);
INTERNAL vershm_status take_observer(vershm_observer *observer, const vershm_observer *given);

/* Gives the caller of a get its info, and a sentence if the read failed. If not, it counts as a use
 * of the record. */
HOT vershm_status report_reading(struct actor *actor, vershm_status status, vershm_bytes key,
                                 size_t capacity, const struct reading *reading, vershm_info *info)
{
    if (info)
        *info = (vershm_info){reading->size, reading_version(reading)};
    if (unlikely(status == VERSHM_NOT_FOUND))
        return fail_missing(key);
    if (unlikely(status == VERSHM_TOO_SMALL))
        error_note(SETBACK_TOO_SMALL, key, capacity, reading->size);
    if (unlikely(actor->evicts) && status == VERSHM_OK && reading->word)
        heat_raise(actor, reading->word, reading->word);
    return status;
}

#endif
