/* A store's open file.
 *
 * Daemons close every descriptor, and the number may then come to mean another file. So ours is
 * recognised before each use, by its inode and by a file position that nobody else would choose,
 * and opened again by its path if it is gone. */
#ifndef VERSHM_FILE_H
#define VERSHM_FILE_H

#include "system/base.h"

#include <sys/types.h>

enum filesystem {
    FILESYSTEM_MEMORY,  /* tmpfs */
    FILESYSTEM_DISK,    /* ext4, XFS, btrfs, F2FS */
    FILESYSTEM_OVERLAY, /* It maps another filesystem's file in this one's place. */
    FILESYSTEM_REMOTE,  /* Another kernel may have the file open too. */
    FILESYSTEM_OTHER,
};

struct file {
    _Atomic int fd;
    bool writable;
    enum filesystem filesystem;
    dev_t device;
    ino_t inode;
    off_t signature; /* The position of our descriptor. */
    char *path;      /* Absolute, so that it outlives a chdir(), and without links. */
    char *name;      /* Absolute too, but otherwise as the caller gave it. */
};

/* Takes the descriptor over, also on failure. */
INTERNAL vershm_status file_adopt(struct file *file, int fd, const char *path, bool writable);
INTERNAL void file_close(struct file *file);

/* The descriptor, or -1 with errno set. */
INTERNAL int file_descriptor(struct file *file);

/* A descriptor with an open file description of its own, for the caller to close; or -1. */
INTERNAL int file_reopen(struct file *file);

/* Whether a descriptor from file_reopen() is still that. */
INTERNAL bool file_is_reopened_as(const struct file *file, int fd);

INTERNAL bool file_is_unlinked(struct file *file);

/* Whether this path is a name of the file itself, and no link to it. */
INTERNAL bool file_is_at(const struct file *file, const char *path);

/* A hash of what tells this file from a copy. It is odd, or 0 if unknown. */
INTERNAL uint64_t file_identity(struct file *file);

/* Whether a file with the present identity is the one that had the earlier. */
INTERNAL bool file_had_identity(struct file *file, uint64_t present, uint64_t earlier);

/* Extends the file with real space, since touching a hole in a full filesystem raises SIGBUS. */
INTERNAL bool file_reserve(int fd, uint64_t from_page, uint64_t to_page);
INTERNAL vershm_status file_fail_to_reserve(const char *action, const char *path);

/* Gives a page's space back to the filesystem. */
INTERNAL bool file_punch(int fd, uint64_t page);

/* Whether a file may have this size. Going past RLIMIT_FSIZE would raise SIGXFSZ. */
INTERNAL bool file_size_allowed(uint64_t size);

#endif
