/* The API's calls on a handle as a whole. */
#include "api/argument.h"
#include "session/handle.h"
#include "system/descriptor.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>

static bool is_dangling_link(const char *path)
{
    struct stat status;
    return lstat(path, &status) == 0 && S_ISLNK(status.st_mode) && stat(path, &status) != 0;
}

static vershm_status open_or_create(const char *path, const vershm_options *options, vershm **db)
{
    /* A new store can be removed again before we open it, but not for ever. */
    enum { MAX_CREATIONS = 8 };
    bool writable = !(options->flags & VERSHM_RDONLY);
    vershm_status status = VERSHM_OK;
    for (uint32_t creations = 0; status == VERSHM_OK; creations++) {
        /* O_NONBLOCK, or a FIFO at the path would hang us. */
        int fd = descriptor_open(path, (writable ? O_RDWR : O_RDONLY) | O_NONBLOCK, 0);
        if (fd >= 0)
            return handle_open(fd, path, writable ? STORE_WRITE : STORE_READ, options, db);
        if (errno == EISDIR)
            return fail(VERSHM_INCOMPATIBLE, "%s is not a vershm store: it is a directory", path);
        if (errno != ENOENT || creations == MAX_CREATIONS)
            return fail_system("cannot open %s", path);
        if (!writable || !(options->flags & VERSHM_CREATE))
            return fail(VERSHM_NOT_FOUND, "there is no store at %s%s", path,
                        is_dangling_link(path) ? ", which is a link to a missing file" : "");
        /* Whoever made the link would choose where we create a file. */
        if (is_dangling_link(path))
            return fail_system("%s is a link, and no store is created through one; name its "
                               "target instead",
                               path);
        status = store_create(path, options);
    }
    return status;
}

/* A conversion keeps writers out while it runs, and leaves another file at the path. */
static vershm_status open_past_conversions(const char *path, const vershm_options *options,
                                           vershm **db)
{
    enum { POLL_MS = 5, MAX_REPLACEMENTS = 8 };
    uint64_t deadline_ns = os_deadline_ns(options->lock_timeout_ms);
    for (uint32_t replacements = 0;;) {
        int shield = os_shield();
        vershm_status status = open_or_create(path, options, db);
        os_unshield(shield);
        if (status == VERSHM_SYSTEM && errno == ESTALE && ++replacements < MAX_REPLACEMENTS)
            continue;
        if (status != VERSHM_BUSY || options->lock_timeout_ms == VERSHM_NOWAIT)
            return status;
        if (os_now_ns() >= deadline_ns)
            return fail(VERSHM_TIMEOUT, "timed out after %d ms: %s is being converted",
                        options->lock_timeout_ms, path);
        os_wait_ns(POLL_MS * NS_PER_MS);
    }
}

vershm_status vershm_open(const char *path, const vershm_options *options, vershm **db)
{
    vershm_options chosen;
    vershm_status status = check_given(db, "db");
    if (status != VERSHM_OK)
        return status;
    *db = NULL;
    if ((status = check_path(path)) != VERSHM_OK ||
        (status = take_options(&chosen, options)) != VERSHM_OK)
        return status;
    session_notice_fork();
    return open_past_conversions(path, &chosen, db);
}

void vershm_close(vershm *db)
{
    int cause = errno;
    if (db)
        (void)handle_close(db);
    errno = cause;
}

uint64_t vershm_store_id(const vershm *db)
{
    return db && db->handle ? db->handle->store.header.store_id : 0;
}

bool vershm_is_unlinked(vershm *db)
{
    return db && db->handle && store_is_unlinked(&db->handle->store);
}
