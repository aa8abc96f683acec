/* The base of vershm.Transaction. It has one context from its beginning until it is released. */
#ifndef NATIVE_TRANSACTION_H
#define NATIVE_TRANSACTION_H

#include "store.h"

extern PyType_Spec transaction_spec;

/* Store._begin(cls) */
PyObject *transaction_new(struct access *store, PyObject *type);

/* Commits a transaction, unless it has been released. */
PyObject *transaction_conclude(PyObject *object);

/* Aborts and releases a transaction. False: that had been done. */
bool transaction_end(PyObject *object);

/* Links the context to that of `holder`, a transaction, unless that has ended or is the same.
 * Returns None. */
PyObject *transaction_link_to(struct context *context, PyObject *holder);

#endif
