/* The methods that a store and a transaction have in common. A context's `txn` tells them apart. */
#ifndef NATIVE_ACCESS_H
#define NATIVE_ACCESS_H

#include "call.h"
#include "codec.h"

/* How both kinds of object begin. */
struct access {
    PyObject object;
    struct handle *handle;
    struct codec codec;
    bool large_writes; /* It has put a large value, so a transaction's commit is long work. */
    /* One use of a context, for one call. NULL if it has raised. */
    struct context *(*enter)(struct access *access);
};

void access_init(struct access *access, struct handle *handle, const struct codec *codec);
int access_traverse(struct access *access, visitproc visit, void *arg);
void access_dealloc(struct access *access);

/* As call_start(), and leaves a Pending to the object's _finish(). */
PyObject *access_call(struct access *access, struct call *call);

#define FAST_METHOD(name)                                                            \
    PyObject *name(struct access *access, PyObject *const *values, Py_ssize_t count, \
                   PyObject *names)
enum { FAST = METH_FASTCALL | METH_KEYWORDS };

/* read.c */
FAST_METHOD(access_get);
FAST_METHOD(access_read);
PyObject *access_get_item(struct access *access, PyObject *key);
int access_contains(struct access *access, PyObject *key);
FAST_METHOD(store_get); /* These two are quicker, and only for a store. */
PyObject *store_get_item(struct access *store, PyObject *key);
extern PyStructSequence_Desc record_description;

/* write.c */
FAST_METHOD(access_put);
FAST_METHOD(access_delete);
FAST_METHOD(access_add);
PyObject *access_put_bytes(struct access *access, PyObject *arguments); /* (key, bytes, ttl) */
int access_set_item(struct access *access, PyObject *key, PyObject *value);

/* For a call that does not tell which version made it stale. */
uint64_t access_find_version(const struct context *context, vershm_bytes key);

#endif
