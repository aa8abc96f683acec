/* What `top` knows: the latest sample of a store, and rates from the samples before it. */
#ifndef VIEWS_ACTIVITY_H
#define VIEWS_ACTIVITY_H

#include "views/lock_tree.h"

enum { HISTORY_SIZE = 256, MAX_SERIES = 8 };

/* One of the store's counters. */
struct series {
    const char *name;
    uint64_t total;
    double rates[HISTORY_SIZE]; /* A second; the newest first. */
};

struct hot_key {
    vershm_bytes key;
    uint64_t total;
    double rate;
};

struct hot_keys {
    struct hot_key *items; /* The hottest first. */
    size_t count;
    size_t capacity;
};

struct busy_client {
    vershm_client client;
    double commit_rate;
    double conflict_rate;
};

struct busy_clients {
    struct busy_client *items; /* The stopped first, then the busiest. */
    size_t count;
    size_t capacity;
};

/* Start from {0}. */
struct activity {
    size_t samples;
    int64_t sampled_ms;
    int64_t next_walk_ms;
    bool unlinked;
    vershm_stats stats;
    vershm_stats walked; /* Older, but with the fields that take a walk. */
    struct series series[MAX_SERIES];
    size_t series_count;
    struct hot_keys keys;
    struct busy_clients clients;
    struct lock_tree locks;
};

vershm_status activity_sample(struct activity *activity, vershm *db);
void activity_free(struct activity *activity);

#endif
