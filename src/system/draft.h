/* A file that gets its name only when it is whole. Until then it has none, so a killed writer
 * leaves nothing behind. It takes a temporary name only for the instant of replacing another file,
 * on a filesystem without O_TMPFILE, and on a system without /proc. */
#ifndef VERSHM_DRAFT_H
#define VERSHM_DRAFT_H

#include "system/base.h"

#include <limits.h>

struct draft {
    int fd;
    uint64_t generation; /* Of the process that began it. */
    const char *path;
    char temporary[PATH_MAX]; /* Empty: it has no name. */
};

INTERNAL vershm_status draft_begin(struct draft *draft, const char *path, uint32_t mode);

/* False in a child that a callback has forked meanwhile, which must leave the file alone. The
 * second gives VERSHM_INVALID then. */
INTERNAL bool draft_is_own(const struct draft *draft);
INTERNAL vershm_status draft_check(const struct draft *draft);

/* Says whether the file at `path`, which the user knows as `name`, may be replaced. */
typedef vershm_status draft_vetter(const char *path, const char *name, void *context);

/* Syncs the file and gives it its name. Without `vet`, a name that exists gives VERSHM_SYSTEM with
 * EEXIST. */
INTERNAL vershm_status draft_publish(struct draft *draft, draft_vetter *vet, void *context);

/* Due after every draft_begin() that succeeded, published or not. */
INTERNAL void draft_end(struct draft *draft);

/* The name under which /proc shows one of this thread's descriptors. */
struct fd_path {
    char text[48];
};
INTERNAL struct fd_path fd_path_of(int fd);

#endif
