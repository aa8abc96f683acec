/* Claims: what stands in a slot while a record is locked, or written by a commit of several.
 *
 * A claim holds the word that it replaced and, perhaps, one that is staged to follow. Its owner's
 * status says which of the two is the record's, and whether the claim still binds:
 *
 *     mode        binds while                                   then it is settled to
 *     attempt     the owner is committing; anybody may abort    staged if committed, else old
 *     exclusive   the owner's locks are in force                the same
 *     shared      any of its sharers' locks are in force        old
 *
 * So one change of a status commits, aborts or unlocks everything at once. Settling is a CAS on the
 * slot that anybody may do, and the winner frees the block that lost. Until then both blocks are
 * reachable through the claim. */
#ifndef VERSHM_CLAIM_H
#define VERSHM_CLAIM_H

#include "index/rebuild.h"

/* Whether the view's claim is a lock that is in force; or part of a commit that is undecided. */
INTERNAL bool claim_is_lock(struct actor *actor, const struct view *view);

HOT bool claim_is_undecided(const struct view *view)
{
    return view->status & STATUS_COMMITTING;
}

/* The clients that hold a lock on one key. */
struct holders {
    enum claim_mode mode; /* CLAIM_NONE: nobody. */
    uint64_t bits[VERSHM_MAX_CLIENTS / 64];
};

/* If the key has no data, its hash alone is used. */
INTERNAL vershm_status claim_find_holders(struct actor *actor, const struct key *key,
                                          struct holders *holders);

/* Whether the view's claim is a lock that somebody may still use. It asks the kernel. */
INTERNAL bool claim_has_live_holder(struct actor *actor, const struct view *view);

/* The first holder from `from` on, or NO_CLIENT. */
INTERNAL uint32_t holders_next(const struct holders *holders, uint32_t from);

/* The transaction ids of the view's shared claim, or NULL if they make no sense. */
INTERNAL shared_u64 *claim_sharers(struct actor *actor, const struct view *view, uint32_t *count);
INTERNAL bool txn_id_has_locks(const struct actor *actor, uint64_t txn_id);

enum { MAX_PATIENCE = 20 }; /* As a power of two of microseconds: about a second. */

/* Aborts an undecided commit once it has shown no progress for the time that it has asked for. It
 * returns early if the caller's own commit is aborted meanwhile. False: it is undecided still, as a
 * read-only handle cannot abort it. */
INTERNAL bool claim_decide(struct actor *actor, const struct view *view);

/* Settles a claim that no longer binds and is not frozen. False: the view no longer holds. */
INTERNAL bool claim_settle(struct actor *actor, const struct view *view);

/* Helps or settles what stands in the view's slot, unless that means waiting for anybody. True: its
 * word is neither frozen nor a claim. */
INTERNAL bool claim_nudge(struct actor *actor, const struct view *view);

HOT uint32_t claim_owner(uint32_t client_id, enum claim_mode mode)
{
    return client_id << 16 | (uint32_t)mode;
}

HOT version_word claim_word(uint64_t reference, uint64_t hash)
{
    return word_with_top(reference | WORD_CLAIM, hash_fingerprint(hash));
}

#endif
