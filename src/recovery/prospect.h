/* Refusing a large write that could never fit, before anything is evicted for it. It is an
 * estimate, and where it cannot tell, it lets the write try. */
#ifndef VERSHM_PROSPECT_H
#define VERSHM_PROSPECT_H

#include "records/read.h"

/* Whether a write that needs this much at one time is worth asking about. */
HOT bool prospect_is_doubtful(const struct actor *actor, uint64_t bytes)
{
    return unlikely(actor->evicts) && bytes > PAGE_BYTES;
}

/* Adds the bytes of a record that the write has to spare, if it could otherwise be evicted. */
INTERNAL vershm_status prospect_add_spared(struct actor *actor, const struct key *key,
                                           uint64_t *bytes);

/* VERSHM_FULL if this much would not fit, whatever was evicted. */
INTERNAL vershm_status prospect_check(struct actor *actor, uint64_t bytes);

#endif
