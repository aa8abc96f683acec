/* Work on a whole store. All of it runs without the GIL. */
#ifndef NATIVE_MAINTENANCE_H
#define NATIVE_MAINTENANCE_H

#include "argument.h"
#include "handle.h"

/* Handle.keys(prefix, limit): a list of str, in no order. A limit of 0 is none. */
PyObject *maintenance_keys(struct handle *handle, PyObject *arguments);

/* Returns how many records with the prefix it deleted, and the keys of those that were locked.
 * Unlike vershm_delete_prefix(), a signal handler can stop it. */
PyObject *maintenance_delete_unlocked(struct handle *handle, PyObject *prefix);

PyObject *maintenance_count(struct handle *handle, PyObject *prefix);
PyObject *maintenance_stat(struct handle *handle, PyObject *quick);
PyObject *maintenance_check(struct handle *handle, PyObject *unused);
PyObject *maintenance_backup(struct handle *handle, PyObject *arguments);
PyObject *maintenance_trim(struct handle *handle, PyObject *unused);

/* restore(backup, path, options) and convert(path, options) */
PyObject *maintenance_restore(PyObject *module, PyObject *arguments);
PyObject *maintenance_convert(PyObject *module, PyObject *arguments);

#endif
