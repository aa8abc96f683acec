/* The base of vershm.Lock: an __exit__ that releases the lock even if a signal handler raises in
 * it. The subclass's _hold_to_end() says which transaction that is, or returns None. */
#ifndef NATIVE_LOCK_H
#define NATIVE_LOCK_H

#include "module.h"

extern PyType_Spec lock_spec;

#endif
