/* Finding the pages that hold expired records. Each page has a word for its earliest deadline, and
 * each region one for the earliest of its pages. They hold VERSHM_NO_EXPIRY less the deadline, so
 * that 0 means none.
 *
 * They are hints, kept like the sets of pages. One may be too early, but it is too late only while
 * some client's guard names the page or the region. Who notes a deadline has first written it into
 * its block, and who puts a word off looks again afterwards. */
#ifndef VERSHM_DUE_H
#define VERSHM_DUE_H

#include "heap/pageset.h"

/* Whether any record of the store has ever had a deadline. The rest needs format 2. */
static inline bool due_is_kept(const struct actor *actor)
{
    return actor->store->annex_pages && load_seq(&actor->control->has_deadlines);
}

INTERNAL void due_note(struct actor *actor, uint32_t page, int64_t deadline_ms);
INTERNAL int64_t due_of(const struct actor *actor, uint32_t page);

/* The caller guards the page, and goes on to note the deadline of each record in it. */
INTERNAL void due_forget(struct actor *actor, uint32_t page);

/* The first page from `from` on that is due, or NO_PAGE. Uses GUARD_PAGE. */
INTERNAL uint32_t due_next(struct actor *actor, uint32_t from, int64_t now_ms);

/* Whether due_next() would find the page by that time. */
INTERNAL bool due_is_listed(const struct actor *actor, uint32_t page, int64_t deadline_ms);

/* Restores the word of the page's region, which a dead client may have left too late. */
INTERNAL void due_mend(struct actor *actor, uint32_t page);

#endif
