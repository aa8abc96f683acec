/* Who is alive, and whether the store is in use.
 *
 * Liveness. Each writable handle in each process has an identity: a number that is never given out
 * again, and an open-file-description lock on the byte of that number. The lock's description is
 * kept open only by a MADV_DONTFORK mapping, so the lock ends exactly when the process dies, execs
 * or closes the handle, whatever happens to its descriptors. A process that cannot ask takes
 * everybody for alive: a live process never looks dead.
 *
 * A forked child that may no longer open the file (its parent dropped privileges, say) borrows: it
 * locks one common byte through the description that it inherited. It counts as dead once that lock
 * is gone or, to those in its PID namespace, once its PID is.
 *
 * The in-use mark. A user is a process that opened the store for writing, and so locks the openers'
 * byte, or a live client that has not departed; a forked child that never writes is neither.
 * Whoever becomes one then sets the mark and counts it up. Who leaves reads the mark, and if no
 * user is left syncs the file and clears the mark by a CAS, which fails if anyone has come since.
 * So nobody waits for anybody. A mark that is set while there is no user is harmless on the same
 * boot and the same file, where no write can have been lost. */
#ifndef VERSHM_PRESENCE_H
#define VERSHM_PRESENCE_H

#include "file.h"
#include "format.h"

/* An identity that was never alive, to mark a slot with. It differs for each of the slot's tenants,
 * so that a stalled adopter's CAS cannot land on a later one. */
#define IDENTITY_DEAD (UINT64_C(1) << 62)
static inline uint64_t identity_dead(uint64_t status)
{
    return IDENTITY_DEAD | status >> STATUS_NUMBER_SHIFT;
}

struct presence {
    uint64_t identity;      /* 0: none yet. */
    uint32_t pid_namespace; /* 0: unknown. */
    void *identity_anchor;  /* The mappings that keep the two locks. */
    void *opener_anchor;
    uint64_t boot_id; /* Found at the open: a daemon may not be able to later. */
    uint64_t file_id;
};

/* Refuses a store that was in use on another boot or as another file. */
INTERNAL vershm_status presence_vet(struct presence *presence, struct file *file,
                                    struct control *control);

/* Takes an identity, unless it has one, and perhaps the openers' lock. No fork may run meanwhile:
 * the child would inherit the locks. */
INTERNAL vershm_status presence_join(struct presence *presence, struct file *file,
                                     struct control *control, bool as_opener);

/* For a forked child, which has none of its parent's locks. */
INTERNAL void presence_forget(struct presence *presence);

/* Due after becoming a user, and before the first write. */
INTERNAL vershm_status presence_mark(const struct presence *presence, const struct file *file,
                                     struct control *control);

/* Clears the mark if no user is left. The caller's identity stays. */
INTERNAL void presence_depart(struct presence *presence, struct file *file,
                              struct control *control);

INTERNAL void presence_end(struct presence *presence);

INTERNAL bool presence_is_alive(const struct presence *presence, struct file *file,
                                uint64_t identity);

#endif
