#include "clients/contention.h"

#include "system/os.h"

/* A thread's first conflicts all count, so that a short-lived process is seen too. */
enum { SAMPLE_PERIOD = 64, QUIET_MS = 1000 };

/* Each loss that comes within a streak doubles the pause. */
enum { STREAK_GAP_NS = 50000, FIRST_PAUSE_NS = 250, MAX_STREAK = 6 };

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

OUT_OF_LINE void contention_back_off(struct actor *actor, uint64_t hash, uint64_t version)
{
    contention_count(actor, hash);
    struct race last = actor->race;
    uint64_t commits = load_relaxed(&actor->client->commits);
    actor->race = (struct race){.hash = hash, .version = version, .commits = commits};
    /* Unless others have written it since our last loss, there is nobody to make way for. */
    if (hash != last.hash || version <= last.version + (commits - last.commits))
        return;
    uint64_t now_ns = os_now_ns();
    uint64_t pause_ns = 0;
    if (now_ns - last.ended_ns < STREAK_GAP_NS) {
        actor->race.streak = (uint32_t)min_u64(last.streak + 1, MAX_STREAK);
        uint64_t longest_ns = (uint64_t)FIRST_PAUSE_NS << last.streak;
        pause_ns = longest_ns - actor_random(actor) % (longest_ns / 2);
        os_pause_ns(pause_ns);
    }
    actor->race.ended_ns = now_ns + pause_ns;
}
