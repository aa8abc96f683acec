/* What writers do for a running backup: they keep the values that were current at its cut.
 *
 *     the backup word:  | number, 28 bits | client, 12 bits | next page, 24 bits; 0: none runs |
 *     a block's mark:   | number, 31 bits | kept, 1 bit |
 *
 * A write stamps its block with the latest backup's number. Before it replaces or deletes a value
 * with an older stamp, in a page that the backup has yet to copy, it marks that value as kept. Who
 * would free a kept block leaves it to an audit instead. backup.h has the rest of the argument. */
#ifndef VERSHM_SNAPSHOT_H
#define VERSHM_SNAPSHOT_H

#include "heap/page.h"

enum { BACKUP_CLIENT_SHIFT = 24, BACKUP_NUMBER_SHIFT = 36, MAX_BACKUP_NUMBER = (1 << 28) - 1 };

HOT uint32_t backup_number(uint64_t backup)
{
    return (uint32_t)(backup >> BACKUP_NUMBER_SHIFT);
}

HOT uint32_t backup_client(uint64_t backup)
{
    return (uint32_t)(backup >> BACKUP_CLIENT_SHIFT) % VERSHM_MAX_CLIENTS;
}

HOT uint32_t backup_next_page(uint64_t backup)
{
    return (uint32_t)backup & ((1U << BACKUP_CLIENT_SHIFT) - 1);
}

HOT uint64_t backup_make(uint32_t number, uint32_t client, uint32_t next_page)
{
    return (uint64_t)number << BACKUP_NUMBER_SHIFT | (uint64_t)client << BACKUP_CLIENT_SHIFT |
           next_page;
}

HOT uint32_t mark_written(uint64_t backup)
{
    return backup_number(backup) << 1;
}

HOT uint32_t mark_kept(uint64_t backup)
{
    return mark_written(backup) | 1;
}

HOT bool backup_wants(uint64_t backup, uint64_t word)
{
    return unlikely(backup_next_page(backup) != NO_PAGE) &&
           page_of(word) >= backup_next_page(backup);
}

/* Marks a value that the caller guards, and found current after it read `backup`. */
HOT void snapshot_keep(struct actor *actor, uint64_t backup, version_word value)
{
    if (!backup_wants(backup, value) || (value & WORD_TOMBSTONE))
        return;
    shared_u64 *state = block_state(actor, value);
    for (;;) {
        uint64_t seen = load_seq(state);
        if (state_kind(seen) == BLOCK_FREE || state_tag(seen) != word_tag(value) ||
            state_mark(seen) >= mark_written(backup) ||
            cas_seq(state, seen, state_make(state_kind(seen), state_tag(seen), mark_kept(backup))))
            return;
    }
}

/* Whether removing or moving this value would free nothing just now. */
static inline bool snapshot_would_keep(const struct actor *actor, version_word value)
{
    uint64_t backup = load_seq(&actor->control->backup);
    return backup_wants(backup, value) &&
           state_mark(load_seq(block_state(actor, value))) != mark_written(backup);
}

HOT bool snapshot_is_kept(const struct actor *actor, uint64_t word)
{
    uint64_t backup = load_seq(&actor->control->backup);
    return backup_wants(backup, word) &&
           state_mark(load_seq(block_state(actor, word))) == mark_kept(backup);
}

/* Ends the backup that the word shows, however far it has come since. Returns whether it ran. */
static inline bool snapshot_cancel(struct actor *actor, uint64_t backup)
{
    uint32_t number = backup_number(backup);
    for (; backup_number(backup) == number && backup_next_page(backup) != NO_PAGE;
         backup = load_seq(&actor->control->backup))
        if (cas_seq(&actor->control->backup, backup, backup_make(number, 0, NO_PAGE)))
            return true;
    return false;
}

#endif
