/* P1, P2 and P4: what processes see while others are killed and stopped fits one serial order. */
#include "chaos.h"
#include "mixer.h"

#include <stdio.h>

enum { OPS_PER_STORE = 100000, STEPS_PER_STORE = 400 };

static void mix_calls(unsigned seat, rng random, void *mixer)
{
    if (seat % 2)
        mixer_use_context(mixer);
    ((struct mixer *)mixer)->random = random;
    while (!mixer_is_full(mixer))
        mixer_step(mixer);
}

/* On a loaded machine, the usual steps may not be enough to fill the store. */
static bool has_yet_to_evict(const struct mixer *mixer)
{
    return mixer->history->evicts && store_stats(mixer->db).evictions == 0;
}

static void check_histories(enum mix mix, enum life life)
{
    struct mixer mixer;
    struct chaos chaos = {
        .work = mix_calls, .context = &mixer, .max_run_us = 4000, .stop_percent = 60};
    uint64_t wanted = life == LIFE_LASTING ? effort(25, 3000) : effort(20, 1500);
    uint64_t in_doubt = 0;
    uint64_t ops = 0;
    uint64_t expirations = 0;
    uint64_t evictions = 0;
    while (in_doubt < wanted) {
        mixer = mixer_open(mix, life, OPS_PER_STORE);
        for (unsigned step = 0;
             (step < STEPS_PER_STORE || has_yet_to_evict(&mixer)) && !mixer_is_full(&mixer); step++)
            chaos_step(&chaos);
        chaos_end(&chaos);
        vershm_stats stats = store_stats(mixer.db);
        expirations += stats.expirations;
        evictions += stats.evictions;
        ops += mixer.history->length;
        in_doubt += mixer_finish(&mixer);
    }
    must_ge(chaos.stops, 1);
    must_eq(expirations > 0, life != LIFE_LASTING);
    must_eq(evictions > 0, life >= LIFE_EVICTED_IF_EXPIRING);
    printf("# history: %" PRIu64 " operations, %" PRIu64 " stops, %" PRIu64 " kills, %" PRIu64
           " of them in a write or a commit; %" PRIu64 " expirations, %" PRIu64 " evictions\n",
           ops, chaos.stops, chaos.kills, in_doubt, expirations, evictions);
}

Test(history, lock_free_calls_are_serializable_under_kills_and_stops)
{
    check_histories(MIX_LOCK_FREE, LIFE_LASTING);
}

Test(history, calls_with_locks_are_serializable_under_kills_and_stops)
{
    check_histories(MIX_WITH_LOCKS, LIFE_LASTING);
}

Test(history, records_expire_on_time_and_no_sooner)
{
    check_histories(MIX_LOCK_FREE, LIFE_EXPIRING);
}

Test(history, locks_and_expiry_are_serializable_together)
{
    check_histories(MIX_WITH_LOCKS, LIFE_EXPIRING);
}

Test(history, records_without_an_expiry_survive_eviction_of_the_others)
{
    check_histories(MIX_LOCK_FREE, LIFE_EVICTED_IF_EXPIRING);
}

Test(history, evicted_records_never_return_and_their_versions_only_rise)
{
    check_histories(MIX_WITH_LOCKS, LIFE_EVICTED);
}
