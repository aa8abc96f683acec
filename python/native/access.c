#include "access.h"

void access_init(struct access *access, struct handle *handle, const struct codec *codec)
{
    Py_INCREF(&handle->object);
    access->handle = handle;
    access->codec = (struct codec){codec->kind, Py_NewRef(codec->dumps), Py_NewRef(codec->loads)};
}

/* None of these references ever changes, so a cycle has some other link that can be cleared. */
int access_traverse(struct access *access, visitproc visit, void *arg)
{
    Py_VISIT(Py_TYPE(&access->object));
    Py_VISIT(access->codec.dumps);
    Py_VISIT(access->codec.loads);
    return 0;
}

void access_dealloc(struct access *access)
{
    PyObject_GC_UnTrack(access);
    Py_DECREF(access->codec.dumps);
    Py_DECREF(access->codec.loads);
    Py_DECREF(&access->handle->object);
    object_free(&access->object);
}

PyObject *access_call(struct access *access, struct call *call)
{
    PyObject *result = call_start(call, access->enter(access));
    if (!result || (PyObject *)Py_TYPE(result) != access->handle->state->pending_type)
        return result;
    PyObject *finished = PyObject_CallMethod(&access->object, "_finish", "O", result);
    /* A signal handler can raise before _finish() is ready for it, and the traceback would then
     * keep the call in the queue. */
    if (!finished)
        call_give_up(result);
    Py_DECREF(result);
    return finished;
}
