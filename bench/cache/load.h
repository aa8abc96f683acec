/* What is asked of a cache: keys and values that total ten times its cap. Unlike a script, the
 * requests never start over, because a policy can learn a loop and hit more than it should. */
#ifndef BENCH_LOAD_H
#define BENCH_LOAD_H

#include "script.h"

#define CACHE_KEY_SIZE 40
#define MAX_CACHE_VALUE_SIZE 8192
#define LOAD_TO_CAP 10
#define VALUE_SIZE_BITS 8

struct load {
    uint64_t records;
    struct sampler zipfian;
    uint32_t value_sizes[1 << VALUE_SIZE_BITS];
};

/* A stretch of requests. The same pass always names the same records. */
struct pass {
    const struct load *load;
    uint64_t length;
    bool in_order; /* Each id from `first` on, once. Otherwise zipfian, from `seed`. */
    uint32_t first;
    uint32_t seed;
};

/* The values' sizes are spread evenly on a logarithmic scale, from the shape's least to its most.
 */
void load_init(struct load *load, const struct shape *shape, uint64_t cap_bytes);

/* The ids that the pass asks for. Release with free(). */
uint32_t *pass_ids(const struct pass *pass);

/* A record always has the same size, whether it is popular or not. */
static inline size_t load_value_size(const struct load *load, uint32_t id)
{
    return load->value_sizes[id * UINT64_C(0x9e3779b97f4a7c15) >> (64 - VALUE_SIZE_BITS)];
}

/* Writes the id as eight letters, since memcached's keys are text, and leaves the filler. */
static inline void cache_key_stamp(char *key, uint32_t id)
{
    uint64_t digits = (uint64_t)(id & 0xf0f0f0f0) << 28 | (id & 0x0f0f0f0f);
    field_store(key, 0, digits + 'a' * UINT64_C(0x0101010101010101));
}

#endif
