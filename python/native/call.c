#include "call.h"

#include "transaction.h"

struct pending {
    PyObject object;
    struct handle *handle;
    struct context *context; /* NULL once the call has ended. */
    struct call call;
};

PyObject *result_none(const struct call *call, bool found)
{
    (void)call, (void)found;
    Py_RETURN_NONE;
}

PyObject *result_found(const struct call *call, bool found)
{
    (void)call;
    return PyBool_FromLong(found);
}

PyObject *result_version(const struct call *call, bool found)
{
    (void)found;
    return PyLong_FromUnsignedLongLong(call->version);
}

PyObject *result_number(const struct call *call, bool found)
{
    return found ? PyLong_FromLongLong(call->number) : Py_NewRef(Py_None);
}

PyObject *call_drop(struct call *call)
{
    data_release(&call->key);
    data_release(&call->value);
    return NULL;
}

/* The object holds an array of vershm_bytes, and then the bytes that those point to. */
bool call_pack_keys(struct call *call, PyObject *keys, Py_ssize_t count)
{
    size_t used = (size_t)count * sizeof(vershm_bytes);
    size_t size = used;
    for (Py_ssize_t i = 0; i < count; i++) {
        struct data key;
        if (!argument_key(PyTuple_GetItem(keys, i), &key))
            return false;
        size += key.bytes.size;
        data_release(&key);
    }
    if (!(call->value.owner = PyByteArray_FromStringAndSize(NULL, (Py_ssize_t)size)))
        return false;
    char *packed = PyByteArray_AsString(call->value.owner);
    for (Py_ssize_t i = 0; i < count; i++) {
        struct data key;
        if (!argument_key(PyTuple_GetItem(keys, i), &key))
            return false;
        vershm_bytes copy = {memcpy(packed + used, key.bytes.data, key.bytes.size), key.bytes.size};
        memcpy(packed + (size_t)i * sizeof copy, &copy, sizeof copy);
        used += key.bytes.size;
        data_release(&key);
    }
    call->keys = (const void *)packed;
    call->key_count = (size_t)count;
    call->is_long = count >= LONG_KEYS;
    return true;
}

static vershm_status try_call(struct call *call, struct context *context)
{
    if (!call->is_long)
        return call->operation->run(call, context);
    context->in_call = true;
    PyThreadState *thread = context_begin_work(context);
    vershm_status status = call->operation->run(call, context);
    context_end_work(context, thread);
    return status;
}

static PyObject *raise_for_call(const struct call *call, const struct context *context,
                                vershm_status status)
{
    const struct state *state = context->handle->state;
    switch (status) {
    case VERSHM_STALE:
        return raise_with(state, status, "{sKsK}", "expected", (unsigned long long)call->expected,
                          "actual", (unsigned long long)call->version);
    case VERSHM_OUT_OF_RANGE:
        return raise_with(state, status, "{sL}", "value", (long long)call->number);
    case VERSHM_DEADLOCK:
        return raise_with(state, status, "{sO}", "retryable",
                          context->db && vershm_deadlock_is_broken(context->db) ? Py_True
                                                                                : Py_False);
    default:
        return raise_status(state, status);
    }
}

static PyObject *conclude_call(struct call *call, struct context *context, vershm_status status)
{
    context->in_call = false;
    PyObject *result = status == VERSHM_OK || status == VERSHM_NOT_FOUND
                           ? call->operation->result(call, status == VERSHM_OK)
                           : raise_for_call(call, context, status);
    context_release(context);
    call_drop(call);
    return result;
}

static void cancel_call(struct call *call, struct context *context)
{
    vershm_context_cancel(context->db);
    context->in_call = false;
    context_release(context);
    call_drop(call);
}

PyObject *call_start(struct call *call, struct context *context)
{
    if (!context)
        return call_drop(call);
    vershm_status status = try_call(call, context);
    if (status != VERSHM_PENDING)
        return conclude_call(call, context, status);
    context->in_call = true;
    PyObject *type = context->handle->state->pending_type;
    struct pending *pending = object_new(type, type);
    if (!pending) {
        cancel_call(call, context);
        return NULL;
    }
    pending->handle = context->handle;
    Py_INCREF(&pending->handle->object);
    pending->context = context;
    pending->call = *call;
    return &pending->object;
}

static bool is_usable(const struct pending *pending)
{
    return (pending->context && !context_is_working(pending->context)) ||
           raise_text(pending->handle->state, VERSHM_INVALID, "the call has ended, or is running");
}

/* Whether the library has dropped the call, or soon will. Resuming it then raises. */
static bool is_cut_short(const struct pending *pending)
{
    return pending->handle->closed || pending->context->abandoned;
}

static PyObject *pending_is_due(struct pending *pending, PyObject *unused)
{
    (void)unused;
    return PyBool_FromLong(!pending->context || is_cut_short(pending) ||
                           (!context_is_working(pending->context) &&
                            vershm_context_sleep(pending->context->db, VERSHM_NOWAIT)));
}

/* Until the call is due. After each slice it runs the signal handlers, and notices a close. */
static PyObject *pending_sleep(struct pending *pending, PyObject *arguments)
{
    int slice_ms = 0;
    if (!PyArg_ParseTuple(arguments, "i", &slice_ms))
        return NULL;
    for (bool due = false; !due;) {
        if (PyErr_CheckSignals() != 0 || !is_usable(pending))
            return NULL;
        if (is_cut_short(pending))
            break;
        struct context *context = pending->context;
        PyThreadState *thread = context_begin_work(context);
        due = vershm_context_sleep(context->db, slice_ms);
        context_end_work(context, thread);
    }
    Py_RETURN_NONE;
}

static bool may_go_on(const struct pending *pending)
{
    return is_usable(pending) && context_check(pending->context) &&
           (!pending->context->abandoned ||
            raise_text(pending->handle->state, VERSHM_INVALID,
                       "the transaction was aborted while it waited"));
}

static PyObject *pending_resume(struct pending *pending, PyObject *unused)
{
    (void)unused;
    if (!may_go_on(pending))
        return NULL;
    struct context *context = pending->context;
    vershm_status status = try_call(&pending->call, context);
    if (status == VERSHM_PENDING)
        return Py_NewRef(&pending->object);
    pending->context = NULL;
    return conclude_call(&pending->call, context, status);
}

static PyObject *pending_link(struct pending *pending, PyObject *holder)
{
    if (!may_go_on(pending))
        return NULL;
    /* A lock request is linked before it starts, and linking would cost it its place. */
    return pending->call.is_lock_request ? Py_NewRef(Py_None)
                                         : transaction_link_to(pending->context, holder);
}

void call_give_up(PyObject *object)
{
    struct pending *pending = (void *)object;
    struct context *context = pending->context;
    if (context && !context_is_working(context)) {
        pending->context = NULL;
        cancel_call(&pending->call, context);
    }
}

static PyObject *pending_cancel(PyObject *pending, PyObject *unused)
{
    (void)unused;
    call_give_up(pending);
    Py_RETURN_NONE;
}

static void pending_dealloc(struct pending *pending)
{
    if (pending->context)
        cancel_call(&pending->call, pending->context);
    Py_DECREF(&pending->handle->object);
    object_free(&pending->object);
}

static PyMethodDef pending_methods[] = {
    {"is_due", METHOD(pending_is_due), METH_NOARGS, NULL},
    {"sleep", METHOD(pending_sleep), METH_VARARGS, NULL},
    {"resume", METHOD(pending_resume), METH_NOARGS, NULL},
    {"link", METHOD(pending_link), METH_O, NULL},
    {"cancel", METHOD(pending_cancel), METH_NOARGS, NULL},
    {0},
};

static PyType_Slot pending_slots[] = {
    {Py_tp_dealloc, SLOT(pending_dealloc)},
    {Py_tp_methods, pending_methods},
    {0},
};

PyType_Spec pending_spec = {"vershm._native.Pending", sizeof(struct pending), 0, TYPE_FLAGS,
                            pending_slots};
