/* The API's calls on a handle as a whole. */
#include "api/argument.h"
#include "recovery/reclaim.h"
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
            return handle_open(fd, path, writable ? STORE_WRITE : STORE_READ,
                               options->lock_timeout_ms, db);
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
    int shield = os_shield();
    status = open_or_create(path, &chosen, db);
    os_unshield(shield);
    return status;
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
    return db ? db->store.header.store_id : 0;
}

bool vershm_is_unlinked(vershm *db)
{
    return db && store_is_unlinked(&db->store);
}

vershm_status vershm_reclaim(vershm *db)
{
    struct session *session;
    vershm_status status = session_enter(db, TO_WRITE, &session);
    if (status != VERSHM_OK)
        return status;
    reclaim_everything(&session->actor);
    if (reclaim_index(&session->actor))
        reclaim_everything(&session->actor);
    return VERSHM_OK;
}
