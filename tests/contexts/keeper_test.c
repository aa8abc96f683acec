/* The thread that holds the witnesses of contexts on overlayfs. Elsewhere there must be none. */
#include "harness/contexts.h"

#include <errno.h>
#include <signal.h>
#include <sys/resource.h>
#include <unistd.h>

/* A thread that has been joined can stay in /proc a little longer. */
static void must_have_keepers(unsigned count)
{
    unsigned threads = 1 + (test_dir_is_overlay() ? count : 0);
    await_until(count_entries("/proc/self/task") == threads);
}

static void come_and_go(unsigned index, void *context)
{
    (void)index, (void)context;
    for (unsigned handle_first = 0; handle_first < 2; handle_first++) {
        vershm *db = store_open();
        vershm *first = blocking_context(db);
        vershm *last = blocking_context(db);
        must_hold(first, "missing", NULL);
        must_have_keepers(0);
        put_text(first, "key", "1");
        hold(last, LOCKED_KEY);
        must_have_keepers(1);
        vershm_close(first);
        must_have_keepers(1);
        must_stay_locked(db);
        vershm_close(handle_first ? db : last);
        must_have_keepers(0);
        vershm_close(handle_first ? last : db);
    }
}

Test(keeper, lives_from_the_first_write_until_the_last_context_ends)
{
    in_child(come_and_go, 0, NULL);
    finish_unlocked(store_open());
}

static void signal_the_process(unsigned index, void *db)
{
    (void)index;
    sigset_t blocked;
    must(sigemptyset(&blocked) == 0 && pthread_sigmask(SIG_SETMASK, &blocked, NULL) == 0);
    put_text(blocking_context(db), "key", "1");
    must_have_keepers(1);
    must(pthread_sigmask(SIG_SETMASK, NULL, &blocked) == 0 && sigisemptyset(&blocked));

    /* Any of these would end the process, if some thread did not block it. */
    const int signals[] = {SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGALRM, SIGPIPE, SIGRTMIN};
    for (size_t i = 0; i < COUNT_OF(signals); i++) {
        must(sigaddset(&blocked, signals[i]) == 0 && signal(signals[i], SIG_DFL) != SIG_ERR);
        must_eq(pthread_sigmask(SIG_SETMASK, &blocked, NULL), 0);
        must_eq(kill(getpid(), signals[i]), 0);
        must_eq(sigwaitinfo(&blocked, NULL), signals[i]);
    }
}

Test(keeper, takes_no_signal_and_leaves_the_callers_mask_be)
{
    vershm *db = store_open();
    in_child(signal_the_process, 0, db);
    finish_unlocked(db);
}

static void write_without_threads(unsigned index, void *db)
{
    (void)index;
    struct rlimit usual;
    must_eq(getrlimit(RLIMIT_NPROC, &usual), 0);
    drop_privileges();
    must_eq(setrlimit(RLIMIT_NPROC, &(struct rlimit){0, usual.rlim_max}), 0);
    vershm *context = blocking_context(db);
    vershm_status status =
        vershm_put(context, vershm_str("key"), vershm_str("1"), VERSHM_ANY, NULL);
    if (test_dir_is_overlay()) {
        must_eq(errno, EAGAIN);
        must_give(status, VERSHM_SYSTEM);
        must(strstr(vershm_context_error(context), "thread"));
        must_hold(context, "key", NULL);
        must_eq(store_stats(db).clients, 0);
    } else {
        must_ok(status);
    }
    must_eq(setrlimit(RLIMIT_NPROC, &usual), 0);
    put_text(context, "key", "2");
    vershm_close(context);
    must_have_keepers(0);
}

Test(keeper, that_cannot_be_started_fails_the_write_and_is_tried_again)
{
    vershm *db = store_open();
    in_child(write_without_threads, 0, db);
    must_hold(db, "key", "2");
    finish_unlocked(db);
}
