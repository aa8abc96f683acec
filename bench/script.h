/* A script is a worker's operations and keys, generated before any clock starts and the same for
 * every engine. A worker that reaches the end starts over. */
#ifndef BENCH_SCRIPT_H
#define BENCH_SCRIPT_H

#include "record.h"

#include <stdlib.h>

/* Each is one call of struct engine. */
enum operation {
    OP_GET,
    OP_GET_MANY,
    OP_PUT,
    OP_UPDATE,
    OP_LOCKED_UPDATE,
    OP_TRANSFER,
    OP_SLOW_TRANSFER,
    OP_INSERT,
    OP_REMOVE,
    OP_SCAN,      /* From the step's key, for its length. */
    OP_INSERT_NEW /* Ignores the step's key: see new_record_id(). */
};

enum distribution {
    UNIFORM,
    ZIPFIAN, /* YCSB's, with a skew of 0.99. Id 0 is the hottest; the next hottest are scattered. */
    SHUFFLED /* The first shape.records steps name each record once. */
};

/* The sampler of Gray and others, "Quickly generating billion-record synthetic databases", which
 * is also YCSB's. */
struct sampler {
    struct drand48_data random;
    enum distribution distribution;
    uint64_t range;
    double zeta;
    double eta;
};

void sampler_init(struct sampler *sampler, enum distribution distribution, uint64_t range,
                  uint64_t seed);
/* Starts another sequence, far more cheaply than sampler_init(). */
void sampler_seed(struct sampler *sampler, uint64_t seed);
uint64_t sampler_draw(struct sampler *sampler);

struct mix {
    enum operation operation;
    unsigned get_percent; /* This share of the steps are gets instead; beside OP_INSERT_NEW, scans
                           * of random lengths. */
    enum distribution distribution;
    uint64_t hot_records; /* Draw only from this many. 0: from all. */
};

struct script {
    uint64_t steps;      /* A power of two. */
    size_t step_bytes;   /* Of keys. The two keys of a transfer differ. */
    uint8_t *operations; /* enum operation */
    uint8_t *lengths;    /* Of scans. */
    char *keys;
};

bool operation_is_transfer(enum operation operation);
bool mix_scans(const struct mix *mix);

void script_generate(struct script *script, const struct mix *mix, const struct shape *shape,
                     uint64_t seed);
void script_free(struct script *script);

static inline enum operation script_operation(const struct script *script, uint64_t position)
{
    return script->operations[position & (script->steps - 1)];
}

static inline size_t script_length(const struct script *script, uint64_t position)
{
    return script->lengths[position & (script->steps - 1)];
}

static inline const void *script_keys(const struct script *script, uint64_t position)
{
    return script->keys + (position & (script->steps - 1)) * script->step_bytes;
}

#endif
