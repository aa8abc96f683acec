/* Real namespaces. An ordinary user gets them inside a user namespace of its own. */
#include "field.h"
#include "mount.h"

#include <grp.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

void enter_mount_namespace(void)
{
    must_say(try_mount_namespace(), "%s", mount_problem());
}

static bool try_own_proc(void)
{
    return mount("proc", "/proc", "proc", MS_NOSUID | MS_NODEV | MS_NOEXEC, NULL) == 0;
}

static void probe_namespaces(unsigned index, void *allowed)
{
    (void)index;
    if (!try_mount_namespace() || unshare(CLONE_NEWPID) != 0)
        return;
    pid_t init = child_fork();
    if (init == 0)
        *(bool *)allowed = try_own_proc() && mount("tmpfs", test_dir(), "tmpfs", 0, NULL) == 0;
    else
        child_join(init);
}

void need_namespaces(void)
{
    bool *allowed = shared_alloc(sizeof *allowed);
    child_join(child_start(probe_namespaces, 0, allowed));
    if (!*allowed)
        cr_skip_test("this machine forbids mount or PID namespaces");
}

const char *mount_tmpfs(size_t size)
{
    const char *path = temp_path("tmpfs");
    char options[32];
    snprintf(options, sizeof options, "size=%zu", size);
    enter_mount_namespace();
    must_eq(mkdir(path, 0700), 0);
    must_eq(mount("tmpfs", path, "tmpfs", 0, options), 0);
    return path;
}

void pretend_reboot(void)
{
    const char *path = temp_path("boot_id");
    write_file(path, "01234567-89ab-4def-8123-456789abcdef\n");
    enter_mount_namespace();
    must_eq(mount(path, "/proc/sys/kernel/random/boot_id", NULL, MS_BIND, NULL), 0);
}

void drop_privileges(void)
{
    enum { NOBODY = 65534 };
    if (geteuid() != 0)
        return;
    must(setgroups(0, NULL) == 0 && setgid(NOBODY) == 0 && setuid(NOBODY) == 0);
    child_die_with_parent();
}

void enter_jail(void)
{
    char *jail = (char *)temp_path("jail.XXXXXX");
    enter_mount_namespace();
    must(mkdtemp(jail) && chmod(jail, 0755) == 0 && chroot(jail) == 0 && chdir("/") == 0);
    drop_privileges();
}

struct container container_start(child_main *run, void *context)
{
    _Atomic pid_t *init = shared_alloc(sizeof *init);
    pid_t keeper = child_fork();
    if (keeper != 0) {
        await_until(*init != 0);
        return (struct container){*init, keeper};
    }
    enter_mount_namespace();
    must_eq(unshare(CLONE_NEWPID), 0);
    pid_t pid = child_fork();
    if (pid == 0) {
        must(getpid() == 1 && try_own_proc());
        run(0, context);
        child_exit();
    }
    *init = pid;
    int status = child_wait(pid);
    must_say(status == 0 || (WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL),
             "a container ended with status %#x", (unsigned)status);
    child_exit();
}

void container_join(struct container container)
{
    child_join(container.keeper);
}

void container_kill(struct container container)
{
    must_eq(kill(container.init, SIGKILL), 0);
    container_join(container);
}
