/* The header that begins a store: writing a new one, and refusing a file that is not ours. */
#ifndef VERSHM_HEADER_H
#define VERSHM_HEADER_H

#include "file/format.h"

/* Turns an empty file into an empty store. */
INTERNAL vershm_status header_write(int fd, const char *path, uint64_t max_size);

INTERNAL vershm_status header_read(int fd, const char *path, struct header *header);

#endif
