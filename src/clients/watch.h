/* Waking those who wait for a record to change.
 *
 * Keys share a few futex words by their hash. A waiter sets a word's low bit, looks at the record,
 * and sleeps on the word. A writer, after its commit point, reads the word, and only if the bit is
 * set counts it up, which clears the bit, and wakes everybody. A killed waiter costs one needless
 * wake-up. A writer killed before it wakes anyone costs the rest of the waiter's nap. */
#ifndef VERSHM_WATCH_H
#define VERSHM_WATCH_H

#include "file/actor.h"
#include "system/os.h"

enum { WATCH_ARMED = 1 };
#define WATCH_SHORTEST_NAP_NS (50 * NS_PER_MS)
#define WATCH_LONGEST_NAP_NS NS_PER_S

HOT shared_u32 *watch_word(const struct actor *actor, uint64_t hash)
{
    return &actor->control->watches[hash % WATCH_WORDS];
}

/* Returns the value to sleep on. */
static inline uint32_t watch_arm(struct actor *actor, uint64_t hash)
{
    return or_seq(watch_word(actor, hash), WATCH_ARMED) | WATCH_ARMED;
}

struct watcher {
    uint64_t began_ns;
    uint64_t polls; /* The store's count at its last look. */
    bool idle;      /* Nobody ended its last nap. */
};

/* How long to go without looking. Each look is counted, and those of others during one's own nap
 * tell the size of the crowd. It gets a millisecond for each member. */
static inline uint64_t watch_nap_ns(struct actor *actor, struct watcher *watcher)
{
    uint64_t polls = add_relaxed(&actor->control->watch_polls, watcher->idle);
    uint64_t crowd = watcher->idle ? polls - watcher->polls : 0;
    watcher->polls = polls;
    return max_u64(min_u64(crowd, WATCH_LONGEST_NAP_NS / NS_PER_MS) * NS_PER_MS,
                   WATCH_SHORTEST_NAP_NS);
}

/* The same for one that can neither ask to be woken nor count. It is late by a sixteenth at most.
 */
static inline uint64_t watch_poll_ns(const struct watcher *watcher, uint64_t now_ns)
{
    return min_u64(max_u64((now_ns - watcher->began_ns) / 16, 5 * NS_PER_MS), 50 * NS_PER_MS);
}

HOT void watch_notify(struct actor *actor, uint64_t hash)
{
    shared_u32 *word = watch_word(actor, hash);
    uint32_t seen = load_seq(word);
    if (unlikely(seen & WATCH_ARMED) && cas_seq(word, seen, seen + 1))
        os_futex_wake(word);
}

#endif
