/* Handles, and each thread's session with one: what keeps them right across threads, fork() and
 * exit.
 *
 * A thread finds the session that it used last with one load. Its sessions are its own memory; a
 * handle that closes only empties them. The registry's mutex is taken when a handle or a session
 * begins or ends, and around fork(), so that a child never sees one half made. */
#ifndef VERSHM_SESSION_H
#define VERSHM_SESSION_H

#include "txn.h"

struct vershm {
    struct store store;
    int32_t lock_timeout_ms;
    _Atomic bool exiting; /* The process has called exit(), and may have cleared the in-use mark. */
    struct session *sessions;
    vershm *next;
};

struct session {
    struct actor actor;
    vershm_txn txn;
    _Atomic(vershm *) db; /* NULL: that was closed, and the thread may use this for another. */
    _Atomic uint32_t attached_as; /* Its client, for the thread that calls exit(). */
    uint32_t callers; /* Calls that are waiting for a callback, with pointers into the file. */
    struct session *next_of_handle;
    struct session *next_of_thread;
};

struct thread {
    struct session *latest; /* Never NULL. */
    struct session *sessions;
    uint64_t name;
    struct locker locker;
};

INTERNAL struct thread *this_thread(void);

enum intent { TO_READ, TO_WRITE };

/* Takes the descriptor over, also on failure. */
INTERNAL vershm_status handle_open(int fd, const char *path, enum store_access access,
                                   int32_t lock_timeout_ms, vershm **db);
INTERNAL void handle_close(vershm *db);

INTERNAL vershm_status session_prepare(vershm *db, enum intent intent, struct session **prepared);

HOT bool session_is_ready(struct session *session, const vershm *db, enum intent intent)
{
    struct actor *actor = &session->actor;
    return db && db == atomic_load_explicit(intent == TO_WRITE ? &actor->ready_to_write
                                                               : &actor->ready_to_read,
                                            memory_order_relaxed);
}

/* Begins an API call. To write, the session gets a client. VERSHM_INVALID, VERSHM_READ_ONLY. */
HOT vershm_status session_enter(vershm *db, enum intent intent, struct session **session)
{
    *session = this_thread()->latest;
    if (likely(session_is_ready(*session, db, intent)))
        return VERSHM_OK;
    struct session *prepared = NULL;
    vershm_status status = session_prepare(db, intent, &prepared);
    *session = prepared;
    return status;
}

#endif
