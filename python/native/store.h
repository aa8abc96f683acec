/* The base of vershm.Store: its calls on single records. Each takes a context from the pool. */
#ifndef NATIVE_STORE_H
#define NATIVE_STORE_H

#include "access.h"

extern PyType_Spec store_spec;

/* Handle.new_store(cls, codec_kind, dumps, loads) */
PyObject *store_new(struct handle *handle, PyObject *arguments);

#endif
