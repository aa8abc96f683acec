/* A process that has closed its standard streams, and prints all the same, harms no file. */
#include "harness/host.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

enum { STREAMS = 3, ALL_STREAMS = 7, ROWS = 20, ROW_SIZE = 10000, SAVED_STDERR = 200 };

/* The streams to close are the bits of `closed`. */
static void close_streams(unsigned closed)
{
    must_eq(dup2(STDERR_FILENO, SAVED_STDERR), SAVED_STDERR);
    for (int fd = 0; fd < STREAMS; fd++)
        if (closed >> fd & 1)
            close(fd);
}

/* As must(), which could not be heard. */
#define must_aloud(condition)                          \
    ((condition) ? (void)0                             \
                 : (dup2(SAVED_STDERR, STDERR_FILENO), \
                    fail("%s is false; last error: %s", #condition, vershm_last_error())))

static void must_be_closed(unsigned closed)
{
    for (int fd = 0; fd < STREAMS; fd++)
        must_aloud(!(closed >> fd & 1) || fcntl(fd, F_GETFD) < 0);
}

struct paths {
    const char *store;
    const char *backup;
    const char *restored;
    const char *salvaged;
};

static const char *numbered_path(const char *name, unsigned number)
{
    char numbered[32];
    snprintf(numbered, sizeof numbered, "%s-%u", name, number);
    return temp_path(numbered);
}

static struct paths paths_new(unsigned number)
{
    return (struct paths){numbered_path("store", number), numbered_path("backup", number),
                          numbered_path("restored", number), numbered_path("salvaged", number)};
}

static void put_payloads(vershm *db)
{
    char value[ROW_SIZE];
    for (uint64_t row = 0; row < ROWS; row++)
        must_aloud(vershm_put(db, number_key(row), payload_fill(value, ROW_SIZE, row), VERSHM_ANY,
                              NULL) == VERSHM_OK);
}

/* Creates, opens, backs up anew and over a backup, restores and salvages. */
static vershm *make_every_file(const struct paths *paths, const vershm_observer *observer)
{
    vershm *db;
    must_aloud(vershm_open(paths->store, NULL, &db) == VERSHM_OK);
    put_payloads(db);
    vershm_close(db);
    must_aloud(vershm_open(paths->store, NULL, &db) == VERSHM_OK);
    for (unsigned i = 0; i < 2; i++)
        must_aloud(vershm_backup_observed(db, paths->backup, observer) == VERSHM_OK);
    must_aloud(vershm_restore(paths->backup, paths->restored, NULL, observer) == VERSHM_OK);
    must_aloud(vershm_salvage(paths->store, paths->salvaged, NULL, observer, NULL) == VERSHM_OK);
    return db;
}

static void remove_files(const struct paths *paths)
{
    must_aloud(unlink(paths->store) == 0 && unlink(paths->backup) == 0 &&
               unlink(paths->restored) == 0 && unlink(paths->salvaged) == 0);
}

static void must_be_whole(const struct paths *paths)
{
    const char *again = temp_path("again");
    must_ok(vershm_restore(paths->backup, again, NULL, NULL));
    const char *stores[] = {paths->store, paths->restored, paths->salvaged, again};
    for (size_t i = 0; i < COUNT_OF(stores); i++) {
        vershm *db = store_open_at(stores[i], NULL);
        must_have_rows(db, 0, ROWS, ROW_SIZE);
        store_finish(db);
    }
    must_eq(unlink(again), 0);
}

/* Returns how many of the streams took the line. */
static unsigned print_to_streams(void)
{
    static const char line[] = "a line for the log\n";
    unsigned taken = 0;
    for (int fd = 0; fd < STREAMS; fd++)
        taken += write(fd, line, sizeof line - 1) >= 0;
    return taken;
}

static vershm_status print_progress(uint64_t done, uint64_t total, void *calls)
{
    (void)done, (void)total;
    print_to_streams();
    ++*(unsigned *)calls;
    return VERSHM_OK;
}

static void work_and_print_progress(unsigned index, void *paths)
{
    (void)index;
    unsigned calls = 0;
    vershm_observer observer = VERSHM_OBSERVER_INIT;
    observer.progress = print_progress;
    observer.context = &calls;
    close_streams(ALL_STREAMS);
    vershm_close(make_every_file(paths, &observer));
    must_aloud(calls > 0);
    must_be_closed(ALL_STREAMS);
}

Test(streams, progress_that_is_printed_reaches_no_file)
{
    struct paths paths = paths_new(0);
    in_child(work_and_print_progress, 0, &paths);
    must_be_whole(&paths);
}

static void work_under_trace(unsigned closed, void *context)
{
    static char value[4 * MIB];
    close_streams(closed);
    trace_me();
    vershm *db = make_every_file(context, NULL);
    must_be_closed(closed);

    /* As a daemon does. To grow the file, the library has to open it again. */
    for (int fd = STREAMS; fd < SAVED_STDERR / 4; fd++)
        close(fd);
    must_aloud(vershm_put(db, vershm_str("large"), vershm_mem(value, sizeof value), VERSHM_ANY,
                          NULL) == VERSHM_OK);
    must_be_closed(closed);
    vershm_close(db);
    must_be_closed(closed);
}

static bool is_open_for_writing(pid_t pid, int fd)
{
    char path[64];
    struct stat link;
    snprintf(path, sizeof path, "/proc/%d/fd/%d", pid, fd);
    return lstat(path, &link) == 0 && (link.st_mode & S_IWUSR);
}

Test(streams, are_not_writable_after_any_system_call)
{
    static const unsigned choices[] = {ALL_STREAMS, 1 << STDIN_FILENO, 1 << STDOUT_FILENO,
                                       1 << STDERR_FILENO};
    need_ptrace();
    for (unsigned i = 0; i < COUNT_OF(choices); i++) {
        struct paths paths = paths_new(i);
        pid_t pid = traced_start(work_under_trace, choices[i], &paths);
        for (long call; (call = traced_next_call(pid)) != TRACE_END;)
            for (int fd = 0; fd < STREAMS; fd++)
                must_say(!(choices[i] >> fd & 1) || !is_open_for_writing(pid, fd),
                         "descriptor %d can be written after system call %ld", fd, call);
        must_be_whole(&paths);
    }
}

enum { WORKERS = 2 };
static unsigned rounds_each;
static _Atomic unsigned working = WORKERS;

static void *keep_making_files(void *paths)
{
    for (unsigned rounds = rounds_each; rounds > 0; rounds--) {
        vershm_close(make_every_file(paths, NULL));
        if (rounds > 1)
            remove_files(paths);
    }
    working--;
    return NULL;
}

/* Two threads in the library: what one does to keep the streams occupied, the other may undo. */
static void print_beside_workers(unsigned index, void *context)
{
    (void)index;
    struct paths *paths = context;
    pthread_t workers[WORKERS];
    close_streams(ALL_STREAMS);
    for (size_t i = 0; i < WORKERS; i++)
        workers[i] = thread_start(keep_making_files, &paths[i]);
    while (working > 0)
        must_aloud(print_to_streams() == 0);
    for (size_t i = 0; i < WORKERS; i++)
        thread_join(workers[i]);
    must_be_closed(ALL_STREAMS);
}

Test(streams, take_nothing_from_a_thread_that_keeps_printing)
{
    struct paths paths[WORKERS] = {paths_new(0), paths_new(1)};
    rounds_each = (unsigned)short_or_long(10, 3000);
    child_join(child_start(print_beside_workers, 0, paths));
    for (size_t i = 0; i < WORKERS; i++)
        must_be_whole(&paths[i]);
}
