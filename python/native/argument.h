/* Turning Python's arguments into the library's. Each function returns false if it has raised. An
 * argument that was left out is NULL, and means the same as None. */
#ifndef NATIVE_ARGUMENT_H
#define NATIVE_ARGUMENT_H

#include "module.h"

enum { MAX_PARAMETERS = 5 };

struct signature {
    const char *function;
    Py_ssize_t required;
    Py_ssize_t positional; /* The rest are only given by name. */
    const char *names[MAX_PARAMETERS];
};

/* What a METH_FASTCALL | METH_KEYWORDS function receives. */
struct arguments {
    PyObject *const *values;
    Py_ssize_t count;
    PyObject *names;
};

/* Fills in borrowed references. `bound` starts as all NULL. */
bool argument_bind(const struct signature *signature, struct arguments given,
                   PyObject *bound[MAX_PARAMETERS]);

/* Bytes that cannot change, and a reference to the object that holds them. */
struct data {
    PyObject *owner;
    vershm_bytes bytes;
};

static inline void data_release(struct data *data)
{
    Py_CLEAR(data->owner);
}

/* `errors` says what becomes of a surrogate: see PyUnicode_AsEncodedString(). */
bool data_from_text(PyObject *text, const char *errors, struct data *data);

/* Copies an object's buffer, unless it is bytes. */
bool data_from_buffer(PyObject *object, struct data *data);

bool argument_key(PyObject *key, struct data *data);
bool argument_version(PyObject *version, uint64_t *expected);
bool argument_ttl(const struct state *state, PyObject *seconds, int64_t *ttl_ms);
bool argument_integer(PyObject *number, int64_t absent, int64_t *value);

/* For PyArg_ParseTuple()'s O&: a tuple of flags, max_size and mode. */
int argument_options(PyObject *tuple, void *options);

/* Raises a TypeError that says what `what` has to be. */
bool refuse_type(const char *what, const char *wanted, PyObject *given);

/* A key as the package gives it back. */
PyObject *key_to_text(vershm_bytes key);

#endif
