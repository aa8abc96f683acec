/* Many processes that wait, in a known order of arrival, and note the order of their service. */
#include "harness/host.h"

#include <signal.h>

struct member {
    pid_t pid; /* 0 once it is killed. */
    bool shared;
    unsigned rank; /* Of its arrival. Shared requests that follow one another have the same. */
};

struct crowd {
    vershm *db;
    enum crowd_kind kind;
    vershm_txn *txn;
    rng random;
    unsigned size;
    struct member *members;
    counter asking;
    counter served;
    _Atomic unsigned turns;
    unsigned *ranks_served;
    _Atomic int readers;
    _Atomic int writers;
};

static int64_t stopped_at_ms;

/* Waiters beat by the coarse clock. Their tickets, naps and timeouts use the fine one. */
static int64_t read_stopped_clock_us(bool coarse)
{
    return coarse ? stopped_at_ms * 1000 : 0;
}

void crowd_stop_clock(int64_t time_ms)
{
    stopped_at_ms = time_ms;
    clock_replace(read_stopped_clock_us);
}

struct crowd *crowd_new(vershm *db, enum crowd_kind kind, unsigned capacity)
{
    struct crowd *crowd = shared_alloc(sizeof *crowd);
    crowd->db = db;
    crowd->kind = kind;
    crowd->random = rng_new(kind);
    crowd->members = shared_alloc(capacity * sizeof *crowd->members);
    crowd->ranks_served = shared_alloc(capacity * sizeof *crowd->ranks_served);
    crowd->txn = hold(db, LOCKED_KEY);
    for (unsigned i = 0; i < capacity; i++)
        if (kind == CROWD_SPREAD)
            must_ok(vershm_lock(crowd->txn, number_key(i), VERSHM_PESSIMISTIC_WRITE, 0));
        else if (kind == CROWD_WATCHING)
            must_ok(vershm_txn_put(crowd->txn, number_key(i), vershm_str("here"), VERSHM_ANY));
    return crowd;
}

static void take_turn(struct crowd *crowd, const struct member *member)
{
    _Atomic int *inside = member->shared ? &crowd->readers : &crowd->writers;
    ++*inside;
    must(member->shared ? crowd->writers == 0 : crowd->writers == 1 && crowd->readers == 0);
    crowd->ranks_served[crowd->turns++] = member->rank;
    --*inside;
}

static void wait_for_lock(struct crowd *crowd, vershm *db, unsigned index)
{
    const struct member *member = &crowd->members[index];
    vershm_bytes key = crowd->kind == CROWD_SPREAD ? number_key(index) : vershm_str(LOCKED_KEY);
    vershm_lock_mode mode = member->shared ? VERSHM_PESSIMISTIC_READ : VERSHM_PESSIMISTIC_WRITE;
    vershm_txn *txn;
    must_ok(vershm_begin(db, &txn));
    if (crowd->kind == CROWD_HOLDING)
        must_ok(vershm_lock(txn, number_key(index), VERSHM_PESSIMISTIC_WRITE, VERSHM_NOWAIT));
    counter_raise(&crowd->asking);
    must_ok(vershm_lock(txn, key, mode, VERSHM_FOREVER));
    if (crowd->kind != CROWD_SPREAD)
        take_turn(crowd, member);
    must_ok(vershm_commit(txn));
}

static noreturn void be_member(struct crowd *crowd, vershm *db, unsigned index)
{
    /* A first write may sleep for other reasons, and any later sleep is taken for the wait. */
    put_text(db, "arrived", "");
    if (crowd->kind == CROWD_WATCHING) {
        counter_raise(&crowd->asking);
        must_ok(vershm_wait(db, number_key(index), VERSHM_ABSENT, VERSHM_FOREVER, NULL));
    } else {
        wait_for_lock(crowd, db, index);
    }
    counter_raise(&crowd->served);
    sleep_until_killed(); /* An exit would take the processor from those still to be served. */
}

pid_t crowd_add(struct crowd *crowd, bool own_handle)
{
    unsigned index = crowd->size++;
    struct member *member = &crowd->members[index];
    member->shared = crowd->kind == CROWD_MIXED && rng_below(&crowd->random, 4) != 0;
    member->rank = index > 0 && member->shared && member[-1].shared ? member[-1].rank : index;
    pid_t pid = child_fork();
    if (pid == 0)
        be_member(crowd, own_handle ? store_open() : crowd->db, index);
    counter_await(&crowd->asking, crowd->size);
    await_asleep(pid);
    return member->pid = pid;
}

struct crowd *crowd_gather(vershm *db, enum crowd_kind kind, unsigned size)
{
    struct crowd *crowd = crowd_new(db, kind, size);
    while (crowd->size < size)
        crowd_add(crowd, false);
    return crowd;
}

pid_t crowd_pid(const struct crowd *crowd, unsigned index)
{
    return crowd->members[index].pid;
}

uint64_t crowd_sleeps(const struct crowd *crowd)
{
    uint64_t sleeps = 0;
    for (unsigned i = 0; i < crowd->size; i++)
        sleeps += task_sleeps(crowd->members[i].pid);
    return sleeps;
}

void crowd_release(struct crowd *crowd)
{
    must_eq(counter_read(&crowd->served), 0);
    must_ok(vershm_commit(crowd->txn));
}

void crowd_await_served(struct crowd *crowd, unsigned count)
{
    for (uint32_t served; (served = counter_read(&crowd->served)) < count;)
        counter_await(&crowd->served, served + 1);
}

/* All but the longest subsequence that never falls. */
unsigned crowd_out_of_order(const struct crowd *crowd)
{
    unsigned *least_last = shared_alloc(crowd->size * sizeof *least_last);
    unsigned longest = 0;
    for (unsigned turn = 0; turn < crowd->turns; turn++) {
        unsigned length = longest;
        while (length > 0 && least_last[length - 1] > crowd->ranks_served[turn])
            length--;
        least_last[length] = crowd->ranks_served[turn];
        longest += length == longest;
    }
    return crowd->turns - longest;
}

void crowd_kill(struct crowd *crowd, unsigned first, unsigned count)
{
    struct member *members = crowd->members + first;
    for (unsigned i = 0; i < count; i++)
        if (members[i].pid)
            must_eq(kill(members[i].pid, SIGKILL), 0);
    for (unsigned i = 0; i < count; i++) {
        if (members[i].pid)
            child_kill(members[i].pid);
        members[i].pid = 0;
    }
}

void crowd_end(struct crowd *crowd)
{
    crowd_kill(crowd, 0, crowd->size);
}
