/* Witnesses for contexts.
 *
 * Where a client has to hold a robust mutex to count as alive (see presence.h), a context cannot
 * hold its own: only the thread that locked a mutex can unlock it, and the kernel marks it when
 * that thread ends. So a thread of the library's, a keeper, takes and leaves the slot for it, and
 * otherwise sleeps with all signals blocked. It ends with its last context, or with the process. To
 * other processes such a context is a witnessed client like any other.
 *
 * Both calls need the registry's mutex. */
#ifndef VERSHM_KEEPER_H
#define VERSHM_KEEPER_H

#include "session/registry.h"

/* As recovery_attach() and recovery_detach(), in a process that is witnessed. */
INTERNAL vershm_status keeper_attach(struct context *context);
INTERNAL void keeper_detach(struct context *context);

#endif
