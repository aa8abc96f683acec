#include "session/registry.h"

#include "recovery/recovery.h"
#include "system/error.h"
#include "system/procfs.h"

#include <errno.h>

static struct {
    int load_error;
    int shield; /* Of the thread that holds the mutex. */
    uint64_t generations;
    _Atomic(struct handle *) handles;
    _Atomic(struct thread *) threads;
} registry;

/* Its thread may have stopped anywhere, perhaps in realloc(), so its memory is left be. If it is
 * the one that forked, it may be in a callback, and so keeps its mappings. */
static void disown_session(struct session *session)
{
    session_make_unready(session);
    session->attached_as = NO_CLIENT;
    recovery_forget(&session->actor);
    txn_disown(&session->txn);
}

static void disown_all(void)
{
    for_each_session (session)
        disown_session(session);
    for (struct handle *handle = registry.handles; handle; handle = handle->next)
        presence_forget(&handle->store.presence, &handle->store.file);
    if (registry.handles)
        procfs_learn_clock();
    this_process()->generation = ++registry.generations;
}

static void after_locking(int shield)
{
    registry.shield = shield;
    if (!registry_is_own())
        disown_all();
}

void registry_lock(void)
{
    int shield = os_shield();
    (void)pthread_mutex_lock(&this_process()->registry);
    after_locking(shield);
}

bool registry_try_lock(void)
{
    if (pthread_mutex_trylock(&this_process()->registry) != 0)
        return false;
    after_locking(os_shield());
    return true;
}

void registry_unlock(void)
{
    int shield = registry.shield;
    (void)pthread_mutex_unlock(&this_process()->registry);
    os_unshield(shield);
}

/* Joins now, before the child closes descriptors or gives up privileges. If that fails, its first
 * write tries again and reports. */
static void join_in_child(void)
{
    registry_lock();
    for (struct handle *handle = registry.handles; handle; handle = handle->next) {
        struct store *store = &handle->store;
        if (store->file.writable)
            (void)presence_join(&store->presence, &store->file, store->control, false);
    }
    registry_unlock();
}

AT_LOAD static void watch_forks(void)
{
    int cause = errno;
    registry.load_error = process_watch_forks(join_in_child) ? 0 : errno;
    errno = cause;
}

vershm_status registry_check(void)
{
    if (!registry.load_error)
        return VERSHM_OK;
    errno = registry.load_error;
    return fail_system("cannot install the handlers for fork");
}

struct handle *registry_handles(void)
{
    return registry.handles;
}

void registry_add(struct handle *handle)
{
    handle->next = registry.handles;
    registry.handles = handle;
}

void registry_remove(struct handle *handle)
{
    _Atomic(struct handle *) *link = &registry.handles;
    while (*link != handle)
        link = &atomic_load(link)->next;
    *link = handle->next;
}

bool registry_has(const vershm *db)
{
    for (struct handle *handle = registry.handles; handle; handle = handle->next)
        if (&handle->face == db)
            return true;
    for (struct thread *thread = registry.threads; thread; thread = thread->next)
        if (thread->context && &thread->context->face == db)
            return true;
    return false;
}

struct thread *registry_threads(void)
{
    return registry.threads;
}

void registry_add_thread(struct thread *thread)
{
    thread->next = registry.threads;
    registry.threads = thread;
}

void registry_remove_thread(struct thread *thread)
{
    _Atomic(struct thread *) *link = &registry.threads;
    while (*link != thread)
        link = &atomic_load(link)->next;
    *link = thread->next;
}
