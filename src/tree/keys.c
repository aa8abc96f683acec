#include "tree/keys.h"

size_t keys_common(vershm_bytes a, vershm_bytes b, size_t most)
{
    most = min_u64(most, min_u64(a.size, b.size));
    for (size_t at = 0; at < most; at += sizeof(uint64_t)) {
        uint64_t difference = keys_head(a, at) ^ keys_head(b, at);
        if (difference)
            return min_u64(at + (63 - highest_bit(difference)) / 8, most);
    }
    return most;
}
