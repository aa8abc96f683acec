#include "argument.h"

#include <math.h>

static bool bind_by_name(const struct signature *signature, PyObject *name, PyObject *value,
                         PyObject *bound[MAX_PARAMETERS])
{
    for (size_t i = MAX_PARAMETERS; i-- > 0;) {
        if (!signature->names[i] || PyUnicode_CompareWithASCIIString(name, signature->names[i]))
            continue;
        if (bound[i])
            return PyErr_Format(PyExc_TypeError, "%s() got multiple values for argument %R",
                                signature->function, name);
        bound[i] = value;
        return true;
    }
    return PyErr_Format(PyExc_TypeError, "%s() got an unexpected keyword argument %R",
                        signature->function, name);
}

bool argument_bind(const struct signature *signature, struct arguments given,
                   PyObject *bound[MAX_PARAMETERS])
{
    if (given.count > signature->positional)
        return PyErr_Format(PyExc_TypeError,
                            "%s() takes at most %zd positional argument%s (%zd given)",
                            signature->function, signature->positional,
                            signature->positional == 1 ? "" : "s", given.count);
    for (Py_ssize_t i = 0; i < given.count; i++)
        bound[i] = given.values[i];
    for (Py_ssize_t i = 0, named = given.names ? PyTuple_Size(given.names) : 0; i < named; i++)
        if (!bind_by_name(signature, PyTuple_GetItem(given.names, i), given.values[given.count + i],
                          bound))
            return false;
    for (Py_ssize_t i = given.count; i < signature->required; i++)
        if (!bound[i])
            return PyErr_Format(PyExc_TypeError, "%s() missing required argument '%s'",
                                signature->function, signature->names[i]);
    return true;
}

bool refuse_type(const char *what, const char *wanted, PyObject *given)
{
    PyObject *name = PyType_GetName(Py_TYPE(given));
    if (name)
        PyErr_Format(PyExc_TypeError, "%s must be %s, not %U", what, wanted, name);
    Py_XDECREF(name);
    return false;
}

/* Takes the reference over. It is NULL if making it has raised. */
static bool data_from_bytes(PyObject *bytes, struct data *data)
{
    char *start = NULL;
    Py_ssize_t size = 0;
    if (!bytes || PyBytes_AsStringAndSize(bytes, &start, &size) != 0) {
        Py_XDECREF(bytes);
        return false;
    }
    *data = (struct data){bytes, {start, (size_t)size}};
    return true;
}

bool data_from_buffer(PyObject *object, struct data *data)
{
    return data_from_bytes(PyBytes_FromObject(object), data);
}

bool data_from_text(PyObject *text, const char *errors, struct data *data)
{
    Py_ssize_t size = 0;
    const char *start = PyUnicode_AsUTF8AndSize(text, &size);
    if (start) {
        *data = (struct data){Py_NewRef(text), {start, (size_t)size}};
        return true;
    }
    PyErr_Clear();
    return data_from_bytes(PyUnicode_AsEncodedString(text, "utf-8", errors), data);
}

bool argument_key(PyObject *key, struct data *data)
{
    if (PyUnicode_CheckExact(key) || PyUnicode_Check(key))
        return data_from_text(key, "surrogateescape", data);
    return PyBytes_Check(key) ? data_from_bytes(Py_NewRef(key), data)
                              : refuse_type("a key", "str or bytes", key);
}

PyObject *key_to_text(vershm_bytes key)
{
    return PyUnicode_DecodeUTF8(key.data, (Py_ssize_t)key.size, "surrogateescape");
}

static bool is_absent(const PyObject *argument)
{
    return !argument || argument == Py_None;
}

bool argument_integer(PyObject *number, int64_t absent, int64_t *value)
{
    *value = is_absent(number) ? absent : PyLong_AsLongLong(number);
    return *value != -1 || !PyErr_Occurred();
}

bool argument_version(PyObject *version, uint64_t *expected)
{
    int64_t number = 0;
    if (!argument_integer(version, 0, &number))
        return false;
    if (number < 0)
        return PyErr_Format(PyExc_ValueError, "a version cannot be negative: %R", version);
    *expected = is_absent(version) ? VERSHM_ANY : (uint64_t)number;
    return true;
}

bool argument_ttl(const struct state *state, PyObject *seconds, int64_t *ttl_ms)
{
    if (is_absent(seconds) || seconds == state->keep_expiry) {
        *ttl_ms = is_absent(seconds) ? VERSHM_NO_EXPIRY : VERSHM_KEEP_EXPIRY;
        return true;
    }
    double ms = PyFloat_AsDouble(seconds) * 1000;
    if (ms < 0 && PyErr_Occurred()) {
        if (!PyErr_ExceptionMatches(PyExc_TypeError))
            return false;
        PyErr_Clear();
        return refuse_type("ttl", "a number of seconds", seconds);
    }
    if (isnan(ms))
        return PyErr_Format(PyExc_ValueError, "ttl must be a number of seconds, not nan");
    /* To the nearest millisecond, but a record that was given any time has not expired yet. */
    *ttl_ms = ms <= 0 ? 0 : ms < 1 ? 1 : ms < 0x1p62 ? (int64_t)(ms + 0.5) : VERSHM_NO_EXPIRY;
    return true;
}

int argument_options(PyObject *tuple, void *options)
{
    unsigned flags = 0;
    unsigned long long max_size = 0;
    unsigned mode = 0;
    if (!PyArg_Parse(tuple, "(IKI)", &flags, &max_size, &mode))
        return false;
    /* The package does the waiting, and each context has a lock timeout of its own. */
    *(vershm_options *)options =
        (vershm_options){sizeof(vershm_options), flags, max_size, mode, VERSHM_NOWAIT};
    return true;
}
