#include "harness/history.h"

#include <stdio.h>

struct history *history;

void history_reset(void)
{
    if (!history)
        history = shared_alloc(sizeof *history);
    history->clock = history->event_count = history->access_count = 0;
    history->stalled_at_cut = false;
}

struct event *history_begin(const char *name, enum event_kind kind)
{
    must(history->event_count < MAX_EVENTS);
    struct event *event = &history->events[history->event_count++];
    *event = (struct event){.name = name,
                            .kind = kind,
                            .lane = puppet_self() ? puppet_self()->index : 0,
                            .began = ++history->clock,
                            .ended = PENDING};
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
}

struct history_mark history_mark(unsigned lane)
{
    struct history_mark mark = {.clock = history->clock, .event_count = history->event_count};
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
    if (mark->pending)
        *mark->pending = mark->as_it_was;
}

bool history_has(vershm_status status)
{
    for (uint32_t i = 0; i < history->event_count; i++)
        if (history->events[i].status == status)
            return true;
    return false;
}

static void print_access(const struct access *access)
{
    static const char *const seen[] = {"", "present", "version", "not", "saw", "floor"};
    static const char *const effects[] = {"", "put", "delete", "add", "raise"};
    fprintf(stderr, " [%u", access->key);
    if (access->seen != SEEN_NOTHING)
        fprintf(stderr, " %s %u@%u", seen[access->seen], access->seen_value, access->seen_version);
    if (access->effect != EFFECT_NONE)
        fprintf(stderr, " %s %u@%u", effects[access->effect], access->value, access->version);
    fprintf(stderr, "]");
}

void history_print(void)
{
    fprintf(stderr, "puppet, began, ended, call, status, [key value@version]...\n");
    for (uint32_t i = 0; i < history->event_count; i++) {
        const struct event *event = &history->events[i];
        fprintf(stderr, "%u %4u %4d %s: %s", event->lane, event->began, (int)event->ended,
                event->name, event->ended == PENDING ? "pending" : vershm_strerror(event->status));
        for (uint32_t j = 0; j < event->count; j++) {
            const struct access *access = &event->accesses[j];
            if (event->count < KEYS || access->seen_value || access->value)
                print_access(access);
        }
        fprintf(stderr, "\n");
    }
}
