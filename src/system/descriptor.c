#include "system/descriptor.h"

#include "system/os.h"
#include "system/process.h"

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

enum stream { STREAM_CLOSED, STREAM_PLUGGED, STREAM_OPEN, STREAM_UNKNOWN };

static enum stream look_at_stream(int fd)
{
    int flags = fcntl(fd, F_GETFL);
    if (flags < 0)
        return errno == EBADF ? STREAM_CLOSED : STREAM_UNKNOWN;
    return flags & O_PATH ? STREAM_PLUGGED : STREAM_OPEN;
}

static void unplug(bool plugged[STREAMS])
{
    int cause = errno;
    for (int fd = 0; fd < STREAMS; fd++) {
        /* Unless the application has put a stream of its own there meanwhile. */
        enum stream stream = plugged[fd] ? look_at_stream(fd) : STREAM_OPEN;
        if (stream == STREAM_PLUGGED || stream == STREAM_UNKNOWN)
            descriptor_close(fd);
        plugged[fd] = false;
    }
    errno = cause;
}

static bool plug(bool plugged[STREAMS])
{
    int fd;
    while ((fd = open("/", O_PATH | OWN_FLAGS)) >= 0 && fd < STREAMS)
        plugged[fd] = true;
    if (fd >= 0)
        descriptor_close(fd);
    return fd >= 0;
}

/* Another copy of the library may take its plugs away at any moment. */
static bool relies_on_others(const bool plugged[STREAMS])
{
    for (int fd = 0; fd < STREAMS; fd++)
        if (!plugged[fd] && look_at_stream(fd) <= STREAM_PLUGGED)
            return true;
    return false;
}

static int open_between_plugs(const char *path, int flags, mode_t mode)
{
    /* Plugs that a fork has left behind never go, and are as good as our own. */
    enum { MAX_TRIES = 50, LONGEST_PAUSE_NS = 200000 };
    bool plugged[STREAMS] = {false};
    bool writable = (flags & O_ACCMODE) != O_RDONLY;
    bool ready;
    for (uint32_t tries = 1;
         (ready = plug(plugged)) && writable && tries < MAX_TRIES && relies_on_others(plugged);
         tries++) {
        unplug(plugged);
        os_pause_ns(os_now_ns() % LONGEST_PAUSE_NS);
    }
    int fd = ready ? open(path, flags, mode) : -1;
    unplug(plugged);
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
