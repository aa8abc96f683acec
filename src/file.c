#include "file.h"

#include "draft.h"
#include "error.h"
#include "format.h"
#include "hash.h"
#include "os.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

static bool is_this_file(const struct file *file, const struct stat *status)
{
    return status->st_dev == file->device && status->st_ino == file->inode;
}

static bool is_our_descriptor(const struct file *file, int fd)
{
    struct stat status;
    return lseek(fd, 0, SEEK_CUR) == file->signature &&
           (fstat(fd, &status) != 0 || is_this_file(file, &status));
}

/* A process that has closed its standard streams would otherwise print into the store. */
static int move_above_streams(int fd)
{
    if (fd < 0 || fd > STDERR_FILENO)
        return fd;
    int moved = fcntl(fd, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
    os_close(fd);
    return moved;
}

static char *absolute_path(const char *path)
{
    char *resolved = realpath(path, NULL);
    return resolved || errno == ENOMEM ? resolved : strdup(path);
}

vershm_status file_adopt(struct file *file, int fd, const char *path, bool writable)
{
    static _Atomic uint32_t adopted;
    struct stat status;
    file->writable = writable;
    file->signature = (off_t)VERSHM_MAX_STORE_SIZE + atomic_fetch_add(&adopted, 1);
    file->fd = fd = move_above_streams(fd);
    file->path = NULL;

    vershm_status result = VERSHM_OK;
    if (fd < 0 || fstat(fd, &status) != 0)
        result = fail_system("cannot open %s", path);
    else if (!S_ISREG(status.st_mode))
        result = fail(VERSHM_INCOMPATIBLE, "%s is not a vershm store: not a regular file", path);
    else if (lseek(fd, file->signature, SEEK_SET) < 0 || !(file->path = absolute_path(path)))
        result = fail_system("cannot use %s", path);
    else
        file->device = status.st_dev, file->inode = status.st_ino;
    if (result != VERSHM_OK && fd >= 0)
        os_close(fd);
    return result;
}

void file_close(struct file *file)
{
    int cause = errno;
    if (is_our_descriptor(file, file->fd))
        os_close(file->fd);
    free(file->path);
    errno = cause;
}

/* Opens a name only if it still leads to this file. */
static int open_same(const struct file *file, const char *path, int access)
{
    struct stat status;
    int fd = open(path, access | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
    if (fd < 0)
        return -1;
    if (fstat(fd, &status) == 0) {
        if (is_this_file(file, &status))
            return fd;
        errno = ESTALE;
    }
    os_close(fd);
    return -1;
}

int file_descriptor(struct file *file)
{
    int lost = file->fd;
    if (is_our_descriptor(file, lost))
        return lost;
    int fd = move_above_streams(open_same(file, file->path, file->writable ? O_RDWR : O_RDONLY));
    if (fd < 0)
        return -1;
    if (lseek(fd, file->signature, SEEK_SET) < 0) {
        os_close(fd);
        return -1;
    }
    /* If another thread was quicker, use its descriptor. */
    if (atomic_compare_exchange_strong(&file->fd, &lost, fd) || lost == fd)
        return fd;
    os_close(fd);
    return lost;
}

int file_reopen(struct file *file)
{
    int ours = file_descriptor(file);
    int fd = ours < 0 ? -1 : open_same(file, fd_path_of(ours).text, O_RDONLY);
    return fd >= 0 ? fd : open_same(file, file->path, O_RDONLY);
}

bool file_is_unlinked(struct file *file)
{
    struct stat status;
    if (stat(file->path, &status) == 0)
        return !is_this_file(file, &status);
    if (errno == ENOENT || errno == ENOTDIR)
        return true;
    int fd = file_descriptor(file);
    return fd >= 0 && fstat(fd, &status) == 0 && status.st_nlink == 0;
}

uint64_t file_identity(struct file *file)
{
    /* Inode numbers are reused at once; the time of birth tells such files apart. */
    struct statx status = {0};
    if (statx(file_descriptor(file), "", AT_EMPTY_PATH, STATX_BTIME, &status) != 0)
        return 0;
    if (!(status.stx_mask & STATX_BTIME))
        status.stx_btime = (struct statx_timestamp){0};
    uint64_t facts[] = {file->device, file->inode, (uint64_t)status.stx_btime.tv_sec,
                        status.stx_btime.tv_nsec};
    return XXH3_64bits(facts, sizeof facts) | 1;
}

bool file_size_allowed(uint64_t size)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_FSIZE, &limit) != 0 || size <= limit.rlim_cur)
        return true;
    errno = EFBIG;
    return false;
}

bool file_reserve(int fd, uint64_t from_page, uint64_t to_page)
{
    if (!file_size_allowed(to_page * PAGE_BYTES))
        return false;
    /* Not posix_fallocate(): where it is emulated it writes zeroes, over others' records. */
    off_t start = (off_t)(from_page * PAGE_BYTES);
    int result;
    do
        result = fallocate(fd, 0, start, (off_t)(to_page * PAGE_BYTES) - start);
    while (result != 0 && errno == EINTR);
    return result == 0;
}
