/* The process's mappings of a store's file.
 *
 * A mapping is up to twice as long as the file, and is replaced when the file outgrows it. The
 * current one is published as under RCU. A thread counts a reference to it once, and from then on
 * calls pay nothing. The last reference unmaps it. Under a limit on the address space, two may
 * not fit, so a mapping is lengthened where it lies if it can be.
 *
 * Nobody waits for a grace period. liburcu has one set of readers and locks for the whole process,
 * so a wait would hang on the application's own readers, and on locks that a fork left held. An
 * outgrown mapping's few bytes of description stay until the store is closed instead. */
#ifndef VERSHM_MAPPING_H
#define VERSHM_MAPPING_H

#include "file/file.h"

#include <urcu/ref.h>

struct mapping {
    unsigned char *base;
    _Atomic uint64_t length;
    struct urcu_ref references; /* 0: unmapped, for good. */
    struct mapping *older;
};

/* A counted reference to a mapping of at least `size` bytes, or NULL with errno set. */
INTERNAL struct mapping *mapping_acquire(struct mapping **current, struct file *file,
                                         uint64_t size);
INTERNAL void mapping_release(struct mapping *mapping);

/* Maps a file that is about to grow, and leaves the process some address space. So no process makes
 * a file that is too large for itself to open. False: errno says why not. */
INTERNAL bool mapping_prepare_growth(struct mapping **current, struct file *file, uint64_t size);

/* For the current mapping of a store that no thread uses any more. */
INTERNAL void mapping_destroy(struct mapping *current);

/* Asks the kernel to back the file with a huge page from this offset on. Only advice. */
enum { HUGE_PAGE_BYTES = 2 << 20 };
INTERNAL void mapping_use_huge_page(int fd, uint64_t offset);

#endif
