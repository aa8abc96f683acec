/* vershm._native: the part of the package that has to be quick. The classes that users see derive
 * from its types, and do all of the waiting.
 *
 * Python code can run wherever an argument is converted, a codec is called or an exception is made,
 * and it can close the store or end the transaction. So each call converts its arguments first,
 * then takes a context, calls the library at once, and decodes last. */
#ifndef NATIVE_MODULE_H
#define NATIVE_MODULE_H

#ifndef Py_LIMITED_API
#define Py_LIMITED_API 0x030B0000
#endif
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <vershm.h>

/* One for each interpreter. Every object that points to it keeps the module alive by its type. */
struct state {
    PyObject *handle_type;
    PyObject *store_type;
    PyObject *transaction_type;
    PyObject *pending_type;
    PyObject *lock_type;
    PyObject *job_type;
    PyObject *record_type;
    PyObject *make_error; /* vershm.errors.from_status */
    PyObject *keep_expiry;
};

/* Python's tables take functions as other types of pointer than their own. */
#define SLOT(function) (__extension__(void *)(function))
#define METHOD(function) ((PyCFunction)(void (*)(void))(function))

/* Only the module makes instances, so none is ever half initialised. */
#define TYPE_FLAGS \
    (Py_TPFLAGS_DEFAULT | Py_TPFLAGS_DISALLOW_INSTANTIATION | Py_TPFLAGS_IMMUTABLETYPE)

/* A zeroed instance of `type`, which must be `base` or derive from it. */
void *object_new(PyObject *type, PyObject *base);
void object_free(PyObject *object);

/* Beside the library's statuses: see errors.py. */
enum { STATUS_CLOSED = -1 };

/* Each raises, and returns NULL. The first two take the text from the library's last failure. */
PyObject *raise_status(const struct state *state, vershm_status status);
PyObject *raise_with(const struct state *state, vershm_status status, const char *format, ...);
PyObject *raise_text(const struct state *state, int status, const char *text);
PyObject *raise_missing(PyObject *key);

#endif
