/* Latencies, exact below 128 ns and to within 1 part in 64 above. */
#ifndef BENCH_HISTOGRAM_H
#define BENCH_HISTOGRAM_H

#include <stddef.h>
#include <stdint.h>

#define HISTOGRAM_PRECISION_BITS 6
#define HISTOGRAM_BUCKETS ((65 - HISTOGRAM_PRECISION_BITS) << HISTOGRAM_PRECISION_BITS)

struct histogram {
    uint64_t counts[HISTOGRAM_BUCKETS];
};

/* A bucket is a latency's seven leading bits and the number of bits dropped. */
static inline void histogram_add(struct histogram *histogram, uint64_t latency_ns)
{
    size_t dropped = (size_t)(63 - HISTOGRAM_PRECISION_BITS -
                              __builtin_clzll(latency_ns | (1 << HISTOGRAM_PRECISION_BITS)));
    histogram->counts[(dropped << HISTOGRAM_PRECISION_BITS) + (latency_ns >> dropped)]++;
}

void histogram_merge(struct histogram *total, const struct histogram *part);

uint64_t histogram_count(const struct histogram *histogram);

/* The latency that this fraction of the samples do not exceed. */
uint64_t histogram_quantile_ns(const struct histogram *histogram, double fraction);

#endif
