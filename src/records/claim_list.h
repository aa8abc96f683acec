/* A client's claim lists: the chains of blocks in which its claims lie, one for its locks and one
 * for its present attempt to commit.
 *
 * An entry is written before its claim is installed, and is never used for another. So the claim
 * lists list all that a dead owner may have left, and a claim's word is as safe from ABA as a
 * block's. The owner, or its recovery, settles every entry before it frees a block or begins the
 * next transaction. */
#ifndef VERSHM_CLAIM_LIST_H
#define VERSHM_CLAIM_LIST_H

#include "records/claim.h"

/* A reference, with offset and tag, to the next entry of one of the actor's claim lists. The entry
 * is not yet in use. Uses GUARD_PART. VERSHM_FULL. */
INTERNAL vershm_status claim_list_reserve(struct actor *actor, enum claim_list_name name,
                                          uint64_t *reference);

/* Fills the reserved entry and puts it in use; or takes that back if its CAS failed. */
INTERNAL void claim_list_append(struct actor *actor, enum claim_list_name name,
                                enum claim_mode mode, uint64_t hash, version_word old,
                                version_word staged);
INTERNAL void claim_list_retract(struct actor *actor, enum claim_list_name name);

/* Strikes off an entry of the list of locks whose claim is gone, and frees the newest blocks as far
 * as they have no other. */
INTERNAL void claim_list_void(struct actor *actor, uint64_t reference);

HOT struct claim *claim_list_entry(const struct actor *actor, uint64_t reference)
{
    return (void *)(actor->base + word_offset(reference));
}

/* Settles the claims of a client's claim list, which no longer bind, and frees the claim list. */
INTERNAL vershm_status claim_list_settle(struct actor *actor, uint32_t client_id,
                                         enum claim_list_name name);

/* The block that a word of a claim list's chain refers to, or NULL if it is none. */
INTERNAL struct claim_list *claim_list_follow(struct actor *actor, uint64_t word);

HOT uint32_t claim_list_used(struct claim_list *list)
{
    return (uint32_t)min_u64(load_acquire(&list->used), CLAIMS_PER_BLOCK);
}

#endif
