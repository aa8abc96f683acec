/* Expiry: the one way in which a record changes while its word does not.
 *
 * A reader takes a record for a tombstone once its deadline has passed, unless a live client has it
 * locked. It reads the clock before it validates its view, and a locker reads it after its claim.
 * So a lock that came in time is seen by every reader for whom the time is up.
 *
 * Whoever will write on the strength of the absence first makes it a real tombstone, by a CAS: see
 * record_clear_way(). That stops any write that looked at the clock earlier and has yet to land. A
 * mere reader cannot, so such a write may still land after it has reported the record missing. */
#ifndef VERSHM_EXPIRY_H
#define VERSHM_EXPIRY_H

#include "records/claim.h"
#include "system/os.h"

/* Added to the revision of a record that has expired but is no tombstone yet. A transaction that
 * read it so finds a change when it meets the tombstone, and validates its other reads again. */
#define REVISION_EXPIRED (UINT64_C(1) << 62)

HOT bool deadline_has_passed(int64_t deadline_ms)
{
    return unlikely(deadline_ms != VERSHM_NO_EXPIRY) && deadline_ms <= os_wall_ms();
}

/* What a write's deadline comes to, when it replaces a record with this one. */
HOT int64_t deadline_after(int64_t asked_ms, int64_t present_ms)
{
    return asked_ms == VERSHM_KEEP_EXPIRY ? present_ms : asked_ms;
}

/* The view must be validated afterwards. */
HOT bool view_has_expired(struct actor *actor, const struct view *view)
{
    return deadline_has_passed(view->deadline_ms) &&
           !(view->claim && claim_has_live_holder(actor, view));
}

/* Makes a reader's view show an expired record as a tombstone, and returns its revision. */
HOT uint64_t view_apply_expiry(struct actor *actor, struct view *view)
{
    if (likely(!view_has_expired(actor, view)))
        return view_revision(view);
    view->value |= WORD_TOMBSTONE;
    view->deadline_ms = VERSHM_NO_EXPIRY;
    return view_revision(view) | REVISION_EXPIRED;
}

#endif
