/* Making a new store from the records of another: what is sound in a damaged one, or all of one
 * that is to be replaced. The thread can be cancelled in either. */
#ifndef VERSHM_RECOPY_H
#define VERSHM_RECOPY_H

#include "system/base.h"

/* The report may be NULL. */
INTERNAL vershm_status recopy_damaged(const char *damaged_path, const char *path,
                                      const vershm_options *options,
                                      const vershm_observer *observer, vershm_report *report);

INTERNAL vershm_status recopy_in_place(const char *path, const vershm_options *options,
                                       const vershm_observer *observer);

#endif
