/* The process's mappings of a store's file.
 *
 * A mapping is up to twice as long as the file, and is replaced when the file outgrows it. The
 * current one is published under RCU, which covers only the moment between reading the pointer and
 * counting a reference. From then on the reference keeps the mapping, so calls pay nothing. */
#ifndef VERSHM_MAPPING_H
#define VERSHM_MAPPING_H

#include "file.h"

struct mapping {
    unsigned char *base;
    uint64_t length;
    _Atomic uint32_t references;
};

typedef _Atomic(struct mapping *) current_mapping;

/* A counted reference to a mapping of at least `size` bytes, or NULL with errno set. */
INTERNAL struct mapping *mapping_acquire(current_mapping *current, struct file *file,
                                         uint64_t size);
INTERNAL void mapping_release(struct mapping *mapping);

/* Asks the kernel to back the file with a huge page from this offset on. Only advice. */
enum { HUGE_PAGE_BYTES = 2 << 20 };
INTERNAL void mapping_use_huge_page(int fd, uint64_t offset);

INTERNAL void mapping_before_fork(void);
INTERNAL void mapping_after_fork(bool in_child);

#endif
