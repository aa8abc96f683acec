/* Searches for an order of a history's events that a store with one client could have shown, and
 * in which no event comes before one that ended before it began. */
#include "harness/record.h"
#include "system/hash.h"

enum { ALL_KEYS = KEYS, MEMO_SIZE = 1 << 14, MAX_OPEN = 2048 };

/* The events that are placed, and the store after them. */
struct prefix {
    uint32_t placed[LANES];
    struct record records[KEYS];
};

enum scope { EVERYTHING, NO_BACKUPS, NO_MERE_READS };

struct search {
    uint32_t key; /* The only one that counts, or ALL_KEYS. */
    enum scope scope;
    const struct event *lanes[LANES][MAX_EVENTS];
    uint32_t lengths[LANES];
    struct prefix open[MAX_OPEN];
    uint32_t open_count;
    uint64_t number;          /* Of this search. It keeps earlier ones' memos from matching. */
    uint64_t memo[MEMO_SIZE]; /* Prefixes that were opened. Forgetting one costs only time. */
};

static bool changes(const struct event *event, uint32_t key)
{
    for (uint32_t i = 0; i < event->count; i++)
        if (event->accesses[i].key == key && event->accesses[i].effect != EFFECT_NONE)
            return true;
    return false;
}

static bool counts(const struct search *search, const struct event *event,
                   const struct access *access)
{
    if (search->scope == NO_MERE_READS && event->kind != EVENT_BACKUP &&
        !changes(event, access->key))
        return false;
    return search->key == ALL_KEYS || access->key == search->key;
}

static const struct event *next_in(const struct search *search, const struct prefix *prefix,
                                   uint32_t lane)
{
    uint32_t placed = prefix->placed[lane];
    return placed < search->lengths[lane] ? search->lanes[lane][placed] : NULL;
}

/* Unless it is known. */
static void open_prefix(struct search *search, const struct prefix *prefix)
{
    uint64_t digest = XXH3_64bits(prefix, sizeof *prefix) ^ search->number << 32;
    if (search->memo[digest % MEMO_SIZE] == digest)
        return;
    search->memo[digest % MEMO_SIZE] = digest;
    must(search->open_count < MAX_OPEN);
    search->open[search->open_count++] = *prefix;
}

/* What an event leaves of one key, if it met the record as it was, or if that had gone. */
struct fork {
    uint32_t key;
    bool possible[2];
    struct record records[2];
};

/* Returns the number of keys. */
static uint32_t apply_event(const struct search *search, const struct prefix *prefix,
                            const struct event *event, struct fork forks[KEYS])
{
    uint8_t numbers[KEYS] = {0}; /* Of each key's fork, from 1. */
    uint32_t count = 0;
    for (uint32_t i = 0; i < event->count; i++) {
        const struct access *access = &event->accesses[i];
        uint32_t key = access->key;
        if (!counts(search, event, access))
            continue;
        if (!numbers[key]) {
            struct fork *fork = &forks[count];
            *fork = (struct fork){key, .records = {prefix->records[key], prefix->records[key]}};
            fork->possible[0] = record_stays(&fork->records[0], event, key);
            fork->possible[1] = record_goes(&fork->records[1], event, key);
            numbers[key] = (uint8_t)++count;
        }
        struct fork *fork = &forks[numbers[key] - 1];
        for (uint32_t way = 0; way < 2; way++)
            fork->possible[way] =
                fork->possible[way] && record_apply(&fork->records[way], event, access);
    }
    return count;
}

/* Opens each prefix that can go on with a lane's next event. */
static void extend(struct search *search, const struct prefix *prefix, uint32_t lane)
{
    enum { MAX_DOUBTS = 10 };
    struct fork forks[KEYS];
    const struct fork *doubts[MAX_DOUBTS];
    uint32_t doubt_count = 0;
    uint32_t count = apply_event(search, prefix, next_in(search, prefix, lane), forks);
    struct prefix longer = *prefix;
    longer.placed[lane]++;
    for (const struct fork *fork = forks; fork != forks + count; fork++) {
        if (!fork->possible[0] && !fork->possible[1])
            return;
        longer.records[fork->key] = fork->records[!fork->possible[0]];
        if (fork->possible[0] && fork->possible[1] &&
            memcmp(&fork->records[0], &fork->records[1], sizeof *fork->records) != 0) {
            must(doubt_count < MAX_DOUBTS);
            doubts[doubt_count++] = fork;
        }
    }
    for (uint32_t ways = 1U << doubt_count; ways-- > 0;) {
        for (uint32_t i = 0; i < doubt_count; i++)
            longer.records[doubts[i]->key] = doubts[i]->records[ways >> i & 1];
        open_prefix(search, &longer);
    }
}

static bool has_order(struct search *search)
{
    search->number++;
    search->open[0] = (struct prefix){0};
    for (search->open_count = 1; search->open_count;) {
        struct prefix prefix = search->open[--search->open_count];
        uint32_t first_end = PENDING;
        for (uint32_t lane = 0; lane < LANES; lane++) {
            const struct event *event = next_in(search, &prefix, lane);
            if (event && event->ended < first_end)
                first_end = event->ended;
        }
        if (first_end == PENDING)
            return true;
        for (uint32_t lane = 0; lane < LANES; lane++) {
            const struct event *event = next_in(search, &prefix, lane);
            if (event && event->began < first_end)
                extend(search, &prefix, lane);
        }
    }
    return false;
}

static bool takes_part(const struct search *search, const struct event *event)
{
    if (event->kind == EVENT_VOID || event->kind == EVENT_CLEAR ||
        (event->kind == EVENT_READS && search->key == ALL_KEYS) ||
        (event->kind == EVENT_BACKUP && search->scope == NO_BACKUPS))
        return false;
    for (uint32_t i = 0; i < event->count; i++)
        if (counts(search, event, &event->accesses[i]))
            return true;
    return false;
}

static bool is_serial(uint32_t key, enum scope scope)
{
    static struct search *search;
    if (!search)
        search = shared_alloc(sizeof *search); /* A fork would copy private memory's tables. */
    search->key = key;
    search->scope = scope;
    memset(search->lengths, 0, sizeof search->lengths);
    for (uint32_t i = 0; i < history->event_count; i++) {
        const struct event *event = &history->events[i];
        if (takes_part(search, event))
            search->lanes[event->lane][search->lengths[event->lane]++] = event;
    }
    return has_order(search);
}

void history_must_be_serial(void)
{
    bool was_read[KEYS] = {0};
    record_study_history();
    for (uint32_t i = 0; i < history->event_count; i++) {
        const struct event *event = &history->events[i];
        for (uint32_t j = 0; event->kind == EVENT_READS && j < event->count; j++)
            was_read[event->accesses[j].key] = true;
    }
    for (uint32_t key = 0; key < KEYS; key++)
        must_say(!was_read[key] || is_serial(key, EVERYTHING), "key %u is not linearizable", key);
    bool serial = history->stalled_at_cut
                      ? is_serial(ALL_KEYS, NO_BACKUPS) && is_serial(ALL_KEYS, NO_MERE_READS)
                      : is_serial(ALL_KEYS, EVERYTHING);
    must_say(serial, "the history is not strictly serializable");
}
