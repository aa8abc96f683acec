/* An exact LRU cache of ids, the yardstick for hit ratios. It counts records, not bytes. */
#ifndef BENCH_LRU_H
#define BENCH_LRU_H

#include <stdbool.h>
#include <stdint.h>

struct lru {
    struct lru_link *links; /* A ring through link 0, newest first. Id n has link n + 1. */
    uint64_t capacity;
    uint64_t held;
};

/* For the ids below `range`. */
void lru_init(struct lru *lru, uint64_t range, uint64_t capacity);
void lru_free(struct lru *lru);

/* Gets the id, or else fills it. Returns whether it was there. */
bool lru_request(struct lru *lru, uint32_t id);

#endif
