/* Opening files in a process that may have closed its standard streams.
 *
 * open() gives the lowest free number. If that is 2, the next line that any thread logs lands in
 * our file. So closed streams are plugged for the moment of the call, with descriptors on which
 * reads and writes fail just as they did before. */
#ifndef VERSHM_DESCRIPTOR_H
#define VERSHM_DESCRIPTOR_H

#include "system/base.h"

#include <sys/types.h>

/* As open(), with O_CLOEXEC and O_NOCTTY, but never 0, 1 or 2. The call must not block for long. */
INTERNAL int descriptor_open(const char *path, int flags, mode_t mode);

/* The same for reading alone, from what may be a pipe that has no writer yet. */
INTERNAL int descriptor_open_source(const char *path);

INTERNAL int descriptor_copy(int fd);

/* Leaves errno as it was. */
INTERNAL void descriptor_close(int fd);

#endif
