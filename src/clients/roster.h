/* Finding the waiters for one key without looking at all the others.
 *
 * The set of queued clients says who waits, and each one's slot says for what. The roster repeats
 * some bits of each key's hash, a word for each bit and 64 clients, so that a few ANDs pick out the
 * likely ones. And one bit for each value of those says whether there may be any, so a lock that
 * nobody waits for costs the same beside any crowd. The roster only says where to look: if it is
 * wrong, a waiter is served late or out of turn.
 *
 * A waiter of release 1.0 is not listed, and is looked at whatever the key. */
#ifndef VERSHM_ROSTER_H
#define VERSHM_ROSTER_H

#include "clients/client.h"

enum roster_part {
    ROSTER_FRONT,  /* Of the line for a key: see line.h. Neither has those who have lapsed. */
    ROSTER_PARKED, /* The rest of that line. */
    ROSTER_UNLISTED,
    ROSTER_ELSEWHERE, /* May hold locks under another handle than the one that they wait under. */
};

HOT struct roster *roster_of(const struct actor *actor, uint32_t id)
{
    return &actor->control->rosters[id % VERSHM_MAX_CLIENTS / 64];
}

static inline bool roster_has(shared_u64 *word, uint32_t id)
{
    return load_seq(word) & bit_of(id);
}

static inline void roster_set(shared_u64 *word, uint32_t id, bool member)
{
    if (roster_has(word, id) == member)
        return;
    if (member)
        or_seq(word, bit_of(id));
    else
        and_seq(word, ~bit_of(id));
}

INTERNAL void roster_add(struct actor *actor, uint64_t hash, bool parked, bool elsewhere);
INTERNAL void roster_remove(struct actor *actor, uint32_t id);

/* Due once for each roster_add(). */
INTERNAL void roster_count_wait(struct actor *actor);

/* All who wait in the store, for any key; with or without the parked. */
INTERNAL uint32_t roster_count(const struct actor *actor, bool parked_too);

/* A walk over one part. `hash` matters for the first two. */
struct roll {
    enum roster_part part;
    uint64_t hash;
    uint32_t end; /* Of the clients that `bits` stands for. */
    uint64_t bits;
};

/* NO_CLIENT at the end. */
INTERNAL uint32_t roll_next(const struct actor *actor, struct roll *roll);

#define for_each_in_roll(id, actor, roll) \
    for (uint32_t id = roll_next(actor, roll); (id) != NO_CLIENT; (id) = roll_next(actor, roll))

/* Whether anybody may be waiting for this key, or may be unlisted. Usually a load or two. */
HOT bool roster_may_have(struct actor *actor, uint64_t hash);
HOT bool roster_may_have_unlisted(struct actor *actor);

/* A waiter does the first whenever it looks, and whoever found nobody in a line the second. */
INTERNAL void roster_open_line(const struct actor *actor, uint64_t hash);
INTERNAL void roster_close_line_if_empty(const struct actor *actor, uint64_t hash);

/* The rest is the inline part of the above. */

INTERNAL bool roster_find_unlisted(struct actor *actor, uint64_t unlisted_waits);

HOT shared_u64 *roster_line_word(const struct actor *actor, uint64_t hash)
{
    return &actor->control->lines[hash % (1 << ROSTER_KEY_BITS) / 64];
}

HOT bool roster_may_have_unlisted(struct actor *actor)
{
    /* Against the order in which they are counted, so that a race only lowers the difference. */
    uint64_t waits = load_seq(&actor->control->totals.lock_waits);
    waits -= load_seq(&actor->control->listed_waits);
    return unlikely(waits != actor->unlisted_waits) && roster_find_unlisted(actor, waits);
}

HOT bool roster_may_have(struct actor *actor, uint64_t hash)
{
    return roster_has(roster_line_word(actor, hash), (uint32_t)hash) ||
           roster_may_have_unlisted(actor);
}

#endif
