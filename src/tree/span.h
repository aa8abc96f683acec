/* A range of keys, reduced to two bounds. */
#ifndef VERSHM_SPAN_H
#define VERSHM_SPAN_H

#include "tree/keys.h"

/* With one byte more than a key, a bound can lie just above any key, or above them all. */
struct bound {
    size_t size;
    unsigned char bytes[VERSHM_MAX_KEY_SIZE + 1];
};

struct span {
    bool reverse;
    struct bound low;  /* Included. */
    struct bound high; /* Left out. */
};

HOT vershm_bytes bound_bytes(const struct bound *bound)
{
    return vershm_mem(bound->bytes, bound->size);
}

/* What it cuts off longer bytes makes no difference to any key. */
INTERNAL void bound_set(struct bound *bound, vershm_bytes bytes);

INTERNAL void span_of_range(struct span *span, const vershm_range *range);
INTERNAL void span_copy(struct span *span, const struct span *other);

/* For a key of the span, in its direction: keeps what comes after that key, or the rest. */
INTERNAL void span_start_after(struct span *span, vershm_bytes key);
INTERNAL void span_end_with(struct span *span, vershm_bytes key);

/* The longest prefix that all keys of the span must have. It lies in the span. */
INTERNAL vershm_bytes span_prefix(const struct span *span);

HOT bool span_is_empty(const struct span *span)
{
    return keys_compare(bound_bytes(&span->low), bound_bytes(&span->high)) >= 0;
}

HOT bool span_has(const struct span *span, vershm_bytes key)
{
    return keys_compare(key, bound_bytes(&span->high)) < 0 &&
           keys_compare(key, bound_bytes(&span->low)) >= 0;
}

/* Negative if `a` comes first in the span's direction. */
HOT int span_compare(const struct span *span, vershm_bytes a, vershm_bytes b)
{
    return span->reverse ? keys_compare(b, a) : keys_compare(a, b);
}

#endif
