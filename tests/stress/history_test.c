/* P1, P2 and P4: what processes see while others are killed and stopped fits one serial order. */
#include "chaos.h"
#include "mixer.h"

#include <stdio.h>

enum { OPS_PER_STORE = 100000, STEPS_PER_STORE = 400 };

static void mix_calls(unsigned seat, rng random, void *mixer)
{
    (void)seat;
    ((struct mixer *)mixer)->random = random;
    while (!mixer_is_full(mixer))
        mixer_step(mixer);
}

static void check_histories(enum mix mix)
{
    struct mixer mixer;
    struct chaos chaos = {
        .work = mix_calls, .context = &mixer, .max_run_us = 4000, .stop_percent = 60};
    uint64_t wanted = effort(60, 3000);
    uint64_t in_doubt = 0;
    uint64_t ops = 0;
    while (in_doubt < wanted) {
        mixer = mixer_open(mix, OPS_PER_STORE);
        for (unsigned step = 0; step < STEPS_PER_STORE && !mixer_is_full(&mixer); step++)
            chaos_step(&chaos);
        chaos_end(&chaos);
        ops += mixer.history->length;
        in_doubt += mixer_finish(&mixer);
    }
    must_ge(chaos.stops, 1);
    printf("# history: %" PRIu64 " operations, %" PRIu64 " stops, %" PRIu64 " kills, %" PRIu64
           " of them in a write or a commit\n",
           ops, chaos.stops, chaos.kills, in_doubt);
}

Test(history, lock_free_calls_are_serializable_under_kills_and_stops)
{
    check_histories(MIX_LOCK_FREE);
}

Test(history, calls_with_locks_are_serializable_under_kills_and_stops)
{
    check_histories(MIX_WITH_LOCKS);
}
