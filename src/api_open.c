/* The API's calls on a handle as a whole. */
#include "argument.h"
#include "reclaim.h"
#include "session.h"

#include <errno.h>
#include <fcntl.h>

const char *vershm_version(void)
{
    return VERSHM_RELEASE;
}

vershm_status vershm_open(const char *path, const vershm_options *options, vershm **db)
{
    /* A new store can be removed again before we open it, but not for ever. */
    enum { MAX_CREATIONS = 8 };
    vershm_options chosen;
    vershm_status status = check_given(db, "db");
    if (status != VERSHM_OK)
        return status;
    *db = NULL;
    if ((status = check_path(path)) != VERSHM_OK ||
        (status = take_options(&chosen, options)) != VERSHM_OK)
        return status;

    bool writable = !(chosen.flags & VERSHM_RDONLY);
    for (uint32_t creations = 0; status == VERSHM_OK; creations++) {
        /* O_NONBLOCK, or a FIFO at the path would hang us. */
        int fd = open(path, (writable ? O_RDWR : O_RDONLY) | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
        if (fd >= 0)
            return handle_open(fd, path, writable ? STORE_WRITE : STORE_READ,
                               chosen.lock_timeout_ms, db);
        if (errno == EISDIR)
            return fail(VERSHM_INCOMPATIBLE, "%s is not a vershm store: it is a directory", path);
        if (errno != ENOENT || creations == MAX_CREATIONS)
            return fail_system("cannot open %s", path);
        if (!writable || !(chosen.flags & VERSHM_CREATE))
            return fail(VERSHM_NOT_FOUND, "there is no store at %s", path);
        status = store_create(path, &chosen);
    }
    return status;
}

void vershm_close(vershm *db)
{
    if (db)
        handle_close(db);
}

uint64_t vershm_store_id(const vershm *db)
{
    return db ? db->store.label.store_id : 0;
}

bool vershm_is_unlinked(vershm *db)
{
    return db && file_is_unlinked(&db->store.file);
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
