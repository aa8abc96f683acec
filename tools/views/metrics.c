#include "views/metrics.h"

#include <inttypes.h>

const struct metric metrics[] = {
    {"records", METRIC_GAUGE, offsetof(vershm_stats, records), "Records in the store."},
    {"file_bytes", METRIC_BYTES, offsetof(vershm_stats, file_bytes), "Size of the file."},
    {"max_bytes", METRIC_BYTES, offsetof(vershm_stats, max_bytes), "Cap on the size of the file."},
    {"used_bytes", METRIC_BYTES, offsetof(vershm_stats, used_bytes),
     "Taken by records, the index and the control region."},
    {"tree_bytes", METRIC_BYTES, offsetof(vershm_stats, tree_bytes),
     "Used to keep the keys in order."},
    {"free_bytes", METRIC_BYTES, offsetof(vershm_stats, free_bytes), "Free within the file."},
    {"fragment_bytes", METRIC_BYTES, offsetof(vershm_stats, fragment_bytes),
     "Free, but in partly used pages."},
    {"trimmed_bytes", METRIC_BYTES, offsetof(vershm_stats, trimmed_bytes),
     "Free, and given back to the system."},
    {"clients", METRIC_GAUGE, offsetof(vershm_stats, clients), "Live threads that have written."},
    {"commits", METRIC_COUNTER, offsetof(vershm_stats, commits),
     "Plain writes, and transactions that wrote or locked."},
    {"conflicts", METRIC_COUNTER, offsetof(vershm_stats, conflicts),
     "Stale versions and lost races."},
    {"lock_waits", METRIC_COUNTER, offsetof(vershm_stats, lock_waits),
     "Requests that queued for a lock."},
    {"timeouts", METRIC_COUNTER, offsetof(vershm_stats, timeouts),
     "Waits for a lock that ran out."},
    {"deadlocks", METRIC_COUNTER, offsetof(vershm_stats, deadlocks), "Deadlocks broken."},
    {"recoveries", METRIC_COUNTER, offsetof(vershm_stats, recoveries),
     "Dead clients cleaned up after."},
    {"expirations", METRIC_COUNTER, offsetof(vershm_stats, expirations),
     "Expired records that writers have removed."},
    {"evictions", METRIC_COUNTER, offsetof(vershm_stats, evictions),
     "Records deleted to make room."},
    {0},
};

const struct store_option store_options[] = {
    {"evict", VERSHM_EVICT},
    {"evict-expiring", VERSHM_EVICT_EXPIRING},
    {"ordered", VERSHM_ORDERED},
    {0},
};

struct label label_options(uint64_t flags)
{
    struct label label = {"none"};
    size_t size = 0;
    for (const struct store_option *option = store_options; option->name; option++) {
        if ((flags & option->flag) && size < sizeof label.text)
            size += (size_t)snprintf(label.text + size, sizeof label.text - size, "%s%s",
                                     size ? "," : "", option->name);
    }
    return label;
}

bool store_evicts(vershm *db)
{
    vershm_stats stats = VERSHM_STATS_INIT;
    return vershm_stat(db, VERSHM_STAT_QUICK, &stats) == VERSHM_OK &&
           (stats.flags & (VERSHM_EVICT | VERSHM_EVICT_EXPIRING));
}

uint64_t metric_value(const struct metric *metric, const vershm_stats *stats)
{
    uint64_t value;
    memcpy(&value, (const char *)stats + metric->offset, sizeof value);
    return value;
}

double fragmentation(const vershm_stats *stats)
{
    return stats->file_bytes ? (double)stats->fragment_bytes / (double)stats->file_bytes : 0;
}

void write_prometheus(FILE *out, const vershm_stats *stats)
{
    for (const struct metric *metric = metrics; metric->name; metric++) {
        bool counter = metric->kind == METRIC_COUNTER;
        char name[64];
        snprintf(name, sizeof name, "vershm_%s%s", metric->name, counter ? "_total" : "");
        fprintf(out, "# HELP %s %s\n# TYPE %s %s\n%s %" PRIu64 "\n", name, metric->help, name,
                counter ? "counter" : "gauge", name, metric_value(metric, stats));
    }
    fprintf(out,
            "# HELP vershm_format Version of the file's format.\n"
            "# TYPE vershm_format gauge\n"
            "vershm_format %" PRIu32 "\n",
            stats->format);
    fputs("# HELP vershm_option 1 if the store has the option.\n"
          "# TYPE vershm_option gauge\n",
          out);
    for (const struct store_option *option = store_options; option->name; option++)
        fprintf(out, "vershm_option{name=\"%s\"} %d\n", option->name,
                (stats->flags & option->flag) != 0);
}
