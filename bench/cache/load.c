#include "cache/load.h"

#include "basics.h"

#include <math.h>

void load_init(struct load *load, const struct shape *shape, uint64_t cap_bytes)
{
    const size_t count = COUNT_OF(load->value_sizes);
    double least = (double)shape->least_value_size;
    double span = (double)shape->value_size / least;
    uint64_t total_bytes = 0;
    for (size_t i = 0; i < count; i++) {
        load->value_sizes[i] = (uint32_t)lround(least * pow(span, (double)i / (double)(count - 1)));
        total_bytes += CACHE_KEY_SIZE + load->value_sizes[i];
    }
    load->records = LOAD_TO_CAP * cap_bytes * count / total_bytes;
    sampler_init(&load->zipfian, ZIPFIAN, load->records, 0);
}

uint32_t *pass_ids(const struct pass *pass)
{
    uint32_t *ids = allocate(pass->length, sizeof *ids);
    struct sampler sampler = pass->load->zipfian;
    sampler_seed(&sampler, pass->seed);
    for (uint64_t i = 0; i < pass->length; i++)
        ids[i] = (uint32_t)(pass->in_order ? pass->first + i : sampler_draw(&sampler));
    return ids;
}
