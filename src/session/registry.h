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

#include "system/error.h"
#include "system/process.h"
#include "txn/txn.h"

/* What the caller has: a handle, or a context on one. */
struct vershm {
    struct handle *handle;   /* NULL in a context whose handle has been closed. */
    struct context *context; /* NULL in a handle. */
    int32_t lock_timeout_ms;
};

struct handle {
    vershm face;
    struct store store;
    _Atomic bool exiting; /* The process has called exit(), and may have cleared the in-use mark. */
    uint32_t references;  /* Its user's until it is closed, and one for each stranded session. */
    _Atomic(struct handle *) next;
};

/* One thread's use of one handle. It is that thread's memory: closing the handle only empties it.
 */
struct session {
    struct actor actor;
    struct txn txn;
    _Atomic(vershm *) db; /* NULL: that was closed, and the thread may use this for another. */
    /* A handle that another thread has closed. This one has yet to give up its witness there. */
    struct handle *stranded_in;
    _Atomic uint32_t attached_as; /* Its client, for the thread that calls exit(). */
    uint32_t callers; /* Calls that are waiting for a callback, with pointers into the file. */
    struct thread *thread;
    _Atomic(struct session *) next; /* Of that thread. */
};

struct thread {
    _Atomic(struct session *) sessions;
    uint64_t generation; /* Of the process, when the rest was last true. */
    uint64_t name;
    uint64_t next_token;     /* See api/txn.h. */
    struct context *context; /* That it belongs to. NULL: it is a real thread. */
    bool exiting;
    struct locker locker;
    _Atomic(struct thread *) next; /* Of those that are known. */
};

/* A context stands in for a thread, one with a single session. See context.h. */
struct context {
    vershm face;
    struct thread thread;
    struct session session;
    struct pause pause;
    bool linked;            /* Its locker counts the locks of another context as one transaction. */
    bool in_inner_call;     /* The call that is returning is only a part of the caller's. */
    uint32_t number;        /* Its place in the table of contexts. */
    _Atomic uint64_t token; /* Of its open transaction, or 0. */
    struct context *next_free;
    struct failure failure;
};

enum { MAX_CONTEXTS = 1 << 16 };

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

INTERNAL struct handle *registry_handles(void);
INTERNAL void registry_add(struct handle *handle);
INTERNAL void registry_remove(struct handle *handle);

/* Whether this is an open handle or context. It is not followed. */
INTERNAL bool registry_has(const vershm *db);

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
