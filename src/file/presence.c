#include "file/presence.h"

#include "system/descriptor.h"
#include "system/error.h"
#include "system/os.h"
#include "system/process.h"
#include "system/procfs.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <sys/mman.h>
#include <unistd.h>

enum { OPENERS_BYTE = 2, BORROWERS_BYTE = 3, FIRST_IDENTITY = 4, TO_THE_END = 0, ANCHOR_BYTES = 1 };

/* The kernel numbers namespaces densely, so the low bits tell those that exist at once apart. */
enum { PID_BITS = 22, NAMESPACE_BITS = 20, SERIAL_BITS = 18 };

static uint64_t low_bits(uint64_t number, uint32_t count)
{
    return number & (bit_of(count) - 1);
}

static bool set_lock(int fd, short type, uint64_t byte, uint64_t count)
{
    struct flock lock = {.l_type = type, .l_start = (off_t)byte, .l_len = (off_t)count};
    return fcntl(fd, F_OFD_SETLK, &lock) == 0;
}

/* F_GETLK, unlike F_OFD_GETLK, also sees the locks of the description that it asks through. */
static enum answer would_conflict(struct file *file, short type, uint64_t byte, off_t count)
{
    struct flock lock = {.l_type = type, .l_start = (off_t)byte, .l_len = count};
    int fd = file_descriptor(file);
    if (fd < 0 || fcntl(fd, F_GETLK, &lock) != 0)
        return UNKNOWN;
    return lock.l_type == F_UNLCK ? NO : YES;
}

static enum answer is_locked(struct file *file, uint64_t byte, off_t count)
{
    return would_conflict(file, F_WRLCK, byte, count);
}

bool presence_exclude_all(int fd)
{
    return set_lock(fd, F_WRLCK, OPENERS_BYTE, TO_THE_END);
}

void presence_admit_all(int fd)
{
    (void)set_lock(fd, F_UNLCK, OPENERS_BYTE, TO_THE_END);
}

enum answer presence_of_excluder(struct file *file)
{
    return would_conflict(file, F_RDLCK, OPENERS_BYTE, 1);
}

enum answer presence_of_openers(struct file *file)
{
    return is_locked(file, OPENERS_BYTE, 1);
}

enum answer presence_of_anyone(struct file *file)
{
    return is_locked(file, OPENERS_BYTE, TO_THE_END);
}

/* A descriptor of its own that locks the byte, or -1. */
static int open_locked(struct file *file, uint64_t byte)
{
    int fd = file_reopen(file);
    if (fd < 0 || set_lock(fd, F_RDLCK, byte, 1))
        return fd;
    descriptor_close(fd);
    return -1;
}

static void drop_anchor(void **anchor)
{
    if (*anchor)
        (void)munmap(*anchor, ANCHOR_BYTES);
    *anchor = NULL;
}

/* Locks a byte for as long as the returned mapping lasts, or returns NULL. */
static void *anchor_lock(struct file *file, uint64_t byte)
{
    int fd = open_locked(file, byte);
    if (fd < 0)
        return NULL;
    void *anchor = mmap(NULL, ANCHOR_BYTES, PROT_NONE, MAP_SHARED, fd, 0);
    descriptor_close(fd);
    if (anchor == MAP_FAILED)
        return NULL;
    if (madvise(anchor, ANCHOR_BYTES, MADV_DONTFORK) != 0 || is_locked(file, byte, 1) != YES)
        drop_anchor(&anchor);
    return anchor;
}

/* Finding the lock still there is not enough on an unknown filesystem: a child that another thread
 * is spawning may keep the description open for a moment. */
static bool join_anchored(struct presence *presence, struct file *file, struct control *control,
                          bool as_opener)
{
    if ((file->filesystem != FILESYSTEM_MEMORY && file->filesystem != FILESYSTEM_DISK) ||
        !process_hold_forks())
        return false;
    uint64_t identity = FIRST_IDENTITY + add_seq(&control->identities, 1) % (OWNER_WITNESSED / 2);
    if ((presence->identity_anchor = anchor_lock(file, identity)) && as_opener &&
        !(presence->opener_anchor = anchor_lock(file, OPENERS_BYTE)))
        drop_anchor(&presence->identity_anchor);
    process_release_forks();
    presence->identity = presence->identity_anchor ? identity : 0;
    return presence->identity;
}

static vershm_status join_witnessed(struct presence *presence, struct file *file, bool as_opener)
{
    int fd = file_descriptor(file);
    if (fd < 0)
        return fail_system("cannot register this process with %s", file->path);
    enum answer locked = set_lock(fd, F_RDLCK, OWNER_WITNESSED, OWNER_WITNESSED)
                             ? is_locked(file, OWNER_WITNESSED, 1)
                             : UNKNOWN;
    if (locked == UNKNOWN && errno == EAGAIN)
        return VERSHM_BUSY;
    if (locked == NO)
        errno = ENOLCK;
    if (locked != YES)
        return fail_system("cannot use %s: its filesystem does not keep file locks", file->path);
    if (as_opener && (presence->opener_fd = open_locked(file, OPENERS_BYTE)) < 0 &&
        errno != EACCES && errno != ENOENT && errno != ESTALE)
        return fail_system("cannot register this process with %s", file->path);
    presence->identity = OWNER_WITNESSED |
                         low_bits(presence->pid_namespace, NAMESPACE_BITS) << PID_BITS |
                         (uint64_t)getpid();
    return VERSHM_OK;
}

void presence_init(struct presence *presence)
{
    *presence = (struct presence){.pid_namespace = procfs_pid_namespace(), .opener_fd = -1};
}

vershm_status presence_join(struct presence *presence, struct file *file, struct control *control,
                            bool as_opener)
{
    /* It may have closed the descriptor that had the lock. */
    if (identity_is_witnessed(presence->identity))
        (void)set_lock(file_descriptor(file), F_RDLCK, OWNER_WITNESSED, OWNER_WITNESSED);
    if (presence->identity || join_anchored(presence, file, control, as_opener))
        return VERSHM_OK;
    return join_witnessed(presence, file, as_opener);
}

static bool has_opener_descriptor(const struct presence *presence, const struct file *file)
{
    return presence->opener_fd >= 0 && file_is_reopened_as(file, presence->opener_fd);
}

void presence_forget(struct presence *presence, const struct file *file)
{
    if (has_opener_descriptor(presence, file))
        descriptor_close(presence->opener_fd);
    presence_init(presence);
}

void presence_stop_opening(struct presence *presence, const struct file *file)
{
    drop_anchor(&presence->opener_anchor);
    if (has_opener_descriptor(presence, file)) {
        /* A new child may not have closed its copy yet. */
        (void)set_lock(presence->opener_fd, F_UNLCK, OPENERS_BYTE, 1);
        descriptor_close(presence->opener_fd);
    }
    presence->opener_fd = -1;
}

void presence_end(struct presence *presence, const struct file *file)
{
    presence_stop_opening(presence, file);
    drop_anchor(&presence->identity_anchor);
    presence->identity = 0;
}

uint64_t presence_new_owner(const struct presence *presence, struct control *control)
{
    if (!identity_is_witnessed(presence->identity))
        return presence->identity;
    /* PIDs and namespaces come round again, and threads die alone. */
    uint64_t serial = low_bits(add_seq(&control->identities, 1), SERIAL_BITS);
    return presence->identity | serial << (NAMESPACE_BITS + PID_BITS);
}

/* Whether a PID that comes with these low bits of a namespace means the same to us. */
static bool is_nearby(const struct presence *presence, uint64_t pid_namespace)
{
    uint64_t own = low_bits(presence->pid_namespace, NAMESPACE_BITS);
    return own && own == low_bits(pid_namespace, NAMESPACE_BITS);
}

static bool is_gone(const struct presence *presence, uint64_t owner, uint32_t thread)
{
    int32_t pid = (int32_t)low_bits(owner, PID_BITS);
    return pid && is_nearby(presence, owner >> PID_BITS) && os_is_gone(pid, (int32_t)thread);
}

static bool is_witnessed_alive(const struct presence *presence, struct client *client,
                               uint64_t owner)
{
    uint32_t word = owner & OWNER_HAS_WITNESS ? load_seq(mutex_word(client, WITNESS_MUTEX)) : 0;
    bool dead = (word & FUTEX_OWNER_DIED) || is_gone(presence, owner, word & FUTEX_TID_MASK);
    /* The mutex speaks for this owner only while it has the slot. */
    return !dead || load_seq(&client->owner) != owner;
}

/* Only release 1.0 is anchored on an overlay, and it has lost its lock without knowing. */
static bool is_unanchored_alive(const struct presence *presence, const struct file *file,
                                struct client *client)
{
    int32_t pid = (int32_t)(load_seq(&client->pid) % PID_DEPARTED);
    return file->filesystem == FILESYSTEM_OVERLAY && pid &&
           is_nearby(presence, load_seq(&client->pid_namespace)) && !os_is_gone(pid, 0);
}

bool presence_is_alive(const struct presence *presence, struct file *file, struct client *client,
                       uint64_t owner)
{
    if (owner & OWNER_BORROWED)
        return !is_gone(presence, owner, 0) && is_locked(file, BORROWERS_BYTE, 1) != NO;
    if (owner < FIRST_IDENTITY || (owner & OWNER_DEAD))
        return false;
    if (owner & OWNER_WITNESSED)
        return is_witnessed_alive(presence, client, owner);
    return owner == presence->identity || is_locked(file, owner, 1) != NO ||
           is_unanchored_alive(presence, file, client);
}
