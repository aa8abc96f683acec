#include "clients/mutex.h"

#include "clients/roster.h"
#include "system/os.h"

#include <errno.h>
#include <linux/futex.h>

static uint64_t mutex_offset(uint32_t id, uint32_t which)
{
    return offsetof(struct control, clients) + id * sizeof(struct client) +
           offsetof(struct client, mutexes) + which * sizeof(union mutex_room);
}

static bool is_visiting(const struct actor *actor, uint32_t visitor, uint32_t which)
{
    return load_seq(&client_at(actor, visitor)->guards[GUARD_PAGE]) ==
           mutex_offset(actor->client_id, which);
}

static void init_robust(pthread_mutex_t *mutex)
{
    /* With these arguments none of the calls can fail. */
    pthread_mutexattr_t attributes;
    (void)pthread_mutexattr_init(&attributes);
    (void)pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    (void)pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    (void)pthread_mutex_init(mutex, &attributes);
    (void)pthread_mutexattr_destroy(&attributes);
}

bool mutex_move_in(struct actor *actor)
{
    for (uint32_t which = 0; which < CLIENT_MUTEXES; which++) {
        /* Not by the roster, which is only a hint. */
        for_each_client_in (visitor, actor, &actor->control->queued)
            if (is_visiting(actor, visitor, which))
                return false;
        STEP(WRITE);
        init_robust(&actor->client->mutexes[which].mutex);
    }
    return true;
}

static bool try_lock(struct actor *actor, uint32_t which)
{
    pthread_mutex_t *mutex = &actor->client->mutexes[which].mutex;
    STEP(WRITE);
    int result = pthread_mutex_trylock(mutex);
    if (result == EOWNERDEAD)
        (void)pthread_mutex_consistent(mutex);
    return result == 0 || result == EOWNERDEAD;
}

static void unlock(struct actor *actor, uint32_t which)
{
    STEP(WRITE);
    (void)pthread_mutex_unlock(&actor->client->mutexes[which].mutex);
}

/* One of release 1.0 would find the mutex taken again, and sleep on though its lock is free. */
static bool has_visitor(struct actor *actor, uint32_t which)
{
    if (likely(!roster_may_have_unlisted(actor)))
        return false;
    struct roll roll = {.part = ROSTER_UNLISTED};
    for_each_in_roll (visitor, actor, &roll)
        if (is_visiting(actor, visitor, which))
            return true;
    return false;
}

uint32_t mutex_take(struct actor *actor)
{
    if (unlikely(actor->threadless))
        return STATUS_LOCKS_NO_MUTEX;
    /* Its mutex is all that shows release 1.0 the death of a witnessed client. */
    if (identity_is_witnessed(actor->owner))
        return try_lock(actor, 0) ? 1 : STATUS_LOCKS_NO_MUTEX;
    for (uint32_t which = 0; which < CLIENT_MUTEXES; which++)
        if (!has_visitor(actor, which) && try_lock(actor, which))
            return which + 1;
    return STATUS_LOCKS_NO_MUTEX;
}

/* Returns whether there may be sleepers, which the caller must then wake. */
static bool clear_waiters(shared_u32 *word)
{
    return (load_seq(word) & FUTEX_WAITERS) &&
           (and_seq(word, ~(uint32_t)FUTEX_WAITERS) & FUTEX_WAITERS);
}

static void wake_all(shared_u32 *word)
{
    if (clear_waiters(word))
        os_futex_wake(word);
}

void mutex_release(struct actor *actor, uint32_t locks)
{
    /* Left to itself, the unlock would wake only one. */
    shared_u32 *word = mutex_word(actor->client, locks - 1);
    bool visited = clear_waiters(word);
    unlock(actor, locks - 1);
    if (visited)
        os_futex_wake(word);
}

/* The futex that a status names, or NULL. */
static shared_u32 *named_word(struct client *holder, uint64_t status)
{
    uint32_t locks = status & STATUS_LOCKS;
    return locks && locks != STATUS_LOCKS_NO_MUTEX ? mutex_word(holder, locks - 1) : NULL;
}

void mutex_wake_visitors(struct actor *actor)
{
    shared_u32 *word = named_word(actor->client, load_relaxed(&actor->client->status));
    if (word)
        wake_all(word);
}

static bool is_held_by_caller(const struct actor *actor, shared_u32 *word)
{
    return (load_seq(word) & FUTEX_TID_MASK) == actor->thread_id;
}

bool mutex_take_witness(struct actor *actor)
{
    if (!try_lock(actor, WITNESS_MUTEX))
        return false;
    /* Not if the system lacks robust lists, or a raw clone() has left libc with another's id. */
    if (is_held_by_caller(actor, mutex_word(actor->client, WITNESS_MUTEX)))
        return true;
    unlock(actor, WITNESS_MUTEX);
    return false;
}

void mutex_release_witness(struct actor *actor)
{
    unlock(actor, WITNESS_MUTEX);
}

static bool still_holds(struct client *holder, uint64_t status)
{
    uint64_t changed = load_seq(&holder->status) ^ status;
    return (status & STATUS_LOCKS) && !(changed & (~(uint64_t)STATUS_LOW_BITS | STATUS_LOCKS));
}

enum mutex_state mutex_state_of(const struct actor *actor, uint32_t id, uint64_t status)
{
    struct client *holder = client_at(actor, id);
    shared_u32 *word = named_word(holder, status);
    uint32_t seen = word ? load_seq(word) : 0;
    if (!still_holds(holder, status))
        return MUTEX_RELEASED;
    if (seen & FUTEX_OWNER_DIED)
        return MUTEX_ORPHANED;
    return seen & FUTEX_TID_MASK ? MUTEX_HELD : MUTEX_NONE;
}

bool mutex_is_callers(const struct actor *actor, uint32_t id, uint64_t status)
{
    struct client *holder = client_at(actor, id);
    shared_u32 *word = actor->threadless ? NULL : named_word(holder, status);
    uint32_t pid_namespace = actor->store->presence.pid_namespace;
    /* Alive, as one from before a reboot may have had the same ids. */
    return word && load_seq(&holder->pid) == load_relaxed(&actor->client->pid) && pid_namespace &&
           load_seq(&holder->pid_namespace) == pid_namespace && is_held_by_caller(actor, word) &&
           client_is_alive(actor, id) && still_holds(holder, status);
}

struct visit mutex_begin_visit(struct actor *actor, uint32_t id, uint64_t status)
{
    struct client *holder = client_at(actor, id);
    shared_u32 *word = named_word(holder, status);
    if (!word)
        return (struct visit){0};
    uint64_t mutex = mutex_offset(id, (uint32_t)(status & STATUS_LOCKS) - 1);
    guard_set(actor, GUARD_PAGE, mutex);
    guard_fence();
    uint32_t seen = load_seq(word);
    bool armed = (seen & FUTEX_TID_MASK) && !(seen & FUTEX_OWNER_DIED) &&
                 ((seen & FUTEX_WAITERS) || cas_seq(word, seen, seen | FUTEX_WAITERS));
    /* After the bit: the holder changes its status before it looks at that. */
    bool worth_sleeping = armed && still_holds(holder, status);
    return (struct visit){worth_sleeping ? word : NULL, seen | FUTEX_WAITERS, mutex};
}

bool mutex_sleep(struct visit visit, uint64_t deadline_ns)
{
    bool in_vain = os_futex_wait(visit.word, visit.seen, deadline_ns);
    /* A death, or a holder of release 1.0, has woken us alone. */
    if (!in_vain && load_seq(visit.word) != visit.seen)
        os_futex_wake(visit.word);
    return in_vain;
}

void mutex_end_visit(struct actor *actor)
{
    guard_set(actor, GUARD_PAGE, 0);
}

void mutex_wake_visitor(const struct actor *actor, uint32_t visitor)
{
    uint64_t offset = load_seq(&client_at(actor, visitor)->guards[GUARD_PAGE]);
    uint32_t id = (uint32_t)((offset - mutex_offset(0, 0)) / sizeof(struct client));
    for (uint32_t which = 0; id < VERSHM_MAX_CLIENTS && which < CLIENT_MUTEXES; which++)
        if (offset == mutex_offset(id, which))
            wake_all(mutex_word(client_at(actor, id), which));
}
