/* Writing a record, to a store or in a transaction. */
#include "access.h"

uint64_t access_find_version(const struct context *context, vershm_bytes key)
{
    /* No record is at that version, so this returns at once, and with no text of its own. */
    uint64_t version = VERSHM_ABSENT;
    (void)vershm_wait(context->db, key, VERSHM_ANY, VERSHM_NOWAIT, &version);
    return version;
}

static vershm_status note_actual(struct call *call, const struct context *context,
                                 vershm_status status)
{
    if (status == VERSHM_STALE)
        call->version = access_find_version(context, call->key.bytes);
    return status;
}

static vershm_status run_put(struct call *call, struct context *context)
{
    vershm_bytes key = call->key.bytes;
    vershm_bytes value = call->value.bytes;
    if (context->txn)
        return note_actual(
            call, context,
            vershm_txn_put_ttl(context->txn, key, value, call->expected, call->ttl_ms));
    if (call->ttl_ms == VERSHM_NO_EXPIRY)
        return vershm_put(context->db, key, value, call->expected, &call->version);
    return vershm_put_ttl(context->db, key, value, call->expected, call->ttl_ms, &call->version);
}

static vershm_status run_delete(struct call *call, struct context *context)
{
    vershm_bytes key = call->key.bytes;
    if (context->txn)
        return note_actual(call, context, vershm_txn_delete(context->txn, key, call->expected));
    return vershm_delete(context->db, key, call->expected, &call->version);
}

static vershm_status run_add(struct call *call, struct context *context)
{
    if (context->txn)
        return vershm_txn_add(context->txn, call->key.bytes, call->delta, call->min, call->max,
                              call->ttl_ms, &call->number);
    return vershm_add_ttl(context->db, call->key.bytes, call->delta, call->min, call->max,
                          call->ttl_ms, &call->number);
}

/* A put in a transaction has no version yet. */
static PyObject *result_of_put(const struct call *call, bool found)
{
    return call->version ? result_version(call, found) : Py_NewRef(Py_None);
}

static const struct operation put_operation = {run_put, result_of_put};
static const struct operation delete_operation = {run_delete, result_found};
static const struct operation add_operation = {run_add, result_number};

static PyObject *put(struct access *access, const struct codec *codec, PyObject *key,
                     PyObject *value, PyObject *if_version, PyObject *ttl)
{
    struct call call = {.operation = &put_operation};
    if (!argument_key(key, &call.key) || !argument_version(if_version, &call.expected) ||
        !argument_ttl(access->handle->state, ttl, &call.ttl_ms) ||
        !codec_encode(codec, value, &call.value))
        return call_drop(&call);
    call.is_long = call.value.bytes.size >= LONG_BYTES;
    access->large_writes |= call.is_long;
    return access_call(access, &call);
}

static PyObject *erase(struct access *access, PyObject *key, PyObject *if_version)
{
    struct call call = {.operation = &delete_operation};
    if (!argument_key(key, &call.key) || !argument_version(if_version, &call.expected))
        return call_drop(&call);
    return access_call(access, &call);
}

FAST_METHOD(access_put)
{
    static const struct signature signature = {"put", 2, 2, {"key", "value", "if_version", "ttl"}};
    PyObject *bound[MAX_PARAMETERS] = {0};
    if (!argument_bind(&signature, (struct arguments){values, count, names}, bound))
        return NULL;
    return put(access, &access->codec, bound[0], bound[1], bound[2], bound[3]);
}

PyObject *access_put_bytes(struct access *access, PyObject *arguments)
{
    static const struct codec plain = {.kind = CODEC_BYTES};
    PyObject *key = NULL;
    PyObject *bytes = NULL;
    PyObject *ttl = NULL;
    if (!PyArg_ParseTuple(arguments, "OSO", &key, &bytes, &ttl))
        return NULL;
    return put(access, &plain, key, bytes, NULL, ttl);
}

FAST_METHOD(access_delete)
{
    static const struct signature signature = {"delete", 1, 1, {"key", "if_version"}};
    PyObject *bound[MAX_PARAMETERS] = {0};
    if (!argument_bind(&signature, (struct arguments){values, count, names}, bound))
        return NULL;
    return erase(access, bound[0], bound[1]);
}

int access_set_item(struct access *access, PyObject *key, PyObject *value)
{
    PyObject *result =
        value ? put(access, &access->codec, key, value, NULL, NULL) : erase(access, key, NULL);
    if (!result)
        return -1;
    bool missing = result == Py_False;
    Py_DECREF(result);
    if (missing)
        raise_missing(key);
    return missing ? -1 : 0;
}

FAST_METHOD(access_add)
{
    static const struct signature signature = {"add", 1, 2, {"key", "delta", "min", "max", "ttl"}};
    PyObject *bound[MAX_PARAMETERS] = {0};
    struct call call = {.operation = &add_operation};
    if (!argument_bind(&signature, (struct arguments){values, count, names}, bound) ||
        (bound[1] == Py_None && !refuse_type("delta", "an int", Py_None)) ||
        !argument_key(bound[0], &call.key) || !argument_integer(bound[1], 1, &call.delta) ||
        !argument_integer(bound[2], INT64_MIN, &call.min) ||
        !argument_integer(bound[3], INT64_MAX, &call.max) ||
        !argument_ttl(access->handle->state, bound[4], &call.ttl_ms))
        return call_drop(&call);
    return access_call(access, &call);
}
