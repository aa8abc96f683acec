#include "locks/queue.h"

#include "clients/contention.h"
#include "clients/mutex.h"
#include "locks/deadlock.h"
#include "locks/line.h"
#include "recovery/recovery.h"
#include "system/error.h"
#include "system/os.h"

#include <stdio.h>

#define SPIN_NS (8 * NS_PER_US)
#define SPIN_PAUSE_NS (4 * NS_PER_US) /* Each look takes a cache line from the holder. */
#define HEAD_START_NS NS_PER_MS
enum { NAP_MS_PER_WAITER = 4 };

static struct waiter newcomer(const struct actor *actor, const struct key *key, uint32_t flags)
{
    return (struct waiter){actor->client_id, key->hash, UINT64_MAX << TICKET_TIME_SHIFT | flags};
}

OUT_OF_LINE bool queue_has_ahead(struct actor *actor, const struct wait *wait,
                                 const struct key *key, uint32_t flags)
{
    struct waiter waiter = newcomer(actor, key, flags);
    if ((flags & TICKET_EXCLUSIVE) && !wait->was_victim)
        waiter.ticket = (os_host_ns() - HEAD_START_NS) << TICKET_TIME_SHIFT | flags;
    return line_is_ahead(actor, &waiter);
}

static void enqueue(struct actor *actor, struct wait *wait, const struct key *key, uint32_t flags)
{
    wait->waiter =
        (struct waiter){actor->client_id, key->hash, os_host_ns() << TICKET_TIME_SHIFT | flags};
    line_join(actor, &wait->waiter, wait->holds_elsewhere);
    contention_sample(actor, key->hash);
}

OUT_OF_LINE void queue_withdraw(struct actor *actor, struct wait *wait)
{
    wait->waiter.ticket = 0;
    line_leave(actor, wait->waiter.hash);
}

/* What stands between a waiter and its key. */
struct obstacle {
    uint32_t holder; /* NO_CLIENT if there is none. */
    uint64_t holder_status;
    enum mutex_state mutex;
    enum claim_mode mode;
    bool own; /* A holder is the waiter's own thread. */
    struct standing line;
};

static bool is_kept_out_by(struct actor *actor, const struct waiter *waiter, const struct key *key,
                           uint32_t id)
{
    struct holders holders;
    return claim_find_holders(actor, key, &holders) == VERSHM_OK &&
           waiter_next_blocker(waiter, &holders, id) == id;
}

static vershm_status find_obstacle(struct actor *actor, const struct wait *wait,
                                   const struct waiter *waiter, const struct key *key,
                                   struct obstacle *obstacle)
{
    struct holders holders;
    vershm_status status = claim_find_holders(actor, key, &holders);
    *obstacle = (struct obstacle){.holder = waiter_next_blocker(waiter, &holders, 0),
                                  .mode = holders.mode,
                                  .line.ahead = NO_CLIENT};
    if (status != VERSHM_OK)
        return status;
    if (wait->waiter.ticket || obstacle->holder == NO_CLIENT)
        obstacle->line = line_look(actor, waiter, wait->waiter.ticket);
    if (obstacle->holder == NO_CLIENT)
        return VERSHM_OK;
    for (uint32_t id = 0; (id = waiter_next_blocker(waiter, &holders, id)) != NO_CLIENT; id++)
        obstacle->own |= load_seq(&client_at(actor, id)->thread) == actor->thread_name;

    /* The status counts only if the lock was held under it; else the holder has moved on. */
    obstacle->holder_status = load_seq(&client_at(actor, obstacle->holder)->status);
    obstacle->mutex = is_kept_out_by(actor, waiter, key, obstacle->holder)
                          ? mutex_state_of(actor, obstacle->holder, obstacle->holder_status)
                          : MUTEX_RELEASED;
    obstacle->own |=
        !wait->skips && mutex_is_callers(actor, obstacle->holder, obstacle->holder_status);
    return VERSHM_OK;
}

/* Returns whether a part of the obstacle was dead, and is out of the way now. Asking the kernel
 * costs more the more processes there are, so it waits for a reason. */
static bool clear_dead(struct actor *actor, const struct wait *wait,
                       const struct obstacle *obstacle, bool patient)
{
    if (obstacle->mutex == MUTEX_ORPHANED) {
        recovery_condemn(actor, obstacle->holder, obstacle->holder_status);
        (void)recovery_reap(actor, obstacle->holder);
        return true;
    }
    bool first = obstacle->line.ahead == NO_CLIENT;
    if (obstacle->holder == NO_CLIENT)
        return (wait->idle || (!patient && !wait->skips)) &&
               recovery_reap(actor, obstacle->line.ahead);
    bool in_doubt = patient ? first && wait->idle : !wait->skips || obstacle->mutex == MUTEX_NONE;
    /* Nothing else shows the death of a holder without a mutex, and the first may never get through
     * a whole nap: it may be cancelled, or be woken by each who leaves the line. */
    if (!in_doubt && patient && first && obstacle->mutex == MUTEX_NONE)
        return queue_probe(actor, obstacle->holder);
    if (!in_doubt || client_is_alive(actor, obstacle->holder))
        return false;
    (void)recovery_evict(actor, obstacle->holder, obstacle->holder_status);
    (void)recovery_reap(actor, obstacle->holder);
    return true;
}

uint32_t queue_next_to_probe(const struct actor *actor, uint32_t one, uint32_t other)
{
    if (one == NO_CLIENT || other == NO_CLIENT)
        return one == NO_CLIENT ? other : one;
    uint32_t next = actor->probed_client + 1;
    return (one - next) % VERSHM_MAX_CLIENTS < (other - next) % VERSHM_MAX_CLIENTS ? one : other;
}

bool queue_probe_is_due(const struct actor *actor)
{
    return os_coarse_ms() - actor->probed_ms >= SLICE_MS;
}

bool queue_probe(struct actor *actor, uint32_t holder)
{
    if (!queue_probe_is_due(actor))
        return false;
    actor->probed_client = holder;
    if (recovery_reap(actor, holder))
        return true;
    actor->probed_ms = os_coarse_ms();
    return false;
}

static const char *noun_of(const struct key *key)
{
    return key->shape & SHAPE_NAME ? "the name " : "";
}

static const char *kind_of(const struct actor *actor)
{
    return actor->threadless ? "caller" : "thread";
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

static vershm_status give_up(struct actor *actor, struct wait *wait, const struct key *key,
                             const struct obstacle *obstacle)
{
    wait->holder = obstacle->holder;
    if (wait->skips)
        return VERSHM_BUSY;
    bool held = obstacle->holder != NO_CLIENT;
    const char *how = !held                            ? "promised to"
                      : obstacle->mode == CLAIM_SHARED ? "locked for reading by"
                                                       : "locked by";
    struct who who = describe(actor, held ? obstacle->holder : obstacle->line.ahead);
    struct quoted name = quote(key_bytes(key));
    if (wait->timeout_ms == VERSHM_NOWAIT)
        return fail(VERSHM_BUSY, "%s%s is %s %s", noun_of(key), name.text, how, who.text);
    add_relaxed(&actor->control->totals.timeouts, 1);
    return fail(VERSHM_TIMEOUT, "timed out after %d ms: %s%s is %s %s", wait->timeout_ms,
                noun_of(key), name.text, how, who.text);
}

static vershm_status fall_victim(struct actor *actor, struct wait *wait, const struct key *key,
                                 const struct cycle *cycle)
{
    wait->holder = cycle->holder;
    add_relaxed(&actor->control->totals.deadlocks, 1);
    return fail(VERSHM_DEADLOCK,
                "deadlock: waiting for %s%s is part of a cycle in which %s waits for this %s",
                noun_of(key), quote(key_bytes(key)).text, describe(actor, cycle->waiter).text,
                kind_of(actor));
}

/* Most transactions end sooner than a sleep could begin. Returns whether anything has moved. */
static bool spin(struct actor *actor, const struct obstacle *obstacle)
{
    bool behind = obstacle->line.ahead != NO_CLIENT;
    struct client *other = client_at(actor, behind ? obstacle->line.ahead : obstacle->holder);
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

/* A waiter may sleep long if it is parked, or if its holder's end is sure to wake it. */
static uint32_t choose_nap_ms(struct actor *actor, const struct wait *wait,
                              const struct obstacle *obstacle)
{
    bool parked = obstacle->line.parked;
    if (!parked && !(wait->idle && obstacle->holder != NO_CLIENT))
        return SLICE_MS;
    uint32_t count = roster_count(actor, parked);
    uint64_t nap_ms = min_u64((uint64_t)NAP_MS_PER_WAITER * count, LONGEST_NAP_MS);
    /* Out of step, so that one of the parked soon notices a front that has stopped. */
    if (parked)
        nap_ms -= actor_random(actor) % (2 * nap_ms / 3 + 1);
    return (uint32_t)max_u64(nap_ms, SLICE_MS);
}

/* Has no word if there is no reason to sleep any more. */
static struct visit visit_holder(struct actor *actor, const struct wait *wait,
                                 const struct key *key, const struct obstacle *obstacle,
                                 uint32_t turn)
{
    struct visit visit = mutex_begin_visit(actor, obstacle->holder, obstacle->holder_status);
    bool has_reason = visit.word && load_seq(&actor->client->turn) == turn &&
                      is_kept_out_by(actor, &wait->waiter, key, obstacle->holder);
    return has_reason ? visit : (struct visit){0};
}

static void leave_nap_to_caller(struct wait *wait, const struct nap *nap)
{
    *wait->pause = (struct pause){.kind = PAUSE_FOR_LOCK,
                                  .timeout_ms = wait->timeout_ms,
                                  .deadline_ns = wait->deadline_ns,
                                  .nap = *nap,
                                  .waiter = wait->waiter,
                                  .born_ns = wait->born_ns,
                                  .in_cycle = wait->in_cycle};
}

static vershm_status doze(struct actor *actor, struct wait *wait, const struct key *key,
                          const struct obstacle *obstacle, uint32_t turn, uint32_t nap_ms)
{
    bool first = obstacle->line.ahead == NO_CLIENT;
    bool visits =
        obstacle->mutex == MUTEX_HELD && !obstacle->line.parked && (first || nap_ms > SLICE_MS);
    struct nap nap = {.on = {&actor->client->turn, turn, 0},
                      .turn = turn,
                      .until_ns = min_u64(wait->deadline_ns, os_now_ns() + nap_ms * NS_PER_MS)};
    line_beat(actor, nap_ms);
    if (visits)
        nap.on = visit_holder(actor, wait, key, obstacle, turn);
    bool pauses = nap.on.word && wait->pause;
    if (pauses)
        leave_nap_to_caller(wait, &nap);
    else
        wait->idle = nap.on.word && nap_take(&nap, NEVER);
    if (visits)
        mutex_end_visit(actor);
    if (pauses)
        return fail_pending(key);
    line_beat(actor, 0);
    return VERSHM_OK;
}

/* Sleeps, unless the wait is part of a cycle that this waiter has to break. */
static vershm_status sleep_or_yield(struct actor *actor, struct wait *wait, const struct key *key,
                                    const struct obstacle *obstacle, uint32_t turn, bool *go)
{
    struct cycle cycle = {0};
    if (obstacle->holder != NO_CLIENT) {
        if (wait->born_ns &&
            (cycle = deadlock_find(actor, !wait->in_cycle || wait->idle)).is_victim)
            return fall_victim(actor, wait, key, &cycle);
    } else if (wait->born_ns && (*go = deadlock_runs_through_queue(actor))) {
        return VERSHM_OK;
    }
    wait->in_cycle = cycle.found;
    uint32_t nap_ms = cycle.found ? SLICE_MS : choose_nap_ms(actor, wait, obstacle);
    return doze(actor, wait, key, obstacle, turn, nap_ms);
}

/* One look, and one sleep if it comes to that. Sets *go when it is the waiter's turn. */
static vershm_status wait_once(struct actor *actor, struct wait *wait, const struct key *key,
                               const struct waiter *waiter, bool *go)
{
    uint32_t turn = load_seq(&actor->client->turn);
    struct obstacle obstacle;
    vershm_status status = find_obstacle(actor, wait, waiter, key, &obstacle);
    if (status != VERSHM_OK)
        return status;
    if ((wait->met_own_lock = obstacle.own))
        return fail(VERSHM_DEADLOCK, "%s%s is locked by this %s's own transaction", noun_of(key),
                    quote(key_bytes(key)).text, kind_of(actor));
    bool held = obstacle.holder != NO_CLIENT;
    if ((*go = !held && obstacle.line.ahead == NO_CLIENT))
        return VERSHM_OK;
    if (!held)
        line_summon(actor, obstacle.line.ahead);

    bool patient = wait->timeout_ms != VERSHM_NOWAIT && os_now_ns() < wait->deadline_ns;
    if (clear_dead(actor, wait, &obstacle, patient))
        return VERSHM_OK;
    if (!patient)
        return give_up(actor, wait, key, &obstacle);
    if ((held && obstacle.mutex == MUTEX_RELEASED) ||
        (!wait->idle && !obstacle.line.parked && spin(actor, &obstacle))) {
        line_beat(actor, 0);
        return VERSHM_OK;
    }
    return sleep_or_yield(actor, wait, key, &obstacle, turn, go);
}

struct waiting {
    struct actor *actor;
    struct wait *wait;
};

/* The thread's own cleanup handlers may use the store before it exits. */
static void leave_when_cancelled(void *context)
{
    struct waiting *waiting = context;
    guard_clear(waiting->actor);
    queue_leave(waiting->actor, waiting->wait);
}

static vershm_status wait_for_turn(struct actor *actor, struct wait *wait, const struct key *key,
                                   const struct waiter *waiter)
{
    vershm_status status = VERSHM_OK;
    for (bool go = false; status == VERSHM_OK && !go;)
        status = wait_once(actor, wait, key, waiter, &go);
    return status;
}

/* Goes on from the context's pending call. False: that is this one, and its nap is not over. */
static bool resume(struct actor *actor, struct wait *wait, const struct key *key, uint32_t flags)
{
    struct pause *pause = wait->pause;
    bool same_call = pause->kind == PAUSE_FOR_LOCK && pause->timeout_ms == wait->timeout_ms;
    bool same_place = pause->kind == PAUSE_FOR_LOCK && pause->waiter.hash == key->hash &&
                      (pause->waiter.ticket & (TICKET_EXCLUSIVE | TICKET_UPGRADE)) == flags;
    bool over = same_place && pause_is_over(actor, pause);
    if (same_call && same_place && !over)
        return false;
    if (same_call)
        wait->deadline_ns = pause->deadline_ns;
    if (same_place) {
        wait->idle = over && !pause_is_disturbed(actor, pause);
        wait->in_cycle = pause->in_cycle;
        wait->waiter = pause->waiter;
        pause->waiter.ticket = 0;
    }
    pause_end(actor, pause);
    return true;
}

OUT_OF_LINE vershm_status queue_wait(struct actor *actor, struct wait *wait, const struct key *key,
                                     uint32_t flags)
{
    if (wait->timeout_ms == VERSHM_NOWAIT) {
        struct waiter waiter = newcomer(actor, key, flags);
        return wait_for_turn(actor, wait, key, &waiter);
    }
    if (wait->waiter.hash != key->hash)
        queue_leave(actor, wait);
    wait->idle = wait->in_cycle = false;
    if (wait->pause && !resume(actor, wait, key, flags))
        return fail_pending(key);
    if (!wait->deadline_ns)
        wait->deadline_ns = os_deadline_ns(wait->timeout_ms);
    waiter_show_age(actor, wait->born_ns);
    if (wait->waiter.ticket) {
        store_seq(&actor->client->ticket, wait->waiter.ticket);
        line_beat(actor, 0);
    } else {
        enqueue(actor, wait, key, flags);
    }

    vershm_status status;
    struct waiting waiting = {actor, wait};
    pthread_cleanup_push(leave_when_cancelled, &waiting);
    status = wait_for_turn(actor, wait, key, &wait->waiter);
    pthread_cleanup_pop(false);
    store_seq(&actor->client->ticket, wait->waiter.ticket | TICKET_TRYING);
    waiter_show_age(actor, 0);
    if (status == VERSHM_PENDING)
        wait->waiter.ticket = 0;
    return status;
}
