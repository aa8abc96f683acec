/* Who is alive. A live process that looks dead corrupts the store, and a dead one that looks alive
 * only delays others. So a client is dead only on proof, and its slot's owner says which proof.
 *
 * Anchored. Each writable handle in each process has an identity: a number that is never given out
 * again, and an open-file-description lock on the byte of that number. The lock's description is
 * kept open only by a MADV_DONTFORK mapping, its anchor. So the lock ends exactly when the process
 * dies, execs or closes the handle, whatever happens to its descriptors.
 *
 * Witnessed. An anchor does not hold on overlayfs, which maps another file in the store's place,
 * and a child that has lost the right to open the file cannot make one. Then no lock is believed.
 * The identity names the process, and each client's thread holds one of its slot's robust mutexes,
 * the witness, for as long as it has the slot. It is dead if the kernel has marked that mutex,
 * which shows from any PID namespace; or, to those in its own, if the thread is gone.
 *
 * A witnessed owner lacks OWNER_HAS_WITNESS while it moves in or out, and in a slot that it has
 * adopted. If it is killed as it moves, the empty slot looks taken from other PID namespaces.
 *
 * Release 1.0 knows only locks, so witnessed processes share one that covers all their numbers. */
#ifndef VERSHM_PRESENCE_H
#define VERSHM_PRESENCE_H

#include "file/file.h"
#include "file/format.h"

/* An identity that was never alive, to mark a slot with. It differs for each of the slot's tenants,
 * so that a stalled adopter's CAS cannot land on a later one. */
static inline uint64_t identity_dead(uint64_t status)
{
    return OWNER_DEAD | status >> STATUS_NUMBER_SHIFT;
}

static inline bool identity_is_witnessed(uint64_t owner)
{
    return (owner & (OWNER_BORROWED | OWNER_DEAD | OWNER_WITNESSED)) == OWNER_WITNESSED;
}

struct presence {
    uint64_t identity;      /* 0: none yet. */
    uint32_t pid_namespace; /* 0: unknown. */
    void *identity_anchor;
    /* The openers' lock is kept by one of these; the descriptor is -1 if not. */
    void *opener_anchor;
    int opener_fd;
};

INTERNAL void presence_init(struct presence *presence);

/* Takes an identity, unless it has one. An opener also takes the openers' lock: see usage.h. One
 * thread at a time. VERSHM_BUSY, without a sentence, while all are excluded. */
INTERNAL vershm_status presence_join(struct presence *presence, struct file *file,
                                     struct control *control, bool as_opener);

/* For a forked child, which has none of its parent's locks. */
INTERNAL void presence_forget(struct presence *presence, const struct file *file);

INTERNAL void presence_stop_opening(struct presence *presence, const struct file *file);
INTERNAL void presence_end(struct presence *presence, const struct file *file);

/* The owner under which one more thread of a process that has joined takes a slot. */
INTERNAL uint64_t presence_new_owner(const struct presence *presence, struct control *control);

/* Whether the owner that the caller has read from this slot may be alive. */
INTERNAL bool presence_is_alive(const struct presence *presence, struct file *file,
                                struct client *client, uint64_t owner);

enum answer { NO, YES, UNKNOWN };

/* Whether any process holds the openers' lock; or any of our locks at all. */
INTERNAL enum answer presence_of_openers(struct file *file);
INTERNAL enum answer presence_of_anyone(struct file *file);

/* One exclusive lock over all of those, through a descriptor that may write: see replace.h. */
INTERNAL bool presence_exclude_all(int fd);
INTERNAL void presence_admit_all(int fd);
INTERNAL enum answer presence_of_excluder(struct file *file);

#endif
