/* Waking those who wait for a record of a range to be there and free.
 *
 * A waiter goes by a prefix that all keys of its range have. It sets a bit for that prefix's size,
 * arms the futex word that the prefix hashes to, looks, and sleeps. Whoever has added or unlocked a
 * record tries its key's prefix of each size that has a bit. So it costs one load until somebody
 * has waited.
 *
 * A word remembers whose it is. If all its sleepers wait for everything under the same prefix, any
 * of them will do, and only one is woken. That one arms the word again before it looks, and wakes
 * the next if it finds a record. Otherwise all are woken.
 *
 * These are hints. A kill, or a waiter that gives up when it was to wake the next, costs the others
 * the rest of a nap: see watch.h. */
#ifndef VERSHM_LOOKOUT_H
#define VERSHM_LOOKOUT_H

#include "file/actor.h"

struct lookout {
    shared_u32 *word;
    uint32_t name; /* Of the prefix, in its place in the word. */
    uint32_t size;
    bool choosy; /* Some keys under the prefix are of no use to it. */
};

INTERNAL struct lookout lookout_for(const struct actor *actor, vershm_bytes prefix, bool choosy);

/* Returns the value to sleep on. */
INTERNAL uint32_t lookout_arm(struct actor *actor, const struct lookout *lookout);
INTERNAL void lookout_wake(const struct lookout *lookout);

INTERNAL void lookout_notify_sizes(struct actor *actor, vershm_bytes key, uint64_t sizes);

/* Due after the record has become free to take. */
HOT void lookout_notify(struct actor *actor, vershm_bytes key)
{
    uint64_t sizes = load_seq(&actor->control->lookout_sizes);
    if (unlikely(sizes))
        lookout_notify_sizes(actor, key, sizes);
}

#endif
