/* Memory runs out: each allocation of each kind of request fails in turn, once and from then on,
 * and the address space is limited at each size.
 *
 * The server then gives its usual reply, or a 503 that has changed nothing, or drops the
 * connection. It says so if it drops one after a write. It lives, and keeps nothing of the request.
 */
#include "harness.h"
#include "starver.h"

#include <dirent.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#define TOKEN "a-token-of-some-length"
#define AUTHORIZED "Authorization: Bearer " TOKEN "\r\n"
#define STORED "{\"name\":\"longer than the lexer's first buffer\",\"a\":{\"n\":1.10,\"gone\":[1]}}"

struct request {
    const char *method;
    const char *path;
    const char *headers;
    const char *body;
    const char *stored; /* What "k" holds before. NULL: nothing. */
    const char *result; /* And after. */
    int status;         /* With memory enough. */
    bool varies;        /* The reply's body holds versions or counts. */
};

static vershm *db;
static size_t idle_sockets;

/* The server */

static size_t count_sockets(void)
{
    char path[32];
    snprintf(path, sizeof path, "/proc/%d/fd", server.pid);
    DIR *descriptors = opendir(path);
    must(descriptors);
    size_t count = 0;
    for (const struct dirent *entry; (entry = readdir(descriptors));) {
        char target[8] = "";
        if (readlinkat(dirfd(descriptors), entry->d_name, target, sizeof target - 1) > 0)
            count += strcmp(target, "socket:") == 0;
    }
    closedir(descriptors);
    return count;
}

static const char *log_path(void)
{
    static const char *path;
    return path ? path : (path = temp_path("log"));
}

/* Gives the read end of its standard output. */
static int spawn_logged(const char *program, pid_t *pid)
{
    static const char *token_path;
    if (!token_path)
        token_path = write_file("token", vershm_str(TOKEN));
    int ends[2];
    must_eq(pipe2(ends, O_CLOEXEC), 0);
    int log = open(log_path(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    must_ge(log, 0);
    *pid = spawn(WORDS(program, "serve", store_path()),
                 WORDS("--port=0", "--token-file", token_path), ends[1], log);
    close(ends[1]);
    close(log);
    return ends[0];
}

static void start_logged(const char *program)
{
    pid_t pid;
    int out_fd = spawn_logged(program, &pid);
    server_adopt(pid, out_fd);
    idle_sockets = count_sockets();
}

/* One request */

static bool holds(const char *value)
{
    static char found[VERSHM_MAX_VALUE_SIZE];
    vershm_info info;
    vershm_status status = vershm_get(db, vershm_str("k"), found, sizeof found, &info);
    if (!value)
        return status == VERSHM_NOT_FOUND;
    return status == VERSHM_OK && info.size == strlen(value) && !memcmp(found, value, info.size);
}

/* Returns once the server has let go of the connection. */
static int send_request(const struct request *request)
{
    if (!request->stored)
        vershm_delete(db, vershm_str("k"), VERSHM_ANY, NULL);
    else if (!holds(request->stored)) /* The expiry adds a header to the reply. */
        must_ok(vershm_put_ttl(db, vershm_str("k"), vershm_str(request->stored), VERSHM_ANY,
                               INT32_MAX, NULL));
    int fd = raw_connect();
    raw_send(fd, text("%s %s HTTP/1.1\r\nHost: localhost\r\nContent-Length: %zu\r\n%s\r\n",
                      request->method, request->path, strlen(request->body), request->headers));
    raw_send(fd, request->body);
    int status = raw_receive(fd);
    close(fd);
    await_until(count_sockets() <= idle_sockets);
    return status;
}

struct usual {
    char *body;
    size_t lines; /* Of the body. */
    size_t headers;
};

static size_t count_lines(const char *lines)
{
    size_t count = 0;
    for (; *lines; lines++)
        count += *lines == '\n';
    return count;
}

static struct usual send_unhindered(const struct request *request)
{
    must_eq(send_request(request), request->status);
    must(holds(request->result));
    return (struct usual){strdup(response.body), count_lines(response.body),
                          count_lines(response.head)};
}

static int must_cope(const struct request *request, const struct usual *usual, const char *hardship)
{
    char what[160];
    snprintf(what, sizeof what, "%s %s, with %s,", request->method, request->path, hardship);
    uint64_t logged = file_size(log_path());
    int status = send_request(request);
    must_say(waitpid(server.pid, NULL, WNOHANG) == 0, "%s ended the server", what);
    bool told_of_write = file_size(log_path()) > logged;
    if (status == request->status) {
        must_say(count_lines(response.head) == usual->headers &&
                     count_lines(response.body) == usual->lines &&
                     (request->varies || strcmp(response.body, usual->body) == 0),
                 "%s got another reply:\n%s%.500s", what, response.head, response.body);
    } else if (status != 0) {
        must_say(status == 503, "%s got %d: %.500s", what, status, response.body);
        must_refuse(status, 503, "out of memory");
    }
    bool done = status == request->status || (status == 0 && told_of_write);
    must_say(holds(done ? request->result : request->stored), "%s got %d, which is not true", what,
             status);
    return status;
}

/* Each allocation in turn */

static void sweep_request(struct starvation *plan, const struct request *request)
{
    /* This also makes what the server keeps for good, such as a thread's stack. */
    plan->armed = false;
    struct usual usual = send_unhindered(request);
    unsigned refusals = 0;
    for (int lasting = 0; lasting <= 1; lasting++) {
        uint32_t target = 0;
        do {
            starvation_arm(plan, ++target, lasting);
            refusals += must_cope(request, &usual,
                                  text("allocation %u failing%s", target,
                                       lasting ? " from then on" : "")) == 503;
            await_until(plan->held == 0);
        } while (plan->failed > 0);
    }
    must_ge(refusals, 2);
    free(usual.body);
}

static void sweep_allocations(const struct request *requests, size_t count)
{
    db = store_open();
    struct starvation *plan = starvation_new();
    plan->tracks = true;
    start_logged(VERSHM_STARVED);
    for (size_t i = 0; i < count; i++)
        sweep_request(plan, &requests[i]);
    plan->armed = false;
    serve_finish(db);
}

static const char *repeated(char byte, size_t count)
{
    return memset(shared_alloc(count + 1), byte, count);
}

Test(memory, reads)
{
    const char *large = repeated('v', 5000);
    const struct request requests[] = {
        {"GET", "/records/k", AUTHORIZED, "", large, large, 200, false},
        {"GET", "/records/k", AUTHORIZED "If-None-Match: *\r\n", "", "v", "v", 304, false},
        {"GET", "/records/k", AUTHORIZED, "", NULL, NULL, 404, false},
        {"GET", "/records/k", "", "", "v", "v", 401, false},
        {"GET", "/records?reverse=true&values=true", AUTHORIZED, "", "v", "v", 200, true},
        {"GET", "/records?limit=0", AUTHORIZED, "", "v", "v", 400, false},
        {"GET", "/metrics", AUTHORIZED, "", "v", "v", 200, true},
    };
    sweep_allocations(requests, COUNT_OF(requests));
}

/* The page outgrows a stream's buffer. */
Test(memory, listing)
{
    db = store_open();
    for (unsigned i = 0; i < 12; i++)
        put_text(db, text("p/%u%s", i, repeated('k', 900)), "v");
    vershm_close(db);
    const struct request requests[] = {
        {"GET", "/records?prefix=p/&after=p/0&limit=11", AUTHORIZED, "", "v", "v", 200, false},
    };
    sweep_allocations(requests, COUNT_OF(requests));
}

Test(memory, writes)
{
    const struct request requests[] = {
        {"PUT", "/records/k", AUTHORIZED, "new", NULL, "new", 201, false},
        {"PUT", "/records/%6b", AUTHORIZED "If-Match: \"0\"\r\nIf-Match: *x\r\n", "new", "old",
         "old", 400, false},
        {"PUT", "/records/k", AUTHORIZED "If-Match: *\r\n", "new", "old", "new", 200, false},
        {"PUT", "/records/k", AUTHORIZED "If-None-Match: *\r\n", "new", "old", "old", 412, false},
        {"PUT", "/records/k", AUTHORIZED "Vershm-TTL: 3600\r\n", "new", "old", "new", 200, false},
        {"PUT", "/records/k", AUTHORIZED "Vershm-TTL: 1h\r\n", "new", "old", "old", 400, false},
        {"DELETE", "/records/k", AUTHORIZED, "", "old", NULL, 204, false},
        {"POST", "/records/k", AUTHORIZED, "new", "old", "old", 405, false},
    };
    sweep_allocations(requests, COUNT_OF(requests));
}

Test(memory, patches)
{
    const char *headers = AUTHORIZED MERGE_PATCH "\r\n";
    const struct request requests[] = {
        {"PATCH", "/records/k", headers, "{\"a\":{\"gone\":null},\"b\":{\"c\":1e2}}", STORED,
         "{\"name\":\"longer than the lexer's first buffer\",\"a\":{\"n\":1.10},\"b\":{\"c\":1e2}}",
         200, false},
        {"PATCH", "/records/k", headers, "{\"a\":[1,}", STORED, STORED, 400, false},
        {"PATCH", "/records/k", headers, "7", "{\"a\":", "{\"a\":", 409, false},
    };
    sweep_allocations(requests, COUNT_OF(requests));
}

/* It exits with 6 and says why, or else serves. A store that evicts is opened twice. */
Test(memory, start)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= VERSHM_EVICT;
    options.max_size = 64 * MIB;
    db = store_open_at(store_path(), &options);
    struct starvation *plan = starvation_new();
    setenv("LC_ALL", "C", true);
    for (int lasting = 0; lasting <= 1; lasting++) {
        uint32_t target = 0;
        do {
            starvation_arm(plan, ++target, lasting);
            pid_t pid;
            int out_fd = spawn_logged(VERSHM_STARVED, &pid);
            struct pollfd output = {.fd = out_fd, .events = POLLIN};
            must_eq(poll(&output, 1, PATIENCE_MS), 1);
            if (output.revents & POLLIN) {
                server_adopt(pid, out_fd);
                plan->armed = false;
                must_eq(raw("GET", "/metrics", AUTHORIZED, ""), 200);
                plan->armed = plan->failed > 0;
                server_stop();
                continue;
            }
            close(out_fd);
            server.pid = pid;
            server_await_exit(6);
            size_t size;
            char *message = read_all(open(log_path(), O_RDONLY), &size);
            must_say(strstr(message, "memory"), "allocation %u: %s", target, message);
            free(message);
        } while (plan->failed > 0);
        must_ge(target, 2);
    }
    store_finish(db);
}

/* A limit on the address space */

static rlim_t address_space_in_use(void)
{
    size_t size;
    char *pages = read_all(open(text("/proc/%d/statm", server.pid), O_RDONLY), &size);
    rlim_t bytes = strtoul(pages, NULL, 10) * (rlim_t)getpagesize();
    free(pages);
    return bytes;
}

/* Raises the limit of a fresh server, from no room at all, until the request gets through. */
static void sweep_limits(const struct request *request)
{
    rlim_t step = be_thorough() ? 50 * KIB : 1000 * KIB;
    start_logged(VERSHM_COMMAND);
    struct usual usual = send_unhindered(request);
    server_stop();
    start_logged(VERSHM_COMMAND);
    struct rlimit limit;
    must_eq(getrlimit(RLIMIT_AS, &limit), 0);
    limit.rlim_cur = address_space_in_use() + test_seed() % step;
    unsigned refusals = 0;
    for (int status = 0; status != request->status; limit.rlim_cur += step) {
        must_eq(prlimit(server.pid, RLIMIT_AS, &limit, NULL), 0);
        status = must_cope(request, &usual, text("ulimit -v %zu", (size_t)limit.rlim_cur / KIB));
        refusals += status == 503;
    }
    must_ge(refusals, 1);
    server_stop();
    free(usual.body);
}

Test(memory, big_string_under_each_limit, .init = need_address_limits)
{
    enum { SIZE = 2200000 };
    char *document = shared_alloc(SIZE + sizeof "{\"a\":\"\"}");
    sprintf(document, "{\"a\":\"%s\"}", repeated('x', SIZE));
    db = store_open();
    const struct request requests[] = {
        {"PUT", "/records/k", AUTHORIZED, document, "old", document, 200, false},
        {"PATCH", "/records/k", AUTHORIZED MERGE_PATCH "\r\n", document, "{}", document, 200,
         false},
        {"GET", "/records/k", AUTHORIZED, "", document, document, 200, false},
    };
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        sweep_limits(&requests[i]);
    store_finish(db);
}

/* A thread's stack does not follow the limit, which may be too small for the parser. */
Test(memory, deep_patch_under_a_small_stack_limit)
{
    enum { DEPTH = 2040 };
    char deep[2 * DEPTH + 1] = "";
    memset(deep, '[', DEPTH);
    memset(deep + DEPTH, ']', DEPTH);
    db = store_open();
    put_text(db, "k", "{}");
    int ends[2];
    must_eq(pipe2(ends, O_CLOEXEC), 0);
    pid_t pid = spawn(WORDS("sh", "-c", "ulimit -s 128 && exec \"$0\" serve \"$1\" --port=0"),
                      WORDS(VERSHM_COMMAND, store_path()), ends[1], -1);
    close(ends[1]);
    server_adopt(pid, ends[0]);
    must_eq(raw("PATCH", "/records/k", MERGE_PATCH "\r\n", deep), 200);
    must_hold(db, "k", deep);
    serve_finish(db);
}
