#include "queue.h"

#include "contention.h"
#include "deadlock.h"
#include "error.h"
#include "mutex.h"
#include "os.h"
#include "recovery.h"

#include <stdio.h>

#define SLICE_NS (25 * NS_PER_MS)
#define SPIN_NS (8 * NS_PER_US)
#define SPIN_PAUSE_NS (4 * NS_PER_US) /* Each look takes a cache line from the holder. */
#define HEAD_START_NS NS_PER_MS
enum { TURN_MS = 100 };

/* Either way, as a client in another time namespace has another clock. */
static bool is_beating(const struct actor *actor, uint32_t id)
{
    uint32_t beat_ms = load_relaxed(&client_at(actor, id)->beat_ms);
    return os_coarse_ms() - beat_ms + TURN_MS <= 2 * TURN_MS;
}

/* A waiter that this one has to let go first, or NO_CLIENT. */
static uint32_t find_ahead(const struct actor *actor, const struct waiter *waiter)
{
    for_each_client_in (id, actor, &actor->control->queued) {
        struct waiter other = waiter_read(actor, id);
        if (waiter_yields_to(waiter, &other) && is_beating(actor, id))
            return id;
    }
    return NO_CLIENT;
}

static struct waiter newcomer(const struct actor *actor, const struct key *key, uint32_t flags)
{
    return (struct waiter){actor->client_id, key->hash, UINT64_MAX << TICKET_TIME_SHIFT | flags};
}

bool queue_is_contested(struct actor *actor, const struct key *key, uint32_t flags)
{
    if (likely(client_set_next(actor, &actor->control->queued, 0) == NO_CLIENT))
        return false;
    struct waiter waiter = newcomer(actor, key, flags);
    if (flags & TICKET_EXCLUSIVE)
        waiter.ticket = (os_now_ns() - HEAD_START_NS) << TICKET_TIME_SHIFT | flags;
    return find_ahead(actor, &waiter) != NO_CLIENT;
}

static void enqueue(struct actor *actor, struct wait *wait, const struct key *key, uint32_t flags)
{
    uint64_t now_ns = os_now_ns();
    if (!wait->deadline_ns)
        wait->deadline_ns = os_deadline_ns(wait->timeout_ms);
    wait->waiter =
        (struct waiter){actor->client_id, key->hash, now_ns << TICKET_TIME_SHIFT | flags};
    store_relaxed(&actor->client->beat_ms, os_coarse_ms());
    store_release(&actor->client->wanted, key->hash);
    store_release(&actor->client->ticket, wait->waiter.ticket);
    client_set_add(&actor->control->queued, actor->client_id);
    add_relaxed(&actor->control->totals.lock_waits, 1);
    contention_sample(actor, key->hash);
}

void queue_withdraw(struct actor *actor, struct wait *wait)
{
    store_release(&actor->client->ticket, 0);
    client_set_remove(&actor->control->queued, actor->client_id);
    wait->waiter.ticket = 0;

    /* Wake the first who had to yield to us. It wakes the next when it leaves in its turn. */
    struct waiter next = {.id = NO_CLIENT};
    for_each_client_in (id, actor, &actor->control->queued) {
        struct waiter other = waiter_read(actor, id);
        if (other.ticket && other.hash == wait->waiter.hash && is_beating(actor, id) &&
            (next.id == NO_CLIENT || waiter_came_before(&other, &next)))
            next = other;
    }
    if (next.id != NO_CLIENT) {
        add_seq(&client_at(actor, next.id)->turn, 1);
        os_futex_wake(&client_at(actor, next.id)->turn);
    }
}

/* What stands between a waiter and its key. */
struct obstacle {
    uint32_t holder; /* NO_CLIENT, as is the next, if there is none. */
    uint32_t ahead;
    uint64_t holder_status;
    enum claim_mode mode;
    bool own; /* A holder is the waiter's own thread. */
};

static vershm_status find_obstacle(struct actor *actor, const struct waiter *waiter,
                                   const struct key *key, struct obstacle *obstacle)
{
    struct holders holders;
    vershm_status status = claim_find_holders(actor, key, &holders);
    *obstacle = (struct obstacle){.mode = holders.mode, .ahead = find_ahead(actor, waiter)};
    obstacle->holder = waiter_next_blocker(waiter, &holders, 0);
    for (uint32_t id = 0; (id = waiter_next_blocker(waiter, &holders, id)) != NO_CLIENT; id++)
        obstacle->own |= load_seq(&client_at(actor, id)->thread) == actor->thread_name;
    if (status != VERSHM_OK || obstacle->holder == NO_CLIENT)
        return status;

    /* The status counts only if the lock was held under it; else the holder has moved on. */
    obstacle->holder_status = load_seq(&client_at(actor, obstacle->holder)->status);
    status = claim_find_holders(actor, key, &holders);
    if (holders_next(&holders, obstacle->holder) != obstacle->holder)
        obstacle->holder_status = 0;
    return status;
}

/* Returns whether a part of the obstacle was dead, and is out of the way now. */
static bool clear_dead(struct actor *actor, const struct obstacle *obstacle)
{
    bool dead_holder = obstacle->holder != NO_CLIENT && !client_is_alive(actor, obstacle->holder);
    if (dead_holder)
        recovery_evict(actor, obstacle->holder, obstacle->holder_status);
    uint32_t id = dead_holder ? obstacle->holder : obstacle->ahead;
    if (id == NO_CLIENT)
        return false;
    guard_begin_cleanup(actor);
    bool dead = recovery_reap(actor, id);
    guard_end_cleanup(actor);
    return dead || dead_holder;
}

static const char *noun_of(const struct key *key)
{
    return key->label & SHAPE_NAME ? "the name " : "";
}

struct who {
    char text[128];
};

static struct who describe(const struct actor *actor, uint32_t id)
{
    vershm_client client;
    struct who who;
    client_describe(actor, id, &client);
    (void)snprintf(who.text, sizeof who.text, "process %d (%.70s%s%s)", client.pid,
                   quote(vershm_str(client.command)).text, client.stopped ? ", stopped" : "",
                   client.foreign ? ", in another PID namespace" : "");
    return who;
}

static vershm_status give_up(struct actor *actor, const struct wait *wait, const struct key *key,
                             const struct obstacle *obstacle)
{
    bool held = obstacle->holder != NO_CLIENT;
    const char *how = !held                            ? "promised to"
                      : obstacle->mode == CLAIM_SHARED ? "locked for reading by"
                                                       : "locked by";
    struct who who = describe(actor, held ? obstacle->holder : obstacle->ahead);
    struct quoted name = quote(key_bytes(key));
    if (wait->timeout_ms == VERSHM_NOWAIT)
        return fail(VERSHM_BUSY, "%s%s is %s %s", noun_of(key), name.text, how, who.text);
    add_relaxed(&actor->control->totals.timeouts, 1);
    return fail(VERSHM_TIMEOUT, "timed out after %d ms: %s%s is %s %s", wait->timeout_ms,
                noun_of(key), name.text, how, who.text);
}

static vershm_status fall_victim(struct actor *actor, const struct key *key, uint32_t holder)
{
    add_relaxed(&actor->control->totals.deadlocks, 1);
    return fail(VERSHM_DEADLOCK,
                "deadlock: waiting for %s%s would close a cycle in which %s waits for this thread",
                noun_of(key), quote(key_bytes(key)).text, describe(actor, holder).text);
}

/* Most transactions end sooner than a sleep could begin. Returns whether anything has moved. */
static bool spin(struct actor *actor, const struct obstacle *obstacle)
{
    bool behind = obstacle->ahead != NO_CLIENT;
    struct client *other = client_at(actor, behind ? obstacle->ahead : obstacle->holder);
    for (uint64_t end_ns = os_now_ns() + SPIN_NS; os_now_ns() < end_ns;) {
        os_pause_ns(SPIN_PAUSE_NS);
        if (behind ? !load_seq(&other->ticket)
                   : load_seq(&other->status) != obstacle->holder_status)
            return true;
#ifdef VERSHM_TEST_BUILD
        break; /* A schedule that is to replay cannot depend on the clock. */
#endif
    }
    return false;
}

static void doze(struct actor *actor, const struct wait *wait, const struct obstacle *obstacle,
                 uint32_t turn)
{
    uint64_t until_ns = min_u64(wait->deadline_ns, os_now_ns() + SLICE_NS);
    if (obstacle->ahead != NO_CLIENT)
        os_futex_wait(&actor->client->turn, turn, until_ns);
    else
        mutex_visit(actor, obstacle->holder, obstacle->holder_status, until_ns);
}

/* One look, and one sleep if it comes to that. Sets *go when it is the waiter's turn. */
static vershm_status wait_once(struct actor *actor, struct wait *wait, const struct key *key,
                               const struct waiter *waiter, bool *go)
{
    uint32_t turn = load_seq(&actor->client->turn);
    struct obstacle obstacle;
    vershm_status status = find_obstacle(actor, waiter, key, &obstacle);
    if (status != VERSHM_OK)
        return status;
    if ((wait->met_own_lock = obstacle.own))
        return fail(VERSHM_DEADLOCK, "%s%s is locked by this thread's own transaction",
                    noun_of(key), quote(key_bytes(key)).text);
    bool unlocked = obstacle.holder == NO_CLIENT;
    if ((*go = unlocked && obstacle.ahead == NO_CLIENT))
        return VERSHM_OK;

    bool patient = wait->timeout_ms != VERSHM_NOWAIT && os_now_ns() < wait->deadline_ns;
    if ((patient && spin(actor, &obstacle)) || clear_dead(actor, &obstacle))
        return VERSHM_OK;
    if (!patient)
        return give_up(actor, wait, key, &obstacle);
    uint32_t on_cycle = wait->holds_locks ? deadlock_find(actor, unlocked) : NO_CLIENT;
    if (on_cycle != NO_CLIENT && !unlocked)
        return fall_victim(actor, key, on_cycle);
    if (!(*go = on_cycle != NO_CLIENT))
        doze(actor, wait, &obstacle, turn);
    return VERSHM_OK;
}

vershm_status queue_wait(struct actor *actor, struct wait *wait, const struct key *key,
                         uint32_t flags)
{
    if (wait->waiter.hash != key->hash)
        queue_leave(actor, wait);
    if (wait->waiter.ticket)
        store_seq(&actor->client->ticket, wait->waiter.ticket);
    else if (wait->timeout_ms != VERSHM_NOWAIT)
        enqueue(actor, wait, key, flags);

    struct waiter waiter = wait->waiter.ticket ? wait->waiter : newcomer(actor, key, flags);
    vershm_status status = VERSHM_OK;
    for (bool go = false; status == VERSHM_OK && !go;) {
        status = wait_once(actor, wait, key, &waiter, &go);
        store_relaxed(&actor->client->beat_ms, os_coarse_ms());
    }
    if (wait->waiter.ticket)
        store_seq(&actor->client->ticket, wait->waiter.ticket | TICKET_TRYING);
    return status;
}
