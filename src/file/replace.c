#include "file/replace.h"

#include "system/error.h"
#include "system/os.h"

#include <errno.h>
#include <sys/stat.h>
#include <unistd.h>

/* Any other kind of client holds a file lock. One that is still moving in will see our word. */
static bool has_witnessed_client(struct store *store)
{
    for (uint32_t id = 0, limit = slots_ever_taken(store->control); id < limit; id++) {
        struct client *client = &store->control->clients[id];
        uint64_t owner = load_seq(&client->owner);
        if (identity_is_witnessed(owner) && (owner & OWNER_HAS_WITNESS) &&
            !(load_seq(&client->pid) & PID_DEPARTED) &&
            presence_is_alive(&store->presence, &store->file, client, owner))
            return true;
    }
    return false;
}

static vershm_status refuse_open_store(const struct store *store)
{
    return fail(VERSHM_BUSY,
                "%s is open for writing, or is being converted; stop its writers first",
                store->file.path);
}

vershm_status replace_begin(struct store *store)
{
    int fd = file_descriptor(&store->file);
    struct stat status;
    if (fstat(fd, &status) == 0 && status.st_nlink > 1)
        return fail(VERSHM_INVALID, "%s has other hard links, which would keep the old store",
                    store->file.path);
    if (!presence_exclude_all(fd))
        return errno == EAGAIN ? refuse_open_store(store)
                               : fail_system("cannot lock %s", store->file.path);
    /* Another word each time, so that a stalled client cannot clear a later replacer's. */
    uint64_t word = os_host_ns() | 1;
    if (pwrite(fd, &word, sizeof word, offsetof(struct control, replacing)) != sizeof word)
        return fail_system("cannot write %s", store->file.path);
    atomic_thread_fence(memory_order_seq_cst);
    if (file_is_unlinked(&store->file) || has_witnessed_client(store))
        return refuse_open_store(store);
    return VERSHM_OK;
}

void replace_end(struct store *store)
{
    int cause = errno;
    presence_admit_all(file_descriptor(&store->file));
    errno = cause;
}

vershm_status replace_vet(struct store *store, vershm_status joined)
{
    uint64_t word = load_seq(&store->control->replacing);
    enum answer excluded = word ? presence_of_excluder(&store->file) : NO;
    int cause = errno;
    if (joined == VERSHM_BUSY || excluded == YES)
        return fail(VERSHM_BUSY, "%s is being converted", store->file.path);
    /* After the lock, under which the rename happens. */
    if (word && file_is_unlinked(&store->file)) {
        errno = ESTALE;
        return fail_system("%s has been converted, and must be opened again", store->file.path);
    }
    errno = cause;
    if (excluded == UNKNOWN)
        return fail_system("cannot tell whether %s is being converted", store->file.path);
    if (word && joined == VERSHM_OK)
        (void)cas_seq(&store->control->replacing, word, 0);
    return joined;
}
