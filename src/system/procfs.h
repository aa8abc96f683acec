/* What /proc and /sys say of the kernel and of processes. A jailed process may have neither. */
#ifndef VERSHM_PROCFS_H
#define VERSHM_PROCFS_H

#include "system/base.h"

/* A hash of the kernel's boot id, and the caller's PID namespace. 0: unknown. */
INTERNAL uint64_t procfs_boot_id(void);
INTERNAL uint32_t procfs_pid_namespace(void);

INTERNAL bool procfs_is_stopped(int32_t pid);

/* False if the administrator has turned transparent huge pages off. */
INTERNAL bool procfs_allows_huge_pages(void);

/* Finds out how far the caller's time namespace is from the host's clock: see os_host_ns(). */
INTERNAL void procfs_learn_clock(void);

#endif
