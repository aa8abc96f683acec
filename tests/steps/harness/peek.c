#include "harness/peek.h"

#include "support.h"

static const void *at_word(const struct control *control, uint64_t word)
{
    return (const char *)control + word_offset(word);
}

uint32_t peek_at_segments(const struct control *control, peeker *visit, void *context)
{
    uint64_t entries[64];
    uint32_t count = 0;
    uint32_t nodes = 0;
    for (; count < COUNT_OF(control->root); count++)
        entries[count] = control->root[count];
    while (count) {
        uint64_t entry = entries[--count];
        if (entry_kind(entry) == ENTRY_VACANT)
            continue;
        const struct segment *segment = at_word(control, entry);
        if (entry_kind(entry) == ENTRY_SEGMENT) {
            visit(control, &(struct peeked){entry, segment, word_top(entry) * BUCKET_SLOTS},
                  context);
            continue;
        }
        nodes++;
        must(count + NODE_ENTRIES <= COUNT_OF(entries));
        for (uint32_t child = 0; child < NODE_ENTRIES; child++)
            entries[count++] = segment->slots[child];
    }
    return nodes;
}

const struct block *peek_at_block(const struct control *control, version_word word)
{
    return word_offset(word) && !(word & WORD_CLAIM) ? at_word(control, word) : NULL;
}
