#include "views/activity.h"

#include "base/alloc.h"
#include "base/clock.h"
#include "views/metrics.h"

#include <stdlib.h>

/* Counting the records of a large store takes long, and gets one part in this many of the time. */
enum { WALK_SHARE = 20 };

/* A key's count is sampled and rises in leaps; unsmoothed, the ranking would never stand still. */
enum { SMOOTHING_SECONDS = 2 };

static double rate(uint64_t now, uint64_t before, double seconds)
{
    return now > before && seconds > 0 ? (double)(now - before) / seconds : 0;
}

static int descending(double left, double right)
{
    return (left < right) - (left > right);
}

static vershm_status sample_counters(struct activity *activity, vershm *db, double seconds)
{
    int64_t start_ms = now_ms();
    int64_t start_cpu_ms = clock_ms(CLOCK_PROCESS_CPUTIME_ID);
    bool walks = start_ms >= activity->next_walk_ms;
    activity->stats = (vershm_stats)VERSHM_STATS_INIT;
    vershm_status status = vershm_stat(db, VERSHM_STAT_QUICK, &activity->stats);
    if (status == VERSHM_OK && walks) {
        activity->walked = (vershm_stats)VERSHM_STATS_INIT;
        status = vershm_stat(db, 0, &activity->walked);
        activity->next_walk_ms =
            start_ms + WALK_SHARE * (clock_ms(CLOCK_PROCESS_CPUTIME_ID) - start_cpu_ms);
    }
    activity->series_count = 0;
    for (const struct metric *metric = metrics; metric->name; metric++) {
        if (metric->kind != METRIC_COUNTER || activity->series_count == MAX_SERIES)
            continue;
        struct series *series = &activity->series[activity->series_count++];
        uint64_t total = metric_value(metric, &activity->stats);
        memmove(series->rates + 1, series->rates, sizeof series->rates - sizeof(double));
        series->rates[0] = rate(total, series->total, seconds);
        series->total = total;
        series->name = metric->name;
    }
    return status;
}

static vershm_status add_key(vershm_bytes key, uint64_t conflicts, void *context)
{
    struct hot_keys *keys = context;
    keys->items = grow(keys->items, &keys->capacity, keys->count + 1, sizeof *keys->items);
    keys->items[keys->count++] = (struct hot_key){bytes_copy(key), conflicts, 0};
    return VERSHM_OK;
}

static int hottest_first(const void *left_key, const void *right_key)
{
    const struct hot_key *left = left_key;
    const struct hot_key *right = right_key;
    int order = descending(left->rate, right->rate);
    return order ? order : descending((double)left->total, (double)right->total);
}

static void free_keys(struct hot_keys *keys)
{
    for (size_t i = 0; i < keys->count; i++)
        bytes_free(keys->items[i].key);
    free(keys->items);
}

static vershm_status sample_keys(struct hot_keys *keys, vershm *db, double seconds)
{
    struct hot_keys old = *keys;
    *keys = (struct hot_keys){0};
    vershm_status status = vershm_list_contended(db, add_key, keys);
    for (size_t i = 0; i < keys->count; i++) {
        struct hot_key *key = &keys->items[i];
        struct hot_key before = {0};
        for (size_t j = 0; j < old.count; j++) {
            if (bytes_compare(old.items[j].key, key->key) == 0)
                before = old.items[j];
        }
        double weight = seconds / (seconds + SMOOTHING_SECONDS);
        key->rate = before.rate + weight * (rate(key->total, before.total, seconds) - before.rate);
    }
    if (keys->count)
        qsort(keys->items, keys->count, sizeof *keys->items, hottest_first);
    free_keys(&old);
    return status;
}

static vershm_status add_client(const vershm_client *client, void *context)
{
    struct busy_clients *clients = context;
    clients->items =
        grow(clients->items, &clients->capacity, clients->count + 1, sizeof *clients->items);
    clients->items[clients->count++] = (struct busy_client){.client = *client};
    return VERSHM_OK;
}

static int busiest_first(const void *left_client, const void *right_client)
{
    const struct busy_client *left = left_client;
    const struct busy_client *right = right_client;
    int order = right->client.stopped - left->client.stopped;
    if (order == 0)
        order = descending(left->commit_rate, right->commit_rate);
    return order ? order : descending(right->client.pid, left->client.pid);
}

/* A newcomer has no rate yet: its slot's totals include those of earlier tenants. */
static vershm_status sample_clients(struct busy_clients *clients, vershm *db, double seconds)
{
    struct busy_clients old = *clients;
    *clients = (struct busy_clients){0};
    vershm_status status = vershm_list_clients(db, add_client, clients);
    for (size_t i = 0; i < clients->count; i++) {
        struct busy_client *now = &clients->items[i];
        for (size_t j = 0; j < old.count; j++) {
            const vershm_client *before = &old.items[j].client;
            if (before->id != now->client.id || before->pid != now->client.pid)
                continue;
            now->commit_rate = rate(now->client.commits, before->commits, seconds);
            now->conflict_rate = rate(now->client.conflicts, before->conflicts, seconds);
        }
    }
    if (clients->count)
        qsort(clients->items, clients->count, sizeof *clients->items, busiest_first);
    free(old.items);
    return status;
}

vershm_status activity_sample(struct activity *activity, vershm *db)
{
    int64_t start_ms = now_ms();
    double seconds = activity->samples++ ? (double)(start_ms - activity->sampled_ms) / 1000 : 0;
    activity->sampled_ms = start_ms;
    activity->unlinked = vershm_is_unlinked(db);
    vershm_status status = sample_keys(&activity->keys, db, seconds);
    if (status == VERSHM_OK)
        status = sample_clients(&activity->clients, db, seconds);
    if (status == VERSHM_OK)
        status = sample_counters(activity, db, seconds);
    if (status != VERSHM_OK)
        return status;
    lock_tree_free(&activity->locks);
    return lock_tree_read(db, &activity->locks);
}

void activity_free(struct activity *activity)
{
    free_keys(&activity->keys);
    free(activity->clients.items);
    lock_tree_free(&activity->locks);
}
