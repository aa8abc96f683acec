/* Temporary stores, and what tests ask of any store. */
#include "support.h"

#include <errno.h>
#include <linux/magic.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

const char *temp_path(const char *name)
{
    size_t size = strlen(test_dir()) + strlen(name) + sizeof "/";
    char *path = shared_alloc(size);
    snprintf(path, size, "%s/%s", test_dir(), name);
    return path;
}

const char *store_path(void)
{
    static const char *_Atomic path;
    if (!path)
        path = temp_path("store");
    return path;
}

vershm *store_open_at(const char *path, const vershm_options *options)
{
    vershm *db;
    must_ok(vershm_open(path, options, &db));
    return db;
}

vershm *store_open(void)
{
    return store_open_at(store_path(), NULL);
}

vershm *store_open_capped(uint64_t max_size)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.max_size = max_size;
    return store_open_at(store_path(), &options);
}

vershm *store_open_waiting(int32_t lock_timeout_ms)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.lock_timeout_ms = lock_timeout_ms;
    return store_open_at(store_path(), &options);
}

vershm *store_open_read_only(void)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags = VERSHM_RDONLY;
    return store_open_at(store_path(), &options);
}

uint64_t file_size(const char *path)
{
    struct stat status;
    must_say(stat(path, &status) == 0, "%s: %s", path, strerror(errno));
    return (uint64_t)status.st_size;
}

int64_t filesystem_of(const char *path)
{
    struct statfs status;
    must_say(statfs(path, &status) == 0, "%s: %s", path, strerror(errno));
    return status.f_type;
}

bool test_dir_is_overlay(void)
{
    struct statfs status;
    must_eq(statfs(test_dir(), &status), 0);
    return status.f_type == OVERLAYFS_SUPER_MAGIC;
}

vershm_stats store_stats(vershm *db)
{
    vershm_stats stats = VERSHM_STATS_INIT;
    must_ok(vershm_stat(db, 0, &stats));
    return stats;
}

static void print_problem(const char *sentence, void *context)
{
    (void)context;
    dprintf(STDERR_FILENO, "check: %s\n", sentence);
}

vershm_report must_be_clean_at(const char *file, int line, vershm *db)
{
    vershm_observer observer = VERSHM_OBSERVER_INIT;
    observer.problem = print_problem;
    vershm_report report = VERSHM_REPORT_INIT;
    must_give_at(file, line, "vershm_check", vershm_check(db, &observer, &report), VERSHM_OK);
    must_eq_at(file, line, "report.problems", (int64_t)report.problems, 0);
    must_eq_at(file, line, "report.blocks_lost", (int64_t)report.blocks_lost, 0);
    return report;
}

static vershm_status stop_at_waiter(const vershm_lock_info *lock, void *pid)
{
    return lock->waiting && lock->client->pid == *(pid_t *)pid ? VERSHM_CANCELLED : VERSHM_OK;
}

bool is_queued(vershm *db, pid_t pid)
{
    vershm_status status = vershm_list_locks(db, stop_at_waiter, &pid);
    if (status != VERSHM_CANCELLED)
        must_ok(status);
    return status == VERSHM_CANCELLED;
}

void await_queued(vershm *db, pid_t pid)
{
    await_until(is_queued(db, pid));
}

uint64_t put_text(vershm *db, const char *key, const char *text)
{
    uint64_t version;
    must_ok(vershm_put(db, vershm_str(key), vershm_str(text), VERSHM_ANY, &version));
    return version;
}

uint64_t must_hold_at(const char *file, int line, vershm *db, const char *key, const char *text)
{
    char value[4 * KIB];
    vershm_info info;
    vershm_status status = vershm_get(db, vershm_str(key), value, sizeof value, &info);
    must_give_at(file, line, key, status, text ? VERSHM_OK : VERSHM_NOT_FOUND);
    if (!text)
        return VERSHM_ABSENT;
    if (info.size != strlen(text) || memcmp(value, text, info.size) != 0)
        fail_at(file, line, "%s holds \"%.*s\", not \"%s\"", key, (int)info.size, value, text);
    return info.version;
}
