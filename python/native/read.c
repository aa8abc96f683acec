/* Reading a record, from a store or in a transaction. A read never waits. */
#include "access.h"

enum { STACK_VALUE_BYTES = 4096 };

static PyStructSequence_Field record_fields[] = {
    {"key", "The key, as str."},
    {"value", "The value, decoded by the store's codec."},
    {"version", "The version, which rises with each write."},
    {"expires_at", "When the record expires, in Unix time; or None."},
    {0},
};

PyStructSequence_Desc record_description = {"vershm.Record", "A record as it was read.",
                                            record_fields, 4};

struct fetch {
    struct data key;
    bool in_full; /* With its version and its deadline. */
    vershm_info info;
    int64_t expires_at_ms;
};

static vershm_status fetch_into(const struct context *context, struct fetch *fetch, void *buffer,
                                size_t capacity)
{
    vershm_bytes key = fetch->key.bytes;
    if (context->txn)
        return vershm_txn_get(context->txn, key, buffer, capacity, &fetch->info);
    if (!fetch->in_full)
        return vershm_get(context->db, key, buffer, capacity, &fetch->info);
    vershm_record record = VERSHM_RECORD_INIT;
    vershm_status status = vershm_get_record(context->db, key, buffer, capacity, &record);
    fetch->info = (vershm_info){record.value.size, record.version};
    fetch->expires_at_ms = record.expires_at_ms;
    return status;
}

/* Reads straight into a new bytes object, of the size that the value had a moment ago. */
static vershm_status fetch_large(struct context *context, struct fetch *fetch, PyObject **bytes)
{
    size_t capacity = fetch->info.size;
    PyObject *room = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)capacity);
    if (!room)
        return VERSHM_OK;
    char *buffer = PyBytes_AsString(room);
    context->in_call = true;
    PyThreadState *thread = capacity >= LONG_BYTES ? context_begin_work(context) : NULL;
    vershm_status status = fetch_into(context, fetch, buffer, capacity);
    if (thread)
        context_end_work(context, thread);
    context->in_call = false;
    if (status == VERSHM_OK)
        *bytes = fetch->info.size == capacity
                     ? Py_NewRef(room)
                     : PyBytes_FromStringAndSize(buffer, (Py_ssize_t)fetch->info.size);
    Py_DECREF(room);
    return status == VERSHM_TOO_SMALL && !context_check(context) ? VERSHM_OK : status;
}

/* A transaction's get does not tell the deadline, so this is that of the stored record. */
static int64_t find_deadline(const struct context *context, vershm_bytes key)
{
    vershm_record record = VERSHM_RECORD_INIT;
    (void)vershm_get_record(context->db, key, NULL, 0, &record);
    return record.expires_at_ms;
}

/* Returns the decoded value; or NULL, and then sets *missing unless it has raised. */
static PyObject *fetch_value(struct access *access, struct fetch *fetch, bool *missing)
{
    struct context *context = access->enter(access);
    if (!context)
        return NULL;
    char buffer[STACK_VALUE_BYTES];
    PyObject *bytes = NULL;
    vershm_status status = fetch_into(context, fetch, buffer, sizeof buffer);
    if (context->txn && fetch->in_full && (status == VERSHM_OK || status == VERSHM_TOO_SMALL))
        fetch->expires_at_ms = find_deadline(context, fetch->key.bytes);
    if (status == VERSHM_OK)
        bytes = PyBytes_FromStringAndSize(buffer, (Py_ssize_t)fetch->info.size);
    while (status == VERSHM_TOO_SMALL)
        status = fetch_large(context, fetch, &bytes);
    *missing = status == VERSHM_NOT_FOUND;
    if (status != VERSHM_OK && !*missing)
        raise_status(access->handle->state, status);
    context_release(context);
    return bytes ? codec_decode(&access->codec, bytes) : NULL;
}

/* A NULL fallback makes a missing key an error. */
static PyObject *get_or(struct access *access, PyObject *key, PyObject *fallback)
{
    struct fetch fetch = {0};
    bool missing = false;
    PyObject *value = argument_key(key, &fetch.key) ? fetch_value(access, &fetch, &missing) : NULL;
    data_release(&fetch.key);
    return !missing ? value : fallback ? Py_NewRef(fallback) : raise_missing(key);
}

/* A store's get of a small value. It needs no context, and the library is quickest on the thread's
 * own session. All else, errors included, goes the general way. */
static inline PyObject *get_quickly(struct access *store, PyObject *key, PyObject *fallback)
{
    char *start = NULL;
    Py_ssize_t size = 0;
    if (PyBytes_CheckExact(key))
        (void)PyBytes_AsStringAndSize(key, &start, &size);
    const char *text = PyUnicode_CheckExact(key) ? PyUnicode_AsUTF8AndSize(key, &size) : start;
    if (!text)
        PyErr_Clear();
    if (!text || store->handle->closed)
        return get_or(store, key, fallback);

    char buffer[STACK_VALUE_BYTES];
    vershm_info info;
    vershm_status status =
        vershm_get(store->handle->db, vershm_mem(text, (size_t)size), buffer, sizeof buffer, &info);
    if (status == VERSHM_NOT_FOUND && fallback)
        return Py_NewRef(fallback);
    if (status != VERSHM_OK)
        return get_or(store, key, fallback);
    PyObject *bytes = PyBytes_FromStringAndSize(buffer, (Py_ssize_t)info.size);
    return !bytes || store->codec.kind == CODEC_BYTES ? bytes : codec_decode(&store->codec, bytes);
}

PyObject *store_get_item(struct access *store, PyObject *key)
{
    return get_quickly(store, key, NULL);
}

FAST_METHOD(store_get)
{
    if (names || count < 1 || count > 2)
        return access_get(access, values, count, names);
    return get_quickly(access, values[0], count == 2 ? values[1] : Py_None);
}

PyObject *access_get_item(struct access *access, PyObject *key)
{
    return get_or(access, key, NULL);
}

FAST_METHOD(access_get)
{
    static const struct signature signature = {"get", 1, 2, {"key", "default"}};
    PyObject *bound[MAX_PARAMETERS] = {0};
    if (!argument_bind(&signature, (struct arguments){values, count, names}, bound))
        return NULL;
    return get_or(access, bound[0], bound[1] ? bound[1] : Py_None);
}

/* Takes the field over. It is NULL if making it has raised. */
static bool set_field(PyObject *record, Py_ssize_t index, PyObject *field)
{
    PyStructSequence_SetItem(record, index, field);
    return field;
}

static PyObject *make_record(const struct state *state, const struct fetch *fetch, PyObject *value)
{
    PyObject *record = PyStructSequence_New((PyTypeObject *)state->record_type);
    PyObject *key = fetch->key.owner;
    bool filled =
        record &&
        set_field(record, 0,
                  PyUnicode_CheckExact(key) ? Py_NewRef(key) : key_to_text(fetch->key.bytes)) &&
        set_field(record, 1, Py_NewRef(value)) &&
        set_field(record, 2, PyLong_FromUnsignedLongLong(fetch->info.version)) &&
        set_field(record, 3,
                  fetch->expires_at_ms == VERSHM_NO_EXPIRY
                      ? Py_NewRef(Py_None)
                      : PyFloat_FromDouble((double)fetch->expires_at_ms / 1000));
    if (!filled)
        Py_CLEAR(record);
    return record;
}

FAST_METHOD(access_read)
{
    static const struct signature signature = {"read", 1, 1, {"key"}};
    PyObject *bound[MAX_PARAMETERS] = {0};
    struct fetch fetch = {.in_full = true};
    if (!argument_bind(&signature, (struct arguments){values, count, names}, bound) ||
        !argument_key(bound[0], &fetch.key))
        return NULL;
    bool missing = false;
    PyObject *value = fetch_value(access, &fetch, &missing);
    PyObject *record = value ? make_record(access->handle->state, &fetch, value) : NULL;
    Py_XDECREF(value);
    data_release(&fetch.key);
    return missing ? Py_NewRef(Py_None) : record;
}

int access_contains(struct access *access, PyObject *key)
{
    struct fetch fetch = {0};
    struct context *context = argument_key(key, &fetch.key) ? access->enter(access) : NULL;
    int found = -1;
    if (context) {
        vershm_status status = fetch_into(context, &fetch, NULL, 0);
        if (status == VERSHM_OK || status == VERSHM_TOO_SMALL || status == VERSHM_NOT_FOUND)
            found = status != VERSHM_NOT_FOUND;
        else
            raise_status(access->handle->state, status);
        context_release(context);
    }
    data_release(&fetch.key);
    return found;
}
