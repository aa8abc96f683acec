/* A disk is a loop device over a sparse file that has no name. The device clears itself with its
 * last user, so whenever the processes are killed, no mount, device or file is left. */
#include "mount.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/loop.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define IMAGE_BYTES ((off_t)2 << 30)
enum { DIR_MODE = 0755, NAME_SIZE = 64, LOOP_ATTEMPTS = 100, NO_SUCH_PROGRAM = 127 };

static char problem[256];

const char *mount_problem(void)
{
    return problem;
}

/* Sorts errno into what the machine refuses and what the test got wrong. */
static enum mount_outcome cannot(const char *verb, const char *object)
{
    int cause = errno;
    snprintf(problem, sizeof problem, "cannot %s %s: %s", verb, object, strerror(cause));
    bool refused =
        cause == EPERM || cause == EACCES || cause == ENOENT || cause == ENODEV || cause == ENXIO;
    return refused ? MOUNT_UNAVAILABLE : MOUNT_FAILED;
}

static bool write_setting(const char *path, const char *text)
{
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    bool written = write(fd, text, strlen(text)) >= 0;
    close(fd);
    return written;
}

static bool map_own_id(const char *path, unsigned id)
{
    char line[NAME_SIZE];
    snprintf(line, sizeof line, "%u %u 1", id, id);
    return write_setting(path, line);
}

static bool unshare_with_own_users(void)
{
    uid_t user = geteuid();
    gid_t group = getegid();
    return unshare(CLONE_NEWUSER | CLONE_NEWNS) == 0 &&
           write_setting("/proc/self/setgroups", "deny") &&
           map_own_id("/proc/self/uid_map", user) && map_own_id("/proc/self/gid_map", group);
}

bool try_mount_namespace(void)
{
    if ((unshare(CLONE_NEWNS) == 0 || unshare_with_own_users()) &&
        mount("none", "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0)
        return true;
    cannot("enter", "a mount namespace");
    return false;
}

/* Returns the device, open, or -1. Another process may take a free device first. */
static int attach_loop(int image, char device[NAME_SIZE])
{
    struct loop_config config = {.fd = (unsigned)image, .info.lo_flags = LO_FLAGS_AUTOCLEAR};
    int control = open("/dev/loop-control", O_RDWR | O_CLOEXEC);
    if (control < 0)
        return -1;
    int loop = -1;
    for (unsigned attempt = 0; attempt < LOOP_ATTEMPTS; attempt++) {
        int number = ioctl(control, LOOP_CTL_GET_FREE);
        snprintf(device, NAME_SIZE, "/dev/loop%d", number);
        loop = number < 0 ? -1 : open(device, O_RDWR | O_CLOEXEC);
        if (loop < 0 || ioctl(loop, LOOP_CONFIGURE, &config) == 0)
            break;
        close(loop);
        loop = -1;
        if (errno != EBUSY)
            break;
    }
    close(control);
    return loop;
}

static enum mount_outcome make_filesystem(const char *type, const char *device)
{
    char program[NAME_SIZE];
    snprintf(program, sizeof program, "/sbin/mkfs.%s", type);
    const char *name = strrchr(program, '/') + 1;
    pid_t pid = fork();
    if (pid == 0) {
        /* Standard output may be a test's report. An ordinary user's PATH lacks /sbin. */
        dup2(STDERR_FILENO, STDOUT_FILENO);
        execlp(name, name, "-q", device, (char *)NULL);
        execl(program, name, "-q", device, (char *)NULL);
        _exit(NO_SUCH_PROGRAM);
    }
    int status;
    if (pid < 0 || waitpid(pid, &status, 0) != pid)
        return cannot("run", name);
    if (status == 0)
        return MOUNT_DONE;
    bool missing = WIFEXITED(status) && WEXITSTATUS(status) == NO_SUCH_PROGRAM;
    snprintf(problem, sizeof problem, "%s %s", name, missing ? "is not installed" : "failed");
    return missing ? MOUNT_UNAVAILABLE : MOUNT_FAILED;
}

static enum mount_outcome mount_as(const char *type, const char *source, const char *directory,
                                   const char *options)
{
    return mount(source, directory, type, 0, options) == 0 ? MOUNT_DONE : cannot("mount", type);
}

static enum mount_outcome mount_image(const char *type, int image, const char *directory)
{
    char device[NAME_SIZE];
    int loop = attach_loop(image, device);
    if (loop < 0) {
        cannot("get", "a loop device");
        return MOUNT_UNAVAILABLE;
    }
    enum mount_outcome outcome = make_filesystem(type, device);
    if (outcome == MOUNT_DONE)
        outcome = mount_as(type, device, directory, NULL);
    close(loop);
    return outcome;
}

enum mount_outcome mount_fresh(const char *type, const char *directory)
{
    if (strcmp(type, "tmpfs") == 0)
        return mount_as(type, type, directory, NULL);
    int image = memfd_create(type, MFD_CLOEXEC);
    if (image < 0)
        return cannot("make", "an image");
    enum mount_outcome outcome = ftruncate(image, IMAGE_BYTES) == 0
                                     ? mount_image(type, image, directory)
                                     : cannot("size", "an image");
    close(image);
    return outcome;
}

enum mount_outcome mount_layers(const char *directory)
{
    static const char *const names[] = {"lower", "upper", "work", "merged", NULL};
    enum mount_outcome outcome = mount_fresh("ext4", directory);
    if (outcome == MOUNT_UNAVAILABLE)
        outcome = mount_fresh("tmpfs", directory);
    for (const char *const *name = names; *name && outcome == MOUNT_DONE; name++) {
        char path[PATH_MAX];
        snprintf(path, sizeof path, "%s/%s", directory, *name);
        if (mkdir(path, DIR_MODE) != 0 || chmod(path, DIR_MODE) != 0)
            outcome = cannot("make", *name);
    }
    return outcome;
}

enum mount_outcome mount_overlay(const char *directory)
{
    char merged[PATH_MAX];
    char options[PATH_MAX];
    snprintf(merged, sizeof merged, "%s/merged", directory);
    snprintf(options, sizeof options, "lowerdir=%s/lower,upperdir=%s/upper,workdir=%s/work",
             directory, directory, directory);
    return mount_as("overlay", "overlay", merged, options);
}
