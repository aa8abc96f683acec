/* Get-or-fill: ask the cache for a record, and store it if it was not there. */
#include "tasks/tasks.h"

#include <inttypes.h>

struct client {
    _Alignas(CACHE_LINE_BYTES) char values[BATCH_RECORDS][MAX_CACHE_VALUE_SIZE];
    char keys[BATCH_RECORDS][CACHE_KEY_SIZE];
    const struct engine *engine;
    void *store;
    const struct load *load;
    uint32_t *ids;
    uint64_t length;
    uint64_t hits;
};

static struct client *begin_pass(struct worker *worker)
{
    struct seat *seat = worker->seat;
    struct client *client = allocate(1, sizeof *client);
    memset(client->values, FILLER, sizeof client->values);
    memset(client->keys, FILLER, sizeof client->keys);
    client->engine = worker->crew->engine;
    client->store = worker->store;
    client->load = seat->pass.load;
    client->ids = pass_ids(&seat->pass);
    client->length = seat->pass.length;
    start_together(worker);
    seat->started_ns = clock_ns();
    return client;
}

static void end_pass(struct worker *worker, struct client *client, uint64_t requests)
{
    worker->seat->finished_ns = clock_ns();
    worker->seat->position += requests;
    worker->seat->hits = client->hits;
    free(client->ids);
    free(client);
}

/* An entry that uses the client's buffers of that index. */
static inline struct entry entry_for(struct client *client, size_t index, uint32_t id)
{
    cache_key_stamp(client->keys[index], id);
    return (struct entry){
        .key = client->keys[index],
        .value = client->values[index],
        .size = load_value_size(client->load, id),
    };
}

/* After a fetch. Checks and counts a hit; for a miss, makes the value to fill it with. */
static inline bool settle(struct client *client, const struct entry *entry, uint32_t id)
{
    struct shape shape = {.value_size = entry->size};
    if (entry->found_size == 0) {
        value_stamp(&shape, entry->value, id, client->hits + 1);
        return false;
    }
    if (entry->found_size != entry->size || !value_is_whole(&shape, entry->value, id))
        die("%s: a read of record %" PRIu32 " gave a torn or foreign value", client->engine->title,
            id);
    client->hits++;
    return true;
}

static inline bool look_up(struct client *client, uint32_t id, struct entry *entry)
{
    *entry = entry_for(client, 0, id);
    client->engine->fetch(client->store, entry);
    return settle(client, entry, id);
}

void task_cache_run(struct worker *worker)
{
    const _Atomic bool *stop = &worker->crew->board->stop;
    struct client *client = begin_pass(worker);
    uint64_t done = 0;
    while (done < client->length) {
        struct entry entry;
        if (!look_up(client, client->ids[done++], &entry))
            client->engine->fill(client->store, &entry);
        if (atomic_load_explicit(stop, memory_order_relaxed))
            break;
    }
    end_pass(worker, client, done);
}

static void run_batch(struct client *client, const uint32_t *ids, size_t count)
{
    struct entry entries[BATCH_RECORDS];
    for (size_t i = 0; i < count; i++)
        entries[i] = entry_for(client, i, ids[i]);
    client->engine->fetch_many(client->store, entries, count);
    size_t misses = 0;
    for (size_t i = 0; i < count; i++)
        if (!settle(client, &entries[i], ids[i]))
            entries[misses++] = entries[i];
    if (misses > 0)
        client->engine->fill_many(client->store, entries, misses);
}

void task_cache_run_pipelined(struct worker *worker)
{
    if (!worker->crew->engine->fetch_many) {
        task_cache_run(worker);
        return;
    }
    struct client *client = begin_pass(worker);
    for (uint64_t done = 0; done < client->length; done += BATCH_RECORDS)
        run_batch(client, client->ids + done, MIN(BATCH_RECORDS, client->length - done));
    end_pass(worker, client, client->length);
}

void task_cache_probe(struct worker *worker)
{
    struct client *client = begin_pass(worker);
    for (uint64_t done = 0; done < client->length; done++) {
        struct entry entry;
        look_up(client, client->ids[done], &entry);
    }
    end_pass(worker, client, client->length);
}

void task_cache_time_fills(struct worker *worker)
{
    struct seat *seat = worker->seat;
    memset(&seat->latencies, 0, sizeof seat->latencies);
    memset(&seat->evicting_latencies, 0, sizeof seat->evicting_latencies);
    struct client *client = begin_pass(worker);
    uint64_t evictions = client->engine->evictions(client->store);
    for (uint64_t done = 0; done < client->length; done++) {
        struct entry entry;
        if (look_up(client, client->ids[done], &entry))
            continue;
        uint64_t start_ns = clock_ns();
        client->engine->fill(client->store, &entry);
        uint64_t latency_ns = clock_ns() - start_ns;

        uint64_t before = evictions;
        evictions = client->engine->evictions(client->store);
        histogram_add(&seat->latencies, latency_ns);
        if (evictions != before)
            histogram_add(&seat->evicting_latencies, latency_ns);
    }
    end_pass(worker, client, client->length);
}

void task_cache_count(struct worker *worker)
{
    worker->seat->records = worker->crew->engine->count(worker->store);
}
