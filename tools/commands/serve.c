/* vershm serve: the options, and the server's life from start to stop. docs/http.md is its manual.
 *
 * The parts of serve/, each depending only on those after it:
 *   server -> route -> records, overview, access -> conditions, ttl, url -> exchange
 * with listener, address, merge and etag knowing nothing of requests. */
#include "base/output.h"
#include "cmdline/arguments.h"
#include "cmdline/options.h"
#include "commands/commands.h"
#include "serve/access.h"
#include "serve/listener.h"
#include "serve/server.h"

#include <errno.h>
#include <locale.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>

enum {
    DEFAULT_PORT = 8080,
    DEFAULT_CONNECTIONS = 512,
    MAX_CONNECTIONS = VERSHM_MAX_CLIENTS / 2, /* The other slots are left to native processes. */
    SPARE_DESCRIPTORS = 32,
    DEFAULT_IDLE_MS = 30000,
    DEFAULT_RETRY_MS = 5000,
    TRANSFER_GRACE_MS = 10000, /* At a stop, for bodies and replies on their way. */
    DRAIN_TICK_MS = 10,
    WATCH_TICK_MS = 1000
};

struct settings {
    const char *store_path;
    vershm_options store;
    const char *socket_path; /* NULL for TCP. */
    struct in6_addr address;
    uint16_t port;
    const char *token_path;
    struct server_limits limits;
};

static void read_address(const struct call *call, struct settings *settings)
{
    options_exclude(call, "port", "socket");
    options_exclude(call, "bind", "socket");
    settings->socket_path = option_text(call, "socket");
    settings->port = (uint16_t)option_uint(call, "port", UINT16_MAX, DEFAULT_PORT);
    const char *address = option_given(call, "bind") ? option_text(call, "bind") : "127.0.0.1";
    if (!address_parse(vershm_str(address), &settings->address))
        usage_error(call->command, "--bind takes an IPv4 or IPv6 address, not '%s'", address);
    settings->token_path = option_text(call, "token-file");
    if (!address_is_loopback(&settings->address) && !settings->token_path)
        usage_error(call->command, "other hosts can reach %s, so it needs --token-file", address);
}

static struct server_limits read_limits(const struct call *call)
{
    int64_t connections = option_int(call, "max-connections", DEFAULT_CONNECTIONS);
    if (connections < 1 || connections > MAX_CONNECTIONS)
        usage_error(call->command, "--max-connections takes 1 to %d", MAX_CONNECTIONS);
    int32_t idle_ms = option_duration_ms(call, "idle-timeout", DEFAULT_IDLE_MS);
    if (idle_ms < 1000)
        usage_error(call->command, "--idle-timeout takes 1s or more");
    return (struct server_limits){(unsigned)connections, (unsigned)idle_ms / 1000};
}

static struct settings read_settings(const struct call *call)
{
    struct settings settings = {.store_path = call->args[0], .store = VERSHM_OPTIONS_INIT};
    settings.store.flags = option_given(call, "read-only") ? VERSHM_RDONLY : 0;
    settings.store.lock_timeout_ms =
        option_duration_ms(call, "lock-timeout", settings.store.lock_timeout_ms);
    read_address(call, &settings);
    settings.limits = read_limits(call);
    return settings;
}

static const char **read_hosts(const struct call *call)
{
    const char **hosts = allocate(call->option_count + 1, sizeof *hosts);
    for (size_t i = 0, count = 0; i < call->option_count; i++) {
        if (strcmp(call->options[i].spec->name, "allow-host") == 0)
            hosts[count++] = call->options[i].value;
    }
    return hosts;
}

/* Connections must not take the descriptors that the store needs. Gives how many there may be. */
static unsigned make_room_for(unsigned connections)
{
    struct rlimit limit;
    rlim_t needed = connections + SPARE_DESCRIPTORS;
    if (getrlimit(RLIMIT_NOFILE, &limit) != 0 || limit.rlim_cur >= needed)
        return connections;
    limit.rlim_cur = needed < limit.rlim_max ? needed : limit.rlim_max;
    if (setrlimit(RLIMIT_NOFILE, &limit) != 0 || limit.rlim_cur == needed)
        return connections;
    unsigned room =
        limit.rlim_cur > SPARE_DESCRIPTORS ? (unsigned)limit.rlim_cur - SPARE_DESCRIPTORS : 1;
    say("the limit on open files leaves room for only %u connections", room);
    return room;
}

/* Blocks them in this thread and in those to come, for signal_arrives() to take. */
static sigset_t block_stop_signals(void)
{
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
    return signals;
}

static bool signal_arrives(const sigset_t *signals, long within_ms)
{
    struct timespec timeout = {within_ms / 1000, within_ms % 1000 * 1000000};
    return sigtimedwait(signals, NULL, &timeout) > 0;
}

static void await_stop(const sigset_t *signals, vershm *db, const char *store_path)
{
    for (bool warned = false; !signal_arrives(signals, WATCH_TICK_MS);) {
        if (!warned && vershm_is_unlinked(db)) {
            say("%s was removed or replaced; still serving the store that was there", store_path);
            warned = true;
        }
    }
}

/* Sleeping first lets the threads of connections that were just accepted read their requests. */
static int finish_requests(struct server *server, const sigset_t *signals, int64_t grace_ms)
{
    server_drain(server);
    for (; grace_ms > 0 && !signal_arrives(signals, DRAIN_TICK_MS); grace_ms -= DRAIN_TICK_MS) {
        if (server_close_if_idle(server))
            return CODE_DONE;
    }
    if (server_close_if_idle(server))
        return CODE_DONE;
    return fail(CODE_BUSY, "stopping although requests are still under way");
}

static int serve_until_stopped(const struct gateway *gateway, const struct settings *settings,
                               const struct listener *listener, const sigset_t *signals)
{
    struct server_limits limits = settings->limits;
    limits.connections = make_room_for(limits.connections);
    struct server *server = server_start(gateway, listener->fd, limits);
    if (!server)
        return fail(CODE_SYSTEM, "cannot start the HTTP server: %s",
                    errno == EAGAIN ? "no memory for a thread, or too many of them"
                                    : strerror(errno));
    /* Scripts wait for this line, and learn from it which port they got. */
    puts(listener->url);
    fflush(stdout);
    if (output_failed())
        say("cannot print the address; serving at %s", listener->url);
    await_stop(signals, gateway->db, settings->store_path);
    /* A write can wait for a lock in its first try and again in its last. */
    int64_t write_ms = 2 * (int64_t)settings->store.lock_timeout_ms + gateway->retry_timeout_ms;
    int code = finish_requests(server, signals, write_ms + TRANSFER_GRACE_MS);
    server_stop(server);
    return code;
}

static int listen_and_serve(const struct gateway *gateway, const struct settings *settings,
                            const sigset_t *signals)
{
    struct listener listener;
    int code = settings->socket_path
                   ? listen_on_path(&listener, settings->socket_path, settings->store_path)
                   : listen_on_port(&listener, &settings->address, settings->port);
    if (code == CODE_DONE)
        code = serve_until_stopped(gateway, settings, &listener, signals);
    listener_close(&listener);
    return code;
}

static int serve_store(struct gateway *gateway, const struct settings *settings)
{
    sigset_t signals = block_stop_signals();
    int code = report_file(vershm_open(settings->store_path, &settings->store, &gateway->db));
    if (code == CODE_DONE)
        code = listen_and_serve(gateway, settings, &signals);
    vershm_close(gateway->db);
    return code;
}

static int run_serve(const struct call *call)
{
    /* Protocol text is ASCII: in a Turkish locale, "if-match" would not equal "If-Match". */
    setlocale(LC_CTYPE, "C");
    struct settings settings = read_settings(call);
    struct gateway gateway = {
        .read_only = option_given(call, "read-only"),
        .require_match = option_given(call, "require-match"),
        .retry_timeout_ms = option_duration_ms(call, "retry-timeout", DEFAULT_RETRY_MS),
    };
    gateway.hosts = read_hosts(call);
    gateway.shortage_reply = shortage_reply_new();
    if (!gateway.shortage_reply)
        out_of_memory();
    int code =
        settings.token_path ? access_read_token(settings.token_path, &gateway.token) : CODE_DONE;
    if (code == CODE_DONE)
        code = serve_store(&gateway, &settings);
    MHD_destroy_response(gateway.shortage_reply);
    free(gateway.token);
    free(gateway.hosts);
    return code;
}

static const struct option_spec serve_options[] = {
    {.name = "port", .value = "N", .help = "The TCP port; 0 takes a free one (default: 8080)"},
    {.name = "socket", .value = "PATH", .help = "A unix socket, no more open than the store"},
    {.name = "bind", .value = "ADDRESS", .help = "The IP address (default: 127.0.0.1)"},
    {.name = "token-file",
     .value = "FILE",
     .help = "Ask for this bearer token; a must off loopback"},
    {.name = "allow-host", .value = "NAME", .help = "Accept this Host header too", .repeats = true},
    {.name = "read-only", .help = "Refuse every write"},
    {.name = "require-match", .help = "Refuse a write that has no precondition"},
    {.name = "lock-timeout", .value = "D", .help = "Wait for a locked record (default: 3s)"},
    {.name = "retry-timeout", .value = "D", .help = "Retry a write that loses races (default: 5s)"},
    {.name = "idle-timeout", .value = "D", .help = "Close a silent connection (default: 30s)"},
    {.name = "max-connections", .value = "N", .help = "Turn further ones away (default: 512)"},
    {0},
};

const struct command serve_command = {
    .name = "serve",
    .usage = "STORE [--port N | --socket PATH] [OPTION...]",
    .summary = "Serve the records over HTTP, with versions as ETags",
    .details = "Answers GET, HEAD, PUT, PATCH (JSON Merge Patch) and DELETE at /records/KEY,\n"
               "with If-Match and If-None-Match. The header Vershm-TTL sets and reports a\n"
               "record's seconds to live. /records?prefix=P&limit=N lists keys; it also takes\n"
               "after=K, before=K, reverse=true and values=true. /metrics is for Prometheus.\n"
               "Prints its address once it listens. SIGTERM or SIGINT finishes the requests\n"
               "under way and stops it.\n"
               "\n"
               "Every user of this host can reach a port: keep them out with --socket or\n"
               "--token-file.\n",
    .example = "vershm serve /dev/shm/shop --port 8080 &\n"
               "curl -X PUT -H 'If-Match: \"5\"' --data-binary paid \\\n"
               "  http://127.0.0.1:8080/records/order/1\n",
    .options = serve_options,
    .min_args = 1,
    .max_args = 1,
    .run = run_serve,
};
