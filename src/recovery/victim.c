#include "recovery/victim.h"

#include "heap/due.h"
#include "records/write.h"

enum { HUNT_BUDGET = 16384, COST_OF_BLOCK = 8, COST_OF_LOOKUP = 64 };
enum { ALL_ODDS = 256, LEAST_COOLING = ALL_ODDS / 128, SAMPLES_PER_ESTIMATE = 32 };
enum { MOST_HOT_BYTES = PAGE_BYTES / 4 * 3, WEIGHT_OF_WARMTH = 3, MOST_WARM_IN_A_ROW = 8 };

struct hunt hunt_begin(struct actor *actor, bool merciless)
{
    uint64_t hot_bytes = min_u64(load_relaxed(&actor->control->cursors.hot_bytes), PAGE_BYTES - 1);
    uint64_t warm_bytes = load_relaxed(&actor->control->cursors.warm_bytes);
    uint64_t excess = hot_bytes > MOST_HOT_BYTES ? hot_bytes - MOST_HOT_BYTES : 0;
    uint64_t cooling = LEAST_COOLING + excess * ALL_ODDS / (PAGE_BYTES - MOST_HOT_BYTES) +
                       WEIGHT_OF_WARMTH * warm_bytes * ALL_ODDS / (PAGE_BYTES - hot_bytes);
    return (struct hunt){.merciless = merciless,
                         .cooling = (uint32_t)min_u64(cooling, ALL_ODDS),
                         .dice = actor_random(actor),
                         .budget = HUNT_BUDGET};
}

void hunt_end(struct actor *actor, const struct hunt *hunt)
{
    if (hunt->evicted)
        add_relaxed(&actor->control->evictions, hunt->evicted);
}

uint32_t victim_class_of(struct actor *actor, uint32_t page)
{
    uint32_t size_class = page_holds_blocks(actor, page) ? page_class(actor, page) : CLASS_NONE;
    bool may_hold = class_is_for_data(size_class) && (class_bytes[size_class] == MAX_INLINE_BYTES ||
                                                      victim_may_be(actor, due_of(actor, page)));
    return may_hold ? size_class : CLASS_NONE;
}

uint64_t victim_record_of(struct actor *actor, uint64_t offset)
{
    uint64_t state = load_seq(block_state(actor, offset));
    if (state_kind(state) != BLOCK_CHUNK)
        return state_holds_record(state) ? offset : 0;
    uint64_t parent = load_relaxed(&((struct chunk *)(void *)block_state(actor, offset))->parent);
    return class_is_for_data(page_class_of_block(actor, parent)) ? word_offset(parent) : 0;
}

static bool rolls_cooling(struct hunt *hunt)
{
    /* A linear congruence is chance enough, in its top bits. */
    hunt->dice = hunt->dice * UINT64_C(6364136223846793005) + 1;
    return hunt->dice >> 56 < hunt->cooling;
}

bool victim_is_spared(struct actor *actor, uint64_t record, struct hunt *hunt)
{
    uint32_t heat = hunt->merciless ? HEAT_NONE : heat_of(actor, record);
    if (heat == HEAT_WARM || (heat >= HEAT_HOT && rolls_cooling(hunt))) {
        /* Not to warm, which would count as a use. */
        heat_set(actor, record, heat > HEAT_HOT ? heat - 1 : HEAT_NONE);
        hunt->budget -= COST_OF_BLOCK;
    }
    return heat != HEAT_NONE;
}

bool victim_is_passed(struct actor *actor, uint64_t record, struct hunt *hunt)
{
    hunt->warm_in_a_row += heat_of(actor, record) == HEAT_WARM;
    bool passed = victim_is_spared(actor, record, hunt) && hunt->warm_in_a_row < MOST_WARM_IN_A_ROW;
    if (!passed)
        hunt->warm_in_a_row = 0;
    return passed;
}

static bool may_evict(struct actor *actor, const struct view *view, const struct key *key)
{
    bool being_replaced =
        load_relaxed(&actor->client->guards[GUARD_WORD]) == word_offset(view->word);
    return victim_may_be(actor, view->deadline_ms) && !being_replaced &&
           !actor->needs_key(actor, key) && !snapshot_would_keep(actor, view->value);
}

bool victim_remove(struct actor *actor, uint64_t record, struct hunt *hunt)
{
    struct slot_key slot_key;
    struct view view;
    bool current;
    hunt->budget -= COST_OF_LOOKUP;
    if (index_find_block(actor, record, &slot_key, &view, &current) != VERSHM_OK || !view.value ||
        word_offset(view.value) != record || !claim_nudge(actor, &view))
        return false;
    if (!current)
        return index_drop(actor, &view);
    if (deadline_has_passed(view.deadline_ms))
        return record_expire(actor, &view, BURY_NOW);
    bool evicted = may_evict(actor, &view, &slot_key.key) && record_erase(actor, &view, BURY_NOW);
    hunt->evicted += evicted;
    return evicted;
}

uint32_t victim_count_heated(struct actor *actor, uint32_t page, uint32_t size_class, uint32_t heat)
{
    /* The chunks in smaller blocks are the ends of their values, and count for little. */
    bool has_chunks = class_bytes[size_class] == MAX_INLINE_BYTES;
    uint32_t count = 0;
    for (uint32_t index = 0, blocks = class_blocks(size_class); index < blocks; index++) {
        uint64_t offset = block_in_page(page, size_class, index);
        uint64_t record = has_chunks ? victim_record_of(actor, offset) : offset;
        count += record && heat_of(actor, record) >= heat;
    }
    return count;
}

static void add_sample(shared_u32 *estimate, uint32_t bytes)
{
    uint32_t before = (uint32_t)min_u64(load_relaxed(estimate), PAGE_BYTES);
    store_relaxed(estimate, (before * (SAMPLES_PER_ESTIMATE - 1) + bytes) / SAMPLES_PER_ESTIMATE);
}

void victim_sample_heat(struct actor *actor)
{
    uint32_t page = (uint32_t)(actor_random(actor) % actor_pages(actor));
    uint32_t size_class = page_holds_blocks(actor, page) ? page_class(actor, page) : CLASS_NONE;
    if (!class_is_for_data(size_class))
        return;
    uint32_t block_bytes = PAGE_BYTES / class_blocks(size_class);
    uint32_t hot = victim_count_heated(actor, page, size_class, HEAT_HOT);
    uint32_t used = victim_count_heated(actor, page, size_class, HEAT_WARM);
    add_sample(&actor->control->cursors.hot_bytes, hot * block_bytes);
    add_sample(&actor->control->cursors.warm_bytes, (used > hot ? used - hot : 0) * block_bytes);
}
