#include "contention.h"

#include "os.h"

/* A thread's first conflicts all count, so that a short-lived process is seen too. */
enum { SAMPLE_PERIOD = 64, QUIET_MS = 1000 };

OUT_OF_LINE void contention_sample(struct actor *actor, uint64_t hash)
{
    uint32_t met = actor->conflicts += actor->conflicts <= SAMPLE_PERIOD;
    if (!actor->store->file.writable ||
        (met > SAMPLE_PERIOD && actor_random(actor) % SAMPLE_PERIOD != 0))
        return;
    uint64_t weight = met > SAMPLE_PERIOD ? SAMPLE_PERIOD : 1;
    uint32_t now_ms = os_coarse_ms();

    /* A key has two places, so that two hot keys seldom compete for one. */
    struct sample *first = &actor->control->samples[hash % SAMPLES];
    struct sample *second = &actor->control->samples[hash / SAMPLES % SAMPLES];
    struct sample *sample = first;
    if (load_relaxed(&first->hash) != hash &&
        (load_relaxed(&second->hash) == hash ||
         load_relaxed(&second->count) < load_relaxed(&first->count)))
        sample = second;

    if (load_relaxed(&sample->hash) == hash) {
        add_relaxed(&sample->count, weight);
    } else if (load_relaxed(&sample->count) <= weight ||
               now_ms - (uint32_t)load_relaxed(&sample->seen_ms) > QUIET_MS) {
        store_relaxed(&sample->count, weight);
        store_relaxed(&sample->hash, hash);
    } else {
        return;
    }
    store_relaxed(&sample->seen_ms, now_ms);
}

void contention_count(struct actor *actor, uint64_t hash)
{
    if (actor->client)
        count_one(&actor->client->conflicts);
    contention_sample(actor, hash);
}
