/* The label that begins a store: writing a new one, and refusing a file that is not ours. */
#ifndef VERSHM_LABEL_H
#define VERSHM_LABEL_H

#include "format.h"

/* Turns an empty file into an empty store. */
INTERNAL vershm_status label_write(int fd, const char *path, uint64_t max_size);

INTERNAL vershm_status label_read(int fd, const char *path, struct label *label);

#endif
