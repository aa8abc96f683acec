/* A copy of a store may have holes where the original had zeroes, and touching one on a full
 * filesystem raises SIGBUS. So a writer's open reserves them, but not those that were trimmed. */
#ifndef VERSHM_SPARSE_H
#define VERSHM_SPARSE_H

#include "system/base.h"

/* For a file of this many pages, of which the filesystem holds `allocated_bytes`. False: errno says
 * why not. */
INTERNAL bool sparse_fill(int fd, uint64_t pages, uint64_t allocated_bytes);

#endif
