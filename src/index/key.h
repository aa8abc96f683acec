/* A key or an advisory name, with its hash.
 *
 *     63                        24 23      8 7           0
 *     | the path through the trie | bucket  | fingerprint |
 */
#ifndef VERSHM_KEY_H
#define VERSHM_KEY_H

#include "file/actor.h"
#include "system/hash.h"

enum { PATH_BITS = 40 };

struct key {
    const void *data;
    uint64_t hash;
    uint32_t shape; /* The key's part of a block's shape: its size, and SHAPE_NAME. */
};

HOT size_t shape_key_size(uint32_t shape)
{
    return shape & SHAPE_KEY_SIZE;
}

HOT vershm_bytes key_bytes(const struct key *key)
{
    return vershm_mem(key->data, shape_key_size(key->shape));
}

INTERNAL uint64_t key_hash_long(const void *data, size_t size, const unsigned char *secret);

HOT struct key key_make(const struct actor *actor, const void *data, uint32_t key_shape)
{
    const unsigned char *secret = actor->store->header.secret;
    size_t size = shape_key_size(key_shape);
    uint64_t hash = size <= 16 ? XXH3_64bits_withSecret(data, size, secret, SECRET_BYTES)
                               : key_hash_long(data, size, secret);
    return (struct key){data, key_shape & SHAPE_NAME ? ~hash : hash, key_shape};
}

/* Never 0, which marks slots without a key. */
HOT uint32_t hash_fingerprint(uint64_t hash)
{
    uint32_t low = hash & 0xff;
    return low + (low == 0);
}

HOT uint32_t hash_bucket(uint64_t hash, uint32_t buckets)
{
    return ((uint32_t)(hash >> 8) & 0xffff) * buckets >> 16;
}

/* The entry within the node that follows the first `depth` bits of the path. */
HOT uint32_t hash_child(uint64_t hash, uint32_t depth)
{
    return (uint32_t)(hash << depth >> (64 - NODE_BITS));
}

#endif
