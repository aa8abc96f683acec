#include "system/draft.h"

#include "system/descriptor.h"
#include "system/error.h"
#include "system/os.h"
#include "system/process.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

struct fd_path fd_path_of(int fd)
{
    struct fd_path path;
    (void)snprintf(path.text, sizeof path.text, "/proc/thread-self/fd/%d", fd);
    return path;
}

static int open_directory_of(const char *path, int flags)
{
    char copy[PATH_MAX];
    (void)snprintf(copy, sizeof copy, "%s", path);
    return descriptor_open(dirname(copy), flags, 0600);
}

static bool choose_temporary(const struct draft *draft, char name[PATH_MAX])
{
    char copy[PATH_MAX];
    uint64_t random;
    (void)snprintf(copy, sizeof copy, "%s", draft->path);
    if (!os_random(&random, sizeof random))
        return false;
    if (snprintf(name, PATH_MAX, "%s/.vershm-%016" PRIx64, dirname(copy), random) < PATH_MAX)
        return true;
    errno = ENAMETOOLONG;
    return false;
}

static int open_draft(struct draft *draft)
{
    int fd = open_directory_of(draft->path, O_TMPFILE | O_RDWR);
    if (fd >= 0 && access(fd_path_of(fd).text, F_OK) == 0)
        return fd;
    if (fd >= 0)
        descriptor_close(fd);
    else if (errno != EOPNOTSUPP && errno != EISDIR)
        return -1;

    char name[PATH_MAX];
    if (!choose_temporary(draft, name))
        return -1;
    fd = descriptor_open(name, O_RDWR | O_CREAT | O_EXCL, 0600);
    if (fd >= 0)
        memcpy(draft->temporary, name, sizeof name);
    return fd;
}

vershm_status draft_begin(struct draft *draft, const char *path, uint32_t mode)
{
    draft->path = path;
    draft->generation = this_process()->generation;
    draft->temporary[0] = '\0';
    draft->fd = open_draft(draft);
    if (draft->fd >= 0 && fchmod(draft->fd, mode) == 0)
        return VERSHM_OK;
    draft_end(draft);
    return fail_system("cannot create %s", path);
}

bool draft_is_own(const struct draft *draft)
{
    return draft->generation == this_process()->generation;
}

vershm_status draft_check(const struct draft *draft)
{
    return draft_is_own(draft)
               ? VERSHM_OK
               : fail(VERSHM_INVALID, "it is the parent process that writes %s", draft->path);
}

static bool link_draft(const struct draft *draft, const char *name)
{
    if (draft->temporary[0])
        return link(draft->temporary, name) == 0;
    return linkat(AT_FDCWD, fd_path_of(draft->fd).text, AT_FDCWD, name, AT_SYMLINK_FOLLOW) == 0;
}

static void drop_temporary(struct draft *draft)
{
    int cause = errno;
    if (draft->temporary[0] && draft_is_own(draft))
        (void)unlink(draft->temporary);
    draft->temporary[0] = '\0';
    errno = cause;
}

static bool exchange_names(const struct draft *draft)
{
    return renameat2(AT_FDCWD, draft->temporary, AT_FDCWD, draft->path, RENAME_EXCHANGE) == 0;
}

/* Only a rename replaces a file atomically, and it needs a name to start from. What it displaces
 * may have come since we last looked, so that is vetted too, and put back if it must stay. */
static vershm_status replace_file(struct draft *draft, draft_vetter *vet, void *context)
{
    char name[PATH_MAX];
    if (!draft->temporary[0]) {
        if (!choose_temporary(draft, name) || !link_draft(draft, name))
            return fail_system("cannot create %s", draft->path);
        memcpy(draft->temporary, name, sizeof name);
    }
    vershm_status status = vet(draft->path, draft->path, context);
    if (status != VERSHM_OK)
        return status;
    if (!exchange_names(draft)) {
        /* Not every filesystem can. */
        if (rename(draft->temporary, draft->path) != 0)
            return fail_system("cannot create %s", draft->path);
        draft->temporary[0] = '\0';
    } else if ((status = vet(draft->temporary, draft->path, context)) != VERSHM_OK &&
               !exchange_names(draft)) {
        status = fail_system("cannot move %s back to %s", draft->temporary, draft->path);
        draft->temporary[0] = '\0';
    }
    return status;
}

static vershm_status give_name(struct draft *draft, draft_vetter *vet, void *context)
{
    if (!link_draft(draft, draft->path)) {
        vershm_status status =
            vet ? replace_file(draft, vet, context) : fail_system("cannot create %s", draft->path);
        if (status != VERSHM_OK)
            return status;
    }
    /* At once, or a kill would leave it behind, perhaps with the file that was replaced. */
    drop_temporary(draft);
    /* The file is in place and others may be using it, so a failure from here on cannot be undone.
     * It means only that the name may not outlive a power loss. */
    int directory = open_directory_of(draft->path, O_RDONLY | O_DIRECTORY);
    if (directory >= 0) {
        (void)fsync(directory);
        descriptor_close(directory);
    }
    return VERSHM_OK;
}

vershm_status draft_publish(struct draft *draft, draft_vetter *vet, void *context)
{
    if (fsync(draft->fd) != 0)
        return fail_system("cannot sync %s", draft->path);
    int shield = os_shield();
    vershm_status status = give_name(draft, vet, context);
    os_unshield(shield);
    return status;
}

void draft_end(struct draft *draft)
{
    drop_temporary(draft);
    if (draft->fd >= 0)
        descriptor_close(draft->fd);
}
