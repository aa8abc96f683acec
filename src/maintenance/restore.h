/* Making a new store from a backup. */
#ifndef VERSHM_RESTORE_H
#define VERSHM_RESTORE_H

#include "system/base.h"

/* The thread can be cancelled. */
INTERNAL vershm_status restore_from_backup(const char *backup_path, const char *path,
                                           const vershm_options *options,
                                           const vershm_observer *observer);

#endif
