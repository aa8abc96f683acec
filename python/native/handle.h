/* An open store, and its pool of contexts.
 *
 * Every call but a quick get runs on a non-blocking context. So none sleeps for a lock with the GIL
 * held, and nothing belongs to a thread. The GIL guards all of this state.
 *
 * Closing ends each context at once, unless a thread is working on it without the GIL. Then that
 * thread does so when it is back, and the last of them closes the store. */
#ifndef NATIVE_HANDLE_H
#define NATIVE_HANDLE_H

#include "module.h"

struct context {
    struct handle *handle; /* Each user has a reference to it. */
    vershm *db;            /* NULL once the store has been closed. */
    vershm_txn *txn;       /* Its latest, if a Transaction is among its users. */
    uint32_t users;
    bool in_call;        /* One is pending, or is running without the GIL. */
    bool abandoned;      /* Its Transaction has let go of it, perhaps under that call. */
    bool linked;         /* See vershm_context_link(). */
    uint64_t working_in; /* The process in which a thread has it without the GIL. 0: none. */
    struct context *next_idle;
    struct context *previous; /* Of all that the handle has. */
    struct context *next;
};

struct handle {
    PyObject object;
    struct state *state;
    vershm *db; /* NULL some time after it is closed. */
    bool closed;
    int32_t lock_timeout_ms;
    struct context *contexts;
    struct context *idle;
    uint32_t idle_count;
};

extern PyType_Spec handle_spec;

/* Due before the first handle. */
bool handle_watch_forks(void);

/* open(path, options, lock_timeout_ms). It does not wait for a conversion. */
PyObject *handle_open(PyObject *module, PyObject *arguments);

/* Handle.id() */
PyObject *handle_id(struct handle *handle, PyObject *unused);

/* The caller is its one user. NULL if it has raised. */
struct context *context_take(struct handle *handle);

/* The last user's release aborts its transaction, and puts it back. */
void context_release(struct context *context);

/* Raises unless the store is still open. */
bool context_check(const struct context *context);

/* Release the GIL and take it back. After the second, the store may be closed. */
PyThreadState *context_begin_work(struct context *context);
void context_end_work(struct context *context, PyThreadState *thread);

/* Whether another thread is between those two. */
bool context_is_working(const struct context *context);

/* See vershm_context_link(). */
bool context_link(struct context *context, struct context *holder);

#endif
