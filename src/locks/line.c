#include "locks/line.h"

#include "clients/mutex.h"
#include "clients/roster.h"
#include "system/os.h"

/* A newcomer is parked behind this many, and as many are moved up at once. */
enum { BATCH = 2 * LEAST_FRONT };

/* A beat is a slice before the next look, as release 1.0 has it. */
static int32_t beat_age_ms(uint32_t beat_ms, uint32_t now_ms)
{
    return (int32_t)(now_ms - beat_ms);
}

/* One from far in the future is of another boot, or of a clock that we know nothing about. */
static bool is_beating(const struct actor *actor, uint32_t id)
{
    uint32_t beat_ms = load_seq(&client_at(actor, id)->beat_ms);
    int32_t age_ms = beat_age_ms(beat_ms, os_coarse_ms());
    return age_ms <= TURN_MS && age_ms >= -(LONGEST_NAP_MS + TURN_MS);
}

void line_beat(struct actor *actor, uint32_t nap_ms)
{
    uint32_t later_ms = nap_ms > SLICE_MS ? nap_ms - SLICE_MS : 0;
    store_seq(&actor->client->beat_ms, os_coarse_ms() + later_ms);
    roster_set(&roster_of(actor, actor->client_id)->lapsed, actor->client_id, false);
    roster_open_line(actor, load_relaxed(&actor->client->wanted));
}

/* As is_beating(), and spares everybody the look at a waiter that has stopped. */
static bool is_in_time(const struct actor *actor, uint32_t id)
{
    if (is_beating(actor, id))
        return true;
    shared_u64 *lapsed = &roster_of(actor, id)->lapsed;
    roster_set(lapsed, id, true);
    /* It may have beaten just before the bit was set. */
    if (is_beating(actor, id))
        roster_set(lapsed, id, false);
    return false;
}

/* The roll's next waiter that is in this line and has not lapsed. False at the end. */
static bool next_in_line(const struct actor *actor, struct roll *roll, struct waiter *waiter)
{
    for_each_in_roll (id, actor, roll) {
        *waiter = waiter_read(actor, id);
        if (waiter->ticket && waiter->hash == roll->hash && is_in_time(actor, id))
            return true;
    }
    return false;
}

static void wake_turn(const struct actor *actor, uint32_t id)
{
    add_seq(&client_at(actor, id)->turn, 1);
    os_futex_wake(&client_at(actor, id)->turn);
}

void line_wake(const struct actor *actor, uint32_t id)
{
    wake_turn(actor, id);
    mutex_wake_visitor(actor, id);
}

/* Returns whether the waiter had meant to sleep long. */
static bool start_turn(const struct actor *actor, uint32_t id)
{
    shared_u32 *beat = &client_at(actor, id)->beat_ms;
    uint32_t beat_ms = load_seq(beat);
    uint32_t now_ms = os_coarse_ms();
    return beat_age_ms(beat_ms, now_ms) < -SLICE_MS / 2 && cas_seq(beat, beat_ms, now_ms);
}

void line_summon(const struct actor *actor, uint32_t id)
{
    if (start_turn(actor, id))
        line_wake(actor, id);
}

OUT_OF_LINE void line_wake_front(struct actor *actor, uint64_t hash)
{
    if (!roster_may_have(actor, hash))
        return;
    struct waiter first = {.id = NO_CLIENT};
    struct roll roll = {.part = ROSTER_FRONT, .hash = hash};
    for (struct waiter waiter; next_in_line(actor, &roll, &waiter);) {
        if (waiter.ticket & TICKET_UPGRADE)
            wake_turn(actor, waiter.id);
        else
            line_summon(actor, waiter.id);
        if (first.id == NO_CLIENT || waiter_came_before(&waiter, &first))
            first = waiter;
    }
    if (first.id != NO_CLIENT)
        wake_turn(actor, first.id);
}

static void unpark(const struct actor *actor, uint32_t id)
{
    roster_set(&roster_of(actor, id)->parked, id, false);
}

/* Moves the earliest of the parked to the front, and returns whether there were any. */
static bool move_up(const struct actor *actor, uint64_t hash)
{
    /* One more is woken, and so shortens a nap that it chose when the line was longer. */
    enum { WOKEN = BATCH + 1 };
    struct waiter earliest[WOKEN + 1];
    uint32_t count = 0;
    struct roll roll = {.part = ROSTER_PARKED, .hash = hash};
    for (struct waiter waiter; next_in_line(actor, &roll, &waiter); count += count < WOKEN) {
        uint32_t at = count;
        for (; at > 0 && waiter_came_before(&waiter, &earliest[at - 1]); at--)
            earliest[at] = earliest[at - 1];
        earliest[at] = waiter;
    }
    for (uint32_t i = 0; i < count && i < BATCH; i++) {
        (void)start_turn(actor, earliest[i].id);
        unpark(actor, earliest[i].id);
    }
    for (uint32_t i = 0; i < count; i++)
        wake_turn(actor, earliest[i].id);
    return count > 0;
}

/* The front of a line, as one waiter sees it. */
struct front {
    uint32_t count;
    struct waiter first; /* Other than that waiter, as are the rest. */
    uint32_t ahead;      /* The first that it has to let go first. */
    uint32_t earlier;
    bool has_later;
};

static struct front read_front(const struct actor *actor, const struct waiter *waiter)
{
    struct front front = {.first.id = NO_CLIENT};
    struct waiter ahead = {.id = NO_CLIENT};
    struct roll roll = {.part = ROSTER_FRONT, .hash = waiter->hash};
    for (struct waiter other; next_in_line(actor, &roll, &other); front.count++) {
        if (other.id == waiter->id)
            continue;
        if (front.first.id == NO_CLIENT || waiter_came_before(&other, &front.first))
            front.first = other;
        if (waiter_yields_to(waiter, &other) &&
            (ahead.id == NO_CLIENT || waiter_came_before(&other, &ahead)))
            ahead = other;
        front.earlier += waiter_came_before(&other, waiter);
        front.has_later |= !(other.ticket & TICKET_UPGRADE) && waiter_came_before(waiter, &other);
    }
    front.ahead = ahead.id;
    return front;
}

static struct front fill_front(const struct actor *actor, const struct waiter *waiter)
{
    struct front front = read_front(actor, waiter);
    return front.count < LEAST_FRONT && move_up(actor, waiter->hash) ? read_front(actor, waiter)
                                                                     : front;
}

static bool has_parked(const struct actor *actor, uint64_t hash)
{
    struct roll roll = {.part = ROSTER_PARKED, .hash = hash};
    struct waiter waiter;
    return next_in_line(actor, &roll, &waiter);
}

void line_join(struct actor *actor, const struct waiter *waiter, bool holds_elsewhere)
{
    bool parked = !(waiter->ticket & TICKET_UPGRADE) &&
                  (has_parked(actor, waiter->hash) || read_front(actor, waiter).count >= BATCH);
    store_relaxed(&actor->client->beat_ms, os_coarse_ms());
    store_release(&actor->client->wanted, waiter->hash);
    roster_add(actor, waiter->hash, parked, holds_elsewhere);
    /* Last, so that whoever is shown as waiting has its place. */
    store_seq(&actor->client->ticket, waiter->ticket);
    roster_count_wait(actor);
}

void line_leave(struct actor *actor, uint64_t hash)
{
    store_release(&actor->client->ticket, 0);
    roster_remove(actor, actor->client_id);
    /* The first wakes the next when it leaves in its turn. */
    struct front front = fill_front(actor, &(struct waiter){actor->client_id, hash, 0});
    if (front.first.id != NO_CLIENT)
        wake_turn(actor, front.first.id);
}

bool line_is_ahead(struct actor *actor, const struct waiter *newcomer)
{
    /* The parked first, or one who is being moved up could be missed in both parts. */
    if (!(newcomer->ticket & TICKET_UPGRADE) && has_parked(actor, newcomer->hash))
        return true;
    bool empty = true;
    struct roll roll = {.part = ROSTER_FRONT, .hash = newcomer->hash};
    for_each_in_roll (id, actor, &roll) {
        struct waiter other = waiter_read(actor, id);
        if (waiter_yields_to(newcomer, &other) && is_in_time(actor, id))
            return true;
        empty = false;
    }
    if (empty)
        roster_close_line_if_empty(actor, newcomer->hash);
    return false;
}

/* For one who has not joined: the front may be all sharers, and a writer be parked behind them. */
static uint32_t find_parked_ahead(const struct actor *actor, const struct waiter *newcomer)
{
    struct roll roll = {.part = ROSTER_PARKED, .hash = newcomer->hash};
    for (struct waiter other; next_in_line(actor, &roll, &other);)
        if (waiter_yields_to(newcomer, &other))
            return other.id;
    return NO_CLIENT;
}

struct standing line_look(struct actor *actor, const struct waiter *waiter, bool joined)
{
    /* Before the front: one who is moved up meanwhile must not miss those who came with it. */
    bool parked = joined && roster_has(&roster_of(actor, waiter->id)->parked, waiter->id);
    uint32_t parked_ahead = joined ? NO_CLIENT : find_parked_ahead(actor, waiter);
    struct front front = fill_front(actor, waiter);
    if (front.ahead == NO_CLIENT)
        front.ahead = parked_ahead;
    if (!joined || (!parked && (front.earlier < 2 * BATCH || (waiter->ticket & TICKET_UPGRADE))))
        return (struct standing){front.ahead, false};

    /* Lapses, races and waiters of release 1.0 can leave a waiter in the wrong part. */
    shared_u64 *word = &roster_of(actor, waiter->id)->parked;
    bool belongs_behind = front.earlier >= BATCH || (front.earlier && !front.has_later);
    if (belongs_behind && (!parked || roster_has(word, waiter->id))) {
        if (!parked)
            roster_set(word, waiter->id, true);
        /* One that parks itself looks again soon, in case the front has just emptied. */
        return (struct standing){front.first.id, parked};
    }
    unpark(actor, waiter->id);
    return (struct standing){read_front(actor, waiter).ahead, false};
}
