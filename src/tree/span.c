#include "tree/span.h"

void bound_set(struct bound *bound, vershm_bytes bytes)
{
    bound->size = min_u64(bytes.size, sizeof bound->bytes);
    bytes_copy(bound->bytes, bytes.data, bound->size);
}

/* The lowest bound above every key that begins with the prefix. */
static void bound_above_prefix(struct bound *bound, vershm_bytes prefix)
{
    bound_set(bound, prefix);
    while (bound->size && bound->bytes[bound->size - 1] == UINT8_MAX)
        bound->size--;
    if (bound->size)
        bound->bytes[bound->size - 1]++;
    else
        memset(bound->bytes, UINT8_MAX, bound->size = sizeof bound->bytes);
}

static void bound_above_key(struct bound *bound, vershm_bytes key)
{
    bound_set(bound, key);
    bound->bytes[bound->size++] = 0;
}

void span_of_range(struct span *span, const vershm_range *range)
{
    span->reverse = range->flags & VERSHM_REVERSE;
    bound_set(&span->low, range->prefix);
    bound_above_prefix(&span->high, range->prefix);
    if (range->from.size && keys_compare(range->from, bound_bytes(&span->low)) > 0)
        bound_set(&span->low, range->from);
    if (range->to.size && keys_compare(range->to, bound_bytes(&span->high)) < 0)
        bound_set(&span->high, range->to);
}

void span_copy(struct span *span, const struct span *other)
{
    span->reverse = other->reverse;
    bound_set(&span->low, bound_bytes(&other->low));
    bound_set(&span->high, bound_bytes(&other->high));
}

void span_start_after(struct span *span, vershm_bytes key)
{
    if (span->reverse)
        bound_set(&span->high, key);
    else
        bound_above_key(&span->low, key);
}

void span_end_with(struct span *span, vershm_bytes key)
{
    if (span->reverse)
        bound_set(&span->low, key);
    else
        bound_above_key(&span->high, key);
}

vershm_bytes span_prefix(const struct span *span)
{
    const struct bound *low = &span->low;
    const struct bound *high = &span->high;
    size_t size = keys_common(bound_bytes(low), bound_bytes(high), SIZE_MAX);
    /* "job0" is no further than the end of what begins with "job/". */
    if (size < low->size && high->size == size + 1 && high->bytes[size] == low->bytes[size] + 1)
        size++;
    return vershm_mem(low->bytes, size);
}
