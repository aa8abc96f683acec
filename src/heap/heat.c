#include "heap/heat.h"

OUT_OF_LINE void heat_set(struct actor *actor, uint64_t word, uint32_t heat)
{
    shared_u64 *cells = heat_word(actor, word);
    for (;;) {
        uint64_t seen = load_relaxed(cells);
        uint64_t others = seen & ~((uint64_t)MAX_HEAT << heat_shift(word));
        uint64_t wanted = others | (uint64_t)heat << heat_shift(word);
        if (wanted == seen || cas_seq(cells, seen, wanted))
            return;
    }
}

OUT_OF_LINE void heat_raise(struct actor *actor, uint64_t word, version_word used)
{
    bool exists = used && !(used & WORD_TOMBSTONE);
    heat_set(actor, word,
             exists ? (uint32_t)min_u64(heat_of(actor, used) + 1, MAX_HEAT) : HEAT_NONE);
}

static shared_u32 *renewed(const struct actor *actor, uint32_t page)
{
    return &annex_of(actor, page)->renewed[page % REGION_PAGES];
}

uint32_t heat_page_age(const struct actor *actor, uint32_t page)
{
    uint32_t then = load_acquire(renewed(actor, page));
    return load_relaxed(&actor->control->cursors.turnover) - then;
}

void heat_turn_page(struct actor *actor, uint32_t page)
{
    uint32_t now = add_relaxed(&actor->control->cursors.turnover, 1) + 1;
    store_release(renewed(actor, page), now);
}

void heat_note_carving(struct actor *actor, uint32_t page)
{
    if (!actor->evicts)
        return;
    shared_u64 *cells = heat_word(actor, page_start(page));
    for (uint32_t i = 0; i < HEAT_WORDS_PER_PAGE; i++)
        store_relaxed(&cells[i], 0);
    heat_turn_page(actor, page);
}

void heat_note_refill(struct actor *actor, uint32_t page)
{
    if (!actor->evicts)
        return;
    uint32_t now = load_relaxed(&actor->control->cursors.turnover);
    if (load_relaxed(renewed(actor, page)) != now)
        store_release(renewed(actor, page), now);
}
