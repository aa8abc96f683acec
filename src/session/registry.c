#include "session/registry.h"

#include "recovery/recovery.h"
#include "system/error.h"
#include "system/procfs.h"

#include <errno.h>

static struct {
    int load_error;
    int shield; /* Of the thread that holds the mutex. */
    uint64_t generations;
    _Atomic(vershm *) handles;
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
    for (vershm *db = registry.handles; db; db = db->next)
        presence_forget(&db->store.presence, &db->store.file);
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
    for (vershm *db = registry.handles; db; db = db->next)
        if (db->store.file.writable)
            (void)presence_join(&db->store.presence, &db->store.file, db->store.control, false);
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

vershm *registry_handles(void)
{
    return registry.handles;
}

void registry_add(vershm *db)
{
    db->next = registry.handles;
    registry.handles = db;
}

bool registry_has(const vershm *db)
{
    const vershm *open = registry.handles;
    while (open && open != db)
        open = open->next;
    return open;
}

void registry_remove(vershm *db)
{
    _Atomic(vershm *) *link = &registry.handles;
    while (*link != db)
        link = &atomic_load(link)->next;
    *link = db->next;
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
