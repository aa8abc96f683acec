#include "system/procfs.h"

#include "system/descriptor.h"
#include "system/hash.h"
#include "system/os.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

/* The start of a small file, terminated. Returns its length; 0 if it cannot be read. */
static size_t read_text(const char *path, char *text, size_t capacity)
{
    int fd = descriptor_open(path, O_RDONLY, 0);
    if (fd < 0)
        return 0;
    int shield = os_shield();
    ssize_t length = read(fd, text, capacity - 1);
    os_unshield(shield);
    descriptor_close(fd);
    if (length <= 0)
        return 0;
    text[length] = '\0';
    return (size_t)length;
}

uint64_t procfs_boot_id(void)
{
    char text[64];
    size_t length = read_text("/proc/sys/kernel/random/boot_id", text, sizeof text);
    return length ? XXH3_64bits(text, length) | 1 : 0;
}

static uint32_t namespace_at(const char *path)
{
    struct stat status;
    return stat(path, &status) == 0 ? (uint32_t)status.st_ino : 0;
}

uint32_t procfs_pid_namespace(void)
{
    return namespace_at("/proc/self/ns/pid");
}

bool procfs_is_stopped(int32_t pid)
{
    char path[32];
    char text[128];
    (void)snprintf(path, sizeof path, "/proc/%d/stat", pid);
    /* "pid (command) state ...", where the command may hold parentheses itself. */
    const char *end = read_text(path, text, sizeof text) ? strrchr(text, ')') : NULL;
    return end && end[1] == ' ' && (end[2] == 'T' || end[2] == 't');
}

bool procfs_allows_huge_pages(void)
{
    char text[64];
    return read_text("/sys/kernel/mm/transparent_hugepage/enabled", text, sizeof text) &&
           !strstr(text, "[never]");
}

void procfs_learn_clock(void)
{
    static const char name[] = "monotonic";
    char text[128];
    /* "monotonic SECONDS NANOSECONDS", of the namespace that the caller's children get. */
    if (!read_text("/proc/self/timens_offsets", text, sizeof text) ||
        strncmp(text, name, sizeof name - 1) != 0)
        return;
    char *end;
    uint64_t offset_ns = (uint64_t)strtoll(text + sizeof name - 1, &end, 10) * NS_PER_S;
    offset_ns += strtoull(end, NULL, 10);
    if (offset_ns != os_clock_offset_ns() &&
        namespace_at("/proc/self/ns/time") == namespace_at("/proc/self/ns/time_for_children"))
        os_set_clock_offset(offset_ns);
}
