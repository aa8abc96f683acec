/* The backup file. All numbers are little-endian, and what is in brackets is only in format 2.
 *
 *     magic, 8 bytes | format, 4 | the store's options, 4 | [its max_size, 8]
 *     for each record:  key size, 4 | value size, 4 | version, 8 | [deadline, 8] | key | value
 *     zero, 4 | zero, 4 | version floor, 8 | [zero, 8]
 *     XXH3-64 of all that, 8
 *
 * A key may appear twice; the higher version counts. */
#ifndef VERSHM_ARCHIVE_H
#define VERSHM_ARCHIVE_H

#include "system/base.h"

struct archive;

struct archived {
    vershm_bytes key; /* Empty: the end of the file, where `version` is the floor. */
    vershm_bytes value;
    uint64_t version;
    int64_t deadline_ms;
};

/* What a backup says of the store that it was taken from. */
struct origin {
    uint32_t format;
    uint32_t options;
    uint64_t max_size; /* 0: unknown. */
};

/* The descriptor and the path stay the caller's. Free the archive with archive_free(), also if
 * these fail. */
INTERNAL vershm_status archive_create(int fd, const char *path, const struct origin *origin,
                                      struct archive **archive);
INTERNAL vershm_status archive_open(int fd, const char *path, struct origin *origin,
                                    struct archive **archive);
INTERNAL void archive_free(struct archive *archive);

/* Writing the end flushes the file. */
INTERNAL vershm_status archive_write(struct archive *archive, const struct archived *record);

/* The record lasts until the next call. Nothing is to be trusted until the end has been read. */
INTERNAL vershm_status archive_read(struct archive *archive, struct archived *record);

INTERNAL uint64_t archive_position(const struct archive *archive);

#endif
