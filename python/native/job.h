/* The base of vershm.Job: an __exit__ that ends the subclass's _txn even if a signal handler raises
 * in it. It commits, or after an exception calls _fail(txn). */
#ifndef NATIVE_JOB_H
#define NATIVE_JOB_H

#include "module.h"

extern PyType_Spec job_spec;

#endif
