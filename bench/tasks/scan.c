/* Every engine copies a scan's records to the same place, and they are checked there. */
#include "tasks/tasks.h"

#include <inttypes.h>

/* Valid until the next call. */
static struct scan *scan_in_order(const struct worker *worker, const void *from, size_t limit)
{
    static struct scan scan;
    const struct engine *engine = worker->crew->engine;
    const struct shape *shape = &worker->crew->site.shape;
    scan.shape = shape;
    scan.limit = limit;
    scan.count = 0;
    engine->scan(worker->store, from, &scan);
    for (size_t i = 0; i < scan.count; i++) {
        const void *key = key_at(shape, scan.keys, i);
        uint64_t id = record_id(shape, key);
        if (i == 0 ? memcmp(key, from, TOKEN_KEY_SIZE) < 0
                   : memcmp(key, key_at(shape, scan.keys, i - 1), TOKEN_KEY_SIZE) <= 0)
            die("%s: a scan gave record %" PRIu64 " out of order", engine->title, id);
        if (!value_is_whole(shape, value_at(shape, scan.values, i), id))
            die("%s: a scan gave record %" PRIu64 " a torn or foreign value", engine->title, id);
    }
    return &scan;
}

void scan_and_check(const struct worker *worker, const void *from, size_t limit)
{
    const struct shape *shape = &worker->crew->site.shape;
    const struct scan *scan = scan_in_order(worker, from, limit);
    uint64_t due = record_id(shape, from);
    bool skipped = false;
    for (size_t i = 0; i < scan->count && !skipped; i++) {
        uint64_t id = record_id(shape, key_at(shape, scan->keys, i));
        skipped = id < shape->records && id != due;
        due += id < shape->records && !skipped;
    }
    if (skipped || (scan->count < limit && due < shape->records))
        die("%s: a scan left out record %" PRIu64, worker->crew->engine->title, due);
}

void scan_audit(const struct worker *worker, uint64_t expected_records)
{
    const struct shape *shape = &worker->crew->site.shape;
    char from[TOKEN_KEY_SIZE] = {0};
    uint64_t records = 0;
    const struct scan *scan;
    /* The last record of a full scan is the first of the next. */
    while ((scan = scan_in_order(worker, from, MAX_SCAN_RECORDS))->count == MAX_SCAN_RECORDS) {
        records += scan->count - 1;
        memcpy(from, key_at(shape, scan->keys, scan->count - 1), sizeof from);
    }
    records += scan->count;
    if (records != expected_records)
        die("%s: a scan of the store finds %" PRIu64 " records and should find %" PRIu64,
            worker->crew->engine->title, records, expected_records);
}
