/* Caches at their cap. A server answers too slowly to be warmed one request at a time, so all but
 * the timed runs are pipelined. Every engine gets the same requests. */
#include "cache/lru.h"
#include "methods/methods.h"
#include "tasks/tasks.h"

#define RUN_DURATIONS 5 /* So that even a server answers some thousands of requests. */

/* The lengths of passes, as bytes of the cap for each request. */
#define TIMED_BYTES 32 /* For each process. It ends sooner if its time is up. */
#define COUNTED_BYTES 256
#define FILLS_BYTES 64

#define HOT_SET_DIVISOR 10 /* Of the cap. */
#define HOT_SET_READS 8

enum purpose { WARMING, TIMING, COUNTING, TIMING_FILLS, PURPOSE_COUNT };

/* No two passes of a trial have the same seed. */
static struct pass zipfian_pass(const struct turn *turn, enum purpose purpose, unsigned index,
                                uint64_t length)
{
    uint64_t seed = turn->trial->options->seed * MAX_ROUNDS + turn->round;
    seed = (seed * MAX_PROCESSES + turn->processes - 1) * MAX_PROCESSES + index;
    return (struct pass){
        .load = &turn->trial->load,
        .length = length,
        .seed = (uint32_t)(seed * PURPOSE_COUNT + purpose),
    };
}

static void deal(const struct turn *turn, enum purpose purpose, uint64_t length)
{
    for (unsigned index = 0; index < turn->processes; index++) {
        crew_seat(turn->crew, index)->pass = zipfian_pass(turn, purpose, index, length);
        crew_seat(turn->crew, index)->position = 0;
    }
}

static double hit_percent(const struct turn *turn)
{
    uint64_t hits = 0, requests = 0;
    for (unsigned index = 0; index < turn->processes; index++) {
        hits += crew_seat(turn->crew, index)->hits;
        requests += crew_seat(turn->crew, index)->position;
    }
    return 100 * (double)hits / (double)requests;
}

/* As many requests as there are records: the misses fill the cache about three times over. */
static void warm(const struct turn *turn)
{
    deal(turn, WARMING, turn->trial->load.records);
    turn_run(turn, task_cache_run_pipelined, 0);
}

/* On the passes that the workers have just done. An LRU is in its steady state once it is full. */
static double lru_hit_percent(const struct turn *turn, uint64_t capacity)
{
    const struct load *load = &turn->trial->load;
    struct lru lru;
    lru_init(&lru, load->records, capacity);
    struct sampler warming = load->zipfian;
    sampler_seed(&warming, zipfian_pass(turn, WARMING, 0, 0).seed);
    while (lru.held < MIN(capacity, load->records))
        lru_request(&lru, (uint32_t)sampler_draw(&warming));

    uint64_t hits = 0, requests = 0;
    for (unsigned index = 0; index < turn->processes; index++) {
        const struct pass *pass = &crew_seat(turn->crew, index)->pass;
        uint32_t *ids = pass_ids(pass);
        for (uint64_t i = 0; i < pass->length; i++)
            hits += lru_request(&lru, ids[i]);
        requests += pass->length;
        free(ids);
    }
    lru_free(&lru);
    return 100 * (double)hits / (double)requests;
}

static void measure_hits(const struct turn *turn)
{
    deal(turn, COUNTING, turn->trial->options->cap_bytes / COUNTED_BYTES / turn->processes);
    turn_run(turn, task_cache_run_pipelined, 0);
    crew_do(turn->crew, 0, 1, task_cache_count);
    uint64_t records = crew_seat(turn->crew, 0)->records;
    turn_record_in(turn, TABLE_HITS, "hit ratio", hit_percent(turn));
    turn_record_in(turn, TABLE_HITS, "exact LRU of as many records",
                   lru_hit_percent(turn, records));
    turn_record_in(turn, TABLE_HELD, "", (double)records / 1e3);
}

static void measure_rate(const struct turn *turn)
{
    const struct options *options = turn->trial->options;
    deal(turn, TIMING, options->cap_bytes / TIMED_BYTES);
    turn_record(turn, "", turn_run(turn, task_cache_run, RUN_DURATIONS * options->duration_ns));
    turn_record_in(turn, TABLE_HITS, "in the timed runs", hit_percent(turn));
}

/* In one process, so that the count of evictions can have risen only by the fill just done. */
static void measure_fills(struct turn turn)
{
    turn.processes = 1;
    deal(&turn, TIMING_FILLS, turn.trial->options->cap_bytes / FILLS_BYTES);
    turn_run(&turn, task_cache_time_fills, 0);
    const struct seat *seat = crew_seat(turn.crew, 0);
    uint64_t evicting = histogram_count(&seat->evicting_latencies);
    if (evicting == 0)
        die("%s: no fill evicted anything", turn.crew->engine->title);
    turn_record_quantiles(&turn, TABLE_FILLS, "fills that evict, ", &seat->evicting_latencies);
    turn_record_quantiles(&turn, TABLE_FILLS, "all fills, ", &seat->latencies);
    turn_record_in(&turn, TABLE_EVICTING, "",
                   100 * (double)evicting / (double)histogram_count(&seat->latencies));
}

static void measure_cache(const struct turn *turn)
{
    measure_hits(turn);
    measure_rate(turn);
    if (turn->crew->engine->evictions && turn->processes == turn->trial->processes.counts[0])
        measure_fills(*turn);
}

const struct method method_cache = {.measure = measure_cache, .warm = warm, .caches = true};

/* Returns the hit ratio. */
static double pass_in_order(const struct turn *turn, task *run, uint64_t first, uint64_t length)
{
    struct seat *seat = crew_seat(turn->crew, 0);
    seat->pass = (struct pass){
        .load = &turn->trial->load,
        .length = length,
        .in_order = true,
        .first = (uint32_t)first,
    };
    seat->position = 0;
    turn_run(turn, run, 0);
    return hit_percent(turn);
}

/* The hot set enters a cache that is already full, and is not read during the pass. */
static void measure_survival(const struct turn *turn)
{
    uint64_t cold = turn->trial->load.records;
    uint64_t filling = cold / LOAD_TO_CAP, hot = filling / HOT_SET_DIVISOR;
    pass_in_order(turn, task_cache_run_pipelined, hot, filling);
    double before = 0;
    for (unsigned read = 0; read < HOT_SET_READS; read++)
        before = pass_in_order(turn, task_cache_run_pipelined, 0, hot);
    pass_in_order(turn, task_cache_run_pipelined, hot + filling, cold);
    turn_record_in(turn, TABLE_SURVIVAL, "before the pass", before);
    turn_record_in(turn, TABLE_SURVIVAL, "after it", pass_in_order(turn, task_cache_probe, 0, hot));
}

const struct method method_survival = {
    .measure = measure_survival,
    .caches = true,
    .one_round = true,
};
