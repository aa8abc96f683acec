#include "harness.h"

#include <arpa/inet.h>
#include <fcntl.h>
#include <jansson.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

struct response response;

const char *text(const char *format, ...)
{
    static char buffers[16][20 * KIB];
    static size_t turn;
    char *buffer = buffers[turn++ % COUNT_OF(buffers)];
    va_list list;
    va_start(list, format);
    int size = vsnprintf(buffer, sizeof buffers[0], format, list);
    va_end(list);
    must_lie_in(size, 0, sizeof buffers[0] - 1);
    return buffer;
}

const char *etag(const vershm *db, uint64_t version)
{
    return text("\"%" PRIu64 "-%016" PRIx64 "\"", version, vershm_store_id(db));
}

const char *header(const char *name)
{
    const char *line = strcasestr(response.head, text("\r\n%s: ", name));
    const char *value = line ? strchr(line, ' ') + 1 : "";
    return text("%.*s", (int)strcspn(value, "\r"), value);
}

static void forget_response(void)
{
    free(response.body);
    response = (struct response){0};
}

static int status_of(const char *head)
{
    return strncmp(head, "HTTP/1.", 7) == 0 ? (int)strtol(head + 9, NULL, 10) : 0;
}

/* Splits what `curl --include` printed. */
static void take_response(char *output, size_t size)
{
    forget_response();
    const char *rest = output;
    do {
        response.continued = response.status == 100;
        const char *end = strstr(rest, "\r\n\r\n");
        must_say(end, "no response in: %s", output);
        snprintf(response.head, sizeof response.head, "%.*s", (int)(end + 2 - rest), rest);
        response.status = status_of(rest);
        rest = end + 4;
    } while (response.status == 100);
    response.size = size - (size_t)(rest - output);
    response.body = memmove(output, rest, response.size + 1);
}

int http_with(const char *const *words)
{
    const char *method = strcmp(words[0], "HEAD") == 0 ? "--head" : text("-X%s", words[0]);
    const char *url = text("%s%s", *server.socket ? "http://localhost" : server.url, words[1]);
    int ends[2];
    must_eq(pipe2(ends, O_CLOEXEC), 0);
    pid_t pid = spawn(WORDS("curl", "--disable", "--noproxy", "*", "--silent", "--show-error",
                            "--include", "--globoff", "--path-as-is", "--expect100-timeout", "60",
                            method, url, *server.socket ? "--unix-socket" : NULL, server.socket),
                      words + 2, ends[1], -1);
    close(ends[1]);
    size_t size;
    char *output = read_all(ends[0], &size);
    take_response(output, size);
    child_join(pid);
    return response.status;
}

int raw_try_connect(void)
{
    must(strncmp(server.url, "http://127.0.0.1:", 17) == 0);
    struct sockaddr_in address = {.sin_family = AF_INET,
                                  .sin_port = htons((uint16_t)strtol(server.url + 17, NULL, 10)),
                                  .sin_addr = {htonl(INADDR_LOOPBACK)}};
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    must_ge(fd, 0);
    if (connect(fd, (struct sockaddr *)&address, sizeof address) == 0)
        return fd;
    close(fd);
    return -1;
}

int raw_connect(void)
{
    int fd = raw_try_connect();
    must_ge(fd, 0);
    return fd;
}

/* A failure shows in raw_receive(). */
void raw_send(int fd, const char *request)
{
    send(fd, request, strlen(request), MSG_NOSIGNAL);
}

/* Takes no more than the head, since another response may follow. */
static bool receive_head(int fd)
{
    for (size_t size = 0; !strstr(response.head, "\r\n\r\n"); size++) {
        must(size + 1 < sizeof response.head);
        if (recv(fd, response.head + size, 1, 0) != 1)
            return false;
    }
    return true;
}

int raw_receive(int fd)
{
    forget_response();
    if (!receive_head(fd))
        return 0;
    response.status = status_of(response.head);
    response.size = response.status == 304 ? 0 : strtoul(header("Content-Length"), NULL, 10);
    response.body = calloc(response.size + 1, 1);
    must(response.body);
    if (response.size)
        must_eq(recv(fd, response.body, response.size, MSG_WAITALL), response.size);
    return response.status;
}

void raw_request(int fd, const char *method, const char *path, const char *headers,
                 const char *body)
{
    raw_send(fd, text("%s %s HTTP/1.1\r\nHost: localhost\r\nContent-Length: %zu\r\n%s\r\n%s",
                      method, path, strlen(body), headers, body));
}

int raw(const char *method, const char *path, const char *headers, const char *body)
{
    int fd = raw_connect();
    raw_request(fd, method, path, headers, body);
    int status = raw_receive(fd);
    close(fd);
    return status;
}

void must_be_text_at(const char *file, int line, const char *actual, const char *expected)
{
    if (strcmp(actual, expected) != 0)
        fail_at(file, line, "got\n%.500s\ninstead of\n%.500s", actual, expected);
}

void must_refuse_at(const char *file, int line, int actual, int status, const char *mention)
{
    json_t *problem = json_loads(response.body ? response.body : "", 0, NULL);
    int stated = 0;
    const char *title = "";
    const char *detail = "";
    json_unpack(problem, "{si ss ss}", "status", &stated, "title", &title, "detail", &detail);
    bool fits = actual == status && stated == status && *title && strstr(detail, mention) &&
                strcmp(header("Content-Type"), "application/problem+json") == 0;
    json_decref(problem);
    if (!fits)
        fail_at(file, line, "expected a %d problem that mentions '%s', got:\n%s\n%.500s", status,
                mention, response.head, response.body ? response.body : "");
}
