#include "file/file.h"

#include "file/format.h"
#include "system/descriptor.h"
#include "system/draft.h"
#include "system/error.h"
#include "system/hash.h"
#include "system/os.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

static bool is_this_file(const struct file *file, const struct stat *status)
{
    return status->st_dev == file->device && status->st_ino == file->inode;
}

static bool is_ours(const struct file *file, int fd, off_t signature)
{
    struct stat status;
    return lseek(fd, 0, SEEK_CUR) == signature &&
           (fstat(fd, &status) != 0 || is_this_file(file, &status));
}

/* Returns the descriptor; or closes it, and returns -1. */
static int sign(int fd, off_t signature)
{
    if (fd < 0 || lseek(fd, signature, SEEK_SET) >= 0)
        return fd;
    descriptor_close(fd);
    return -1;
}

static enum filesystem classify(const struct statfs *status)
{
    enum { CIFS = (int)0xff534d42, SMB2 = (int)0xfe534d42, CEPH = 0xc36400, FUSE = 0x65735546 };
    switch ((int)status->f_type) {
    case TMPFS_MAGIC:
        return FILESYSTEM_MEMORY;
    case EXT4_SUPER_MAGIC:
    case XFS_SUPER_MAGIC:
    case (int)BTRFS_SUPER_MAGIC:
    case (int)F2FS_SUPER_MAGIC:
        return FILESYSTEM_DISK;
    case OVERLAYFS_SUPER_MAGIC:
        return FILESYSTEM_OVERLAY;
    case NFS_SUPER_MAGIC:
    case V9FS_MAGIC:
    case CIFS:
    case SMB2:
    case CEPH:
    case FUSE:
        return FILESYSTEM_REMOTE;
    default:
        return FILESYSTEM_OTHER;
    }
}

/* These two give the path as it is if they cannot do better, and NULL only for want of memory. */

static char *resolved_path(const char *path)
{
    char *resolved = realpath(path, NULL);
    return resolved || errno == ENOMEM ? resolved : strdup(path);
}

static char *absolute_path(const char *path)
{
    char directory[PATH_MAX];
    char *absolute;
    if (path[0] == '/' || !getcwd(directory, sizeof directory))
        return strdup(path);
    return asprintf(&absolute, "%s/%s", directory, path) < 0 ? NULL : absolute;
}

vershm_status file_adopt(struct file *file, int fd, const char *path, bool writable)
{
    /* By its address, so that no other handle has it, even in another copy of the library. */
    uintptr_t address = (uintptr_t)file;
    uint32_t mark = (uint32_t)XXH3_64bits(&address, sizeof address);
    *file = (struct file){.fd = fd,
                          .writable = writable,
                          .signature = (off_t)VERSHM_MAX_STORE_SIZE + 2 * (off_t)mark};

    struct stat status;
    struct statfs filesystem;
    vershm_status result = VERSHM_OK;
    if (fstat(fd, &status) != 0 || fstatfs(fd, &filesystem) != 0) {
        result = fail_system("cannot open %s", path);
    } else if (!S_ISREG(status.st_mode)) {
        result = fail(VERSHM_INCOMPATIBLE, "%s is not a vershm store: not a regular file", path);
    } else if (lseek(fd, file->signature, SEEK_SET) < 0) {
        result = fail_system("cannot use %s: its filesystem is not made for large files", path);
    } else if (!(file->path = resolved_path(path)) || !(file->name = absolute_path(path))) {
        result = fail_memory();
        free(file->path);
    } else {
        file->device = status.st_dev;
        file->inode = status.st_ino;
        file->filesystem = classify(&filesystem);
    }
    if (result != VERSHM_OK)
        descriptor_close(fd);
    return result;
}

void file_close(struct file *file)
{
    int cause = errno;
    if (is_ours(file, file->fd, file->signature))
        descriptor_close(file->fd);
    free(file->path);
    free(file->name);
    errno = cause;
}

/* Opens a name only if it still leads to this file. */
static int open_same(const struct file *file, const char *path, int access)
{
    struct stat status;
    int fd = descriptor_open(path, access | O_NONBLOCK, 0);
    if (fd < 0)
        return -1;
    if (fstat(fd, &status) == 0) {
        if (is_this_file(file, &status))
            return fd;
        errno = ESTALE;
    }
    descriptor_close(fd);
    return -1;
}

static int open_by_path(const struct file *file, int access)
{
    int fd = open_same(file, file->path, access);
    return fd >= 0 || strcmp(file->name, file->path) == 0 ? fd
                                                          : open_same(file, file->name, access);
}

int file_descriptor(struct file *file)
{
    int lost = file->fd;
    if (is_ours(file, lost, file->signature))
        return lost;
    int fd = sign(open_by_path(file, file->writable ? O_RDWR : O_RDONLY), file->signature);
    /* If another thread was quicker, use its descriptor. */
    if (fd < 0 || atomic_compare_exchange_strong(&file->fd, &lost, fd) || lost == fd)
        return fd;
    descriptor_close(fd);
    return lost;
}

int file_reopen(struct file *file)
{
    int ours = file_descriptor(file);
    int fd = ours < 0 ? -1 : open_same(file, fd_path_of(ours).text, O_RDONLY);
    return sign(fd >= 0 ? fd : open_by_path(file, O_RDONLY), file->signature + 1);
}

bool file_is_reopened_as(const struct file *file, int fd)
{
    return is_ours(file, fd, file->signature + 1);
}

bool file_is_at(const struct file *file, const char *path)
{
    struct stat status;
    return lstat(path, &status) == 0 && is_this_file(file, &status);
}

bool file_is_unlinked(struct file *file)
{
    struct stat status;
    if (stat(file->name, &status) == 0)
        return !is_this_file(file, &status) || status.st_nlink == 0; /* As under a bind mount. */
    if (errno == ENOENT || errno == ENOTDIR || errno == ELOOP)
        return true;
    int fd = file_descriptor(file);
    return fd >= 0 && fstat(fd, &status) == 0 && status.st_nlink == 0;
}

/* An overlay's file:  | its time of birth, 32 bits | its inode, 16 | its name, 15 | 1 |
 *
 * An overlay gets another device number each time that a container starts, and in a rootless one a
 * file that was copied up gets another inode. So it is the same file if it was born in the same
 * tick of the clock, and has kept either its inode or its name. */
#define BIRTH_BITS UINT64_C(0xffffffff00000000)
#define INODE_BITS UINT64_C(0xffff0000)
#define NAME_BITS UINT64_C(0xfffe)

static uint64_t identify(struct file *file, bool as_overlay)
{
    /* Inode numbers are reused at once; the time of birth tells such files apart. */
    struct statx status = {0};
    if (statx(file_descriptor(file), "", AT_EMPTY_PATH, STATX_BTIME, &status) != 0)
        return 0;
    if (!(status.stx_mask & STATX_BTIME))
        status.stx_btime = (struct statx_timestamp){0};
    uint64_t facts[] = {file->device, file->inode, (uint64_t)status.stx_btime.tv_sec,
                        status.stx_btime.tv_nsec};
    if (!as_overlay || !(status.stx_mask & STATX_BTIME))
        return XXH3_64bits(facts, sizeof facts) | 1;
    const char *slash = strrchr(file->path, '/');
    const char *name = slash ? slash + 1 : file->path;
    return (XXH3_64bits(&facts[2], 2 * sizeof *facts) & BIRTH_BITS) |
           (XXH3_64bits(&facts[1], sizeof *facts) & INODE_BITS) |
           (XXH3_64bits(name, strlen(name)) & NAME_BITS) | 1;
}

uint64_t file_identity(struct file *file)
{
    return identify(file, file->filesystem == FILESYSTEM_OVERLAY);
}

bool file_had_identity(struct file *file, uint64_t present, uint64_t earlier)
{
    uint64_t differences = present ^ earlier;
    if (!differences || file->filesystem != FILESYSTEM_OVERLAY)
        return !differences;
    /* Release 1.0 treats an overlay like any filesystem. */
    return !(differences & (BIRTH_BITS | INODE_BITS)) ||
           !(differences & (BIRTH_BITS | NAME_BITS)) || earlier == identify(file, false);
}

bool file_size_allowed(uint64_t size)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_FSIZE, &limit) != 0 || size <= limit.rlim_cur)
        return true;
    errno = EFBIG;
    return false;
}

static bool allocate_pages(int fd, int mode, uint64_t from_page, uint64_t to_page)
{
    off_t start = (off_t)(from_page * PAGE_BYTES);
    int result;
    int shield = os_shield();
    do
        result = fallocate(fd, mode, start, (off_t)(to_page * PAGE_BYTES) - start);
    while (result != 0 && errno == EINTR);
    os_unshield(shield);
    return result == 0;
}

bool file_reserve(int fd, uint64_t from_page, uint64_t to_page)
{
    /* Not posix_fallocate(): where it is emulated it writes zeroes, over others' records. */
    return file_size_allowed(to_page * PAGE_BYTES) && allocate_pages(fd, 0, from_page, to_page);
}

bool file_punch(int fd, uint64_t page)
{
    return allocate_pages(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, page, page + 1);
}

vershm_status file_fail_to_reserve(const char *action, const char *path)
{
    return fail_system("cannot %s %s%s", action, path,
                       errno == EOPNOTSUPP ? ": its filesystem cannot reserve space (fallocate)"
                                           : "");
}
