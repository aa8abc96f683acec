#include "serve/listener.h"

#include "base/message.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/xattr.h>
#include <unistd.h>

enum {
    SOCKET_TYPE = SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK,
    OWNER_USES = S_IRUSR | S_IWUSR,
    GROUP_USES = S_IRGRP | S_IWGRP,
    OTHERS_USE = S_IROTH | S_IWOTH
};

static int cannot_listen(const char *where)
{
    return fail(CODE_SYSTEM, "cannot listen on %s: %s", where, strerror(errno));
}

int listen_on_port(struct listener *listener, const struct in6_addr *address, uint16_t port)
{
    union socket_address wanted;
    socklen_t size = address_with_port(address, port, &wanted);
    int fd = socket(wanted.any.sa_family, SOCKET_TYPE, 0);
    *listener = (struct listener){.fd = fd};
    struct in6_addr bound;
    uint16_t bound_port;
    /* SO_REUSEADDR: a restart need not wait for the last run's connections to time out. */
    if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)) != 0 ||
        bind(fd, &wanted.any, size) != 0 || listen(fd, SOMAXCONN) != 0 ||
        !address_of_socket(fd, &bound, &bound_port))
        return cannot_listen(address_authority(address, port).text);
    snprintf(listener->url, sizeof listener->url, "http://%s",
             address_authority(&bound, bound_port).text);
    return CODE_DONE;
}

/* A socket that nobody listens on. A connection to any other kind of file is refused too. */
static bool is_abandoned(const union socket_address *address)
{
    struct stat file;
    if (lstat(address->local.sun_path, &file) != 0 || !S_ISSOCK(file.st_mode))
        return false;
    int probe = socket(AF_UNIX, SOCKET_TYPE, 0);
    if (probe < 0)
        return false;
    bool refused =
        connect(probe, &address->any, sizeof address->local) != 0 && errno == ECONNREFUSED;
    close(probe);
    return refused;
}

/* Gives the socket the store's owner and group as far as we may, and lets in the classes of user
 * that can both read and write the store. */
static bool copy_permissions(const char *path, const char *store_path)
{
    struct stat store;
    if (stat(store_path, &store) != 0)
        return false;
    bool same_group =
        lchown(path, store.st_uid, store.st_gid) == 0 || lchown(path, (uid_t)-1, store.st_gid) == 0;
    /* Under an access control list the group's bits are only a mask, which would widen the
     * socket's inherited list, or promise more than the store's grants. */
    static const char acl[] = "system.posix_acl_access";
    bool has_acl = getxattr(store_path, acl, NULL, 0) > 0 || lgetxattr(path, acl, NULL, 0) > 0;
    mode_t mode = OWNER_USES;
    if (!has_acl && same_group && (store.st_mode & GROUP_USES) == GROUP_USES)
        mode |= GROUP_USES;
    if (!has_acl && (store.st_mode & (GROUP_USES | OTHERS_USE)) == (GROUP_USES | OTHERS_USE))
        mode |= GROUP_USES | OTHERS_USE;
    return fchmodat(AT_FDCWD, path, mode, AT_SYMLINK_NOFOLLOW) == 0;
}

int listen_on_path(struct listener *listener, const char *path, const char *store_path)
{
    *listener = (struct listener){.fd = -1};
    union socket_address address = {.local = {.sun_family = AF_UNIX}};
    /* An empty path would make an abstract socket, which has no permissions. */
    size_t size = strlen(path);
    if (size == 0 || size >= sizeof address.local.sun_path)
        return fail(CODE_USAGE, "a socket's path has 1 to %zu bytes, not %zu",
                    sizeof address.local.sun_path - 1, size);
    memcpy(address.local.sun_path, path, size);
    if (is_abandoned(&address))
        unlink(path);
    listener->fd = socket(AF_UNIX, SOCKET_TYPE, 0);
    /* Linux gives the file the mode that the socket has, so it is private from the start. */
    if (listener->fd < 0 || fchmod(listener->fd, OWNER_USES) != 0 ||
        bind(listener->fd, &address.any, sizeof address.local) != 0 ||
        lstat(path, &listener->file) != 0)
        return cannot_listen(path);
    listener->path = path;
    if (!copy_permissions(path, store_path) || listen(listener->fd, SOMAXCONN) != 0)
        return cannot_listen(path);
    snprintf(listener->url, sizeof listener->url, "unix:%s", path);
    return CODE_DONE;
}

void listener_close(struct listener *listener)
{
    /* The next server may have taken the path over while this one was finishing its requests. */
    struct stat file;
    if (listener->path && lstat(listener->path, &file) == 0 &&
        file.st_dev == listener->file.st_dev && file.st_ino == listener->file.st_ino)
        unlink(listener->path);
    if (listener->fd >= 0)
        close(listener->fd);
}
