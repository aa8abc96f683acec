#include "draft.h"

#include "error.h"
#include "os.h"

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
    return open(dirname(copy), flags | O_CLOEXEC, 0600);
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
        os_close(fd);
    else if (errno != EOPNOTSUPP && errno != EISDIR)
        return -1;

    char name[PATH_MAX];
    if (!choose_temporary(draft, name))
        return -1;
    fd = open(name, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd >= 0)
        memcpy(draft->temporary, name, sizeof name);
    return fd;
}

vershm_status draft_begin(struct draft *draft, const char *path, uint32_t mode)
{
    draft->path = path;
    draft->temporary[0] = '\0';
    draft->fd = open_draft(draft);
    if (draft->fd >= 0 && fchmod(draft->fd, mode) == 0)
        return VERSHM_OK;
    draft_end(draft);
    return fail_system("cannot create %s", path);
}

static bool link_draft(const struct draft *draft, const char *name)
{
    if (draft->temporary[0])
        return link(draft->temporary, name) == 0;
    return linkat(AT_FDCWD, fd_path_of(draft->fd).text, AT_FDCWD, name, AT_SYMLINK_FOLLOW) == 0;
}

/* Only rename() replaces a file atomically, and it needs a name to start from. */
static bool rename_draft(struct draft *draft)
{
    char name[PATH_MAX];
    if (!draft->temporary[0]) {
        if (!choose_temporary(draft, name) || !link_draft(draft, name))
            return false;
        memcpy(draft->temporary, name, sizeof name);
    }
    if (rename(draft->temporary, draft->path) != 0)
        return false;
    draft->temporary[0] = '\0';
    return true;
}

vershm_status draft_publish(struct draft *draft, bool replace)
{
    if (fsync(draft->fd) != 0)
        return fail_system("cannot sync %s", draft->path);
    if (!link_draft(draft, draft->path) && !(replace && rename_draft(draft)))
        return fail_system("cannot create %s", draft->path);

    /* The file is in place and others may be using it, so a failure from here on cannot be undone.
     * It means only that the name may not outlive a power loss. */
    int directory = open_directory_of(draft->path, O_RDONLY | O_DIRECTORY);
    if (directory >= 0) {
        (void)fsync(directory);
        os_close(directory);
    }
    return VERSHM_OK;
}

void draft_end(struct draft *draft)
{
    int cause = errno;
    if (draft->temporary[0])
        (void)unlink(draft->temporary);
    if (draft->fd >= 0)
        os_close(draft->fd);
    errno = cause;
}
