/* Searches for an order of a history's events that a store with one client could have shown, and
 * in which no event comes before one that ended before it began. */
#include "harness/history.h"
#include "system/hash.h"

enum { LANES = MAX_PUPPETS + 1, ALL_KEYS = KEYS, MEMO_SIZE = 1 << 14, MAX_OPEN = 2048 };

struct record {
    uint32_t value;
    uint32_t version; /* 0: missing, or nobody has seen it yet. */
    uint32_t highest; /* The key's versions have been at least this high. */
};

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

/* A version that nobody knew must be one that the key never had. */
static bool has_version(struct record *record, uint32_t version)
{
    if (record->value && !record->version && version >= record->highest)
        record->highest = record->version = version;
    return record->version == version && !record->value == !version;
}

static bool shows(struct record *record, const struct access *access)
{
    switch (access->seen) {
    case SEEN_PRESENT:
        return record->value != 0;
    case SEEN_VERSION:
        return has_version(record, access->seen_version);
    case SEEN_OTHER:
        return (record->value && !record->version) || record->version != access->seen_version;
    case SEEN_RECORD:
        return record->value == access->seen_value && has_version(record, access->seen_version);
    case SEEN_FLOOR:
        return !record->value && record->highest <= access->seen_version;
    default:
        return true;
    }
}

static bool apply(struct record *record, const struct access *access)
{
    if (!shows(record, access))
        return false;
    if (access->effect == EFFECT_DELETE)
        record->value = record->version = 0;
    if (access->effect == EFFECT_NONE || access->effect == EFFECT_DELETE ||
        (access->effect == EFFECT_RAISE && !record->value))
        return true;

    record->highest++;
    record->version += record->version != 0;
    if (access->effect == EFFECT_PUT)
        record->value = access->value;
    record->value += access->effect == EFFECT_ADD;
    return (!access->value || access->value == record->value) &&
           (!access->version || has_version(record, access->version));
}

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

/* Opens the prefix that goes on with a lane's next event, unless that is impossible or known. */
static void extend(struct search *search, const struct prefix *prefix, uint32_t lane)
{
    const struct event *event = next_in(search, prefix, lane);
    must(search->open_count < MAX_OPEN);
    struct prefix *longer = &search->open[search->open_count];
    *longer = *prefix;
    longer->placed[lane]++;
    for (uint32_t i = 0; i < event->count; i++) {
        const struct access *access = &event->accesses[i];
        if (counts(search, event, access) && !apply(&longer->records[access->key], access))
            return;
    }
    uint64_t digest = XXH3_64bits(longer, sizeof *longer) ^ search->number << 32;
    search->open_count += search->memo[digest % MEMO_SIZE] != digest;
    search->memo[digest % MEMO_SIZE] = digest;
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
    if (event->kind == EVENT_VOID || (event->kind == EVENT_READS && search->key == ALL_KEYS) ||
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
