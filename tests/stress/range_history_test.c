/* P4 for ranges: while processes are killed and stopped, no transaction commits past a phantom. */
#include "chaos.h"
#include "mixer_range.h"
#include "story.h"

#include <stdio.h>

/* First, the checker on histories made by hand. The room's bookings are the keys X and Y. */

enum { SIGN = Y + 1 };

static void start(void)
{
    history = history_new(CAPACITY);
}

TestSuite(phantoms, .init = start);

static struct op *finds_room_empty(struct op *op)
{
    op_log_gaps(op, op->access_count, X, Y + 1);
    return op;
}

Test(phantoms, checker_rejects_two_bookings_of_an_empty_room)
{
    struct op *first = finds_room_empty(begin());
    struct op *second = finds_room_empty(begin());
    commit(writes(first, X, 1));
    must_find(ANOMALY_NONE);
    commit(writes(second, Y, 1));
    must_find(ANOMALY_CYCLE);
}

Test(phantoms, checker_accepts_a_booking_that_saw_the_other)
{
    struct op *second = begin();
    struct op *first = commit(writes(finds_room_empty(begin()), X, 1));
    op_log_gaps(sees(second, X, 1, first), 0, X, Y + 1);
    commit(writes(second, Y, 1));
    must_find(ANOMALY_NONE);
}

Test(phantoms, checker_accepts_an_insert_beyond_where_a_limit_ended_the_scan)
{
    struct op *creator = commit(writes(begin(), X, 1));
    struct op *reader = sees(begin(), X, 1, creator);
    op_log_gaps(reader, 0, X, X + 1);
    struct op *booker = commit(writes(writes(begin(), Y, 1), SIGN, 1));
    commit(sees(reader, SIGN, 1, booker));
    must_find(ANOMALY_NONE);
}

Test(phantoms, checker_rejects_a_reader_that_missed_an_insert_but_saw_a_later_write)
{
    struct op *reader = finds_room_empty(begin());
    commit(writes(begin(), Y, 1));
    struct op *signer = commit(writes(begin(), SIGN, 1));
    commit(sees(reader, SIGN, 1, signer));
    must_find(ANOMALY_CYCLE);
}

Test(phantoms, checker_rejects_a_scan_that_skipped_a_record)
{
    commit(writes(begin(), X, 1));
    finish(finds_room_empty(begin()));
    must_find(ANOMALY_NOT_LINEARIZABLE);
}

/* Then real ones. */

static void mix_calls(unsigned seat, rng random, void *mixer)
{
    if (seat % 2)
        mixer_use_context(mixer);
    ((struct mixer *)mixer)->random = random;
    while (!mixer_is_full(mixer))
        mixer_step_ordered(mixer);
}

static void check_histories(enum mix mix, enum life life)
{
    enum { OPS_PER_STORE = 30000, STEPS_PER_STORE = 200 };
    struct mixer mixer;
    struct chaos chaos = {
        .work = mix_calls, .context = &mixer, .max_run_us = 4000, .stop_percent = 60};
    uint64_t wanted = effort(1, 40);
    uint64_t in_doubt = 0;
    uint64_t ops = 0;
    for (uint64_t stores = 0; stores < wanted || !in_doubt; stores++) {
        mixer = mixer_open_ordered(mix, life, OPS_PER_STORE);
        for (unsigned step = 0; step < STEPS_PER_STORE && !mixer_is_full(&mixer); step++)
            chaos_step(&chaos);
        chaos_end(&chaos);
        ops += mixer.history->length;
        in_doubt += mixer_finish_ordered(&mixer);
    }
    printf("# range history: %" PRIu64 " operations, %" PRIu64 " stops, %" PRIu64 " kills, %" PRIu64
           " of them in a write or a commit\n",
           ops, chaos.stops, chaos.kills, in_doubt);
}

Test(range_history, range_reads_are_serializable_under_kills_and_stops)
{
    check_histories(MIX_LOCK_FREE, LIFE_LASTING);
}

Test(range_history, range_reads_and_locks_are_serializable_together)
{
    check_histories(MIX_WITH_LOCKS, LIFE_LASTING);
}

Test(range_history, range_reads_and_expiry_are_serializable_together)
{
    check_histories(MIX_WITH_LOCKS, LIFE_EXPIRING);
}
