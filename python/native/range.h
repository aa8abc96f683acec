/* Ranges of keys. Python gives one as a tuple: prefix, from, to, reverse and limit, which mean what
 * they do in vershm_range. */
#ifndef NATIVE_RANGE_H
#define NATIVE_RANGE_H

#include "access.h"

/* _keys(range, is_long), of a store or a transaction: a list of str, in order. */
PyObject *range_keys(struct access *access, PyObject *arguments);

/* Transaction._lock_next(range, mode, timeout_ms): the key that it has locked. */
PyObject *range_lock_next(struct access *transaction, PyObject *arguments);

#endif
