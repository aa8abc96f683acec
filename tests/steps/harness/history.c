#include "harness/history.h"

#include "harness/world.h"

#include <stdio.h>

struct history *history;

void history_reset(void)
{
    if (!history)
        history = shared_alloc(sizeof *history);
    history->clock = history->event_count = history->access_count = 0;
    history->stalled_at_cut = false;
    history->tenures.count = 0;
    memset(history->died, 0, sizeof history->died);
}

static unsigned own_lane(void)
{
    return puppet_self() ? puppet_self()->index : 0;
}

struct event *history_begin(const char *name, enum event_kind kind)
{
    must(history->event_count < MAX_EVENTS);
    if (puppet_self())
        puppet_self()->call_began = puppet_self()->steps;
    struct event *event = &history->events[history->event_count++];
    *event = (struct event){.name = name,
                            .kind = kind,
                            .lane = own_lane(),
                            .began = ++history->clock,
                            .ended = PENDING,
                            .began_tick = world_state()->tick};
    return event;
}

void history_set(struct event *event, const struct access *accesses, uint32_t count)
{
    must(history->access_count + count <= MAX_ACCESSES);
    event->accesses = &history->accesses[history->access_count];
    event->count = count;
    history->access_count += count;
    memcpy(event->accesses, accesses, count * sizeof *accesses);
}

void history_end(struct event *event, vershm_status status)
{
    event->status = status;
    event->ended = ++history->clock;
    event->ended_tick = world_state()->tick;
}

void history_ask_locks(uint64_t keys, bool shared)
{
    struct tenures *tenures = &history->tenures;
    for (; keys; keys &= keys - 1) {
        must(tenures->count < MAX_TENURES);
        tenures->all[tenures->count++] =
            (struct tenure){own_lane(),     lowest_bit(keys), shared,  world_state()->tick,
                            history->clock, PENDING,          PENDING, PENDING};
    }
}

void history_grant_locks(uint64_t keys)
{
    for (uint32_t i = history->tenures.count; keys && i-- > 0;) {
        struct tenure *tenure = &history->tenures.all[i];
        if (tenure->lane == own_lane() && (keys & bit_of(tenure->key))) {
            tenure->granted = history->clock;
            keys &= ~bit_of(tenure->key);
        }
    }
}

static void release_locks_of(unsigned lane)
{
    uint32_t last = history->event_count - 1;
    while (last && history->events[last].lane != lane)
        last--;
    for (uint32_t i = 0; i < history->tenures.count; i++) {
        struct tenure *tenure = &history->tenures.all[i];
        if (tenure->lane == lane && tenure->released == PENDING) {
            tenure->releasing = history->events[last].began;
            tenure->released = history->clock;
        }
    }
}

void history_release_locks(void)
{
    release_locks_of(own_lane());
}

void history_note_death(unsigned lane)
{
    history->died[lane] = ++history->clock;
    release_locks_of(lane);
}

struct history_mark history_mark(unsigned lane)
{
    struct history_mark mark = {
        .clock = history->clock, .event_count = history->event_count, .tenures = history->tenures};
    for (struct event *event = history->events; event != history->events + mark.event_count;
         event++)
        if (event->lane == lane && event->ended == PENDING)
            mark.pending = event;
    if (mark.pending) {
        mark.as_it_was = *mark.pending;
        if (mark.as_it_was.count)
            history_set(&mark.as_it_was, mark.pending->accesses, mark.pending->count);
    }
    return mark;
}

void history_rewind(const struct history_mark *mark)
{
    history->clock = mark->clock;
    history->event_count = mark->event_count;
    history->tenures = mark->tenures;
    if (mark->pending)
        *mark->pending = mark->as_it_was;
}

bool history_has(vershm_status status, uint64_t lanes)
{
    for (uint32_t i = 0; i < history->event_count; i++)
        if (history->events[i].status == status && (lanes & bit_of(history->events[i].lane)))
            return true;
    return false;
}

static void print_access(const struct access *access)
{
    static const char *const seen[] = {"", "present", "version", "not", "saw", "floor"};
    static const char *const effects[] = {"", "put", "delete", "add", "touch", "raise"};
    fprintf(stderr, " [%u", access->key);
    if (access->seen != SEEN_NOTHING)
        fprintf(stderr, " %s %u@%u", seen[access->seen], access->seen_value, access->seen_version);
    if (access->seen_deadline)
        fprintf(stderr, " until %u", access->seen_deadline);
    if (access->effect != EFFECT_NONE)
        fprintf(stderr, " %s %u@%u", effects[access->effect], access->value, access->version);
    if (access->deadline)
        fprintf(stderr, access->deadline == KEEP ? " keeping" : " until %u", access->deadline);
    fprintf(stderr, "]");
}

void history_print(void)
{
    fprintf(stderr, "puppet, began, ended, their ticks, call, status, [key value@version]...\n");
    for (uint32_t i = 0; i < history->event_count; i++) {
        const struct event *event = &history->events[i];
        fprintf(stderr, "%u %4u %4d %u-%u %s: %s", event->lane, event->began, (int)event->ended,
                event->began_tick, event->ended_tick, event->name,
                event->ended == PENDING ? "pending" : vershm_strerror(event->status));
        for (uint32_t j = 0; j < event->count; j++) {
            const struct access *access = &event->accesses[j];
            if (event->count < KEYS || access->seen_value || access->value)
                print_access(access);
        }
        fprintf(stderr, "\n");
    }
}
