#include "results.h"

#include "basics.h"

#include <math.h>

#define RATE "million operations a second"

const struct table_info tables[TABLE_COUNT] = {
    [TABLE_HEADLINE] = {"headline", "Headline workloads", RATE, HIGHER},
    [TABLE_THROUGHPUT] = {"throughput", "More workloads", RATE, HIGHER},
    [TABLE_SPACE] = {"space", "Space", "bytes a record", LOWER},
    [TABLE_LATENCY] = {"latency", "Latency", "microseconds", LOWER},
    [TABLE_FROZEN] = {"frozen", "One writer frozen in mid-write", RATE, HIGHER},
    [TABLE_DEATH] = {"death", "A lock's holder killed", "microseconds", LOWER},
    [TABLE_SHARES] = {"shares", "Shares of one lock", "percent of all turns", NEITHER},
    [TABLE_STRATEGIES] = {"strategies", "Strategies", "thousand commits a second", HIGHER},
    [TABLE_ATTEMPTS] = {"attempts", "Work wasted by each strategy", "attempts a commit", NEITHER},
    [TABLE_LONG] = {"long", "One long transaction among short ones",
                    "thousand commits a second of the long one", HIGHER},
    [TABLE_CACHE] = {"cache", "A cache at its cap: zipfian get-or-fill",
                     "million requests a second", HIGHER},
    [TABLE_HITS] = {"hits", "Hit ratio", "percent of requests", NEITHER},
    [TABLE_HELD] = {"held", "Records held", "thousand records", HIGHER},
    [TABLE_FILLS] = {"fills", "Latency of a fill", "microseconds", LOWER},
    [TABLE_EVICTING] = {"evicting", "Fills that evict", "percent of all fills", NEITHER},
    [TABLE_SURVIVAL] = {"survival", "A hot set and one pass over cold keys",
                        "percent of the hot set that is in the cache", NEITHER},
    [TABLE_ORDERED] = {"ordered", "Ordered keys", RATE, HIGHER},
    [TABLE_FOOTPRINT] = {"footprint", "Space with ordered keys", "bytes a record", LOWER},
    [TABLE_QUEUE] = {"queue", "A job queue", "thousand jobs a second", HIGHER},
    [TABLE_RESIDUE] = {"residue", "Space of an emptied queue", "KiB", LOWER},
};

static bool same_name(const struct row_name *a, const struct row_name *b)
{
    return a->table == b->table && strcmp(a->workload, b->workload) == 0 &&
           strcmp(a->detail, b->detail) == 0 && a->processes == b->processes;
}

static struct row *find_or_add_row(struct results *results, const struct row_name *name)
{
    for (size_t i = 0; i < results->count; i++)
        if (same_name(&results->rows[i].name, name))
            return &results->rows[i];
    results->rows = reallocarray(results->rows, results->count + 1, sizeof *results->rows);
    if (!results->rows)
        die("no memory for the results");
    results->rows[results->count] = (struct row){.name = *name};
    return &results->rows[results->count++];
}

void results_add(struct results *results, const struct row_name *name, const struct engine *engine,
                 double sample)
{
    struct cell *cell = &find_or_add_row(results, name)->cells[engine_index(engine)];
    cell->samples[cell->count++] = sample;
}

struct summary cell_summary(const struct cell *cell)
{
    if (cell->count == 0)
        return (struct summary){NAN, NAN, NAN};
    struct cell sorted = *cell;
    sort_numbers(sorted.samples, sorted.count);
    unsigned last = sorted.count - 1;
    return (struct summary){
        .median = (sorted.samples[last / 2] + sorted.samples[sorted.count / 2]) / 2,
        .least = sorted.samples[0],
        .most = sorted.samples[last],
    };
}

double row_median(const struct row *row, const struct engine *engine)
{
    return cell_summary(&row->cells[engine_index(engine)]).median;
}

/* How many times better a is than b. */
static double advantage(const struct row *row, const struct engine *a, const struct engine *b)
{
    return tables[row->name.table].better == HIGHER ? row_median(row, a) / row_median(row, b)
                                                    : row_median(row, b) / row_median(row, a);
}

const struct engine *row_best(const struct row *row, enum role role)
{
    if (tables[row->name.table].better == NEITHER)
        return NULL;
    const struct engine *best = NULL;
    for (size_t i = 0; i < ENGINE_COUNT; i++)
        if (engines[i]->role == role && row->cells[i].count > 0 &&
            (!best || advantage(row, engines[i], best) > 1))
            best = engines[i];
    return best;
}

double row_lead(const struct row *row)
{
    const struct engine *peer = row_best(row, ROLE_PEER);
    return peer ? advantage(row, &engine_vershm, peer) : NAN;
}
