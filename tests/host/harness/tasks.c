/* Threads and processes: starting them, waiting for them, and what the kernel counts for them. */
#include "harness/host.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

uint64_t short_or_long(uint64_t ordinary, uint64_t soak)
{
    enum { SOAK_LIMIT_S = 3000 };
    if (!getenv("VERSHM_SOAK"))
        return ordinary;
    if (in_test_thread())
        test_time_limit(SOAK_LIMIT_S);
    return soak;
}

pthread_t thread_start(void *(*run)(void *), void *context)
{
    pthread_t thread;
    must_eq(pthread_create(&thread, NULL, run, context), 0);
    return thread;
}

void *thread_join(pthread_t thread)
{
    struct timespec deadline = {.tv_sec = time(NULL) + PATIENCE_MS / 1000};
    void *result;
    must_say(pthread_timedjoin_np(thread, &result, &deadline) == 0, "a thread did not end");
    return result;
}

static bool has_ended(pid_t pid)
{
    siginfo_t info = {0};
    must_eq(waitid(P_PID, (id_t)pid, &info, WEXITED | WNOHANG | WNOWAIT), 0);
    return info.si_pid == pid;
}

void child_join_soon(pid_t pid)
{
    await_until(has_ended(pid));
    child_join(pid);
}

void in_child(child_main *run, unsigned index, void *context)
{
    child_join_soon(child_start(run, index, context));
}

static vershm_status stop_at_client(const vershm_client *client, void *pid)
{
    return client->pid == *(pid_t *)pid ? VERSHM_CANCELLED : VERSHM_OK;
}

bool is_client(vershm *db, pid_t pid)
{
    vershm_status status = vershm_list_clients(db, stop_at_client, &pid);
    if (status != VERSHM_CANCELLED)
        must_ok(status);
    return status == VERSHM_CANCELLED;
}

struct field {
    char text[32];
};

static struct field status_field(pid_t task, const char *name)
{
    char path[32];
    char label[64];
    char status[16 * KIB];
    snprintf(path, sizeof path, "/proc/%d/status", task);
    snprintf(label, sizeof label, "\n%s:", name);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    must_say(fd >= 0, "task %d is gone", task);
    ssize_t length = read(fd, status, sizeof status - 1);
    close(fd);
    must(length > 0);
    status[length] = '\0';

    struct field field;
    const char *line = strstr(status, label);
    must_say(line && sscanf(line + strlen(label), "%31s", field.text) == 1, "%s has no %s", path,
             name);
    return field;
}

char task_state(pid_t task)
{
    return status_field(task, "State").text[0];
}

void await_asleep(pid_t task)
{
    await_until(task_state(task) == 'S');
}

uint64_t task_sleeps(pid_t task)
{
    return strtoull(status_field(task, "voluntary_ctxt_switches").text, NULL, 10);
}

uint64_t own_size_bytes(const char *name)
{
    return strtoull(status_field(getpid(), name).text, NULL, 10) * KIB;
}
