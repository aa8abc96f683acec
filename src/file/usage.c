#include "file/usage.h"

#include "system/error.h"
#include "system/procfs.h"

#include <errno.h>
#include <sys/mman.h>
#include <unistd.h>

/* Nothing in memory has seen a reboot, whichever boot id a container is shown. */
static bool is_same_boot(const struct usage *usage, const struct file *file,
                         struct control *control)
{
    return file->filesystem == FILESYSTEM_MEMORY ||
           (usage->boot_id && usage->boot_id == load_seq(&control->boot_id));
}

/* For a closed store that comes from another boot or file. Its last process may have exited with
 * threads in their slots, and the kernel's mark on their witnesses has not come along. */
static void retire_witnesses(struct file *file, struct control *control, uint64_t use)
{
    for (uint32_t id = 0, limit = slots_ever_taken(control); id < limit; id++) {
        struct client *client = &control->clients[id];
        uint64_t owner = load_seq(&client->owner);
        /* Others may be alive without a lock: about to set the mark, or stranded by a close. */
        if (!identity_is_witnessed(owner) || !(owner & OWNER_HAS_WITNESS) ||
            !(load_seq(&client->pid) & PID_DEPARTED) || !load_seq(&client->thread))
            continue;
        if (presence_of_anyone(file) != NO || load_seq(&control->use) != use)
            return;
        (void)cas_seq(&client->owner, owner, identity_dead(load_seq(&client->status)));
    }
}

static vershm_status refuse_in_use(const struct file *file, bool same_boot)
{
    return fail(VERSHM_CORRUPT,
                "%s was in use when %s, so it may not be whole; use `vershm restore` with a "
                "backup, or `vershm check --salvage`",
                file->path, same_boot ? "it was copied" : "the machine went down");
}

vershm_status usage_vet(struct usage *usage, struct file *file, struct control *control)
{
    usage->boot_id = procfs_boot_id();
    if (!(usage->file_id = file_identity(file)))
        return fail_system("cannot identify %s", file->path);
    uint64_t use = load_seq(&control->use);
    uint64_t marked_boot_id = load_seq(&control->boot_id);
    bool same_file =
        file_had_identity(file, usage->file_id, load_seq(&control->file_id) | FILE_ID_SOUND);
    bool same_boot = is_same_boot(usage, file, control);
    bool other_boot = !same_boot && usage->boot_id && marked_boot_id;
    if (same_file && same_boot)
        return VERSHM_OK;
    if (!(use & USE_MARKED)) {
        if (file->writable && (!same_file || other_boot))
            retire_witnesses(file, control, use);
        return VERSHM_OK;
    }

    /* A container may see other ids than a writer who is present, and who has vetted the store. */
    enum answer users = presence_of_anyone(file);
    if (users == YES && other_boot && file->filesystem == FILESYSTEM_REMOTE)
        return fail(VERSHM_INCOMPATIBLE,
                    "%s is on a network filesystem and in use on another machine, with which "
                    "memory cannot be shared",
                    file->path);
    if (users == YES || load_seq(&control->use) != use)
        return VERSHM_OK;
    return users == NO ? refuse_in_use(file, same_boot)
                       : fail_system("cannot tell whether %s is in use", file->path);
}

/* Returns the mark as it was. */
static uint64_t set_mark(const struct usage *usage, struct control *control)
{
    uint64_t use;
    do {
        uint64_t file_id = load_seq(&control->file_id);
        use = load_seq(&control->use);
        if (!(use & USE_MARKED)) {
            store_seq(&control->boot_id, usage->boot_id);
            /* Not a store, which if it stalled could undo a later failure's note. */
            (void)cas_seq(&control->file_id, file_id, usage->file_id);
        }
    } while (!cas_seq(&control->use, use, (use + USE_STEP) | USE_MARKED));
    return use;
}

static bool sync_header_page(struct control *control)
{
    return msync(control, REGION_TABLE_OFFSET, MS_SYNC) == 0;
}

/* Others fail before they write anything: a seccomp filter, say, or a lost descriptor. */
static bool may_have_lost_pages(int cause)
{
    return cause != EPERM && cause != ENOSYS && cause != EBADF && cause != EINTR;
}

/* A process that shares our descriptor is not told, and may just have cleared the mark. */
static void note_failed_sync(const struct usage *usage, struct control *control)
{
    int cause = errno;
    if (!may_have_lost_pages(cause))
        return;
    and_seq(&control->file_id, ~(uint64_t)FILE_ID_SOUND);
    (void)set_mark(usage, control);
    and_seq(&control->file_id, ~(uint64_t)FILE_ID_SOUND);
    (void)sync_header_page(control);
    errno = cause;
}

vershm_status usage_mark(const struct usage *usage, const struct file *file,
                         struct control *control)
{
    /* The mark must be on disk before any record can be. */
    if (set_mark(usage, control) & USE_SYNCED)
        return VERSHM_OK;
    if (!sync_header_page(control)) {
        note_failed_sync(usage, control);
        return fail_system("cannot mark %s as in use", file->path);
    }
    or_seq(&control->use, USE_SYNCED);
    return VERSHM_OK;
}

static bool has_users(const struct presence *presence, struct file *file, struct control *control)
{
    if (presence_of_openers(file) != NO)
        return true;
    for (uint32_t id = 0, limit = slots_ever_taken(control); id < limit; id++) {
        struct client *client = &control->clients[id];
        uint64_t owner = load_seq(&client->owner);
        /* One that is moving in has yet to set the mark, and an adopter has a slot of its own. */
        bool moving = identity_is_witnessed(owner) && !(owner & OWNER_HAS_WITNESS);
        if (!moving && !(load_seq(&client->pid) & PID_DEPARTED) &&
            presence_is_alive(presence, file, client, owner))
            return true;
    }
    return false;
}

bool usage_depart(const struct usage *usage, struct presence *presence, struct file *file,
                  struct control *control)
{
    presence_stop_opening(presence, file);
    uint64_t use = file->writable ? load_seq(&control->use) : 0;
    errno = EBUSY;
    if (!(use & USE_MARKED) || has_users(presence, file, control))
        return false;
    bool synced = fdatasync(file_descriptor(file)) == 0;
    if (synced && (!(load_seq(&control->file_id) & FILE_ID_SOUND) ||
                   !cas_seq(&control->use, use, use & ~(uint64_t)(USE_MARKED | USE_SYNCED))))
        return false;
    /* This too can be the call that hears of pages that were lost. */
    if (synced && sync_header_page(control))
        return true;
    note_failed_sync(usage, control);
    return false;
}
