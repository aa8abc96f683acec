/* Opening and closing a handle. A process's normal exit counts as a close of them all. */
#ifndef VERSHM_HANDLE_H
#define VERSHM_HANDLE_H

#include "session/session.h"

/* Takes the descriptor over, also on failure. Neither of these can be cancelled. */
INTERNAL vershm_status handle_open(int fd, const char *path, enum store_access access,
                                   const vershm_options *options, vershm **db);

/* Returns whether it has left the store synced and no longer in use. If not, errno may say why.
 * It closes a context too. */
INTERNAL bool handle_close(vershm *db);

#endif
