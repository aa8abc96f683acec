/* What the benchmark asks of a store. An engine reports any failure through die(). Except in a
 * cache, a missing record is a failure. */
#ifndef BENCH_ENGINE_H
#define BENCH_ENGINE_H

#include "record.h"

#include <limits.h>

#define ENGINE_COUNT 11
#define BATCH_RECORDS 64 /* The most that load() and the _many() calls are given at once. */
#define MAX_SCAN_RECORDS 100

/* Where a store lives and what it must be ready for. */
struct site {
    char directory[PATH_MAX]; /* The store's alone. */
    struct shape shape;
    /* What the workload does, so that a peer can be set up to suit it. */
    bool only_reads;
    bool only_transfers;
    bool scans;
    bool is_queue;
    uint64_t cap_bytes; /* Not 0: be a cache, and evict to stay within this much memory. */
};

/* One record of a cache. */
struct entry {
    const char *key;
    char *value;
    size_t size;       /* Of the value to fill it with, and of the room for one that is fetched. */
    size_t found_size; /* Set by a fetch; 0 for a miss. */
};

/* A scan copies each key and value out, with scan_found(). */
struct scan {
    _Alignas(64) char values[MAX_SCAN_RECORDS * MAX_VALUE_SIZE];
    char keys[MAX_SCAN_RECORDS * MAX_KEY_SIZE];
    const struct shape *shape;
    size_t limit;
    size_t count;
};

struct usage {
    uint64_t used_bytes;
    uint64_t tree_bytes; /* The part of those that keeps the keys in order. */
};

enum role {
    ROLE_SUBJECT, /* The numerator of every ratio. */
    ROLE_PEER,    /* The best of these is the denominator. */
    ROLE_FLOOR,   /* Shown for scale. */
    ROLE_STRATEGY /* vershm, used in one particular way. */
};

struct engine {
    const char *name;  /* In options and JSON. */
    const char *title; /* In tables. */
    enum role role;
    /* Optional. */
    const char *(*version)(void);

    /* Each process opens the store for itself. The creator is the first to open it and the last to
     * close it. */
    void *(*open)(const struct site *site, bool create);
    void (*close)(void *store);

    /* An engine that is only a cache has none of the calls from here to hold(). */

    /* Copies the value out. */
    void (*get)(void *store, const void *key, void *value);
    /* Optional: get() serves otherwise. */
    void (*get_many)(void *store, const void *keys, size_t count, void *values);
    /* Overwrites an existing record without reading it. */
    void (*put)(void *store, const void *key, const void *value);
    /* Reads the value, adds 1 to its counter and writes it back, atomically. */
    void (*update)(void *store, const void *key);
    /* The same under an exclusive lock. */
    void (*locked_update)(void *store, const void *key);
    /* Moves 1 from the first key's counter to the second's: all or nothing, whoever dies. */
    void (*transfer)(void *store, const void *keys);
    /* Strategies only: a transfer that works between its reads and writes. Returns its attempts. */
    uint64_t (*slow_transfer)(void *store, const void *keys, uint64_t work_ns);

    /* Adds a record that does not exist. */
    void (*insert)(void *store, const void *key, const void *value);
    /* Optional: insert() serves otherwise. Fills a new store: see engine_load(). */
    void (*load)(void *store, const void *keys, size_t count, void *values);
    /* Optional, in an engine whose set of keys is fixed. */
    void (*remove)(void *store, const void *key);
    /* Optional. Takes the lock that locked_update() needs, and keeps it until the process dies. */
    void (*hold)(void *store, const void *key);

    /* Optional. Reads records in key order, from this key on, until the limit or the last. */
    void (*scan)(void *store, const void *from, struct scan *scan);

    /* Optional. An engine that has these two and count() can be a queue. A job is a value. */
    void (*enqueue)(void *store, const void *job);
    /* Waits for the oldest job that nobody else has, copies it out and removes it. */
    void (*dequeue)(void *store, void *job);

    /* Optional. An engine that has these two and count() can be a cache. */
    void (*fetch)(void *store, struct entry *entry);
    void (*fill)(void *store, const struct entry *entry);
    /* Optional. The same, pipelined. */
    void (*fetch_many)(void *store, struct entry *entries, size_t count);
    void (*fill_many)(void *store, const struct entry *entries, size_t count);
    /* Optional. The number of records evicted so far. */
    uint64_t (*evictions)(void *store);

    /* Optional. The number of records. */
    uint64_t (*count)(void *store);
    /* Optional: the space allocated to the files in the site serves otherwise. */
    uint64_t (*memory_bytes)(void *store);
    /* Optional. What is in use of that space. */
    struct usage (*usage)(void *store);
    /* Optional. The engine's own consistency check. */
    void (*check)(void *store);
};

extern const struct engine engine_vershm, engine_lmdb, engine_tdb, engine_sqlite, engine_redis,
    engine_memcached, engine_floor, engine_unordered, engine_optimistic, engine_pessimistic,
    engine_escalating;

extern const struct engine *const engines[ENGINE_COUNT];

/* Its place in engines[]. */
size_t engine_index(const struct engine *engine);

void site_path(const struct site *site, const char *name, char path[PATH_MAX]);

/* Copies out what a fetch has found, as far as it fits. */
void entry_found(struct entry *entry, const void *value, size_t size);

/* Returns whether the scan wants more. */
bool scan_found(struct scan *scan, const void *key, const void *value);

void engine_get_many(const struct engine *engine, void *store, const struct shape *shape,
                     const void *keys, size_t count, void *values);

/* Makes the keys of up to BATCH_RECORDS records from id `first` on, and returns their number. */
size_t keys_make_batch(const struct shape *shape, char *keys, uint64_t first);

/* Inserts every record of the shape, with a counter of 0. That is in the order of the ids, unless
 * enum key_style says otherwise. */
void engine_load(const struct engine *engine, void *store, const struct shape *shape);

#endif
