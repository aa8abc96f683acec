#include "job.h"

#include "transaction.h"

static PyObject *job_exit(PyObject *job, PyTypeObject *base, PyObject *const *values,
                          Py_ssize_t count, PyObject *names)
{
    if (count != 3 || names)
        return PyErr_Format(PyExc_TypeError, "__exit__() takes 3 positional arguments");
    const struct state *state = PyType_GetModuleState(base);
    PyObject *txn = PyObject_GetAttrString(job, "_txn");
    if (!txn)
        return NULL;
    PyObject *result = NULL;
    if (!PyObject_TypeCheck(txn, (PyTypeObject *)state->transaction_type)) {
        raise_text(state, VERSHM_INVALID, "no job has been taken");
    } else {
        result = values[0] == Py_None ? transaction_conclude(txn)
                                      : PyObject_CallMethod(job, "_fail", "O", txn);
        (void)transaction_end(txn);
    }
    Py_DECREF(txn);
    return result;
}

static PyMethodDef job_methods[] = {
    {"__exit__", METHOD(job_exit), METH_METHOD | METH_FASTCALL | METH_KEYWORDS, NULL},
    {0},
};

static PyType_Slot job_slots[] = {{Py_tp_methods, job_methods}, {0}};

PyType_Spec job_spec = {"vershm._native.Job", sizeof(PyObject), 0,
                        Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE | Py_TPFLAGS_BASETYPE,
                        job_slots};
