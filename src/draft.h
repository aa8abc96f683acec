/* A file that gets its name only when it is whole. Until then it has none, so a killed writer
 * leaves nothing behind; only a filesystem without O_TMPFILE, or a system without /proc, makes it
 * take a temporary name. */
#ifndef VERSHM_DRAFT_H
#define VERSHM_DRAFT_H

#include "base.h"

#include <limits.h>

struct draft {
    int fd;
    const char *path;
    char temporary[PATH_MAX]; /* Empty: it has no name. */
};

INTERNAL vershm_status draft_begin(struct draft *draft, const char *path, uint32_t mode);

/* Syncs the file and gives it its name. Unless `replace`, a name that exists gives VERSHM_SYSTEM
 * with EEXIST. */
INTERNAL vershm_status draft_publish(struct draft *draft, bool replace);

/* Due after every draft_begin() that succeeded, published or not. */
INTERNAL void draft_end(struct draft *draft);

/* The name under which /proc shows one of this thread's descriptors. */
struct fd_path {
    char text[48];
};
INTERNAL struct fd_path fd_path_of(int fd);

#endif
