#include "index/key.h"

/* Out of line, so that its code is not repeated wherever a key is made. */
OUT_OF_LINE uint64_t key_hash_long(const void *data, size_t size, const unsigned char *secret)
{
    return XXH3_64bits_withSecret(data, size, secret, SECRET_BYTES);
}
