/* The header that begins a store: writing a new one, refusing a file that is not ours, and what the
 * header implies for the rest of the file. */
#ifndef VERSHM_HEADER_H
#define VERSHM_HEADER_H

#include "file/format.h"

/* Turns an empty file into an empty store. An id of 0 asks for a random one. */
INTERNAL vershm_status header_write(int fd, const char *path, const vershm_options *options,
                                    uint64_t id);

INTERNAL vershm_status header_read(int fd, const char *path, struct header *header);

/* Refuses a store that does not evict as an opener's flags ask. */
INTERNAL vershm_status header_vet_flags(const struct header *header, const char *path,
                                        uint32_t flags);

/* Whether a store can have these options. */
INTERNAL bool header_knows_options(uint64_t options);

INTERNAL uint32_t header_format(const struct header *header);

/* The pages that each annex lies in. 0 in format 1. */
INTERNAL uint32_t header_annex_pages(const struct header *header);

/* The pages of an empty store. */
INTERNAL uint64_t header_least_pages(const struct header *header);

#endif
