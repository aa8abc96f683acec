#include "session.h"

#include "error.h"
#include "os.h"
#include "reclaim.h"
#include "recovery.h"

#include <errno.h>
#include <stdlib.h>

static struct session no_session;
static THREAD_LOCAL struct thread thread = {.latest = &no_session};

static struct {
    pthread_mutex_t mutex;
    int cancel_state; /* Of the thread that holds the mutex. */
    _Atomic bool hooked;
    pthread_key_t exit_key;
    vershm *handles;
    struct session *abandoned; /* In a forked child, those of its parent's other threads. */
} registry = {.mutex = PTHREAD_MUTEX_INITIALIZER};

struct thread *this_thread(void)
{
    return &thread;
}

static void registry_lock(void)
{
    int cancel_state;
    (void)pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    (void)pthread_mutex_lock(&registry.mutex);
    registry.cancel_state = cancel_state;
}

static void registry_unlock(void)
{
    int cancel_state = registry.cancel_state;
    (void)pthread_mutex_unlock(&registry.mutex);
    (void)pthread_setcancelstate(cancel_state, &cancel_state);
}

static bool is_own(const struct session *session)
{
    return session->txn.locker == &thread.locker;
}

static void make_unready(struct session *session)
{
    atomic_store(&session->actor.ready_to_read, NULL);
    atomic_store(&session->actor.ready_to_write, NULL);
}

/* Needs the registry's mutex, as do the next two. The session stays in its thread's list. */
static void session_end(struct session *session)
{
    vershm *db = session->db;
    if (is_own(session))
        txn_abandon(&session->txn);
    recovery_detach(&session->actor);
    actor_destroy(&session->actor);
    workset_destroy(&session->txn.set);
    session->txn.state = TXN_CLOSED;
    make_unready(session);

    struct session **link = &db->sessions;
    while (*link != session)
        link = &(*link)->next_of_handle;
    *link = session->next_of_handle;
    session->db = NULL;
}

static vershm_status join(vershm *db, bool as_opener)
{
    return presence_join(&db->store.presence, &db->store.file, db->store.control, as_opener);
}

static void renew_in_child(vershm *db)
{
    /* The other threads stopped anywhere, perhaps in realloc(), so their memory is left be. */
    struct session *own = NULL;
    for (struct session *session = db->sessions, *next; session; session = next) {
        next = session->next_of_handle;
        if (is_own(session)) {
            own = session;
            continue;
        }
        actor_destroy(&session->actor);
        session->next_of_handle = registry.abandoned;
        registry.abandoned = session;
    }
    db->sessions = own;
    if (own) {
        own->next_of_handle = NULL;
        recovery_forget(&own->actor);
        txn_forget(&own->txn);
        make_unready(own);
        own->attached_as = NO_CLIENT;
    }
    /* Now, before the child closes descriptors or gives up privileges. If it fails, its first write
     * tries again and reports. */
    presence_forget(&db->store.presence);
    if (db->store.file.writable)
        (void)join(db, false);
}

static void before_fork(void)
{
    registry_lock();
    mapping_before_fork();
}

static void after_fork_in_parent(void)
{
    mapping_after_fork(false);
    registry_unlock();
}

static void after_fork_in_child(void)
{
    int cause = errno;
    mapping_after_fork(true);
    thread.name = 0;
    thread.locker = (struct locker){0};
    for (vershm *db = registry.handles; db; db = db->next)
        renew_in_child(db);
    registry_unlock();
    errno = cause;
}

static void at_thread_exit(void *unused)
{
    (void)unused;
    thread.latest = &no_session;
    registry_lock();
    for (struct session *session; (session = thread.sessions); free(session)) {
        thread.sessions = session->next_of_thread;
        if (session->db)
            session_end(session);
    }
    registry_unlock();
}

/* Stops counting the session's client as a user, unless it is in the middle of a write. */
static void depart_if_idle(struct session *session)
{
    uint32_t id = atomic_load(&session->attached_as);
    if (id == NO_CLIENT)
        return;
    struct client *client = client_at(&session->actor, id);
    for (uint32_t guard = 0; guard < CLIENT_GUARDS; guard++)
        if (load_seq(&client->guards[guard]))
            return;
    if (is_own(session) && session->txn.state == TXN_CLOSED && !session->callers)
        recovery_detach(&session->actor);
    else if (load_seq(&client->owner) == session->actor.store->presence.identity)
        or_seq(&client->pid, PID_DEPARTED);
}

/* A normal exit counts as a close. Other threads and later destructors may still write, so the
 * handles stay whole, and each later write sets the in-use mark again. */
__attribute__((destructor)) static void at_process_exit(void)
{
    /* exit() may have been called from a signal handler. */
    if (pthread_mutex_trylock(&registry.mutex) != 0)
        return;
    for (vershm *db = registry.handles; db; db = db->next) {
        db->exiting = true;
        for (struct session *session = db->sessions; session; session = session->next_of_handle) {
            make_unready(session);
            depart_if_idle(session);
        }
        presence_depart(&db->store.presence, &db->store.file, db->store.control);
    }
    (void)pthread_mutex_unlock(&registry.mutex);
}

static vershm_status install_hooks(void)
{
    if (registry.hooked)
        return VERSHM_OK;
    int error = pthread_key_create(&registry.exit_key, at_thread_exit);
    if (!error && (error = pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child)))
        (void)pthread_key_delete(registry.exit_key);
    registry.hooked = !error;
    errno = error;
    return error ? fail_system("cannot install the handlers for fork and thread exit") : VERSHM_OK;
}

/* Not under the registry's mutex: pthread_atfork() takes a lock that fork() holds when it calls
 * before_fork(). */
static vershm_status install_hooks_once(void)
{
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    if (registry.hooked)
        return VERSHM_OK;
    (void)pthread_mutex_lock(&mutex);
    vershm_status status = install_hooks();
    (void)pthread_mutex_unlock(&mutex);
    return status;
}

static vershm_status mark_in_use(vershm *db)
{
    return presence_mark(&db->store.presence, &db->store.file, db->store.control);
}

vershm_status handle_open(int fd, const char *path, enum store_access access,
                          int32_t lock_timeout_ms, vershm **db)
{
    vershm_status status = install_hooks_once();
    vershm *handle = status == VERSHM_OK ? calloc(1, sizeof *handle) : NULL;
    if (!handle) {
        os_close(fd);
        return status == VERSHM_OK ? fail_memory() : status;
    }
    handle->lock_timeout_ms = lock_timeout_ms;
    registry_lock();
    status = store_open(&handle->store, fd, path, access);
    if (status == VERSHM_OK && access == STORE_WRITE &&
        ((status = join(handle, true)) != VERSHM_OK || (status = mark_in_use(handle)) != VERSHM_OK))
        store_close(&handle->store);
    if (status == VERSHM_OK) {
        handle->next = registry.handles;
        *db = registry.handles = handle;
    }
    registry_unlock();
    if (status != VERSHM_OK)
        free(handle);
    return status;
}

void handle_close(vershm *db)
{
    int cause = errno;
    bool mutex_held = false;
    registry_lock();
    vershm **link = &registry.handles;
    while (*link && *link != db)
        link = &(*link)->next;
    bool is_open = *link;
    if (is_open)
        *link = db->next;
    while (is_open && db->sessions) {
        mutex_held |= !is_own(db->sessions) && db->sessions->txn.locks;
        session_end(db->sessions);
    }
    registry_unlock();
    if (!is_open)
        return;

    presence_depart(&db->store.presence, &db->store.file, db->store.control);
    /* Against the contract, but unmapping that thread's mutex would crash it much later. */
    if (mutex_held)
        db->store.control = NULL;
    store_close(&db->store);
    free(db);
    errno = cause;
}

static bool attach_for_pinning(struct actor *actor)
{
    struct session *session = (void *)actor;
    session->callers++;
    bool attached = actor->store->file.writable &&
                    session_prepare(session->db, TO_WRITE, &session) == VERSHM_OK;
    session->callers--;
    return attached;
}

static struct session *find_session(const vershm *db)
{
    struct session *session = thread.sessions;
    while (session && session->db != db)
        session = session->next_of_thread;
    return session;
}

static vershm_status session_begin(vershm *db, struct session **begun)
{
    struct session *session = find_session(NULL);
    if (!session) {
        if ((errno = pthread_setspecific(registry.exit_key, &thread)) ||
            !(session = calloc(1, sizeof *session)))
            return fail_memory();
        session->next_of_thread = thread.sessions;
        thread.sessions = session;
    }
    registry_lock();
    vershm_status status = actor_init(&session->actor, &db->store);
    if (status == VERSHM_OK) {
        session->actor.make_room = reclaim_make_room;
        session->actor.attach = attach_for_pinning;
        session->txn = (vershm_txn){.actor = &session->actor,
                                    .locker = &thread.locker,
                                    .lock_timeout_ms = db->lock_timeout_ms};
        session->attached_as = NO_CLIENT;
        session->db = db;
        session->next_of_handle = db->sessions;
        *begun = db->sessions = session;
    }
    registry_unlock();
    return status;
}

static vershm_status prepare_to_write(vershm *db, struct session *session)
{
    struct actor *actor = &session->actor;
    if (!db->store.file.writable)
        return fail(VERSHM_READ_ONLY, "%s was opened read-only", db->store.file.path);
    if (actor->client && !db->exiting)
        return VERSHM_OK;
    if (actor->client) {
        and_seq(&actor->client->pid, ~(uint32_t)PID_DEPARTED);
        return mark_in_use(db);
    }
    registry_lock();
    vershm_status status = join(db, false);
    registry_unlock();
    if (status != VERSHM_OK)
        return status;
    while (!thread.name)
        if (!os_random(&thread.name, sizeof thread.name))
            return fail_system("cannot get random bytes");
    actor->thread_name = thread.name;
    if ((status = recovery_attach(actor)) == VERSHM_OK && (status = mark_in_use(db)) != VERSHM_OK)
        recovery_detach(actor);
    session->attached_as = actor->client_id;
    return status;
}

OUT_OF_LINE vershm_status session_prepare(vershm *db, enum intent intent, struct session **prepared)
{
    if (!db)
        return fail(VERSHM_INVALID, "the handle is NULL");
    struct session *session = find_session(db);
    vershm_status status = session ? VERSHM_OK : session_begin(db, &session);
    if (status == VERSHM_OK && intent == TO_WRITE)
        status = prepare_to_write(db, session);
    if (status != VERSHM_OK)
        return status;

    struct actor *actor = &session->actor;
    if (actor->mapping_count > 1 && !session->callers)
        actor_trim(actor);
    if (actor->mapping_count == 1) {
        atomic_store_explicit(&actor->ready_to_read, db, memory_order_relaxed);
        if (actor->client && !atomic_load_explicit(&actor->ready_to_write, memory_order_relaxed)) {
            /* In this order, or we might undo what at_process_exit() has just done. */
            atomic_store(&actor->ready_to_write, db);
            if (db->exiting)
                atomic_store(&actor->ready_to_write, NULL);
        }
    }
    *prepared = thread.latest = session;
    return VERSHM_OK;
}
