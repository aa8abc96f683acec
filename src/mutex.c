#include "mutex.h"

#include "os.h"

#include <errno.h>

#define POLL_NS NS_PER_MS

static uint64_t mutex_offset(uint32_t id, uint32_t which)
{
    return offsetof(struct control, clients) + id * sizeof(struct client) +
           offsetof(struct client, mutexes) + which * sizeof(union mutex_room);
}

static bool has_visitor(const struct actor *actor, uint32_t which)
{
    for_each_client_in (visitor, actor, &actor->control->queued)
        if (load_seq(&client_at(actor, visitor)->guards[GUARD_PAGE]) ==
            mutex_offset(actor->client_id, which))
            return true;
    return false;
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
        if (has_visitor(actor, which))
            return false;
        STEP(WRITE);
        init_robust(&actor->client->mutexes[which].mutex);
    }
    return true;
}

static bool was_won(pthread_mutex_t *mutex, int result)
{
    if (result == EOWNERDEAD)
        (void)pthread_mutex_consistent(mutex);
    return result == 0 || result == EOWNERDEAD;
}

uint32_t mutex_take(struct actor *actor)
{
    for (uint32_t which = 0; which < CLIENT_MUTEXES; which++) {
        pthread_mutex_t *mutex = &actor->client->mutexes[which].mutex;
        STEP(WRITE);
        if (!has_visitor(actor, which) && was_won(mutex, pthread_mutex_trylock(mutex)))
            return which + 1;
    }
    return STATUS_LOCKS_NO_MUTEX;
}

void mutex_release(struct actor *actor, uint32_t locks)
{
    STEP(WRITE);
    if (locks != STATUS_LOCKS_NO_MUTEX)
        (void)pthread_mutex_unlock(&actor->client->mutexes[locks - 1].mutex);
}

static void clear_pending_operation(void)
{
    pthread_mutex_t mutex;
    init_robust(&mutex);
    (void)pthread_mutex_lock(&mutex);
    (void)pthread_mutex_unlock(&mutex);
    (void)pthread_mutex_destroy(&mutex);
}

static bool still_holds(struct client *holder, uint64_t status)
{
    uint64_t changed = load_seq(&holder->status) ^ status;
    return !(changed & (~(uint64_t)STATUS_LOW_BITS | STATUS_LOCKS));
}

/* False if the mutex cannot be slept on. */
static bool sleep_on(struct client *holder, uint64_t status, uint64_t deadline_ns)
{
    pthread_mutex_t *mutex = &holder->mutexes[(status & STATUS_LOCKS) - 1].mutex;
    struct timespec deadline = os_timespec(deadline_ns);
    STEP(PAUSE);
    int result = pthread_mutex_clocklock(mutex, CLOCK_MONOTONIC, &deadline);
    if (!was_won(mutex, result)) {
        clear_pending_operation();
        return result == ETIMEDOUT;
    }
    /* Owner first: an adopter changes the status before it becomes the owner. */
    uint64_t owner = load_seq(&holder->owner);
    if (still_holds(holder, status))
        (void)cas_seq(&holder->owner, owner, identity_dead(status));
    STEP(WRITE);
    (void)pthread_mutex_unlock(mutex);
    return true;
}

void mutex_visit(struct actor *actor, uint32_t id, uint64_t status, uint64_t deadline_ns)
{
    struct client *holder = client_at(actor, id);
    uint32_t locks = status & STATUS_LOCKS;
    uint32_t pid_namespace = actor->store->presence.pid_namespace;
    if (!locks)
        return;
    if (locks != STATUS_LOCKS_NO_MUTEX && pid_namespace &&
        load_seq(&holder->pid_namespace) == pid_namespace) {
        guard_set(actor, GUARD_PAGE, mutex_offset(id, locks - 1));
        guard_fence();
        bool slept = !still_holds(holder, status) || sleep_on(holder, status, deadline_ns);
        guard_set(actor, GUARD_PAGE, 0);
        if (slept)
            return;
    }
    os_pause_ns(POLL_NS);
}
