/* The in-use mark, which tells a store that was closed from one that was copied in use, or that the
 * machine went down under.
 *
 * A user is a process that opened the store for writing, and so holds the openers' lock, or a live
 * client that has not departed; a forked child that never writes is neither. Whoever becomes one
 * then sets the mark and counts it up. Who leaves reads the mark, and if no user is left syncs the
 * file and clears the mark by a CAS, which fails if anyone has come since. So nobody waits for
 * anybody. A mark that is set while there is no user is harmless on the same boot and the same
 * file, where no write can have been lost.
 *
 * The kernel reports a failed write to disk once, and a later sync succeeds without it. So after a
 * sync has failed, the mark stays for good. */
#ifndef VERSHM_USAGE_H
#define VERSHM_USAGE_H

#include "file/presence.h"

/* Found at the open: a daemon may not be able to later. */
struct usage {
    uint64_t boot_id; /* 0: unknown. */
    uint64_t file_id;
};

/* Refuses a store that was in use on another boot or as another file. */
INTERNAL vershm_status usage_vet(struct usage *usage, struct file *file, struct control *control);

/* Due after becoming a user, and before the first write. */
INTERNAL vershm_status usage_mark(const struct usage *usage, const struct file *file,
                                  struct control *control);

/* Clears the mark if no user is left, and returns whether it has. The caller's identity stays. */
INTERNAL bool usage_depart(const struct usage *usage, struct presence *presence, struct file *file,
                           struct control *control);

#endif
