/* Waking those who wait for a record to change.
 *
 * Keys share a few futex words by their hash. A waiter sets a word's low bit, looks at the record,
 * and sleeps on the word. A writer, after its commit point, reads the word, and only if the bit is
 * set counts it up, which clears the bit, and wakes everybody. A killed waiter costs one needless
 * wake-up. A writer killed before it wakes anyone costs one slice of the waiter's sleep. */
#ifndef VERSHM_WATCH_H
#define VERSHM_WATCH_H

#include "actor.h"
#include "os.h"

enum { WATCH_ARMED = 1 };

HOT shared_u32 *watch_word(const struct actor *actor, uint64_t hash)
{
    return &actor->control->watches[hash % WATCH_WORDS];
}

/* Returns the value to sleep on. */
static inline uint32_t watch_arm(struct actor *actor, uint64_t hash)
{
    return or_seq(watch_word(actor, hash), WATCH_ARMED) | WATCH_ARMED;
}

HOT void watch_notify(struct actor *actor, uint64_t hash)
{
    shared_u32 *word = watch_word(actor, hash);
    uint32_t seen = load_seq(word);
    if (unlikely(seen & WATCH_ARMED) && cas_seq(word, seen, seen + 1))
        os_futex_wake(word);
}

#endif
