#include "harness.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

enum { MAX_WORDS = 48 };

struct server server;

pid_t spawn(const char *const *words, const char *const *more, int out_fd, int error_fd)
{
    const char *all[MAX_WORDS + 1] = {words[0]};
    size_t count = 1;
    for (words++; *words && count < MAX_WORDS; words++)
        all[count++] = *words;
    for (; *more && count < MAX_WORDS; more++)
        all[count++] = *more;
    must(count < MAX_WORDS);
    pid_t pid = child_fork();
    if (pid != 0)
        return pid;
    must(out_fd < 0 || dup2(out_fd, STDOUT_FILENO) >= 0);
    must(error_fd < 0 || dup2(error_fd, STDERR_FILENO) >= 0);
    execvp(all[0], (char *const *)all);
    fail("cannot run %s", all[0]);
}

char *read_all(int fd, size_t *size)
{
    char *data = NULL;
    FILE *out = open_memstream(&data, size);
    must(out);
    char piece[65536];
    for (ssize_t count; (count = read(fd, piece, sizeof piece)) > 0;)
        fwrite(piece, 1, (size_t)count, out);
    must_eq(fclose(out), 0);
    close(fd);
    return data;
}

const char *write_file(const char *name, vershm_bytes bytes)
{
    const char *path = temp_path(name);
    FILE *file = fopen(path, "we");
    must(file);
    must_eq(fwrite(bytes.data, 1, bytes.size, file), bytes.size);
    must_eq(fclose(file), 0);
    return path;
}

/* Gives the read end of its standard output, or of its standard error. */
static int spawn_server(const char *const *options, int stream, pid_t *pid)
{
    int ends[2];
    must_eq(pipe2(ends, O_CLOEXEC), 0);
    *pid = spawn(WORDS(VERSHM_COMMAND, "serve", store_path()), options,
                 stream == STDOUT_FILENO ? ends[1] : -1, stream == STDERR_FILENO ? ends[1] : -1);
    close(ends[1]);
    return ends[0];
}

void server_adopt(pid_t pid, int out_fd)
{
    server = (struct server){.pid = pid};
    FILE *out = fdopen(out_fd, "r");
    must(out);
    must_say(fgets(server.url, sizeof server.url, out), "the server did not start");
    fclose(out);
    server.url[strcspn(server.url, "\n")] = '\0';
    sscanf(server.url, "unix:%127[^\n]", server.socket);
}

void server_start_with(const char *const *options)
{
    pid_t pid;
    int out_fd = spawn_server(options, STDOUT_FILENO, &pid);
    server_adopt(pid, out_fd);
}

vershm *serve_new_store(void)
{
    vershm *db = store_open();
    server_start("--port", "0");
    return db;
}

static void must_exit_with(pid_t pid, int code)
{
    int status = child_wait(pid);
    must(WIFEXITED(status));
    must_eq(WEXITSTATUS(status), code);
}

void server_await_exit(int code)
{
    must_exit_with(server.pid, code);
}

void server_stop(void)
{
    must_eq(kill(server.pid, SIGTERM), 0);
    server_await_exit(0);
}

void serve_finish(vershm *db)
{
    server_stop();
    store_finish(db);
}

void server_must_refuse_with(int code, const char *mention, const char *const *options)
{
    pid_t pid;
    size_t size;
    char *message = read_all(spawn_server(options, STDERR_FILENO, &pid), &size);
    must_say(strstr(message, mention), "'%s' is not in: %s", mention, message);
    free(message);
    must_exit_with(pid, code);
}

vershm_txn *lock_record(vershm *db, const char *key)
{
    vershm_txn *txn;
    must_ok(vershm_begin(db, &txn));
    must_ok(vershm_lock(txn, vershm_str(key), VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS));
    return txn;
}
