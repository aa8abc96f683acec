/* Guards: the offsets that a client announces, in its own slot, before it acts on them.
 *
 * They serve two ends.
 *
 * No ABA. A client announces, fences, and then checks that what it announced is still current. From
 * then on no page that it guards is carved anew, no segment is freed, and no block's tag wraps,
 * because each of those rare steps first makes the thing unreachable and then looks at all guards.
 * Of the two sides' seq_cst sequences, at least one sees the other.
 *
 * Attribution. Whoever holds a block that the index does not reach has a guard on it, from before
 * it was taken or unlinked until after it is linked or freed. So a dead client's guards name every
 * page in which it may have lost something: see audit.h.
 *
 * Nothing waits for a guard. What is guarded is passed over, and its page marked as suspect. */
#ifndef VERSHM_GUARD_H
#define VERSHM_GUARD_H

#include "clients/client.h"

/* Release: what the guard stood for until now is finished before others see it go. */
HOT void guard_set(struct actor *actor, enum guard guard, uint64_t word)
{
    store_release(&actor->guards[guard], word_offset(word));
}

/* [announce] Pairs with the fence in guard_is_held(). */
HOT void guard_fence(void)
{
    atomic_thread_fence(memory_order_seq_cst);
}

/* Ends a call. */
HOT void guard_clear(struct actor *actor)
{
    shared_u64 *guards = actor->guards;
#pragma GCC unroll 8
    for (uint32_t guard = 0; guard < CALL_GUARDS; guard++)
        store_release(&guards[guard], 0);
}

/* Switches to the guards for cleaning up, and back. The call's own stay in force meanwhile. */
INTERNAL void guard_begin_cleanup(struct actor *actor);
INTERNAL void guard_end_cleanup(struct actor *actor);

/* Ends one piece of cleaning up, or a part of a call that has a block to publish. */
INTERNAL void guard_clear_but_fresh(struct actor *actor);

/* While cleaning up, the call's own GUARD_PAGE is free. An audit or a packing keeps its page there,
 * as it needs the other one to take blocks. 0 lets go. */
static inline void guard_hold_page(struct actor *actor, uint64_t page_start)
{
    store_release(&actor->client->guards[GUARD_PAGE], page_start);
    guard_fence();
}

static inline bool guard_is_cleaning(const struct actor *actor)
{
    return actor->guards != actor->client->guards;
}

/* Whether any guard points into these bytes, other than `except` of the caller's present set.
 * CALL_GUARDS excepts none. */
INTERNAL bool guard_is_held(const struct actor *actor, uint64_t offset, uint64_t size,
                            enum guard except);

#endif
