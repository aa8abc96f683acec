#include "handle.h"

#include "maintenance.h"
#include "store.h"

#include <pthread.h>
#include <stdlib.h>

/* Each may hold one of the store's client slots. */
enum { MAX_IDLE_CONTEXTS = 16 };

/* A forked child has none of its parent's other threads, and so must not wait for their work. */
static uint64_t this_process;

static void note_fork(void)
{
    this_process++;
}

bool handle_watch_forks(void)
{
    if (!this_process && pthread_atfork(NULL, NULL, note_fork) != 0)
        return PyErr_NoMemory();
    this_process += !this_process;
    return true;
}

PyObject *handle_open(PyObject *module, PyObject *arguments)
{
    struct state *state = PyModule_GetState(module);
    const char *path = NULL;
    vershm_options options;
    int lock_timeout_ms = 0;
    if (!PyArg_ParseTuple(arguments, "yO&i", &path, argument_options, &options, &lock_timeout_ms))
        return NULL;
    struct handle *handle = object_new(state->handle_type, state->handle_type);
    if (!handle)
        return NULL;
    handle->state = state;
    handle->lock_timeout_ms = lock_timeout_ms;
    PyThreadState *thread = PyEval_SaveThread();
    vershm_status status = vershm_open(path, &options, &handle->db);
    PyEval_RestoreThread(thread);
    if (status == VERSHM_OK)
        return &handle->object;
    raise_status(state, status);
    Py_DECREF(handle);
    return NULL;
}

static PyObject *raise_closed(const struct handle *handle)
{
    return raise_text(handle->state, STATUS_CLOSED, "the store is closed");
}

static struct context *context_new(struct handle *handle)
{
    struct context *context = calloc(1, sizeof *context);
    if (!context) {
        PyErr_NoMemory();
        return NULL;
    }
    vershm_status status =
        vershm_context_open(handle->db, VERSHM_NONBLOCKING, handle->lock_timeout_ms, &context->db);
    if (status != VERSHM_OK) {
        raise_status(handle->state, status);
        free(context);
        return NULL;
    }
    context->handle = handle;
    context->users = 1;
    if ((context->next = handle->contexts))
        context->next->previous = context;
    return handle->contexts = context;
}

static void context_free(struct context *context)
{
    vershm_close(context->db);
    if (context->next)
        context->next->previous = context->previous;
    *(context->previous ? &context->previous->next : &context->handle->contexts) = context->next;
    free(context);
}

struct context *context_take(struct handle *handle)
{
    struct context *context = handle->idle;
    if (context) {
        handle->idle = context->next_idle;
        handle->idle_count--;
        context->users = 1;
        return context;
    }
    if (!handle->closed)
        return context_new(handle);
    raise_closed(handle);
    return NULL;
}

/* Returns whether it is fit for another user. */
static bool context_reset(struct context *context)
{
    vershm_abort(context->txn);
    bool parted = !context->linked || vershm_context_link(context->db, NULL) == VERSHM_OK;
    context->txn = NULL;
    context->in_call = context->abandoned = context->linked = false;
    return parted;
}

void context_release(struct context *context)
{
    struct handle *handle = context->handle;
    if (--context->users)
        return;
    if (handle->closed || handle->idle_count == MAX_IDLE_CONTEXTS ||
        ((context->abandoned || context->linked) && !context_reset(context))) {
        context_free(context);
        return;
    }
    context->next_idle = handle->idle;
    handle->idle = context;
    handle->idle_count++;
}

bool context_check(const struct context *context)
{
    return !context->handle->closed || raise_closed(context->handle);
}

bool context_is_working(const struct context *context)
{
    return context->working_in == this_process;
}

/* Closes all that no thread is working on. */
static void finish_closing(struct handle *handle)
{
    bool in_use = false;
    for (struct context *context = handle->contexts; context; context = context->next) {
        in_use |= context_is_working(context);
        if (context_is_working(context))
            continue;
        vershm_close(context->db);
        context->db = NULL;
    }
    vershm *db = handle->db;
    if (in_use || !db)
        return;
    handle->db = NULL;
    /* It may sync the file. */
    PyThreadState *thread = PyEval_SaveThread();
    vershm_close(db);
    PyEval_RestoreThread(thread);
}

PyThreadState *context_begin_work(struct context *context)
{
    context->working_in = this_process;
    return PyEval_SaveThread();
}

void context_end_work(struct context *context, PyThreadState *thread)
{
    PyEval_RestoreThread(thread);
    context->working_in = 0;
    if (context->handle->closed)
        finish_closing(context->handle);
}

bool context_link(struct context *context, struct context *holder)
{
    context->linked = holder->linked = true;
    vershm_status status = vershm_context_link(context->db, holder->db);
    return status == VERSHM_OK || raise_status(context->handle->state, status);
}

static void close_handle(struct handle *handle)
{
    handle->closed = true;
    for (struct context *context; (context = handle->idle); context_free(context))
        handle->idle = context->next_idle;
    finish_closing(handle);
}

static void handle_dealloc(struct handle *handle)
{
    close_handle(handle);
    object_free(&handle->object);
}

static PyObject *handle_close(struct handle *handle, PyObject *unused)
{
    (void)unused;
    close_handle(handle);
    Py_RETURN_NONE;
}

static PyObject *handle_is_closed(struct handle *handle, PyObject *unused)
{
    (void)unused;
    return PyBool_FromLong(handle->closed);
}

PyObject *handle_id(struct handle *handle, PyObject *unused)
{
    (void)unused;
    return handle->closed ? raise_closed(handle)
                          : PyLong_FromUnsignedLongLong(vershm_store_id(handle->db));
}

static PyObject *handle_is_unlinked(struct handle *handle, PyObject *unused)
{
    (void)unused;
    return handle->closed ? raise_closed(handle) : PyBool_FromLong(vershm_is_unlinked(handle->db));
}

static PyMethodDef handle_methods[] = {
    {"close", METHOD(handle_close), METH_NOARGS, NULL},
    {"is_closed", METHOD(handle_is_closed), METH_NOARGS, NULL},
    {"id", METHOD(handle_id), METH_NOARGS, NULL},
    {"is_unlinked", METHOD(handle_is_unlinked), METH_NOARGS, NULL},
    {"new_store", METHOD(store_new), METH_VARARGS, NULL},
    {"keys", METHOD(maintenance_keys), METH_VARARGS, NULL},
    {"delete_unlocked", METHOD(maintenance_delete_unlocked), METH_O, NULL},
    {"count", METHOD(maintenance_count), METH_O, NULL},
    {"stat", METHOD(maintenance_stat), METH_O, NULL},
    {"check", METHOD(maintenance_check), METH_NOARGS, NULL},
    {"backup", METHOD(maintenance_backup), METH_VARARGS, NULL},
    {"trim", METHOD(maintenance_trim), METH_NOARGS, NULL},
    {0},
};

static PyType_Slot handle_slots[] = {
    {Py_tp_dealloc, SLOT(handle_dealloc)},
    {Py_tp_methods, handle_methods},
    {0},
};

PyType_Spec handle_spec = {"vershm._native.Handle", sizeof(struct handle), 0, TYPE_FLAGS,
                           handle_slots};
