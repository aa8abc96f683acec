/* Runs `vershm serve` on a test's store and talks to it: through curl, or over a bare socket for
 * what curl will not send. A test has one server at a time, and a process one response. */
#ifndef TESTS_SERVE_HARNESS_H
#define TESTS_SERVE_HARNESS_H

#include "support.h"

#define WORDS(...) ((const char *const[]){__VA_ARGS__, NULL})

/* The server (server.c) */

struct server {
    pid_t pid;
    char url[160];    /* As it was printed. */
    char socket[128]; /* Empty for TCP. */
};
extern struct server server;

/* Starts it with these options, and waits until it listens. */
#define server_start(...) server_start_with(WORDS(__VA_ARGS__))
void server_start_with(const char *const *options);
/* The same for a server that the test has spawned, from the read end of its standard output. */
void server_adopt(pid_t pid, int out_fd);
/* Creates the store, and serves it on a free port of loopback. */
vershm *serve_new_store(void);
/* It must exit with this code. */
void server_await_exit(int code);
void server_stop(void);
/* A test's last line: server_stop() and store_finish(). */
void serve_finish(vershm *db);

/* The server does not start with these options: it exits with code, and says text. */
#define server_must_refuse(code, text, ...) server_must_refuse_with(code, text, WORDS(__VA_ARGS__))
void server_must_refuse_with(int code, const char *mention, const char *const *options);

/* Runs a program, found on PATH, with two lists of arguments. A descriptor of -1 is inherited. */
pid_t spawn(const char *const *words, const char *const *more, int out_fd, int error_fd);
/* Reads to the end and closes fd. Adds a terminator; the caller frees the text. */
char *read_all(int fd, size_t *size);
/* Writes a file in the test's directory, and gives its path. */
const char *write_file(const char *name, vershm_bytes bytes);

/* Begins a transaction that holds the record against the server. */
vershm_txn *lock_record(vershm *db, const char *key);

/* Clients (client.c) */

struct response {
    int status;
    char head[4096]; /* Of the final response. */
    bool continued;  /* A 100 Continue came first. */
    char *body;      /* Terminated. */
    size_t size;
};
extern struct response response;

/* Takes the method, the path and further arguments for curl. Gives the status. */
#define http(...) http_with(WORDS(__VA_ARGS__))
int http_with(const char *const *words);
#define put(path, ...) http("PUT", path, "--data-binary", __VA_ARGS__)
#define MERGE_PATCH "Content-Type: application/merge-patch+json"
#define patch(path, ...) http("PATCH", path, "-H", MERGE_PATCH, "--data-binary", __VA_ARGS__)

/* Gives -1 if nobody listens. */
int raw_try_connect(void);
int raw_connect(void);
void raw_send(int fd, const char *request);
/* Reads one response. Gives its status, or 0 if the server closed the connection instead. */
int raw_receive(int fd);
/* Sends a well-formed request. Each of the headers ends with CRLF. */
void raw_request(int fd, const char *method, const char *path, const char *headers,
                 const char *body);

/* The same on a connection of its own, for long tables: it is far quicker than curl. */
int raw(const char *method, const char *path, const char *headers, const char *body);

/* Formats into one of a few buffers that are used in turn. */
const char *text(const char *format, ...) PRINTF_LIKE(1);
const char *etag(const vershm *db, uint64_t version);
/* Of the last response; "" if it has none. In a buffer of text(). */
const char *header(const char *name);

#define must_be_text(actual, expected) must_be_text_at(__FILE__, __LINE__, actual, expected)
void must_be_text_at(const char *file, int line, const char *actual, const char *expected);
/* The request gets this status, as an application/problem+json whose detail mentions text. */
#define must_refuse(request, status, text) must_refuse_at(__FILE__, __LINE__, request, status, text)
void must_refuse_at(const char *file, int line, int actual, int status, const char *mention);

#endif
