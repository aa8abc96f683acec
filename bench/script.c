#include "script.h"

#include "basics.h"
#include "engines/engine.h"

#include <math.h>

/* Long enough to visit nearly every record, or else far more of them than any cache holds. */
#define KEYS_PER_RECORD 4
#define MAX_KEYS (UINT64_C(1) << 22)
#define MIN_STEPS 1024
#define RECORDS_PER_SCAN_KEY 4

#define ZIPFIAN_SKEW 0.99
#define SCATTER_PRIME UINT64_C(2654435761) /* Above any number of records, so coprime to it. */

void sampler_seed(struct sampler *sampler, uint64_t seed)
{
    srand48_r((long)(seed * SCATTER_PRIME), &sampler->random);
}

void sampler_init(struct sampler *sampler, enum distribution distribution, uint64_t range,
                  uint64_t seed)
{
    *sampler = (struct sampler){.distribution = distribution, .range = range};
    sampler_seed(sampler, seed);
    if (distribution != ZIPFIAN)
        return;
    for (uint64_t rank = 1; rank <= range; rank++)
        sampler->zeta += pow((double)rank, -ZIPFIAN_SKEW);
    double zeta_of_two = 1 + pow(2, -ZIPFIAN_SKEW);
    sampler->eta =
        (1 - pow(2 / (double)range, 1 - ZIPFIAN_SKEW)) / (1 - zeta_of_two / sampler->zeta);
}

/* In [0, 1). */
static double random_fraction(struct sampler *sampler)
{
    double fraction;
    drand48_r(&sampler->random, &fraction);
    return fraction;
}

static uint64_t random_below(struct sampler *sampler, uint64_t bound)
{
    return (uint64_t)(random_fraction(sampler) * (double)bound);
}

static uint64_t zipfian_rank(struct sampler *sampler)
{
    double fraction = random_fraction(sampler);
    if (fraction * sampler->zeta < 1)
        return 0;
    if (fraction * sampler->zeta < 1 + pow(2, -ZIPFIAN_SKEW))
        return 1;
    double base = sampler->eta * (fraction - 1) + 1;
    return (uint64_t)((double)sampler->range * pow(base, 1 / (1 - ZIPFIAN_SKEW)));
}

uint64_t sampler_draw(struct sampler *sampler)
{
    if (sampler->distribution == ZIPFIAN)
        return zipfian_rank(sampler) * SCATTER_PRIME % sampler->range;
    return random_below(sampler, sampler->range);
}

bool operation_is_transfer(enum operation operation)
{
    return operation == OP_TRANSFER || operation == OP_SLOW_TRANSFER;
}

bool mix_scans(const struct mix *mix)
{
    return mix->operation == OP_SCAN || (mix->operation == OP_INSERT_NEW && mix->get_percent > 0);
}

static void draw_keys(struct script *script, struct sampler *sampler, const struct shape *shape,
                      uint64_t count, bool distinct_neighbours)
{
    uint64_t previous = UINT64_MAX;
    for (uint64_t i = 0; i < count; i++) {
        bool must_differ = distinct_neighbours && i % 2 == 1;
        uint64_t id;
        do
            id = sampler_draw(sampler);
        while (must_differ && id == previous);
        key_make(shape, script->keys + i * shape->key_size, id);
        previous = id;
    }
}

static void shuffle_keys(struct script *script, struct sampler *sampler, const struct shape *shape)
{
    for (uint64_t id = 0; id < shape->records; id++) {
        char *displaced = script->keys + random_below(sampler, id + 1) * shape->key_size;
        key_make(shape, script->keys + id * shape->key_size, record_id(shape, displaced));
        key_make(shape, displaced, id);
    }
}

static uint64_t keys_wanted(const struct mix *mix, const struct shape *shape)
{
    if (mix->distribution == SHUFFLED)
        return shape->records;
    if (mix->operation == OP_SCAN || mix->operation == OP_INSERT_NEW)
        return MIN(MAX_KEYS, shape->records / RECORDS_PER_SCAN_KEY);
    return MIN(MAX_KEYS, KEYS_PER_RECORD * shape->records);
}

static void draw_operations(struct script *script, struct sampler *sampler, const struct mix *mix)
{
    enum operation read = mix->operation == OP_INSERT_NEW ? OP_SCAN : OP_GET;
    for (uint64_t step = 0; step < script->steps; step++) {
        bool reads = random_below(sampler, 100) < mix->get_percent;
        script->operations[step] = (uint8_t)(reads ? read : mix->operation);
        script->lengths[step] = MAX_SCAN_RECORDS;
        if (reads && read == OP_SCAN)
            script->lengths[step] = (uint8_t)(1 + random_below(sampler, MAX_SCAN_RECORDS));
    }
}

void script_generate(struct script *script, const struct mix *mix, const struct shape *shape,
                     uint64_t seed)
{
    bool transfers = operation_is_transfer(mix->operation);
    size_t keys_per_step = transfers ? 2 : mix->operation == OP_GET_MANY ? BATCH_RECORDS : 1;
    script->steps = MIN_STEPS;
    while (script->steps * keys_per_step < keys_wanted(mix, shape))
        script->steps *= 2;
    script->step_bytes = keys_per_step * shape->key_size;
    script->operations = allocate(script->steps, sizeof *script->operations);
    script->lengths = allocate(script->steps, sizeof *script->lengths);
    script->keys = allocate(script->steps, script->step_bytes);

    struct sampler sampler;
    uint64_t range = mix->hot_records ? MIN(mix->hot_records, shape->records) : shape->records;
    sampler_init(&sampler, mix->distribution, range, seed);
    if (mix->distribution == SHUFFLED)
        shuffle_keys(script, &sampler, shape);
    else
        draw_keys(script, &sampler, shape, script->steps * keys_per_step, transfers);
    draw_operations(script, &sampler, mix);
}

void script_free(struct script *script)
{
    free(script->operations);
    free(script->lengths);
    free(script->keys);
}
