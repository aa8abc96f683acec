/* The listening socket. Both ways to open one report a failure and give the exit code. */
#ifndef SERVE_LISTENER_H
#define SERVE_LISTENER_H

#include "serve/address.h"

#include <sys/stat.h>

struct listener {
    int fd;
    char url[sizeof "unix:" + sizeof(struct sockaddr_un)];
    const char *path; /* Of the socket file that it made, or NULL. */
    struct stat file;
};

/* Port 0 takes a free one. */
int listen_on_port(struct listener *listener, const struct in6_addr *address, uint16_t port);

/* Only those who may read and write the store can connect. Replaces a dead server's socket. */
int listen_on_path(struct listener *listener, const char *path, const char *store_path);

/* Due after a failure too. */
void listener_close(struct listener *listener);

#endif
