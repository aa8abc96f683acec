/* The process's open handles, and what a fork does to them.
 *
 * The mutex is taken when a handle or a session begins or ends. It is not held across a fork, so a
 * child may find another thread halfway through either. Each list therefore changes by one store,
 * and whatever is in a list is whole enough to be disowned.
 *
 * A child disowns all that it has inherited before it does anything else: in the library's fork
 * handler, or at its first call if that comes sooner. That gives it a new generation. */
#ifndef VERSHM_REGISTRY_H
#define VERSHM_REGISTRY_H

#include "system/process.h"
#include "txn/txn.h"

struct vershm {
    struct store store;
    int32_t lock_timeout_ms;
    _Atomic bool exiting; /* The process has called exit(), and may have cleared the in-use mark. */
    uint32_t references;  /* Its user's until it is closed, and one for each stranded session. */
    _Atomic(vershm *) next;
};

/* One thread's use of one handle. It is that thread's memory: closing the handle only empties it.
 */
struct session {
    struct actor actor;
    struct txn txn;
    _Atomic(vershm *) db; /* NULL: that was closed, and the thread may use this for another. */
    /* A handle that another thread has closed. This one has yet to give up its witness there. */
    vershm *stranded_in;
    _Atomic uint32_t attached_as; /* Its client, for the thread that calls exit(). */
    uint32_t callers; /* Calls that are waiting for a callback, with pointers into the file. */
    _Atomic(struct session *) next; /* Of its thread. */
};

struct thread {
    _Atomic(struct session *) sessions;
    uint64_t generation; /* Of the process, when the rest was last true. */
    uint64_t name;
    uint64_t next_token; /* See api/txn.h. */
    bool exiting;
    struct locker locker;
    _Atomic(struct thread *) next; /* Of those that are known. */
};

/* Whether the registry is this process's own. If not, registry_lock() makes it so. */
HOT bool registry_is_own(void)
{
    return atomic_load_explicit(&this_process()->generation, memory_order_acquire);
}

/* The thread cannot be cancelled between the two. */
INTERNAL void registry_lock(void);
INTERNAL void registry_unlock(void);

/* For exit(), which a signal handler may have called. */
INTERNAL bool registry_try_lock(void);

/* VERSHM_SYSTEM if the library could not prepare for forks as it was loaded. */
INTERNAL vershm_status registry_check(void);

/* The rest needs the mutex. */

INTERNAL vershm *registry_handles(void);
INTERNAL void registry_add(vershm *db);
INTERNAL bool registry_has(const vershm *db);
INTERNAL void registry_remove(vershm *db);

INTERNAL struct thread *registry_threads(void);
INTERNAL void registry_add_thread(struct thread *thread);
INTERNAL void registry_remove_thread(struct thread *thread);

/* In a forked child, its parent's other threads are among these. */
#define for_each_session(each)                                                      \
    for (struct thread *thread = registry_threads(); thread; thread = thread->next) \
        for (struct session * (each) = thread->sessions; (each); (each) = (each)->next)

static inline void session_make_unready(struct session *session)
{
    atomic_store(&session->actor.ready_to_read, NULL);
    atomic_store(&session->actor.ready_to_write, NULL);
}

#endif
