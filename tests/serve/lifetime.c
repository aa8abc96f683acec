/* Starting, limits and stopping. */
#include "harness.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

Test(lifetime, bad_usage_starts_nothing)
{
    server_must_refuse(6, store_path(), "--port", "0");
    must_eq(access(store_path(), F_OK), -1);
    vershm *db = store_open();
    server_must_refuse(2, "--port", "--port", "65536");
    server_must_refuse(2, "together", "--port", "0", "--socket", temp_path("socket"));
    server_must_refuse(2, "--bind", "--port", "0", "--bind", "127.0.0.256");
    server_must_refuse(2, "--max-connections", "--port", "0", "--max-connections", "0");
    server_must_refuse(2, "--idle-timeout", "--port", "0", "--idle-timeout", "0");
    server_must_refuse(2, "107 bytes", "--socket", text("%s/%0108d", test_dir(), 0));
    server_must_refuse(6, "No such file", "--socket", temp_path("none/socket"));
    store_finish(db);
}

Test(lifetime, a_head_has_a_limit)
{
    vershm *db = serve_new_store();
    must_eq(put("/records/k", "1", "-H", text("Padding: %016000d", 0)), 201);
    must_refuse(put("/records/k", "2", "-H", text("Padding: %016384d", 0)), 431, "16384");

    /* Far past it, libmicrohttpd refuses by itself, and may reset the connection. */
    int fd = raw_connect();
    raw_send(fd, "PUT /records/k HTTP/1.1\r\nHost: localhost\r\n");
    for (int i = 0; i < 8; i++)
        raw_send(fd, text("Padding: %016000d\r\n", 0));
    raw_send(fd, "\r\n");
    int status = raw_receive(fd);
    must_say(status == 431 || status == 0, "status %d", status);
    close(fd);
    must_hold(db, "k", "1");
    serve_finish(db);
}

Test(lifetime, a_request_that_libmicrohttpd_drops_does_not_delay_the_stop)
{
    vershm *db = serve_new_store();
    static char separators[14000];
    memset(separators, '&', sizeof separators - 1);
    raw("GET", text("/records?%s", separators), "", "");
    serve_finish(db); /* A request that is still counted would make it exit with 4. */
}

Test(lifetime, connections_have_a_limit)
{
    vershm *db = store_open();
    server_start("--port", "0", "--max-connections", "2");
    int fds[2];
    for (size_t i = 0; i < COUNT_OF(fds); i++) {
        fds[i] = raw_connect();
        raw_request(fds[i], "GET", "/records", "", "");
        must_eq(raw_receive(fds[i]), 200);
    }
    must_eq(raw("GET", "/records", "", ""), 0);
    close(fds[0]);
    await_until(raw("GET", "/records", "", "") == 200);
    close(fds[1]);
    serve_finish(db);
}

static bool is_readable(int fd)
{
    return poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, 0) == 1;
}

/* Returns false if the waiting connection was closed, as it is when either side stalls for a second
 * before or after the wait. */
static bool waiter_outlasts_silent_connections(vershm *db)
{
    vershm_txn *txn = lock_record(db, "k");
    int waiting = raw_connect();
    raw_request(waiting, "PUT", "/records/k", "", "v");
    await_until(is_queued(db, server.pid) || is_readable(waiting));
    int silent = raw_connect();
    int stalled = raw_connect();
    raw_send(stalled, "GET /records HTTP/1.1\r\nHo");
    must_eq(raw_receive(silent), 0);
    must_eq(raw_receive(stalled), 0);
    vershm_abort(txn);
    int status = raw_receive(waiting);
    must_say(status == 200 || status == 0, "status %d", status);
    close(waiting);
    close(silent);
    close(stalled);
    return status == 200;
}

Test(lifetime, silence_closes_a_connection_but_waiting_for_a_lock_does_not)
{
    vershm *db = store_open();
    server_start("--port", "0", "--idle-timeout", "1s", "--lock-timeout", "1m");
    put_text(db, "k", "old");
    await_until(waiter_outlasts_silent_connections(db));
    serve_finish(db);
}

/* Gives a connection on which the server awaits the five bytes of a body. */
static int begin_upload(void)
{
    int fd = raw_connect();
    raw_send(fd, "PUT /records/upload HTTP/1.1\r\nHost: localhost\r\nContent-Length: 5\r\n"
                 "Expect: 100-continue\r\n\r\n");
    must_eq(raw_receive(fd), 100);
    return fd;
}

static bool is_listening(void)
{
    int fd = raw_try_connect();
    return fd >= 0 && close(fd) == 0;
}

static void begin_stopping(int signal_number)
{
    must_eq(kill(server.pid, signal_number), 0);
    await_until(!is_listening());
}

Test(lifetime, sigterm_finishes_the_requests_under_way)
{
    vershm *db = store_open();
    server_start("--port", "0", "--lock-timeout", "1m", "--idle-timeout", "1h");
    int idle = raw_connect();
    int uploading = begin_upload();
    vershm_txn *txn = lock_record(db, "k");
    int waiting = raw_connect();
    raw_request(waiting, "PUT", "/records/k", "", "v");
    await_queued(db, server.pid);

    begin_stopping(SIGTERM);
    raw_send(uploading, "whole");
    must_eq(raw_receive(uploading), 201);
    must_be_text(header("Connection"), "close");
    vershm_abort(txn);
    must_eq(raw_receive(waiting), 201);
    server_await_exit(0);
    must_hold(db, "upload", "whole");
    must_hold(db, "k", "v");
    close(idle);
    close(uploading);
    close(waiting);
    store_finish(db);
}

Test(lifetime, a_second_signal_cuts_them_off)
{
    vershm *db = serve_new_store();
    int uploading = begin_upload();
    begin_stopping(SIGINT);
    must_eq(kill(server.pid, SIGINT), 0);
    server_await_exit(4);
    must_hold(db, "upload", NULL);
    close(uploading);
    store_finish(db);
}

/* As a daemon may be started. Neither the store nor a socket takes the place of a stream. */
Test(lifetime, closed_streams_stay_unusable)
{
    vershm *db = store_open();
    int ends[2];
    must_eq(pipe2(ends, O_CLOEXEC), 0);
    server = (struct server){0};
    server.pid = spawn(WORDS("sh", "-c", "exec \"$0\" serve \"$1\" --port=0 <&- >&-"),
                       WORDS(VERSHM_COMMAND, store_path()), -1, ends[1]);
    close(ends[1]);
    struct pollfd messages = {.fd = ends[0], .events = POLLIN};
    must_eq(poll(&messages, 1, PATIENCE_MS), 1);
    char line[200] = "";
    must_ge(read(ends[0], line, sizeof line - 1), 1);
    must_eq(sscanf(line, "vershm: cannot print the address; serving at %159s", server.url), 1);

    int connection = raw_connect();
    raw_request(connection, "PUT", "/records/k", "", "v");
    must_eq(raw_receive(connection), 201);
    for (int fd = STDIN_FILENO; fd <= STDOUT_FILENO; fd++) {
        struct stat stream;
        must_eq(stat(text("/proc/%d/fd/%d", server.pid, fd), &stream), 0);
        must(!S_ISREG(stream.st_mode) && !S_ISSOCK(stream.st_mode));
    }
    close(connection);

    must_eq(kill(server.pid, SIGTERM), 0);
    size_t size;
    char *rest = read_all(ends[0], &size);
    must_be_text(rest, "vershm: cannot write to standard output: Bad file descriptor\n");
    free(rest);
    server_await_exit(6);
    store_finish(db);
}
