/* The HTTP server: libmicrohttpd with a thread for each connection, so that a request can sleep on
 * a record's lock while the others go on. A thread that has written holds one of the store's client
 * slots until its connection closes, so the limit on connections bounds those too. */
#ifndef SERVE_SERVER_H
#define SERVE_SERVER_H

#include "serve/exchange.h"

struct server;

struct server_limits {
    unsigned connections;
    unsigned idle_s;
};

/* The socket stays the caller's, and open until server_stop(). Gives NULL on failure. */
struct server *server_start(const struct gateway *gateway, int listen_fd,
                            struct server_limits limits);

/* Accepts no more connections, and closes each of the others after its next reply. */
void server_drain(struct server *server);

/* If no request is under way, lets no other begin and gives true. */
bool server_close_if_idle(struct server *server);

/* Cuts off whatever is left, and frees the server. */
void server_stop(struct server *server);

#endif
