#include "field.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <sys/sendfile.h>
#include <unistd.h>

static int open_file(const char *path, int flags)
{
    int fd = open(path, flags | O_CLOEXEC, 0600);
    must_say(fd >= 0, "%s: %s", path, strerror(errno));
    return fd;
}

void write_file(const char *path, const char *text)
{
    int fd = open_file(path, O_WRONLY | O_CREAT);
    must_eq(write(fd, text, strlen(text)), strlen(text));
    close(fd);
}

void copy_file(const char *from, const char *to)
{
    int source = open_file(from, O_RDONLY);
    int target = open_file(to, O_WRONLY | O_CREAT | O_TRUNC);
    ssize_t copied;
    while ((copied = sendfile(target, source, NULL, MIB)) > 0)
        continue;
    must_eq(copied, 0);
    close(source);
    close(target);
}

bool files_are_equal(const char *first, const char *second)
{
    int fds[] = {open_file(first, O_RDONLY), open_file(second, O_RDONLY)};
    char chunks[2][16 * KIB];
    ssize_t size;
    bool equal;
    do {
        size = read(fds[0], chunks[0], sizeof chunks[0]);
        must_ge(size, 0);
        equal = read(fds[1], chunks[1], sizeof chunks[1]) == size &&
                memcmp(chunks[0], chunks[1], (size_t)size) == 0;
    } while (equal && size > 0);
    close(fds[0]);
    close(fds[1]);
    return equal;
}

unsigned count_entries(const char *directory)
{
    DIR *stream = opendir(directory);
    must(stream);
    unsigned count = 0;
    while (readdir(stream))
        count++;
    closedir(stream);
    return count - 2; /* "." and ".." */
}
