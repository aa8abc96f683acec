#include "clients/roster.h"

/* Release 1.0 leaves a dead waiter listed, which would hide the slot's next tenant. A race here
 * only leaves a waiter unlisted for one wait. */
static void strike_stale(const struct actor *actor)
{
    for (uint32_t id = 0, limit = client_limit(actor); id < limit; id += 64) {
        shared_u64 *listed = &roster_of(actor, id)->listed;
        uint64_t stale = load_seq(listed);
        if (stale && (stale &= ~load_seq(&actor->control->queued.bits[id / 64])) &&
            (stale &= load_seq(listed)))
            and_seq(listed, ~stale);
    }
}

void roster_add(struct actor *actor, uint64_t hash, bool parked, bool elsewhere)
{
    strike_stale(actor);
    uint32_t id = actor->client_id;
    struct roster *roster = roster_of(actor, id);
    for (uint32_t bit = 0; bit < ROSTER_KEY_BITS; bit++)
        roster_set(&roster->key_bits[bit], id, hash & bit_of(bit));
    roster_set(&roster->parked, id, parked);
    roster_set(&roster->lapsed, id, false);
    roster_set(&roster->elsewhere, id, elsewhere);
    client_set_add(&actor->control->queued, id);
    roster_set(&roster->listed, id, true);
    roster_open_line(actor, hash);
}

void roster_count_wait(struct actor *actor)
{
    add_seq(&actor->control->listed_waits, 1);
    add_seq(&actor->control->totals.lock_waits, 1);
}

void roster_remove(struct actor *actor, uint32_t id)
{
    roster_set(&roster_of(actor, id)->listed, id, false);
    client_set_remove(&actor->control->queued, id);
}

uint32_t roster_count(const struct actor *actor, bool parked_too)
{
    uint32_t count = 0;
    for (uint32_t id = 0, limit = client_limit(actor); id < limit; id += 64) {
        struct roster *roster = roster_of(actor, id);
        uint64_t left_out = load_relaxed(&roster->lapsed);
        if (!parked_too)
            left_out |= load_relaxed(&roster->parked);
        count += (uint32_t)__builtin_popcountll(load_relaxed(&roster->listed) & ~left_out);
    }
    return count;
}

HOT uint64_t members_among(struct roster *roster, const struct roll *roll, uint64_t queued)
{
    uint64_t unlisted = queued & ~load_seq(&roster->listed);
    if (roll->part == ROSTER_UNLISTED)
        return unlisted;
    if (roll->part == ROSTER_ELSEWHERE)
        return unlisted | (queued & load_seq(&roster->elsewhere));

    uint64_t parked = load_seq(&roster->parked);
    uint64_t bits = queued & ~unlisted & (roll->part == ROSTER_PARKED ? parked : ~parked);
    for (uint32_t bit = 0; bits && bit < ROSTER_KEY_BITS; bit++) {
        uint64_t set = load_seq(&roster->key_bits[bit]);
        bits &= roll->hash & bit_of(bit) ? set : ~set;
    }
    if (bits)
        bits &= ~load_seq(&roster->lapsed);
    return roll->part == ROSTER_PARKED ? bits : bits | unlisted;
}

uint32_t roll_next(const struct actor *actor, struct roll *roll)
{
    for (uint32_t limit = roll->bits ? 0 : client_limit(actor); !roll->bits; roll->end += 64) {
        if (roll->end >= limit)
            return NO_CLIENT;
        uint64_t queued = load_seq(&actor->control->queued.bits[roll->end / 64]);
        roll->bits = queued ? members_among(roster_of(actor, roll->end), roll, queued) : 0;
    }
    uint32_t id = roll->end - 64 + lowest_bit(roll->bits);
    roll->bits &= roll->bits - 1;
    return id;
}

static bool has_member(const struct actor *actor, enum roster_part part, uint64_t hash)
{
    return roll_next(actor, &(struct roll){.part = part, .hash = hash}) != NO_CLIENT;
}

OUT_OF_LINE bool roster_find_unlisted(struct actor *actor, uint64_t unlisted_waits)
{
    if (has_member(actor, ROSTER_UNLISTED, 0))
        return true;
    actor->unlisted_waits = unlisted_waits;
    return false;
}

void roster_open_line(const struct actor *actor, uint64_t hash)
{
    roster_set(roster_line_word(actor, hash), (uint32_t)hash, true);
}

static bool has_line(const struct actor *actor, uint64_t hash)
{
    /* In the order in which waiters move. */
    return has_member(actor, ROSTER_PARKED, hash) || has_member(actor, ROSTER_FRONT, hash);
}

void roster_close_line_if_empty(const struct actor *actor, uint64_t hash)
{
    if (has_line(actor, hash))
        return;
    roster_set(roster_line_word(actor, hash), (uint32_t)hash, false);
    /* Somebody may have joined, and found it open. */
    if (has_line(actor, hash))
        roster_open_line(actor, hash);
}
