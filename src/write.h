/* Writing one record.
 *
 * A write fills a private block and swings the record's version word to it with one CAS, which is
 * its commit point. A delete only sets the word's tombstone flag, so it needs no space. Lock-free:
 * a CAS fails only because another succeeded, and whatever stands in the way is helped or aborted.
 * A kill before the CAS leaves the new block, and one after it the old, under the writer's guard.
 *
 * Nothing here waits for a lock: a write that meets one gives VERSHM_BUSY. That, VERSHM_STALE and
 * VERSHM_NOT_FOUND come without a sentence. */
#ifndef VERSHM_WRITE_H
#define VERSHM_WRITE_H

#include "claim.h"

struct change {
    vershm_bytes value;
    bool erase;
    uint64_t expected;
    uint64_t version; /* 0: the next. A restore names it, and an older one is then VERSHM_STALE. */
};

/* Reports the new version, or on VERSHM_STALE the actual one. */
INTERNAL vershm_status record_write(struct actor *actor, const struct key *key,
                                    const struct change *change, uint64_t *version);

INTERNAL vershm_status record_clear_way(struct actor *actor, const struct key *key,
                                        struct view *view);

/* Leaves a view whose word is neither frozen nor a claim, having helped, aborted and settled as
 * needed. On VERSHM_BUSY the word is a lock. VERSHM_CONFLICT: the caller's own attempt to commit
 * was aborted while it waited for another. */
HOT vershm_status record_locate(struct actor *actor, const struct key *key, struct view *view)
{
    if (likely(index_guess(actor, key, FOR_WRITING, view) && view_holds(actor, view)))
        return VERSHM_OK;
    /* Through a copy, so that the caller's view can stay in registers. */
    struct view found;
    vershm_status status = record_clear_way(actor, key, &found);
    *view = found;
    return status;
}

/* Gives a key that the view did not find a slot, with a tombstone in it that can be claimed. The
 * caller looks again. Leaves GUARD_FRESH alone. */
INTERNAL vershm_status record_hold_place(struct actor *actor, const struct key *key,
                                         const struct view *view);

#endif
