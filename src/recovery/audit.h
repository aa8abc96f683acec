/* Auditing a page: the one way in which memory that has no present owner comes back.
 *
 * Whoever cannot free something, or cannot know whether it should be freed, marks its page as
 * suspect: recovery for a dead client's guards, a writer for a block that others still guard or
 * keep, a delete for its tombstone. An audit judges each block of the page by what it is now, not
 * by its history. It frees orphans, drops tombstones and expired records, offers the free blocks,
 * and leaves the page suspect if anything could not be decided yet.
 *
 * An auditor guards a block before it judges it, so of two auditors at most one frees it. It guards
 * the page throughout, so its own death makes the page suspect again, and while it is frozen others
 * find the page by that guard. It needs no free space. */
#ifndef VERSHM_AUDIT_H
#define VERSHM_AUDIT_H

#include "recovery/reach.h"

/* All need the guards for cleaning up. */

INTERNAL void audit_page(struct actor *actor, uint32_t page);

/* The same, but it judges only the records whose deadline has passed, and so looks up no others. */
INTERNAL void audit_expired(struct actor *actor, uint32_t page);

/* Judges one block of a page that the caller guards, and returns whether it has let go of it. */
INTERNAL bool audit_frees(struct actor *actor, uint64_t offset, uint32_t size_class);

#endif
