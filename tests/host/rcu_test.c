/* An application that uses liburcu-bp too, and one that forbids the system call behind it. */
#include "harness/host.h"

#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>
#include <urcu/urcu-bp.h>

static vershm *db;

static void run_application(child_main *application, unsigned index)
{
    in_child(application, index, NULL);
    store_finish(store_open());
}

static void *grow(void *unused)
{
    library_grow(&linked, db);
    return unused;
}

/* In this thread and in one that the library has not met. */
static void grow_twice(unsigned index, void *context)
{
    (void)index, (void)context;
    grow(NULL);
    thread_join(thread_start(grow, NULL));
    vershm_close(db);
}

static void install_hooks(void)
{
    must_eq(
        pthread_atfork(urcu_bp_before_fork, urcu_bp_after_fork_parent, urcu_bp_after_fork_child),
        0);
}

static void fork_with_hooks(unsigned hooks_first, void *context)
{
    (void)context;
    if (hooks_first)
        install_hooks();
    db = store_open();
    if (!hooks_first)
        install_hooks();
    put_text(db, "key", "parent");
    in_child(grow_twice, 0, NULL);
    urcu_bp_synchronize_rcu();
    put_text(db, "key", "parent again");
}

Test(rcu, fork_returns_with_hooks_installed_before_the_open)
{
    run_application(fork_with_hooks, true);
}

Test(rcu, fork_returns_with_hooks_installed_after_the_open)
{
    run_application(fork_with_hooks, false);
}

static void grow_while_reading(unsigned index, void *context)
{
    urcu_bp_read_lock();
    db = store_open();
    grow_twice(index, context);
    urcu_bp_read_unlock();
    urcu_bp_synchronize_rcu();
}

Test(rcu, store_grows_inside_a_read_side_section)
{
    run_application(grow_while_reading, 0);
}

static counter steps;

static void *read_until_told(void *unused)
{
    urcu_bp_read_lock();
    counter_raise(&steps);
    counter_await(&steps, 2);
    urcu_bp_read_unlock();
    return unused;
}

/* Without the hooks, the child's liburcu believes for ever that the other thread is reading. */
static void fork_beside_reader(unsigned index, void *context)
{
    db = store_open();
    pthread_t reader = thread_start(read_until_told, NULL);
    counter_await(&steps, 1);
    in_child(grow_twice, index, context);
    grow(NULL);
    counter_raise(&steps);
    thread_join(reader);
}

Test(rcu, reader_of_the_application_holds_up_neither_parent_nor_child)
{
    run_application(fork_beside_reader, 0);
}

static void *keep_synchronizing(void *unused)
{
    urcu_bp_read_lock();
    urcu_bp_read_unlock();
    counter_raise(&steps);
    while (counter_read(&steps) < 2)
        urcu_bp_synchronize_rcu();
    return unused;
}

static void *open_and_write(void *unused)
{
    vershm *own = store_open();
    put_text(own, "key", "child");
    vershm_close(own);
    return unused;
}

static void write_in_new_thread(unsigned index, void *context)
{
    (void)index;
    thread_join(thread_start(open_and_write, context));
}

/* Without the hooks, a child may inherit liburcu's locks as that thread held them. */
static void fork_beside_writer(unsigned forks, void *context)
{
    db = store_open();
    pthread_t writer = thread_start(keep_synchronizing, NULL);
    counter_await(&steps, 1);
    for (unsigned i = 0; i < forks; i++)
        in_child(write_in_new_thread, 0, context);
    counter_raise(&steps);
    thread_join(writer);
}

Test(rcu, grace_period_of_the_application_holds_up_no_child)
{
    run_application(fork_beside_writer, 30);
}

static bool try_forbid_membarrier(void)
{
    struct sock_filter program[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_membarrier, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {COUNT_OF(program), program};
    return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
           prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0;
}

static void probe_seccomp(unsigned index, void *allowed)
{
    (void)index;
    *(bool *)allowed = try_forbid_membarrier();
}

static void grow_without_membarrier(unsigned filter_first, void *context)
{
    must(!filter_first || try_forbid_membarrier());
    db = store_open();
    must(filter_first || try_forbid_membarrier());
    must(syscall(SYS_membarrier, 0, 0, 0) < 0 && errno == EPERM);
    in_child(write_in_new_thread, 0, context);
    grow_twice(0, context);
}

Test(rcu, membarrier_may_be_forbidden_after_loading)
{
    bool *allowed = shared_alloc(sizeof *allowed);
    in_child(probe_seccomp, 0, allowed);
    if (!*allowed)
        cr_skip_test("this machine forbids seccomp filters");
    run_application(grow_without_membarrier, false);
    must_eq(unlink(store_path()), 0);
    run_application(grow_without_membarrier, true);
}
