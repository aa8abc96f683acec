/* Making a new store from a backup, or from what is sound in a damaged one. It is filled under no
 * name, so a failure or a kill leaves no store. */
#ifndef VERSHM_RESTORE_H
#define VERSHM_RESTORE_H

#include "system/base.h"

/* The thread can be cancelled in either. */
INTERNAL vershm_status restore_from_backup(const char *backup_path, const char *path,
                                           const vershm_options *options,
                                           const vershm_observer *observer);

/* The report may be NULL. */
INTERNAL vershm_status restore_from_damaged(const char *damaged_path, const char *path,
                                            const vershm_options *options,
                                            const vershm_observer *observer, vershm_report *report);

#endif
