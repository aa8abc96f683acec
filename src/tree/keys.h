/* The order of keys. These may be given the bytes of a node that is being reused: the answer then
 * means nothing, but they stay within the sizes given. */
#ifndef VERSHM_KEYS_H
#define VERSHM_KEYS_H

#include "file/format.h"

#include <endian.h>

/* A key on its way out of a node or into one. */
struct tree_entry {
    vershm_bytes key;
    uint64_t link; /* In a leaf, its cell's part of the hash. In a branch, the child that it is the
                      bound of. */
};

HOT int keys_compare(vershm_bytes a, vershm_bytes b)
{
    RACE_BEGIN();
    int order = memcmp(a.data, b.data, min_u64(a.size, b.size));
    RACE_END();
    return order ? order : (a.size > b.size) - (a.size < b.size);
}

/* The eight bytes after the first `skip`, padded with zeroes. Of two keys that begin alike, the one
 * with the lower head comes first. */
HOT uint64_t keys_head(vershm_bytes key, size_t skip)
{
    uint64_t head = 0;
    RACE_BEGIN();
    if (key.size >= sizeof head && skip < key.size) {
        size_t at = min_u64(skip, key.size - sizeof head);
        head = be64toh(word_at(key.data, at)) << 8 * (skip - at);
    } else {
        for (size_t i = skip; i < key.size; i++)
            head |= (uint64_t)((const unsigned char *)key.data)[i] << (56 - 8 * (i - skip));
    }
    RACE_END();
    return head;
}

/* How many bytes the two begin with alike, up to `most`. */
INTERNAL size_t keys_common(vershm_bytes a, vershm_bytes b, size_t most);

#endif
