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

void keys_sort(struct tree_entry *entries, uint32_t count)
{
    size_t common = VERSHM_MAX_KEY_SIZE;
    for (uint32_t i = 1; i < count; i++)
        common = keys_common(entries[0].key, entries[i].key, common);

    uint64_t heads[TREE_CELLS];
    for (uint32_t i = 0; i < count; i++) {
        struct tree_entry entry = entries[i];
        uint64_t head = keys_head(entry.key, common);
        uint32_t at = i;
        for (; at > 0 && heads[at - 1] >= head; at--) {
            if (unlikely(heads[at - 1] == head) &&
                keys_compare(entries[at - 1].key, entry.key) <= 0)
                break;
            heads[at] = heads[at - 1];
            entries[at] = entries[at - 1];
        }
        heads[at] = head;
        entries[at] = entry;
    }
}
