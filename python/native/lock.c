#include "lock.h"

#include "transaction.h"

enum { MAX_INTERRUPTIONS = 8 };

/* Returns whether there is nothing more to do. If not, it may have raised. */
static bool end_hold(PyObject *lock, const struct state *state)
{
    PyObject *hold = PyObject_CallMethod(lock, "_hold_to_end", NULL);
    /* Another thread may have ended the same one meanwhile. */
    bool done = hold && (!PyObject_TypeCheck(hold, (PyTypeObject *)state->transaction_type) ||
                         transaction_end(hold));
    Py_XDECREF(hold);
    return done;
}

static PyObject *lock_exit(PyObject *lock, PyTypeObject *base, PyObject *const *values,
                           Py_ssize_t count, PyObject *names)
{
    (void)values, (void)count, (void)names;
    const struct state *state = PyType_GetModuleState(base);
    PyObject *kind = NULL;
    PyObject *error = NULL;
    PyObject *traceback = NULL;
    for (int tries = 0; tries < MAX_INTERRUPTIONS && !end_hold(lock, state); tries++) {
        if (kind)
            PyErr_Clear();
        else
            PyErr_Fetch(&kind, &error, &traceback);
    }
    if (!kind)
        Py_RETURN_NONE;
    PyErr_Restore(kind, error, traceback);
    return NULL;
}

static PyMethodDef lock_methods[] = {
    {"__exit__", METHOD(lock_exit), METH_METHOD | METH_FASTCALL | METH_KEYWORDS, NULL},
    {0},
};

static PyType_Slot lock_slots[] = {{Py_tp_methods, lock_methods}, {0}};

PyType_Spec lock_spec = {"vershm._native.Lock", sizeof(PyObject), 0,
                         Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE | Py_TPFLAGS_BASETYPE,
                         lock_slots};
