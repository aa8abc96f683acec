#include "run.h"

#include <fcntl.h>
#include <pty.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

enum { MAX_WORDS = 32, PROC_TEXT_SIZE = 65536 };

const char *vershm_program(void)
{
    const char *path = getenv("VERSHM");
    must_say(path, "VERSHM must name the command to test");
    return path;
}

const char *source_path(const char *name)
{
    const char *root = getenv("VERSHM_SOURCE");
    must_say(root, "VERSHM_SOURCE must name the source tree");
    return format("%s/%s", root, name);
}

static void write_all(int fd, vershm_bytes bytes)
{
    if (bytes.size)
        must_eq(write(fd, bytes.data, bytes.size), bytes.size);
}

static int memory_file(vershm_bytes content)
{
    int fd = memfd_create("stream", MFD_CLOEXEC);
    must_ge(fd, 0);
    write_all(fd, content);
    must_eq(lseek(fd, 0, SEEK_SET), 0);
    return fd;
}

/* What a test runner ignores, blocks or sets must not reach the command. */
static void reset_surroundings(void)
{
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    for (int number = 1; number < SIGRTMIN; number++)
        signal(number, SIG_DFL);
    setenv("TERM", "xterm", true);
    setenv("LC_ALL", "C.UTF-8", true);
    unsetenv("NO_COLOR");
}

static noreturn void become_command(const struct setup *setup, const char *const *words,
                                    const int streams[3])
{
    const char *argv[MAX_WORDS] = {setup->program ? setup->program : vershm_program()};
    for (size_t i = 0; words[i]; i++) {
        must_le(i, MAX_WORDS - 3);
        argv[i + 1] = words[i];
    }
    for (int fd = 0; fd < 3; fd++)
        must_eq(dup2(streams[fd], fd), fd);
    closefrom(3);
    reset_surroundings();
    if (setup->prepare)
        setup->prepare();
    execvp(argv[0], (char **)argv);
    fail("cannot run %s", argv[0]);
}

struct run start_words(struct setup setup, const char *const *words)
{
    struct run started = {.input = -1, .on_terminal = setup.on_terminal};
    int streams[3];
    int ends[2];
    if (setup.input_stays_open) {
        must_eq(pipe(ends), 0);
        streams[0] = ends[0];
        started.input = ends[1];
    } else {
        streams[0] = memory_file(setup.input);
    }
    streams[2] = started.err_fd = memory_file(BYTES(""));
    if (setup.on_terminal) {
        must_eq(openpty(&started.out_fd, &streams[1], NULL, NULL, NULL), 0);
        streams[2] = streams[1];
    } else {
        streams[1] = started.out_fd = memory_file(BYTES(""));
    }
    started.pid = child_fork();
    if (started.pid == 0)
        become_command(&setup, words, streams);
    close(streams[0]);
    if (setup.on_terminal)
        close(streams[1]);
    return started;
}

static vershm_bytes bytes_of(int fd)
{
    struct stat file;
    must_eq(fstat(fd, &file), 0);
    off_t size = file.st_size;
    char *data = shared_alloc((size_t)size + 1);
    must_eq(pread(fd, data, (size_t)size, 0), size);
    return vershm_mem(data, (size_t)size);
}

const char *text_of(int fd)
{
    return bytes_of(fd).data;
}

/* Reads a terminal until its other end closes; returns a file with what came. */
static int drain(int terminal)
{
    int file = memory_file(BYTES(""));
    char piece[4096];
    for (ssize_t size; (size = read(terminal, piece, sizeof piece)) > 0;)
        write_all(file, vershm_mem(piece, (size_t)size));
    close(terminal);
    return file;
}

struct run finish(struct run started)
{
    if (started.input >= 0)
        close(started.input);
    if (started.on_terminal)
        started.out_fd = drain(started.out_fd);
    int status = child_wait(started.pid);
    started.code = WIFSIGNALED(status) ? -WTERMSIG(status) : WEXITSTATUS(status);
    vershm_bytes out = bytes_of(started.out_fd);
    started.out = out.data;
    started.out_size = out.size;
    started.err = text_of(started.err_fd);
    close(started.out_fd);
    close(started.err_fd);
    return started;
}

static noreturn void fail_run(const char *file, int line, const struct run *result, int code,
                              const char *text)
{
    fail_at(file, line,
            "wanted %d and [%.300s], but it gave %d, printed [%.300s] and said [%.2000s]", code,
            text ? text : "", result->code, result->out, result->err);
}

const char *must_print_at(const char *file, int line, struct run result, const char *text)
{
    bool matches = !text || (result.out_size == strlen(text) && strcmp(result.out, text) == 0);
    if (result.code != 0 || result.err[0] || !matches)
        fail_run(file, line, &result, 0, text);
    return result.out;
}

const char *must_refuse_at(const char *file, int line, struct run result, int code,
                           const char *text)
{
    if (result.code != code || result.out_size || !strstr(result.err, text))
        fail_run(file, line, &result, code, text);
    return result.err;
}

const char *must_contain_at(const char *file, int line, const char *text, const char *part)
{
    const char *found = strstr(text, part);
    if (!found)
        fail_at(file, line, "[%s] is not in [%.3000s]", part, text);
    return found + strlen(part);
}

void send_input(const struct run *started, vershm_bytes bytes)
{
    write_all(started->input, bytes);
}

const char *format(const char *pattern, ...)
{
    char *text;
    va_list list;
    va_start(list, pattern);
    int size = vasprintf(&text, pattern, list);
    va_end(list);
    must_ge(size, 0);
    const char *lasting = memcpy(shared_alloc((size_t)size + 1), text, (size_t)size + 1);
    free(text);
    return lasting;
}

const char *repeated(char byte, size_t count)
{
    return memset(shared_alloc(count + 1), byte, count);
}

size_t count_of(const char *text, const char *part)
{
    const char *end = text + strlen(text);
    size_t count = 0;
    for (; text < end; text++)
        count += *text == *part && strncmp(text, part, strlen(part)) == 0;
    return count;
}

const char *write_file(const char *name, vershm_bytes content)
{
    const char *path = temp_path(name);
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC, 0600);
    must_ge(fd, 0);
    write_all(fd, content);
    close(fd);
    return path;
}

bool exists(const char *path)
{
    return access(path, F_OK) == 0;
}

/* Empty if the process has gone. Valid until the next call. */
static const char *proc_text(pid_t pid, const char *name)
{
    static char text[PROC_TEXT_SIZE];
    snprintf(text, sizeof text, "/proc/%d/%s", pid, name);
    FILE *file = fopen(text, "r");
    text[file ? fread(text, 1, sizeof text - 1, file) : 0] = '\0';
    if (file)
        fclose(file);
    return text;
}

static int state_of(pid_t pid)
{
    const char *name_end = strrchr(proc_text(pid, "stat"), ')');
    return name_end ? name_end[2] : 'X';
}

bool is_gone(pid_t pid)
{
    int state = state_of(pid);
    return state == 'Z' || state == 'X';
}

void await_asleep(pid_t pid)
{
    await_until(strcmp(proc_text(pid, "comm"), "vershm\n") == 0 &&
                strstr(proc_text(pid, "maps"), test_dir()) && state_of(pid) == 'S');
}

vershm_txn *hold(vershm *db, const char *key, vershm_lock_mode mode)
{
    vershm_txn *txn;
    must_ok(vershm_begin(db, &txn));
    must_ok(vershm_lock(txn, vershm_str(key), mode, VERSHM_FOREVER));
    return txn;
}

void fill(vershm *db, unsigned count)
{
    const char *value = repeated('v', 100);
    for (unsigned i = 0; i < count; i++) {
        char key[32];
        snprintf(key, sizeof key, "filler/%u", i);
        put_text(db, key, value);
    }
}

const char *copy_store(const char *name)
{
    int fd = open(STORE, O_RDONLY);
    must_ge(fd, 0);
    const char *path = write_file(name, bytes_of(fd));
    close(fd);
    return path;
}
