#include "serve/server.h"

#include "base/clock.h"
#include "serve/conditions.h"
#include "serve/route.h"

#include <jansson.h>
#include <poll.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/socket.h>

enum {
    /* Holds a request's head, the window through which its body is read, and the reply's head. */
    CONNECTION_BYTES = 4 * MAX_HEAD_BYTES,
    /* libmicrohttpd cannot reply in the middle of a body. One that has no length is read to its end
     * for the sake of the 413, but not for ever. */
    MAX_DISCARDED_BYTES = 4 * VERSHM_MAX_VALUE_SIZE,
    LINGER_MS = 5000,
    CLOSED = 1 << 30
};

struct server {
    const struct gateway *gateway;
    struct MHD_Daemon *daemon;
    int listen_fd;
    atomic_bool draining;
    /* The requests under way, and CLOSED. In one word, so that a request is either waited for or
     * never acted on: the server does not stop between a write and its reply. */
    atomic_uint requests;
};

/* Each connection has one, memory permitting, and uses it for its requests in turn. */
struct request {
    struct exchange exchange;
    bool under_way;
    bool routed;
    bool refused_early; /* With its body unread. */
    uint64_t received_bytes;
};

/* Called as soon as the request line is here. What it gives is passed to the other callbacks. */
static void *begin_request(void *context, const char *target, struct MHD_Connection *connection)
{
    struct server *server = context;
    struct request *request =
        MHD_get_connection_info(connection, MHD_CONNECTION_INFO_SOCKET_CONTEXT)->socket_context;
    if (!request)
        return NULL;
    request->under_way = true;
    request->exchange.gateway = server->gateway;
    request->exchange.connection = connection;
    request->exchange.target_end = target + strlen(target);
    request->exchange.has_query = strchr(target, '?') != NULL;
    if (atomic_fetch_add(&server->requests, 1) & CLOSED)
        refuse(&request->exchange, MHD_HTTP_SERVICE_UNAVAILABLE, "the server is stopping");
    return request;
}

static void end_request(struct server *server, struct request *request)
{
    if (!request || !request->under_way)
        return;
    exchange_free(&request->exchange);
    *request = (struct request){0};
    atomic_fetch_sub(&server->requests, 1);
}

/* Closing a socket with unread data resets it, and a client that sends its whole body before it
 * reads would see that and not the refusal. So let it finish, for a while (RFC 9112, 9.6). */
static void linger(int fd)
{
    shutdown(fd, SHUT_WR);
    char discarded[65536];
    int64_t deadline_ms = now_ms() + LINGER_MS;
    for (int64_t left_ms = LINGER_MS; left_ms > 0; left_ms = deadline_ms - now_ms()) {
        if (poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, (int)left_ms) != 1 ||
            recv(fd, discarded, sizeof discarded, 0) <= 0)
            return;
    }
}

static void on_request_done(void *context, struct MHD_Connection *connection, void **slot,
                            enum MHD_RequestTerminationCode cause)
{
    (void)connection;
    struct request *request = *slot;
    if (!request)
        return;
    if (request->refused_early && cause == MHD_REQUEST_TERMINATED_COMPLETED_OK)
        linger(exchange_socket(&request->exchange));
    end_request(context, request);
}

static void on_connection(void *context, struct MHD_Connection *connection, void **slot,
                          enum MHD_ConnectionNotificationCode event)
{
    (void)connection;
    if (event == MHD_CONNECTION_NOTIFY_STARTED) {
        *slot = calloc(1, sizeof(struct request));
        return;
    }
    /* libmicrohttpd 0.9.75 does not report the end of a request whose query fills its memory. */
    end_request(context, *slot);
    free(*slot);
}

/* A reply ahead of the body closes the connection, so most refusals wait until the body has gone
 * by: all but those of a client that asks before it sends, or whose length is too great or in
 * doubt. */
static bool refusal_is_urgent(const struct exchange *exchange)
{
    return exchange_field(exchange, FIELD_EXPECT) || !exchange->is_framed;
}

static enum MHD_Result take_body(struct request *request, const char *data, size_t *size)
{
    struct exchange *exchange = &request->exchange;
    request->received_bytes += *size;
    if (!exchange->reply.status && route_admit_body_size(exchange, request->received_bytes) &&
        !buffer_try_append(&exchange->body, vershm_mem(data, *size)))
        refuse_for_memory(exchange);
    *size = 0;
    return request->received_bytes > MAX_DISCARDED_BYTES ? MHD_NO : MHD_YES;
}

/* Called for the head, for each piece of the body, and once more at the end. */
static enum MHD_Result advance_request(void *context, struct MHD_Connection *connection,
                                       const char *target, const char *method, const char *version,
                                       const char *data, size_t *size, void **slot)
{
    struct server *server = context;
    struct request *request = *slot;
    if (!request)
        return shortage_reply_send(server->gateway, connection);
    struct exchange *exchange = &request->exchange;
    if (!request->routed) {
        request->routed = true;
        bool admitted = exchange_read_head(exchange, method) && route(exchange, target, version);
        request->refused_early = !admitted && refusal_is_urgent(exchange);
        return request->refused_early ? reply_send(exchange, true) : MHD_YES;
    }
    if (*size)
        return take_body(request, data, size);
    if (!exchange->reply.status)
        exchange->answer(exchange);
    if (exchange->method == METHOD_GET)
        conditions_apply_to_read(exchange);
    return reply_send(exchange, atomic_load(&server->draining));
}

/* libmicrohttpd would decode the path into a string, and so cut a key short at %00. */
static size_t leave_encoded(void *context, struct MHD_Connection *connection, char *text)
{
    (void)context;
    (void)connection;
    return strlen(text);
}

struct server *server_start(const struct gateway *gateway, int listen_fd,
                            struct server_limits limits)
{
    json_object_seed(0); /* Jansson asks for this before there are threads. */
    struct server *server = calloc(1, sizeof *server);
    if (!server)
        return NULL;
    server->gateway = gateway;
    server->listen_fd = listen_fd;
    /* clang-format off */
    server->daemon = MHD_start_daemon(
        MHD_USE_THREAD_PER_CONNECTION | MHD_USE_POLL_INTERNAL_THREAD | MHD_USE_ITC,
        0, NULL, NULL, advance_request, server,
        MHD_OPTION_LISTEN_SOCKET, listen_fd,
        MHD_OPTION_URI_LOG_CALLBACK, begin_request, server,
        MHD_OPTION_NOTIFY_COMPLETED, on_request_done, server,
        MHD_OPTION_NOTIFY_CONNECTION, on_connection, server,
        MHD_OPTION_UNESCAPE_CALLBACK, leave_encoded, NULL,
        MHD_OPTION_CONNECTION_LIMIT, limits.connections,
        MHD_OPTION_CONNECTION_TIMEOUT, limits.idle_s,
        MHD_OPTION_CONNECTION_MEMORY_LIMIT, (size_t)CONNECTION_BYTES,
        MHD_OPTION_THREAD_STACK_SIZE, (size_t)STACK_BYTES,
        MHD_OPTION_END);
    /* clang-format on */
    if (server->daemon)
        return server;
    free(server);
    return NULL;
}

void server_drain(struct server *server)
{
    atomic_store(&server->draining, true);
    MHD_quiesce_daemon(server->daemon);
    /* Otherwise the kernel would go on taking connections that nobody will serve. */
    shutdown(server->listen_fd, SHUT_RDWR);
}

bool server_close_if_idle(struct server *server)
{
    unsigned none = 0;
    return atomic_compare_exchange_strong(&server->requests, &none, CLOSED);
}

void server_stop(struct server *server)
{
    MHD_stop_daemon(server->daemon);
    free(server);
}
