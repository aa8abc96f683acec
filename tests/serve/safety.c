/* Who can reach the server, and what they are sent. */
#include "harness.h"

#include <netinet/in.h>
#include <sched.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#define TOKEN "0123456789abcdef+/=="

static int get_as(const char *host)
{
    int fd = raw_connect();
    raw_send(fd, text("GET /records HTTP/1.1\r\nHost: %s\r\n\r\n", host));
    int status = raw_receive(fd);
    close(fd);
    return status;
}

Test(safety, foreign_hosts_are_refused)
{
    vershm *db = store_open();
    server_start("--port", "0", "--allow-host", "shop.test", "--allow-host", "till.test");
    static const char *const own[] = {"LocalHost", "localhost:1", "127.0.0.1",
                                      "[::1]:80",  "SHOP.test:8", "till.test"};
    for (size_t i = 0; i < COUNT_OF(own); i++)
        must_say(get_as(own[i]) == 200, "%s was refused", own[i]);
    static const char *const foreign[] = {"other.test",
                                          "localhost.other.test",
                                          "127.0.0.1.other.test",
                                          "localhost:1@other.test",
                                          "203.0.113.1:80",
                                          "[2001:db8::1]",
                                          "0.0.0.0",
                                          "shop.tes"};
    for (size_t i = 0; i < COUNT_OF(foreign); i++)
        must_refuse(get_as(foreign[i]), 421, "--allow-host");
    must_refuse(put("/records/k", "v", "-H", "Host: other.test"), 421, "other.test");
    must_hold(db, "k", NULL);

    must_refuse(http("GET", "/", "-H", "Host:"), 400, "Host");
    must_eq(http("GET", "/records", "-H", "Host:", "--http1.0"), 200);
    must_eq(http("GET", "/", "--request-target", "http://localhost/records"), 200);
    must_refuse(http("GET", "/", "--request-target", "http://other.test/records"), 421, "other");
    must_refuse(raw("GET", "/records", "Host: other.test\r\n", ""), 400, "one Host");
    serve_finish(db);
}

Test(safety, stored_bytes_are_nothing_that_a_browser_would_run)
{
    vershm *db = serve_new_store();
    must_eq(put("/records/x.html", "<script>1</script>", "-H", "Content-Type: text/html"), 201);
    must_eq(http("GET", "/records/x.html", "-H", "Accept: text/html"), 200);
    must_be_text(header("Content-Type"), "application/octet-stream");
    must_be_text(header("X-Content-Type-Options"), "nosniff");
    must(strstr(header("Content-Security-Policy"), "sandbox"));
    must_eq(http("OPTIONS", "/records/x.html", "-H", "Origin: http://other.test", "-H",
                 "Access-Control-Request-Method: PUT"),
            405);
    must_be_text(header("Access-Control-Allow-Origin"), "");
    serve_finish(db);
}

Test(safety, a_read_only_server_writes_nothing)
{
    vershm *db = store_open();
    put_text(db, "k", "{}");
    server_start("--port", "0", "--read-only");
    must_refuse(put("/records/k", "1"), 405, "read-only");
    must_be_text(header("Allow"), "GET, HEAD");
    must_refuse(patch("/records/k", "1"), 405, "read-only");
    must_refuse(http("DELETE", "/records/k"), 405, "read-only");
    must_eq(http("GET", "/records/k"), 200);
    must_eq(http("GET", "/records"), 200);
    must_eq(http("GET", "/metrics"), 200);
    must_eq(must_hold(db, "k", "{}"), 1);
    serve_finish(db);
}

Test(safety, a_token_guards_every_path)
{
    vershm *db = store_open();
    server_start("--port", "0", "--token-file", write_file("token", vershm_str(TOKEN "\r\n")));
    static const char *const wrong[] = {"Bearer",       "Bearer 0123456789abcdef",
                                        "Basic " TOKEN, "Bearer " TOKEN TOKEN,
                                        TOKEN,          "Bearer 1123456789abcdef+/=="};
    for (size_t i = 0; i < COUNT_OF(wrong); i++)
        must_refuse(raw("PUT", "/records/k", text("Authorization: %s\r\n", wrong[i]), "v"), 401,
                    "");
    must_refuse(http("GET", "/metrics"), 401, "Bearer");
    must_refuse(http("GET", "/records"), 401, "Bearer");
    must_be_text(header("WWW-Authenticate"), "Bearer realm=\"vershm\"");
    must_eq(put("/records/k", "v", "-H", text("Authorization: bearer  %s", TOKEN)), 201);
    serve_finish(db);
}

Test(safety, an_unfit_token_file_is_refused)
{
    vershm *db = store_open();
    server_must_refuse(6, "No such file", "--port", "0", "--token-file", temp_path("none"));
    static const char *const unfit[] = {"", "\n", "short\n", TOKEN "\n" TOKEN "\n"};
    for (size_t i = 0; i < COUNT_OF(unfit); i++)
        server_must_refuse(2, "one token", "--port", "0", "--token-file",
                           write_file("token", vershm_str(unfit[i])));
    store_finish(db);
}

/* In a network namespace of its own, "every address" reaches nobody. */
Test(safety, an_address_off_loopback_needs_a_token)
{
    vershm *db = store_open();
    const char *token = write_file("token", vershm_str(TOKEN));
    counter *isolated = counter_new();
    pid_t pid = child_fork();
    if (pid == 0) {
        if (unshare(CLONE_NEWNET) != 0 && unshare(CLONE_NEWUSER | CLONE_NEWNET) != 0)
            child_exit();
        counter_raise(isolated);
        server_must_refuse(2, "--token-file", "--port", "0", "--bind", "0.0.0.0");
        server_must_refuse(2, "--token-file", "--port", "0", "--bind", "::");
        server_start("--port", "0", "--bind", "0.0.0.0", "--token-file", token);
        must(strstr(server.url, "http://0.0.0.0:"));
        server_stop();
        child_exit();
    }
    child_join(pid);
    store_finish(db);
    if (!counter_read(isolated))
        cr_skip_test("this machine allows no network namespace");
}

Test(safety, it_listens_on_loopback_unless_told_otherwise)
{
    vershm *db = serve_new_store();
    must(strstr(server.url, "http://127.0.0.1:"));
    server_must_refuse(6, "in use", "--port", strrchr(server.url, ':') + 1);
    serve_finish(db);
}

static bool has_ipv6_loopback(void)
{
    struct sockaddr_in6 address = {.sin6_family = AF_INET6, .sin6_addr = in6addr_loopback};
    int fd = socket(AF_INET6, SOCK_STREAM, 0);
    bool has = fd >= 0 && bind(fd, (struct sockaddr *)&address, sizeof address) == 0;
    close(fd);
    return has;
}

Test(safety, ipv6_loopback_needs_no_token)
{
    if (!has_ipv6_loopback())
        cr_skip_test("this machine has no ::1");
    vershm *db = store_open();
    server_start("--port", "0", "--bind", "::1");
    must(strstr(server.url, "http://[::1]:"));
    must_eq(put("/records/k", "v"), 201);
    serve_finish(db);
}

Test(safety, a_socket_is_no_more_open_than_the_store)
{
    static const mode_t modes[][2] = {{0600, 0600}, {0660, 0660}, {0666, 0666},
                                      {0644, 0600}, {0664, 0660}, {0626, 0600}};
    vershm *db = store_open();
    if (geteuid() == 0)
        must_eq(chown(store_path(), 12345, 54321), 0);
    for (size_t i = 0; i < COUNT_OF(modes); i++) {
        must_eq(chmod(store_path(), modes[i][0]), 0);
        umask(i % 2 ? 077 : 0);
        server_start("--socket", temp_path("socket"));
        struct stat socket_file;
        struct stat store_file;
        must(stat(server.socket, &socket_file) == 0 && stat(store_path(), &store_file) == 0);
        must_eq(socket_file.st_mode & 07777, modes[i][1]);
        must_eq(socket_file.st_uid, store_file.st_uid);
        must_eq(socket_file.st_gid, store_file.st_gid);
        server_stop();
    }
    store_finish(db);
}

Test(safety, only_a_dead_servers_socket_is_replaced)
{
    vershm *db = store_open();
    const char *path = temp_path("socket");
    server_start("--socket", path);
    server_must_refuse(6, "in use", "--socket", path);
    must_eq(put("/records/k", "v", "-H", "Host: made-up"), 201);
    child_kill(server.pid);
    must_eq(access(path, F_OK), 0);

    server_start("--socket", path);
    must_eq(http("GET", "/records/k"), 200);
    server_stop();
    must_eq(access(path, F_OK), -1);
    server_must_refuse(6, "in use", "--socket", write_file("socket", vershm_str("precious")));
    must_eq(file_size(path), 8);
    store_finish(db);
}

Test(safety, raw_nul_does_not_cut_a_key_short)
{
    static const char request[] = "PUT /records/a\0b HTTP/1.0\r\nContent-Length: 1\r\n\r\nv";
    vershm *db = serve_new_store();
    int fd = raw_connect();
    must_eq(write(fd, request, sizeof request - 1), sizeof request - 1);
    must_eq(raw_receive(fd), 400);
    close(fd);
    must_hold(db, "a", NULL);
    serve_finish(db);
}
