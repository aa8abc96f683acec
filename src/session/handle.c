#include "session/handle.h"

#include "file/replace.h"
#include "recovery/recovery.h"
#include "session/context.h"
#include "system/descriptor.h"

#include <stdlib.h>

static vershm_status become_user(struct store *store)
{
    vershm_status status =
        replace_vet(store, presence_join(&store->presence, &store->file, store->control, true));
    return status == VERSHM_OK ? usage_mark(&store->usage, &store->file, store->control) : status;
}

static bool depart(struct store *store)
{
    return usage_depart(&store->usage, &store->presence, &store->file, store->control);
}

vershm_status handle_open(int fd, const char *path, enum store_access access,
                          const vershm_options *options, vershm **db)
{
    vershm_status status = registry_check();
    struct handle *handle = status == VERSHM_OK ? calloc(1, sizeof *handle) : NULL;
    if (!handle) {
        descriptor_close(fd);
        return status == VERSHM_OK ? fail_memory() : status;
    }
    handle->face = (vershm){handle, NULL, options->lock_timeout_ms};
    handle->references = 1;
    registry_lock();
    session_tidy();
    status = store_open(&handle->store, fd, path, access, options->flags);
    if (status == VERSHM_OK && access == STORE_WRITE &&
        (status = become_user(&handle->store)) != VERSHM_OK)
        store_close(&handle->store);
    if (status == VERSHM_OK) {
        registry_add(handle);
        *db = &handle->face;
    }
    registry_unlock();
    if (status != VERSHM_OK)
        free(handle);
    return status;
}

/* Returns the handle, which is still to be closed; or NULL if that was a context, or is not open.
 */
static struct handle *unregister(vershm *db)
{
    if (!registry_has(db))
        return NULL;
    if (db->context) {
        context_close(db->context);
        return NULL;
    }
    for_each_session (session) {
        vershm *used = session->db;
        if (used && used->handle == db->handle)
            session_end(session);
    }
    registry_remove(db->handle);
    return db->handle;
}

bool handle_close(vershm *db)
{
    int shield = os_shield();
    registry_lock();
    session_tidy();
    struct handle *handle = unregister(db);
    registry_unlock();
    bool synced = handle && depart(&handle->store);
    if (handle) {
        store_close_but_control(&handle->store);
        registry_lock();
        session_release_handle(handle);
        registry_unlock();
    }
    os_unshield(shield);
    return synced;
}

static bool is_in_a_write(const struct session *session, struct client *client)
{
    /* A pending call shows a ticket and guards, but its repeat starts from the top. */
    const struct context *context = session->thread->context;
    if (context && context->pause.away)
        return false;
    /* One that waits for a lock will write when it gets it. */
    if (load_seq(&client->ticket))
        return true;
    for (uint32_t guard = 0; guard < CLIENT_GUARDS; guard++)
        if (load_seq(&client->guards[guard]))
            return true;
    return false;
}

/* Stops counting the session's client as a user, unless it is in the middle of a write. */
static void depart_if_idle(struct session *session)
{
    uint32_t id = atomic_load(&session->attached_as);
    if (id == NO_CLIENT)
        return;
    struct client *client = client_at(&session->actor, id);
    if (is_in_a_write(session, client))
        return;
    if (session_is_own(session) && session->txn.state == TXN_CLOSED && !session->callers)
        (void)recovery_detach(&session->actor, true);
    else if (recovery_owns(&session->actor, client))
        or_seq(&client->pid, PID_DEPARTED);
}

/* Other threads and later destructors may still write, so the handles stay whole, and each later
 * write sets the in-use mark again. */
__attribute__((destructor)) static void at_process_exit(void)
{
    if (!registry_try_lock())
        return;
    for (struct handle *handle = registry_handles(); handle; handle = handle->next)
        handle->exiting = true;
    for_each_session (session) {
        session_make_unready(session);
        if (session->db)
            depart_if_idle(session);
    }
    for (struct handle *handle = registry_handles(); handle; handle = handle->next)
        (void)depart(&handle->store);
    registry_unlock();
}
