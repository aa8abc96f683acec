#include "histogram.h"

void histogram_merge(struct histogram *total, const struct histogram *part)
{
    for (size_t bucket = 0; bucket < HISTOGRAM_BUCKETS; bucket++)
        total->counts[bucket] += part->counts[bucket];
}

static uint64_t bucket_ceiling_ns(size_t bucket)
{
    size_t octave = bucket >> HISTOGRAM_PRECISION_BITS;
    size_t dropped = octave > 0 ? octave - 1 : 0;
    uint64_t leading = bucket - (dropped << HISTOGRAM_PRECISION_BITS);
    return ((leading + 1) << dropped) - 1;
}

uint64_t histogram_count(const struct histogram *histogram)
{
    uint64_t total = 0;
    for (size_t bucket = 0; bucket < HISTOGRAM_BUCKETS; bucket++)
        total += histogram->counts[bucket];
    return total;
}

uint64_t histogram_quantile_ns(const struct histogram *histogram, double fraction)
{
    uint64_t total = histogram_count(histogram);
    size_t bucket = 0;
    for (uint64_t seen = histogram->counts[0]; (double)seen < fraction * (double)total;)
        seen += histogram->counts[++bucket];
    return bucket_ceiling_ns(bucket);
}
