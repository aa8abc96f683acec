#include "range.h"

#include "key_list.h"

#include <stdlib.h>

/* The three bounds become the call's keys, and the limit its number. */
static bool pack_range(PyObject *range, struct call *call)
{
    PyObject *bound = NULL;
    int reverse = 0;
    long long limit = 0;
    if (!PyArg_Parse(range, "(OOOpL)", &bound, &bound, &bound, &reverse, &limit))
        return false;
    call->reverse = reverse;
    call->number = limit;
    return call_pack_keys(call, range, 3);
}

static vershm_range range_of(const struct call *call)
{
    return (vershm_range){
        .struct_size = sizeof(vershm_range),
        .flags = VERSHM_KEYS_ONLY | (call->reverse ? VERSHM_REVERSE : 0),
        .prefix = call->keys[0],
        .from = call->keys[1],
        .to = call->keys[2],
        .limit = (uint64_t)call->number,
    };
}

/* A scan is never pending, so its call does not move out of this. */
struct scan {
    struct call call;
    struct key_list found;
};

static vershm_status keep_record(const vershm_record *record, void *found)
{
    return key_list_add(found, record->key) ? VERSHM_OK : VERSHM_CANCELLED;
}

static vershm_status run_scan(struct call *call, struct context *context)
{
    struct key_list *found = &((struct scan *)call)->found;
    vershm_range range = range_of(call);
    vershm_status status = context->txn
                               ? vershm_txn_scan_range(context->txn, &range, keep_record, found)
                               : vershm_scan_range(context->db, &range, keep_record, found);
    return found->out_of_memory ? VERSHM_OK : status;
}

static PyObject *result_of_scan(const struct call *call, bool found)
{
    (void)found;
    return key_list_unpack(&((const struct scan *)call)->found);
}

PyObject *range_keys(struct access *access, PyObject *arguments)
{
    static const struct operation operation = {run_scan, result_of_scan};
    struct scan scan = {.call = {.operation = &operation}};
    PyObject *range = NULL;
    int is_long = 0;
    if (!PyArg_ParseTuple(arguments, "O!p", &PyTuple_Type, &range, &is_long) ||
        !pack_range(range, &scan.call))
        return call_drop(&scan.call);
    scan.call.is_long = is_long || scan.call.number >= LONG_KEYS;
    PyObject *keys = access_call(access, &scan.call);
    free(scan.found.bytes);
    return keys;
}

static vershm_status run_lock_next(struct call *call, struct context *context)
{
    vershm_range range = range_of(call);
    vershm_status status = vershm_lock_next(context->txn, &range, call->mode, call->timeout_ms,
                                            call->room, &call->key.bytes.size);
    return status == VERSHM_NOT_FOUND ? VERSHM_BUSY : status;
}

static PyObject *result_of_lock_next(const struct call *call, bool found)
{
    (void)found;
    return key_to_text(vershm_mem(call->room, call->key.bytes.size));
}

PyObject *range_lock_next(struct access *transaction, PyObject *arguments)
{
    static const struct operation operation = {run_lock_next, result_of_lock_next};
    struct call call = {.operation = &operation, .is_lock_request = true};
    PyObject *range = NULL;
    if (!PyArg_ParseTuple(arguments, "O!ii", &PyTuple_Type, &range, &call.mode, &call.timeout_ms) ||
        !pack_range(range, &call) ||
        !(call.key.owner = PyByteArray_FromStringAndSize(NULL, VERSHM_MAX_KEY_SIZE)))
        return call_drop(&call);
    call.room = PyByteArray_AsString(call.key.owner);
    return access_call(transaction, &call);
}
