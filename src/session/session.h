/* Each thread's sessions with the handles that it uses: finding one, giving it a client, and ending
 * it with its handle or its thread. A thread finds the session that it used last with one load. */
#ifndef VERSHM_SESSION_H
#define VERSHM_SESSION_H

#include "session/registry.h"

/* Never NULL. It may be a session without a handle. */
INTERNAL struct session *session_latest(void);

/* NULL until the thread's first session. */
INTERNAL struct thread *this_thread(void);

enum intent { TO_READ, TO_WRITE };

INTERNAL vershm_status session_prepare(vershm *db, enum intent intent, struct session **prepared);

HOT bool session_is_ready(struct session *session, const vershm *db, enum intent intent)
{
    struct actor *actor = &session->actor;
    return registry_is_own() && db &&
           db == atomic_load_explicit(intent == TO_WRITE ? &actor->ready_to_write
                                                         : &actor->ready_to_read,
                                      memory_order_relaxed);
}

/* Begins an API call. To write, the session gets a client. VERSHM_INVALID, VERSHM_READ_ONLY. */
HOT vershm_status session_enter(vershm *db, enum intent intent, struct session **session)
{
    *session = session_latest();
    if (likely(session_is_ready(*session, db, intent)))
        return VERSHM_OK;
    struct session *prepared = NULL;
    vershm_status status = session_prepare(db, intent, &prepared);
    *session = prepared;
    return status;
}

/* Due at the start of each call, as a context's last one may have been left pending. */
static inline void session_come_back(struct session *session)
{
    if (session->txn.pause && session->txn.pause->away)
        pause_come_back(&session->actor, session->txn.pause);
}

/* Makes a random name for a thread, unless *name is one already. */
INTERNAL vershm_status session_draw_name(uint64_t *name);

/* For a call that needs the process's generation, but has no session. */
INTERNAL void session_notice_fork(void);

/* The rest needs the registry's mutex. */

INTERNAL bool session_is_own(const struct session *session);

/* Makes the calling thread's state this process's, and finishes what other threads' closes have
 * left to it. */
INTERNAL void session_tidy(void);

INTERNAL vershm_status session_init(struct session *session, struct thread *thread, vershm *db);

/* Ends any thread's session. It stays in that thread's list. */
INTERNAL void session_end(struct session *session);

/* Drops a reference to a closed handle. */
INTERNAL void session_release_handle(struct handle *handle);

#endif
