/* A child that runs transactions one call at a time, so that a test can build a cycle by hand; and
 * the clocks by which the library judges ages and turns. */
#include "harness/host.h"

#include <dlfcn.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum move { BEGIN, LOCK, COMMIT };

struct player {
    vershm *db;
    pid_t pid;
    counter asked;
    counter answered;
    _Atomic bool dismissed;
    enum move move;
    char key[16];
    vershm_lock_mode mode;
    vershm_status status;
};

static vershm_status make_move(const struct player *player, vershm_txn **txn)
{
    vershm_txn *open = *txn;
    if (player->move == LOCK)
        return vershm_lock(open, vershm_str(player->key), player->mode, VERSHM_FOREVER);
    *txn = NULL;
    if (player->move == COMMIT)
        return vershm_commit(open);
    vershm_abort(open);
    return vershm_begin(player->db, txn);
}

static void play(unsigned index, void *context)
{
    (void)index;
    struct player *player = context;
    vershm_txn *txn = NULL;
    for (uint32_t moves = 1;; moves++) {
        counter_await(&player->asked, moves);
        if (player->dismissed)
            break;
        player->status = make_move(player, &txn);
        counter_raise(&player->answered);
    }
    vershm_abort(txn);
}

struct player *player_start(vershm *db)
{
    struct player *player = shared_alloc(sizeof *player);
    player->db = db;
    player->pid = child_start(play, 0, player);
    return player;
}

pid_t player_pid(const struct player *player)
{
    return player->pid;
}

static void tell(struct player *player, enum move move, const char *key, vershm_lock_mode mode)
{
    must_le(strlen(key), sizeof player->key - 1);
    memcpy(player->key, key, strlen(key) + 1);
    player->move = move;
    player->mode = mode;
    counter_raise(&player->asked);
}

vershm_status player_answer(struct player *player)
{
    counter_await(&player->answered, counter_read(&player->asked) - player->dismissed);
    return player->status;
}

void player_begin(struct player *player)
{
    let_age();
    tell(player, BEGIN, "", VERSHM_OPTIMISTIC);
    must_ok(player_answer(player));
}

void player_take(struct player *player, const char *key, vershm_lock_mode mode)
{
    tell(player, LOCK, key, mode);
    must_ok(player_answer(player));
}

void player_ask(struct player *player, const char *key)
{
    tell(player, LOCK, key, VERSHM_PESSIMISTIC_WRITE);
}

void player_queue(struct player *player, const char *key)
{
    player_ask(player, key);
    await_queued(player->db, player->pid);
    await_asleep(player->pid);
}

void player_commit(struct player *player)
{
    tell(player, COMMIT, "", VERSHM_OPTIMISTIC);
    must_ok(player_answer(player));
}

void player_dismiss(struct player *player)
{
    player->dismissed = true;
    counter_raise(&player->asked);
}

void player_finish(struct player *player)
{
    player_dismiss(player);
    child_join_soon(player->pid);
}

/* Clocks */

void let_age(void)
{
    enum { LONGEST_TICK_MS = 10 };
    sleep_ms(LONGEST_TICK_MS + 2);
}

static _Thread_local clock_substitute *substitute;

/* NULL while earlier constructors, such as a sanitizer's, ask for the time. */
static __typeof__(clock_gettime) *libc_clock_gettime;

__attribute__((constructor)) static void find_real_clock(void)
{
    *(void **)&libc_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
}

__attribute__((visibility("default"))) int
substitute_clock_gettime(clockid_t clock, struct timespec *now) __asm__("clock_gettime");
int substitute_clock_gettime(clockid_t clock, struct timespec *now)
{
    bool is_monotonic = clock == CLOCK_MONOTONIC || clock == CLOCK_MONOTONIC_COARSE;
    int64_t time_us = substitute && is_monotonic ? substitute(clock == CLOCK_MONOTONIC_COARSE) : 0;
    if (!time_us)
        return libc_clock_gettime ? libc_clock_gettime(clock, now)
                                  : (int)syscall(SYS_clock_gettime, clock, now);
    *now = (struct timespec){time_us / 1000000, time_us % 1000000 * 1000};
    return 0;
}

void clock_replace(clock_substitute *read_us)
{
    substitute = read_us;
}
