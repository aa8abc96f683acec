#include "descriptor.h"

#include "os.h"
#include "process.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

enum { STREAMS = STDERR_FILENO + 1, OWN_FLAGS = O_CLOEXEC | O_NOCTTY };

void descriptor_close(int fd)
{
    int cause = errno;
    int shield = os_shield();
    (void)close(fd);
    os_unshield(shield);
    errno = cause;
}

int descriptor_copy(int fd)
{
    return fcntl(fd, F_DUPFD_CLOEXEC, STREAMS);
}

/* For a stream that the application closed during our call. */
static int move_above_streams(int fd)
{
    if (fd < 0 || fd >= STREAMS)
        return fd;
    int moved = descriptor_copy(fd);
    descriptor_close(fd);
    return moved;
}

/* One that is closed on exec is no real stream, and may be another thread's plug. */
static bool streams_are_open(void)
{
    for (int fd = 0; fd < STREAMS; fd++)
        if (fcntl(fd, F_GETFD) != 0)
            return false;
    return true;
}

static void unplug(int fd)
{
    int cause = errno;
    int flags = fcntl(fd, F_GETFL);
    /* Unless the application has put a stream of its own there meanwhile. */
    if (flags < 0 ? errno != EBADF : flags & O_PATH)
        descriptor_close(fd);
    errno = cause;
}

static int open_between_plugs(const char *path, int flags, mode_t mode)
{
    bool plugged[STREAMS] = {false};
    int fd;
    while ((fd = open("/", O_PATH | OWN_FLAGS)) >= 0 && fd < STREAMS)
        plugged[fd] = true;
    if (fd >= 0) {
        descriptor_close(fd);
        fd = open(path, flags, mode);
    }
    for (int stream = 0; stream < STREAMS; stream++)
        if (plugged[stream] && stream != fd)
            unplug(stream);
    return fd;
}

int descriptor_open(const char *path, int flags, mode_t mode)
{
    int shield = os_shield();
    int fd;
    if (streams_are_open()) {
        fd = move_above_streams(open(path, flags | OWN_FLAGS, mode));
    } else {
        (void)pthread_mutex_lock(&this_process()->streams);
        fd = move_above_streams(open_between_plugs(path, flags | OWN_FLAGS, mode));
        (void)pthread_mutex_unlock(&this_process()->streams);
    }
    os_unshield(shield);
    return fd;
}

int descriptor_open_source(const char *path)
{
    /* Only a pipe's open waits, and no write can go through a descriptor that is for reading. */
    struct stat status;
    if (stat(path, &status) != 0 || !S_ISFIFO(status.st_mode))
        return descriptor_open(path, O_RDONLY, 0);
    return move_above_streams(open(path, O_RDONLY | OWN_FLAGS));
}
