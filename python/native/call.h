/* A call of the library that may have to wait.
 *
 * It is tried at once. If that gives VERSHM_PENDING, its arguments and its context move into a
 * Pending object, which Python sleeps on and resumes: see waiting.py. */
#ifndef NATIVE_CALL_H
#define NATIVE_CALL_H

#include "argument.h"
#include "handle.h"

/* Work on this many bytes or keys is worth releasing the GIL for. */
enum { LONG_BYTES = 128 << 10, LONG_KEYS = 128 };

struct call;

struct operation {
    /* Makes the library's call, and must not touch Python. */
    vershm_status (*run)(struct call *call, struct context *context);
    /* The result, after VERSHM_OK or VERSHM_NOT_FOUND. */
    PyObject *(*result)(const struct call *call, bool found);
};

/* Each operation uses a few of these. */
struct call {
    const struct operation *operation;
    bool is_long;
    bool is_lock_request;
    bool reverse;
    struct data key;
    struct data value;
    const vershm_bytes *keys; /* They lie in the value's owner. */
    size_t key_count;
    char *room; /* For a key that it finds. It lies in the key's owner. */
    uint64_t expected;
    uint64_t version;
    int64_t ttl_ms;
    int64_t delta;
    int64_t min;
    int64_t max;
    int64_t number; /* A sum, a count, a limit or an index. */
    int32_t timeout_ms;
    vershm_lock_mode mode;
};

/* Copies a tuple's first keys into one object, which the call owns as its value. */
bool call_pack_keys(struct call *call, PyObject *keys, Py_ssize_t count);

/* Returns the result, or a Pending. Takes over the call's data, and one use of the context, which
 * is NULL if getting it has raised. */
PyObject *call_start(struct call *call, struct context *context);

/* Cancels a Pending, unless its call has ended. */
void call_give_up(PyObject *object);

/* For a call that will not be started. Returns NULL. */
PyObject *call_drop(struct call *call);

/* Results that several operations have. */
PyObject *result_none(const struct call *call, bool found);
PyObject *result_found(const struct call *call, bool found);
PyObject *result_version(const struct call *call, bool found);
PyObject *result_number(const struct call *call, bool found);

extern PyType_Spec pending_spec;

#endif
