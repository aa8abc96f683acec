#include "session/session.h"

#include "file/replace.h"
#include "recovery/reclaim.h"
#include "recovery/recovery.h"
#include "session/keeper.h"

#include <errno.h>
#include <stdlib.h>

static struct session no_session;
static THREAD_LOCAL struct session *latest = &no_session;
static THREAD_LOCAL struct thread *own_thread;

static pthread_key_t exit_key;
static int exit_key_error;

struct session *session_latest(void)
{
    return latest;
}

struct thread *this_thread(void)
{
    return own_thread;
}

bool session_is_own(const struct session *session)
{
    return session->thread == own_thread;
}

void session_notice_fork(void)
{
    if (registry_is_own())
        return;
    registry_lock();
    registry_unlock();
}

void session_release_handle(struct handle *handle)
{
    if (--handle->references)
        return;
    store_unmap_control(handle->store.control);
    free(handle);
}

/* For the calling thread's session, or a context's. It needs the registry's mutex. */
static void give_up_client(struct session *session)
{
    struct actor *actor = &session->actor;
    if (actor->threadless && actor->client && identity_is_witnessed(actor->owner))
        keeper_detach(session->thread->context);
    else
        (void)recovery_detach(actor, true);
}

static void give_up_client_of_other_thread(struct session *session, struct handle *handle)
{
    /* Against the contract, but unmapping that thread's mutex would crash it much later. */
    bool left_locking = session->txn.locks;
    handle->references += left_locking;
    /* If that thread has died, a waiter may be taking its slot just now. An anchored one is dead in
     * any case once the handle is closed. */
    if (left_locking && !identity_is_witnessed(session->actor.owner))
        recovery_forget(&session->actor);
    if (!recovery_detach(&session->actor, false)) {
        session->stranded_in = handle;
        handle->references++;
    }
}

void session_end(struct session *session)
{
    vershm *db = session->db;
    if (db->context || session_is_own(session)) {
        if (!session->txn.inherited)
            txn_abandon(&session->txn);
        give_up_client(session);
    } else {
        give_up_client_of_other_thread(session, db->handle);
    }
    actor_destroy(&session->actor);
    if (!session->txn.inherited)
        workset_destroy(&session->txn.set);
    session->txn.state = TXN_CLOSED;
    session->txn.token = 0;
    session_make_unready(session);
    session->db = NULL;
    if (db->context)
        db->handle = NULL;
}

static void tidy_thread(struct thread *thread)
{
    bool inherited = thread->generation != this_process()->generation;
    for (struct session *session = thread->sessions; session; session = session->next) {
        if (session->txn.inherited)
            workset_destroy(&session->txn.set);
        session->txn.inherited = false;
        if (!session->stranded_in)
            continue;
        if (inherited || recovery_vacate(&session->actor))
            session_release_handle(session->stranded_in);
        session->stranded_in = NULL;
    }
    if (inherited) {
        thread->name = 0;
        thread->locker = (struct locker){0};
        if (thread->context)
            thread->context->linked = false;
        thread->generation = this_process()->generation;
    }
}

void session_tidy(void)
{
    if (own_thread)
        tidy_thread(own_thread);
}

static void at_thread_exit(void *exiting)
{
    struct thread *thread = exiting;
    /* In the next round, after the application's destructors, which may end a transaction. */
    if (!thread->exiting && (thread->exiting = pthread_setspecific(exit_key, thread) == 0))
        return;
    latest = &no_session;
    registry_lock();
    session_tidy();
    for (struct session *session; (session = thread->sessions); free(session)) {
        if (session->db)
            session_end(session);
        thread->sessions = session->next;
    }
    registry_remove_thread(thread);
    registry_unlock();
    own_thread = NULL;
    free(thread);
}

AT_LOAD static void watch_thread_exits(void)
{
    exit_key_error = pthread_key_create(&exit_key, at_thread_exit);
}

/* Needs the registry's mutex. */
static vershm_status thread_begin(void)
{
    if ((errno = exit_key_error))
        return fail_system("cannot install the handler for thread exit");
    struct thread *thread = error_prepare() ? calloc(1, sizeof *thread) : NULL;
    if (!thread || pthread_setspecific(exit_key, thread) != 0) {
        free(thread);
        errno = ENOMEM;
        return fail_memory();
    }
    registry_add_thread(thread);
    own_thread = thread;
    return VERSHM_OK;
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

static bool txn_has_key(struct actor *actor, const struct key *key)
{
    struct txn *txn = &((struct session *)(void *)actor)->txn;
    return txn->state == TXN_OPEN && workset_find(&txn->set, key);
}

static struct session *find_session(const vershm *db)
{
    struct session *session = own_thread ? own_thread->sessions : NULL;
    while (session && session->db != db)
        session = session->next;
    return session;
}

vershm_status session_init(struct session *session, struct thread *thread, vershm *db)
{
    vershm_status status = actor_init(&session->actor, &db->handle->store);
    if (status != VERSHM_OK)
        return status;
    session->actor.make_room = reclaim_make_room;
    session->actor.attach = attach_for_pinning;
    session->actor.needs_key = txn_has_key;
    session->actor.threadless = thread->context;
    session->txn = (struct txn){.actor = &session->actor,
                                .locker = &thread->locker,
                                .lock_timeout_ms = db->lock_timeout_ms};
    session->thread = thread;
    session->attached_as = NO_CLIENT;
    session->callers = 0;
    session->db = db;
    return VERSHM_OK;
}

/* Needs the registry's mutex, and a thread that has been tidied. */
static vershm_status session_begin(vershm *db, struct session **begun)
{
    struct session *session = find_session(NULL);
    if (!session) {
        if (!(session = calloc(1, sizeof *session)))
            return fail_memory();
        session->next = own_thread->sessions;
        own_thread->sessions = session;
    }
    *begun = session;
    return session_init(session, own_thread, db);
}

static bool is_tidy(const struct thread *thread)
{
    return registry_is_own() && thread && thread->generation == this_process()->generation;
}

static vershm_status find_or_begin(vershm *db, struct session **session)
{
    if (is_tidy(own_thread) && (*session = find_session(db)))
        return VERSHM_OK;
    registry_lock();
    vershm_status status = own_thread ? VERSHM_OK : thread_begin();
    if (status == VERSHM_OK) {
        session_tidy();
        if (!(*session = find_session(db)))
            status = session_begin(db, session);
    }
    registry_unlock();
    return status;
}

static vershm_status find_of_context(struct context *context, struct session **session)
{
    if (!context->face.handle)
        return fail(VERSHM_INVALID, "the context's handle has been closed");
    if (!is_tidy(&context->thread)) {
        registry_lock();
        tidy_thread(&context->thread);
        registry_unlock();
    }
    *session = &context->session;
    return VERSHM_OK;
}

static vershm_status mark_in_use(struct store *store)
{
    int shield = os_shield();
    vershm_status status = replace_vet(store, VERSHM_OK);
    if (status == VERSHM_OK)
        status = usage_mark(&store->usage, &store->file, store->control);
    os_unshield(shield);
    return status;
}

vershm_status session_draw_name(uint64_t *name)
{
    while (!*name)
        if (!os_random(name, sizeof *name))
            return fail_system("cannot get random bytes");
    return VERSHM_OK;
}

static vershm_status take_client(struct session *session)
{
    struct actor *actor = &session->actor;
    struct thread *thread = session->thread;
    vershm_status status = session_draw_name(&thread->name);
    if (status != VERSHM_OK)
        return status;
    actor->thread_name = thread->name;
    if (!thread->context || !identity_is_witnessed(actor->store->presence.identity))
        return recovery_attach(actor);
    registry_lock();
    status = keeper_attach(thread->context);
    registry_unlock();
    return status;
}

static vershm_status prepare_to_write(struct handle *handle, struct session *session)
{
    struct actor *actor = &session->actor;
    struct store *store = &handle->store;
    if (!store->file.writable)
        return fail(VERSHM_READ_ONLY, "%s was opened read-only", store->file.path);
    if (actor->client && !handle->exiting)
        return VERSHM_OK;
    if (actor->client) {
        and_seq(&actor->client->pid, ~(uint32_t)PID_DEPARTED);
        return mark_in_use(store);
    }
    registry_lock();
    vershm_status status = presence_join(&store->presence, &store->file, store->control, false);
    registry_unlock();
    if (status != VERSHM_OK)
        return replace_vet(store, status);
    if ((status = take_client(session)) == VERSHM_OK &&
        (status = mark_in_use(store)) != VERSHM_OK) {
        int cause = errno;
        registry_lock();
        give_up_client(session);
        registry_unlock();
        errno = cause;
    }
    session->attached_as = actor->client_id;
    return status;
}

static OUT_OF_LINE vershm_status make_ready(vershm *db, enum intent intent,
                                            struct session **prepared)
{
    struct session *session = NULL;
    vershm_status status =
        db->context ? find_of_context(db->context, &session) : find_or_begin(db, &session);
    if (status == VERSHM_OK && db->context)
        session_come_back(session);
    if (status == VERSHM_OK && intent == TO_WRITE)
        status = prepare_to_write(db->handle, session);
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
            if (db->handle->exiting)
                atomic_store(&actor->ready_to_write, NULL);
        }
    }
    /* Never a context's, which another thread may be using by our next call. */
    if (!db->context)
        latest = session;
    *prepared = session;
    return VERSHM_OK;
}

OUT_OF_LINE vershm_status session_prepare(vershm *db, enum intent intent, struct session **prepared)
{
    if (!db)
        return fail(VERSHM_INVALID, "the handle is NULL");
    struct context *context = db->context;
    if (!context || context->pause.away || !session_is_ready(&context->session, db, intent))
        return make_ready(db, intent, prepared);
    *prepared = &context->session;
    return VERSHM_OK;
}
