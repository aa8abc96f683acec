/* The table of clients: a slot for each thread that writes. Taking and giving back a slot is
 * recovery.h's work; this file only looks at them. */
#ifndef VERSHM_CLIENT_H
#define VERSHM_CLIENT_H

#include "file/actor.h"
#include "system/os.h"

enum { NO_CLIENT = VERSHM_MAX_CLIENTS };

HOT struct client *client_at(const struct actor *actor, uint32_t id)
{
    return &actor->control->clients[id % VERSHM_MAX_CLIENTS];
}

HOT uint32_t client_limit(const struct actor *actor)
{
    return slots_ever_taken(actor->control);
}

/* Shows those who wait for the actor's commit, if it is in one, that it is getting on. */
static inline void client_show_progress(const struct actor *actor)
{
    if (actor->attempt)
        store_relaxed(&actor->client->beat_ms, os_coarse_ms());
}

/* The same every so often, in a loop over a page's blocks or a segment's slots. */
static inline void client_show_progress_at(const struct actor *actor, uint32_t step)
{
    enum { STEPS_PER_BEAT = 64 };
    if ((step + 1) % STEPS_PER_BEAT == 0)
        client_show_progress(actor);
}

/* Sets of clients. Each changes only its own bit, and recovery clears a dead one's. */

static inline void client_set_add(struct client_set *set, uint32_t id)
{
    or_seq(&set->bits[id / 64], bit_of(id));
}

static inline void client_set_remove(struct client_set *set, uint32_t id)
{
    and_seq(&set->bits[id / 64], ~bit_of(id));
}

/* The first member from `from` on, or NO_CLIENT. */
HOT uint32_t client_set_next(const struct actor *actor, struct client_set *set, uint32_t from)
{
    for (uint32_t limit = client_limit(actor); from < limit; from = (from / 64 + 1) * 64) {
        uint64_t bits = load_seq(&set->bits[from / 64]) >> (from % 64);
        if (bits)
            return from + lowest_bit(bits);
    }
    return NO_CLIENT;
}

#define for_each_client_in(id, actor, set)                                \
    for (uint32_t id = client_set_next(actor, set, 0); (id) != NO_CLIENT; \
         (id) = client_set_next(actor, set, (id) + 1))

/* Whether the slot is taken by a live process. It costs a few system calls. */
INTERNAL bool client_is_alive(const struct actor *actor, uint32_t id);

INTERNAL void client_describe(const struct actor *actor, uint32_t id, vershm_client *description);

#endif
