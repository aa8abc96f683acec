/* Looks at the index through the test's own mapping. It takes no steps, and is sound while all
 * puppets are halted, or in a cue. */
#ifndef STEPS_PEEK_H
#define STEPS_PEEK_H

#include "file/format.h"

struct peeked {
    uint64_t entry;
    const struct segment *segment;
    uint32_t slots;
};

typedef void peeker(const struct control *control, const struct peeked *peeked, void *context);

/* Visits each segment. Returns the number of nodes. */
uint32_t peek_at_segments(const struct control *control, peeker *visit, void *context);

/* The block of a value or a tombstone. NULL for any other word. */
const struct block *peek_at_block(const struct control *control, version_word word);

#endif
