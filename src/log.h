/* A client's logs: the chains of blocks in which its claims lie, one for its locks and one for its
 * present attempt to commit.
 *
 * An entry is written before its claim is installed, and is never used for another. So the logs
 * list all that a dead owner may have left, and a claim's word is as safe from ABA as a block's.
 * The owner, or its recovery, settles every entry before it frees a block or begins the next
 * transaction. */
#ifndef VERSHM_LOG_H
#define VERSHM_LOG_H

#include "claim.h"

/* A reference, with offset and tag, to the next entry of one of the actor's logs. The entry is not
 * yet in use. Uses GUARD_PART. VERSHM_FULL. */
INTERNAL vershm_status log_reserve(struct actor *actor, enum log_name name, uint64_t *reference);

/* Fills the reserved entry and puts it in use; or takes that back if its CAS failed. */
INTERNAL void log_append(struct actor *actor, enum log_name name, enum claim_mode mode,
                         uint64_t hash, version_word old, version_word staged);
INTERNAL void log_retract(struct actor *actor, enum log_name name);

/* Strikes off an entry of the lock log whose claim is gone, and frees the newest blocks as far as
 * they have no other. */
INTERNAL void log_void(struct actor *actor, uint64_t reference);

HOT struct claim *log_entry(const struct actor *actor, uint64_t reference)
{
    return (void *)(actor->base + word_offset(reference));
}

/* Settles the claims of a client's log, which no longer bind, and frees the log. */
INTERNAL vershm_status log_settle(struct actor *actor, uint32_t client_id, enum log_name name);

/* The block that a word of a log's chain refers to, or NULL if it is none. */
INTERNAL struct log *log_follow(struct actor *actor, uint64_t word);

HOT uint32_t log_used(struct log *log)
{
    return (uint32_t)min_u64(load_acquire(&log->used), LOG_CLAIMS);
}

#endif
