/* A client's place in the queue for a key:  | arrival in nanoseconds, 61 bits | flags, 3 bits |
 *
 * There is no queue in memory, and so none to repair. Each waiter shows its key's hash and its
 * ticket in its own slot, and the order follows from those. Times are the host's: os_host_ns(). */
#ifndef VERSHM_TICKET_H
#define VERSHM_TICKET_H

#include "records/claim.h"

enum {
    TICKET_EXCLUSIVE = 1, /* Else shared. A plain write queues as exclusive. */
    TICKET_UPGRADE = 2,   /* It holds the key already, so it goes before everybody. */
    TICKET_TRYING = 4,    /* Not waiting just now, but taking its turn. */
    TICKET_TIME_SHIFT = 3,
};

struct waiter {
    uint32_t id;
    uint64_t hash;
    uint64_t ticket; /* 0: the client is not queued. */
};

static inline struct waiter waiter_read(const struct actor *actor, uint32_t id)
{
    /* No ticket is used twice, so one that is the same before and after belongs to this hash. */
    struct client *client = client_at(actor, id);
    struct waiter waiter = {.id = id, .ticket = load_seq(&client->ticket)};
    waiter.hash = load_seq(&client->wanted);
    if ((load_seq(&client->ticket) ^ waiter.ticket) & ~(uint64_t)TICKET_TRYING)
        waiter.ticket = 0;
    return waiter;
}

/* A waiter that holds locks also shows when their transaction began, for as long as its ticket
 * lacks TICKET_TRYING. Format 1 has no field for that, so it borrows a guard that is idle then. */
static inline void waiter_show_age(struct actor *actor, uint64_t born_ns)
{
    store_release(&actor->client->guards[GUARD_OTHER], born_ns ? born_ns | GUARD_IS_AGE : 0);
}

static inline uint64_t waiter_born_ns(const struct actor *actor, uint32_t id)
{
    uint64_t guard = load_seq(&client_at(actor, id)->guards[GUARD_OTHER]);
    return guard & GUARD_IS_AGE ? guard & ~GUARD_IS_AGE : 0;
}

static inline bool waiter_came_before(const struct waiter *a, const struct waiter *b)
{
    uint64_t a_ns = a->ticket >> TICKET_TIME_SHIFT;
    uint64_t b_ns = b->ticket >> TICKET_TIME_SHIFT;
    return a_ns < b_ns || (a_ns == b_ns && a->id < b->id);
}

/* Whether `waiter` has to let `other` go first. */
static inline bool waiter_yields_to(const struct waiter *waiter, const struct waiter *other)
{
    return other->ticket && other->hash == waiter->hash && other->id != waiter->id &&
           ((waiter->ticket | other->ticket) & TICKET_EXCLUSIVE) &&
           !(waiter->ticket & TICKET_UPGRADE) && waiter_came_before(other, waiter);
}

/* The first holder from `from` on that keeps the waiter out, or NO_CLIENT. */
static inline uint32_t waiter_next_blocker(const struct waiter *waiter,
                                           const struct holders *holders, uint32_t from)
{
    if (holders->mode == CLAIM_SHARED && !(waiter->ticket & TICKET_EXCLUSIVE))
        return NO_CLIENT;
    uint32_t id = holders_next(holders, from);
    return id == waiter->id && (waiter->ticket & TICKET_UPGRADE) ? holders_next(holders, id + 1)
                                                                 : id;
}

#endif
