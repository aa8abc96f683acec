#include "presence.h"

#include "error.h"
#include "os.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/vfs.h>
#include <unistd.h>

enum { OPENERS_BYTE = 2, BORROWERS_BYTE = 3, FIRST_IDENTITY = 4, TO_THE_END = 0, ANCHOR_BYTES = 1 };

/* A borrowed identity:  | 1 | serial, 9 bits | PID namespace, 32 bits | PID, 22 bits | */
#define BORROWED (UINT64_C(1) << 63)
enum { PID_BITS = 22 };

static bool lock_byte(int fd, uint64_t byte)
{
    struct flock lock = {.l_type = F_RDLCK, .l_start = (off_t)byte, .l_len = 1};
    return fcntl(fd, F_OFD_SETLK, &lock) == 0;
}

enum answer { NO, YES, UNKNOWN };

/* F_GETLK, unlike F_OFD_GETLK, also sees the locks of the description that it asks through. */
static enum answer is_locked(struct file *file, uint64_t byte, off_t count)
{
    struct flock lock = {.l_type = F_WRLCK, .l_start = (off_t)byte, .l_len = count};
    int fd = file_descriptor(file);
    if (fd < 0 || fcntl(fd, F_GETLK, &lock) != 0)
        return UNKNOWN;
    return lock.l_type == F_UNLCK ? NO : YES;
}

/* Locks a byte for as long as the returned mapping lasts. NULL: errno says why not. */
static void *anchor_lock(struct file *file, uint64_t byte)
{
    int fd = file_reopen(file);
    if (fd < 0)
        return NULL;
    void *anchor = MAP_FAILED;
    if (lock_byte(fd, byte))
        anchor = mmap(NULL, ANCHOR_BYTES, PROT_NONE, MAP_SHARED, fd, 0);
    os_close(fd);
    if (anchor == MAP_FAILED)
        return NULL;
    if (madvise(anchor, ANCHOR_BYTES, MADV_DONTFORK) == 0)
        return anchor;
    (void)munmap(anchor, ANCHOR_BYTES);
    return NULL;
}

static void drop_anchor(void **anchor)
{
    if (*anchor)
        (void)munmap(*anchor, ANCHOR_BYTES);
    *anchor = NULL;
}

static bool is_in_memory(struct file *file)
{
    struct statfs status;
    return fstatfs(file_descriptor(file), &status) == 0 && status.f_type == TMPFS_MAGIC;
}

vershm_status presence_vet(struct presence *presence, struct file *file, struct control *control)
{
    uint64_t boot_id = presence->boot_id = os_boot_id();
    uint64_t file_id = presence->file_id = file_identity(file);
    if (!file_id)
        return fail_system("cannot identify %s", file->path);
    uint64_t use = load_seq(&control->use);
    if (!(use & USE_MARKED))
        return VERSHM_OK;
    uint64_t marked_boot_id = load_seq(&control->boot_id);
    bool same_file = file_id == load_seq(&control->file_id);
    bool same_boot = boot_id && marked_boot_id ? boot_id == marked_boot_id : is_in_memory(file);
    if (same_file && same_boot)
        return VERSHM_OK;

    /* A container may see other ids than a writer who is present, and who has vetted the store. */
    enum answer users = is_locked(file, OPENERS_BYTE, TO_THE_END);
    if (users == YES || load_seq(&control->use) != use)
        return VERSHM_OK;
    if (users == UNKNOWN)
        return fail_system("cannot tell whether %s is in use", file->path);
    return fail(VERSHM_CORRUPT,
                "%s was in use when %s, so it may not be whole; use `vershm restore` with a "
                "backup, or `vershm check --salvage`",
                file->path, same_boot ? "it was copied" : "the machine went down");
}

static bool take_identity(struct presence *presence, struct file *file, struct control *control)
{
    uint64_t serial = add_seq(&control->identities, 1) % (IDENTITY_DEAD / 2);
    presence->pid_namespace = os_pid_namespace();
    presence->identity_anchor = anchor_lock(file, FIRST_IDENTITY + serial);
    if (presence->identity_anchor) {
        presence->identity = FIRST_IDENTITY + serial;
        return true;
    }
    if ((errno != EACCES && errno != ENOENT && errno != ESTALE) ||
        !lock_byte(file_descriptor(file), BORROWERS_BYTE))
        return false;
    presence->identity = BORROWED | serial << (32 + PID_BITS) |
                         (uint64_t)presence->pid_namespace << PID_BITS | (uint64_t)getpid();
    return true;
}

vershm_status presence_join(struct presence *presence, struct file *file, struct control *control,
                            bool as_opener)
{
    bool joined = presence->identity || take_identity(presence, file, control);
    if (joined && as_opener && !(presence->identity & BORROWED))
        joined = (presence->opener_anchor = anchor_lock(file, OPENERS_BYTE));
    return joined ? VERSHM_OK : fail_system("cannot register this process with %s", file->path);
}

void presence_forget(struct presence *presence)
{
    *presence = (struct presence){.pid_namespace = os_pid_namespace(),
                                  .boot_id = presence->boot_id,
                                  .file_id = presence->file_id};
}

static bool sync_label_page(struct control *control)
{
    return msync(control, REGION_TABLE_OFFSET, MS_SYNC) == 0;
}

vershm_status presence_mark(const struct presence *presence, const struct file *file,
                            struct control *control)
{
    uint64_t use;
    do {
        use = load_seq(&control->use);
        if (!(use & USE_MARKED)) {
            store_seq(&control->boot_id, presence->boot_id);
            store_seq(&control->file_id, presence->file_id);
        }
    } while (!cas_seq(&control->use, use, (use + USE_STEP) | USE_MARKED));

    /* The mark must be on disk before any record can be. */
    if (use & USE_SYNCED)
        return VERSHM_OK;
    if (!sync_label_page(control))
        return fail_system("cannot mark %s as in use", file->path);
    or_seq(&control->use, USE_SYNCED);
    return VERSHM_OK;
}

static bool has_users(const struct presence *presence, struct file *file, struct control *control)
{
    if (is_locked(file, OPENERS_BYTE, 1) != NO)
        return true;
    uint64_t limit = min_u64(load_seq(&control->client_limit), VERSHM_MAX_CLIENTS);
    for (uint32_t id = 0; id < limit; id++) {
        uint64_t owner = load_seq(&control->clients[id].owner);
        if (!(load_seq(&control->clients[id].pid) & PID_DEPARTED) &&
            presence_is_alive(presence, file, owner))
            return true;
    }
    return false;
}

void presence_depart(struct presence *presence, struct file *file, struct control *control)
{
    drop_anchor(&presence->opener_anchor);
    uint64_t use = file->writable ? load_seq(&control->use) : 0;
    if ((use & USE_MARKED) && !has_users(presence, file, control) &&
        fdatasync(file_descriptor(file)) == 0 &&
        cas_seq(&control->use, use, use & ~(uint64_t)(USE_MARKED | USE_SYNCED)))
        (void)sync_label_page(control);
}

void presence_end(struct presence *presence)
{
    drop_anchor(&presence->opener_anchor);
    drop_anchor(&presence->identity_anchor);
    presence->identity = 0;
}

bool presence_is_alive(const struct presence *presence, struct file *file, uint64_t identity)
{
    if (identity < FIRST_IDENTITY || (identity & (BORROWED | IDENTITY_DEAD)) == IDENTITY_DEAD)
        return false;
    if (identity == presence->identity)
        return true;
    if (!(identity & BORROWED))
        return is_locked(file, identity, 1) != NO;

    pid_t pid = (pid_t)(identity & ((1U << PID_BITS) - 1));
    bool nearby = pid && presence->pid_namespace &&
                  presence->pid_namespace == (uint32_t)(identity >> PID_BITS);
    if (nearby && kill(pid, 0) != 0 && errno == ESRCH)
        return false;
    return is_locked(file, BORROWERS_BYTE, 1) != NO;
}
