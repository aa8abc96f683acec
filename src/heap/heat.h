/* What eviction knows about use. All of it lies in the annex and is only a hint, so a write that is
 * lost, or lands an hour late, harms nothing. That is why a reader may make one without a guard.
 *
 * A record's heat is two bits, found by its block's offset. It starts at 0 and rises with each use.
 * A page's age is the store's turnover since the page last took new blocks or was looked through
 * for victims. Turnover counts such pages, so ages compare across size classes. */
#ifndef VERSHM_HEAT_H
#define VERSHM_HEAT_H

#include "heap/pageset.h"

enum { HEAT_NONE, HEAT_WARM, HEAT_HOT, MAX_HEAT = (1 << HEAT_BITS) - 1 };

/* These need actor->evicts, and a word that points into the file. */

HOT shared_u64 *heat_word(const struct actor *actor, uint64_t word)
{
    uint64_t in_region = word_offset(word) % page_start(REGION_PAGES);
    return &annex_of(actor, page_of(word))->heat[in_region / (PAGE_BYTES / HEAT_WORDS_PER_PAGE)];
}

HOT uint32_t heat_shift(uint64_t word)
{
    return (uint32_t)(word_offset(word) / HEAT_GRAIN_BYTES * HEAT_BITS % 64);
}

HOT uint32_t heat_of(const struct actor *actor, uint64_t word)
{
    return (uint32_t)(load_relaxed(heat_word(actor, word)) >> heat_shift(word)) & MAX_HEAT;
}

INTERNAL void heat_set(struct actor *actor, uint64_t word, uint32_t heat);

/* Gives `word` one more than `used` has, or none if that is 0 or a tombstone. */
INTERNAL void heat_raise(struct actor *actor, uint64_t word, version_word used);

INTERNAL uint32_t heat_page_age(const struct actor *actor, uint32_t page);

/* Counts the turnover up, and makes the page young. */
INTERNAL void heat_turn_page(struct actor *actor, uint32_t page);

/* These do nothing in a store that does not evict. */

HOT void heat_note_write(struct actor *actor, version_word fresh, version_word replaced)
{
    if (unlikely(actor->evicts))
        heat_raise(actor, fresh, replaced);
}

HOT void heat_note_removal(struct actor *actor, version_word value)
{
    if (unlikely(actor->evicts))
        heat_set(actor, value, HEAT_NONE);
}

INTERNAL void heat_note_carving(struct actor *actor, uint32_t page);
INTERNAL void heat_note_refill(struct actor *actor, uint32_t page);

#endif
