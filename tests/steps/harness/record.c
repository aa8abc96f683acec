#include "harness/record.h"

#include "harness/world.h"

enum report { NOT_REPORTED, REPORTED_BY_A_READ, REPORTED_BY_A_TRANSACTION };

enum { MAX_CLEARS = 32 };
static const struct event *clears[MAX_CLEARS];
static uint32_t clear_count;

void record_study_history(void)
{
    must_le(history->clock, UINT16_MAX - 1);
    clear_count = 0;
    for (uint32_t i = 0; i < history->event_count; i++) {
        struct event *event = &history->events[i];
        if (event->ended == PENDING)
            event->ended_tick = world_state()->tick;
        if (event->kind == EVENT_CLEAR) {
            must(clear_count < MAX_CLEARS);
            clears[clear_count++] = event;
        }
    }
}

static uint32_t end_of(const struct event *event)
{
    return event->ended == PENDING ? history->died[event->lane] : event->ended;
}

static bool covers(const struct event *clear, uint32_t key)
{
    return !clear->count || clear->accesses->key == key;
}

static bool may_be_cleared(const struct record *record, const struct event *event, uint32_t key)
{
    for (uint32_t i = 0; i < clear_count; i++)
        if (covers(clears[i], key) && clears[i]->began < event->ended &&
            end_of(clears[i]) > record->last_seen)
            return true;
    return false;
}

static bool must_be_cleared(const struct record *record, const struct event *event, uint32_t key)
{
    for (uint32_t i = 0; i < clear_count; i++)
        if (covers(clears[i], key) && clears[i]->status == VERSHM_OK &&
            clears[i]->ended < event->began && record->exists_since < clears[i]->began)
            return true;
    return false;
}

/* What the locks on a key mean for one event. */
struct locking {
    bool may_keep;      /* The record past its deadline. */
    bool may_share;     /* With the event's own transaction. */
    uint32_t own_until; /* 0: its transaction holds none. */
};

static struct locking locking_at(const struct event *event, uint32_t key, uint32_t deadline)
{
    struct locking locking = {0};
    uint32_t shared_until = 0; /* A sharer may join one that came in time. */
    bool sharing[2] = {0};     /* Others, and its own. */
    for (uint32_t i = 0; i < history->tenures.count; i++) {
        const struct tenure *tenure = &history->tenures.all[i];
        if (tenure->key != key || tenure->asked > event->ended)
            continue;
        bool own = tenure->lane == event->lane;
        bool lasts = tenure->released > event->began;
        bool in_time =
            tenure->asked_tick < deadline || (tenure->shared && tenure->asked <= shared_until);
        if (in_time && tenure->shared)
            shared_until = (uint32_t)max_u64(shared_until, tenure->released);
        locking.may_keep |= in_time && lasts;
        sharing[own] |= tenure->shared && (lasts || !own);
        if (own && lasts && tenure->granted < event->began)
            locking.own_until = tenure->releasing;
    }
    locking.may_share = sharing[false] && sharing[true];
    return locking;
}

static bool outlives_deadline(const struct record *record, const struct event *event,
                              const struct locking *locking)
{
    if (locking->own_until && record->reported && !locking->may_share)
        return false;
    if (locking->may_keep && event->kind != EVENT_BACKUP)
        return true;
    return event->began_tick < record->deadline &&
           !(event->footing == FOOTING_CLAIMS && record->reported == REPORTED_BY_A_TRANSACTION);
}

bool record_stays(struct record *record, const struct event *event, uint32_t key)
{
    record->hidden = false;
    if (!record->value)
        return true;
    struct locking locking = locking_at(event, key, record->deadline);
    record->held_until =
        (uint16_t)max_u64(record->held_until, min_u64(locking.own_until, UINT16_MAX));
    return !must_be_cleared(record, event, key) &&
           (record->deadline == FOREVER || outlives_deadline(record, event, &locking));
}

static void erase(struct record *record)
{
    *record = (struct record){.highest = record->highest};
}

bool record_goes(struct record *record, const struct event *event, uint32_t key)
{
    bool dated = record->deadline != FOREVER;
    bool expired = dated && record->deadline <= event->ended_tick;
    /* A backup leaves out what a restore would, and locks do not outlive the store. */
    record->hidden = expired && event->kind == EVENT_BACKUP;
    if (record->hidden)
        return true;
    if (!record->value || event->ended < record->held_until)
        return false;
    if (expired && (event->kind == EVENT_READS || event->footing == FOOTING_READ_ONLY)) {
        enum report report =
            event->kind == EVENT_READS ? REPORTED_BY_A_READ : REPORTED_BY_A_TRANSACTION;
        record->reported = (uint16_t)max_u64(record->reported, report);
        record->hidden = true;
        return true;
    }
    bool evictable = history->evicts == VERSHM_EVICT || (history->evicts && dated);
    bool goes = expired || evictable || may_be_cleared(record, event, key);
    erase(record);
    return goes;
}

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
        return record->value == access->seen_value && has_version(record, access->seen_version) &&
               (!access->saw_deadline || record->deadline == access->seen_deadline);
    case SEEN_FLOOR:
        return !record->value && record->highest <= access->seen_version;
    default:
        return true;
    }
}

static bool write_record(struct record *record, const struct access *access)
{
    bool keeps = access->deadline == KEEP || access->effect == EFFECT_RAISE ||
                 (access->effect == EFFECT_ADD && record->value);
    if (!keeps)
        record->deadline = access->deadline;
    record->reported = NOT_REPORTED;
    if (access->effect == EFFECT_TOUCH)
        return true;

    record->highest++;
    record->version += record->version != 0;
    if (access->effect == EFFECT_PUT)
        record->value = access->value;
    record->value += access->effect == EFFECT_ADD;
    return (!access->value || access->value == record->value) &&
           (!access->version || has_version(record, access->version));
}

bool record_apply(struct record *record, const struct event *event, const struct access *access)
{
    if (record->hidden)
        return shows(&(struct record){.highest = record->highest}, access);
    if (!shows(record, access))
        return false;
    bool existed = record->value;
    if (access->effect == EFFECT_DELETE)
        erase(record);
    else if (access->effect != EFFECT_NONE && (existed || access->effect != EFFECT_RAISE) &&
             !write_record(record, access))
        return false;
    if (clear_count && record->value) {
        record->last_seen = (uint16_t)max_u64(record->last_seen, event->began);
        if (!existed)
            record->exists_since = (uint16_t)end_of(event);
    }
    return true;
}
