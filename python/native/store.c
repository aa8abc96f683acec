#include "store.h"

#include "range.h"
#include "transaction.h"

static struct context *enter_store(struct access *store)
{
    return context_take(store->handle);
}

PyObject *store_new(struct handle *handle, PyObject *arguments)
{
    PyObject *type = NULL;
    unsigned kind = 0;
    struct codec codec = {0};
    if (!PyArg_ParseTuple(arguments, "OIOO", &type, &kind, &codec.dumps, &codec.loads))
        return NULL;
    codec.kind = (enum codec_kind)kind;
    struct access *store = object_new(type, handle->state->store_type);
    if (!store)
        return NULL;
    access_init(store, handle, &codec);
    store->enter = enter_store;
    return &store->object;
}

static vershm_status run_touch(struct call *call, struct context *context)
{
    vershm_status status = vershm_touch(context->db, call->key.bytes, call->expected, call->ttl_ms);
    if (status == VERSHM_STALE)
        call->version = access_find_version(context, call->key.bytes);
    return status;
}

static FAST_METHOD(store_touch)
{
    static const struct signature signature = {"touch", 2, 2, {"key", "ttl", "if_version"}};
    static const struct operation operation = {run_touch, result_found};
    PyObject *bound[MAX_PARAMETERS] = {0};
    struct call call = {.operation = &operation};
    if (!argument_bind(&signature, (struct arguments){values, count, names}, bound) ||
        !argument_key(bound[0], &call.key) ||
        !argument_ttl(access->handle->state, bound[1], &call.ttl_ms) ||
        !argument_version(bound[2], &call.expected))
        return call_drop(&call);
    return access_call(access, &call);
}

static vershm_status run_ttl(struct call *call, struct context *context)
{
    return vershm_ttl(context->db, call->key.bytes, &call->ttl_ms);
}

static PyObject *result_of_ttl(const struct call *call, bool found)
{
    if (!found)
        return raise_missing(call->key.owner);
    return call->ttl_ms == VERSHM_NO_EXPIRY ? Py_NewRef(Py_None)
                                            : PyFloat_FromDouble((double)call->ttl_ms / 1000);
}

static FAST_METHOD(store_ttl)
{
    static const struct signature signature = {"ttl", 1, 1, {"key"}};
    static const struct operation operation = {run_ttl, result_of_ttl};
    PyObject *bound[MAX_PARAMETERS] = {0};
    struct call call = {.operation = &operation};
    if (!argument_bind(&signature, (struct arguments){values, count, names}, bound) ||
        !argument_key(bound[0], &call.key))
        return NULL;
    return access_call(access, &call);
}

static vershm_status run_wait(struct call *call, struct context *context)
{
    return vershm_wait(context->db, call->key.bytes, call->expected, call->timeout_ms,
                       &call->version);
}

static PyObject *store_wait(struct access *store, PyObject *arguments)
{
    static const struct operation operation = {run_wait, result_version};
    struct call call = {.operation = &operation};
    PyObject *key = NULL;
    PyObject *version = NULL;
    if (!PyArg_ParseTuple(arguments, "OOi", &key, &version, &call.timeout_ms) ||
        (version == Py_None && !refuse_type("version", "an int (0 for no record)", version)) ||
        !argument_version(version, &call.expected) || !argument_key(key, &call.key))
        return NULL;
    return access_call(store, &call);
}

/* The value as a get would return it after a put. */
static PyObject *store_recode(struct access *store, PyObject *value)
{
    struct data data;
    if (!codec_encode(&store->codec, value, &data))
        return NULL;
    PyObject *bytes = PyBytes_FromStringAndSize(data.bytes.data, (Py_ssize_t)data.bytes.size);
    data_release(&data);
    return bytes ? codec_decode(&store->codec, bytes) : NULL;
}

static PyObject *store_decode(struct access *store, PyObject *bytes)
{
    if (PyBytes_Check(bytes))
        return codec_decode(&store->codec, Py_NewRef(bytes));
    refuse_type("a stored value", "bytes", bytes);
    return NULL;
}

static PyMethodDef store_methods[] = {
    {"get", METHOD(store_get), FAST,
     "get($self, key, default=None)\n--\n\n"
     "Return the value, or default if there is no such record."},
    {"read", METHOD(access_read), FAST,
     "read($self, key)\n--\n\n"
     "Return the Record, with its version, or None."},
    {"put", METHOD(access_put), FAST,
     "put($self, key, value, *, if_version=None, ttl=None)\n--\n\n"
     "Store the value and return its version.\n\n"
     "Raise StaleError unless the record is at if_version; 0 means that it must not exist.\n"
     "It expires after ttl seconds, never with None, and as before with KEEP_EXPIRY."},
    {"delete", METHOD(access_delete), FAST,
     "delete($self, key, *, if_version=None)\n--\n\n"
     "Delete the record and return whether there was one.\n\n"
     "Raise StaleError unless it is at if_version."},
    {"add", METHOD(access_add), FAST,
     "add($self, key, delta=1, *, min=None, max=None, ttl=None)\n--\n\n"
     "Add to a counter atomically and return the sum. A missing record counts as 0.\n\n"
     "Raise OutOfRangeError, and change nothing, if the sum would be below min or above max.\n"
     "ttl applies only if this call creates the record."},
    {"touch", METHOD(store_touch), FAST,
     "touch($self, key, ttl, *, if_version=None)\n--\n\n"
     "Make the record expire after ttl seconds, or never with None. Its version stays.\n\n"
     "Return whether there was such a record."},
    {"ttl", METHOD(store_ttl), FAST,
     "ttl($self, key)\n--\n\n"
     "Return the seconds that the record has left, or None if it does not expire.\n\n"
     "Raise KeyError if there is no such record."},
    {"_wait", METHOD(store_wait), METH_VARARGS, NULL},
    {"_recode", METHOD(store_recode), METH_O, NULL},
    {"_decode", METHOD(store_decode), METH_O, NULL},
    {"_keys", METHOD(range_keys), METH_VARARGS, NULL},
    {"_begin", METHOD(transaction_new), METH_O, NULL},
    {0},
};

static PyType_Slot store_slots[] = {
    {Py_tp_dealloc, SLOT(access_dealloc)},
    {Py_tp_traverse, SLOT(access_traverse)},
    {Py_tp_methods, store_methods},
    {Py_mp_subscript, SLOT(store_get_item)},
    {Py_mp_ass_subscript, SLOT(access_set_item)},
    {Py_sq_contains, SLOT(access_contains)},
    {0},
};

PyType_Spec store_spec = {"vershm._native.Store", sizeof(struct access), 0,
                          TYPE_FLAGS | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC, store_slots};
