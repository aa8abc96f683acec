/* Processes whose monotonic clocks differ agree on who came first. */
#include "harness/host.h"

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <unistd.h>

enum { DAY_MS = 86400000 };

/* For the children forked from now on. An ordinary user needs a user namespace for that. */
static bool try_shift_clock(int64_t offset_ms)
{
    if (unshare(CLONE_NEWTIME) != 0 && unshare(CLONE_NEWUSER | CLONE_NEWTIME) != 0)
        return false;
    int64_t rest_ms = (offset_ms % 1000 + 1000) % 1000;
    int fd = open("/proc/self/timens_offsets", O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    bool written = dprintf(fd, "%d %" PRId64 " %" PRId64 "\n", CLOCK_MONOTONIC,
                           (offset_ms - rest_ms) / 1000, rest_ms * 1000000) > 0;
    close(fd);
    return written;
}

static void shift_clock(int64_t offset_ms)
{
    must_say(try_shift_clock(offset_ms), "no time namespace: %s", strerror(errno));
}

static void probe_time_namespace(unsigned index, void *allowed)
{
    (void)index;
    *(bool *)allowed = try_shift_clock(DAY_MS);
}

static void run_with_time_namespaces(child_main *run, unsigned index)
{
    bool *allowed = shared_alloc(sizeof *allowed);
    child_join(child_start(probe_time_namespace, 0, allowed));
    if (!*allowed)
        cr_skip_test("this machine forbids time namespaces");
    vershm *db = store_open();
    child_join(child_start(run, index, db));
    store_finish(db);
}

static unsigned count_out_of_order(vershm *db, bool own_handles)
{
    enum { WAITERS = 60 };
    static const int64_t offsets_ms[] = {DAY_MS, 60, 0, -1500, INT64_C(400) * DAY_MS, 900};
    struct crowd *crowd = crowd_new(db, CROWD_EXCLUSIVE, WAITERS);
    int64_t stopped_ms = now_ms();
    for (unsigned i = 0; i < WAITERS; i++) {
        int64_t offset_ms = offsets_ms[i % COUNT_OF(offsets_ms)];
        shift_clock(offset_ms);
        crowd_stop_clock(stopped_ms + offset_ms);
        crowd_add(crowd, own_handles);
    }
    crowd_stop_clock(stopped_ms);
    crowd_release(crowd);
    crowd_await_served(crowd, WAITERS);
    unsigned out_of_order = crowd_out_of_order(crowd);
    crowd_end(crowd);
    return out_of_order;
}

static void queue_in_many_namespaces(unsigned own_handles, void *db)
{
    for (unsigned tries = 1, wrong; (wrong = count_out_of_order(db, own_handles)) > 0; tries++)
        must_say(tries < ORDER_TRIES, "%u waiters were served out of order", wrong);
}

Test(time_namespaces, waiters_keep_their_order)
{
    run_with_time_namespaces(queue_in_many_namespaces, true);
}

Test(time_namespaces, waiters_keep_their_order_on_an_inherited_handle)
{
    run_with_time_namespaces(queue_in_many_namespaces, false);
}

static void close_cycle_across_namespaces(unsigned index, void *db)
{
    (void)index;
    struct player *players[2];
    for (unsigned i = 0; i < 2; i++) {
        shift_clock((int64_t)i * DAY_MS);
        players[i] = player_start(db);
    }
    for (unsigned i = 0; i < 2; i++) {
        struct player *older = players[i];
        struct player *younger = players[1 - i];
        player_begin(older);
        player_begin(younger);
        player_take(older, "a", VERSHM_PESSIMISTIC_WRITE);
        player_take(younger, "b", VERSHM_PESSIMISTIC_WRITE);
        player_queue(younger, "a");
        player_ask(older, "b");
        must_give(player_answer(younger), VERSHM_DEADLOCK);
        must_ok(player_answer(older));
        player_commit(older);
        player_begin(younger); /* It takes over the victim's age. */
        player_commit(younger);
    }
    for (unsigned i = 0; i < 2; i++)
        player_finish(players[i]);
}

Test(time_namespaces, youngest_is_the_victim)
{
    run_with_time_namespaces(close_cycle_across_namespaces, 0);
}
