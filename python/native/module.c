#include "module.h"

#include "job.h"
#include "lock.h"
#include "maintenance.h"
#include "transaction.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>

void *object_new(PyObject *type, PyObject *base)
{
    if (!PyType_Check(type) || !PyType_IsSubtype((PyTypeObject *)type, (PyTypeObject *)base))
        return PyErr_Format(PyExc_TypeError, "%R does not derive from %R", type, base);
    return PyType_GenericAlloc((PyTypeObject *)type, 0);
}

void object_free(PyObject *object)
{
    PyTypeObject *type = Py_TYPE(object);
    if (PyType_IS_GC(type))
        PyObject_GC_Del(object);
    else
        PyObject_Free(object);
    Py_DECREF(type);
}

/* Takes both references over. Either is NULL if making it has raised. */
static PyObject *raise_error(const struct state *state, int status, int cause, PyObject *text,
                             PyObject *details)
{
    PyObject *error = text && details ? PyObject_CallFunction(state->make_error, "iOiO", status,
                                                              text, cause, details)
                                      : NULL;
    if (error)
        PyErr_SetObject((PyObject *)Py_TYPE(error), error);
    Py_XDECREF(error);
    Py_XDECREF(text);
    Py_XDECREF(details);
    return NULL;
}

/* A path in it need not be UTF-8. */
static PyObject *decode_text(const char *text)
{
    return PyUnicode_DecodeUTF8(text, (Py_ssize_t)strlen(text), "backslashreplace");
}

PyObject *raise_text(const struct state *state, int status, const char *text)
{
    PyObject *decoded = decode_text(text);
    return raise_error(state, status, 0, decoded, decoded ? PyDict_New() : NULL);
}

PyObject *raise_with(const struct state *state, vershm_status status, const char *format, ...)
{
    int cause = errno;
    /* A copy, as even decoding can run a finalizer that calls the library. */
    char sentence[512];
    (void)snprintf(sentence, sizeof sentence, "%s", vershm_last_error());
    PyObject *text = decode_text(sentence);
    va_list values;
    va_start(values, format);
    PyObject *details = text ? Py_VaBuildValue(format, values) : NULL;
    va_end(values);
    return raise_error(state, (int)status, cause, text, details);
}

PyObject *raise_status(const struct state *state, vershm_status status)
{
    return raise_with(state, status, "{}");
}

PyObject *raise_missing(PyObject *key)
{
    PyErr_SetObject(PyExc_KeyError, key);
    return NULL;
}

static PyObject *import_from(const char *module_name, const char *name)
{
    PyObject *module = PyImport_ImportModule(module_name);
    PyObject *found = module ? PyObject_GetAttrString(module, name) : NULL;
    Py_XDECREF(module);
    return found;
}

static bool add_type(PyObject *module, PyType_Spec *spec, PyObject **type)
{
    *type = PyType_FromModuleAndSpec(module, spec, NULL);
    return *type && PyModule_AddType(module, (PyTypeObject *)*type) == 0;
}

static bool add_constants(PyObject *module)
{
    static const struct {
        const char *name;
        long value;
    } constants[] = {
        {"CREATE", VERSHM_CREATE},
        {"RDONLY", VERSHM_RDONLY},
        {"EVICT", VERSHM_EVICT},
        {"EVICT_EXPIRING", VERSHM_EVICT_EXPIRING},
        {"NO_EVICT", VERSHM_NO_EVICT},
        {"ORDERED", VERSHM_ORDERED},
        {"UNORDERED", VERSHM_UNORDERED},
        {"PRIVATE", VERSHM_PRIVATE},
        {"CODEC_BYTES", CODEC_BYTES},
        {"CODEC_TEXT", CODEC_TEXT},
        {"CODEC_CALLS", CODEC_CALLS},
        {"CODEC_PICKLE", CODEC_PICKLE},
        {"MAX_KEY_SIZE", VERSHM_MAX_KEY_SIZE},
        {"MAX_VALUE_SIZE", VERSHM_MAX_VALUE_SIZE},
    };
    for (size_t i = 0; i < sizeof constants / sizeof *constants; i++)
        if (PyModule_AddIntConstant(module, constants[i].name, constants[i].value) != 0)
            return false;
    return PyModule_AddStringConstant(module, "VERSION", vershm_version()) == 0;
}

static int exec_module(PyObject *module)
{
    struct state *state = PyModule_GetState(module);
    bool done = handle_watch_forks() &&
                (state->make_error = import_from("vershm.errors", "from_status")) &&
                (state->keep_expiry = import_from("vershm.constants", "KEEP_EXPIRY")) &&
                (state->record_type = (PyObject *)PyStructSequence_NewType(&record_description)) &&
                PyModule_AddObjectRef(module, "Record", state->record_type) == 0 &&
                add_type(module, &handle_spec, &state->handle_type) &&
                add_type(module, &store_spec, &state->store_type) &&
                add_type(module, &lock_spec, &state->lock_type) &&
                add_type(module, &job_spec, &state->job_type) &&
                add_type(module, &transaction_spec, &state->transaction_type) &&
                add_type(module, &pending_spec, &state->pending_type) && add_constants(module);
    return done ? 0 : -1;
}

enum { STATE_OBJECTS = sizeof(struct state) / sizeof(PyObject *) };

static int traverse_module(PyObject *module, visitproc visit, void *arg)
{
    PyObject **objects = PyModule_GetState(module);
    for (size_t i = 0; i < STATE_OBJECTS; i++)
        Py_VISIT(objects[i]);
    return 0;
}

static int clear_module(PyObject *module)
{
    PyObject **objects = PyModule_GetState(module);
    for (size_t i = 0; i < STATE_OBJECTS; i++)
        Py_CLEAR(objects[i]);
    return 0;
}

static void free_module(void *module)
{
    (void)clear_module(module);
}

static PyMethodDef functions[] = {
    {"open", handle_open, METH_VARARGS, NULL},
    {"restore", maintenance_restore, METH_VARARGS, NULL},
    {"convert", maintenance_convert, METH_VARARGS, NULL},
    {0},
};

static PyModuleDef_Slot module_slots[] = {{Py_mod_exec, SLOT(exec_module)}, {0}};

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "vershm._native",
    .m_doc = "The C part of vershm. Use the package instead.",
    .m_size = sizeof(struct state),
    .m_methods = functions,
    .m_slots = module_slots,
    .m_traverse = traverse_module,
    .m_clear = clear_module,
    .m_free = free_module,
};

PyMODINIT_FUNC PyInit__native(void);

PyMODINIT_FUNC PyInit__native(void)
{
    return PyModuleDef_Init(&definition);
}
