#include "clients/guard.h"

void guard_begin_cleanup(struct actor *actor)
{
    actor->guards = &actor->client->guards[CALL_GUARDS];
}

void guard_clear_but_fresh(struct actor *actor)
{
    for (uint32_t guard = 0; guard < CLEANUP_GUARDS; guard++)
        store_release(&actor->guards[guard], 0);
}

void guard_end_cleanup(struct actor *actor)
{
    guard_clear_but_fresh(actor);
    actor->guards = actor->client->guards;
}

OUT_OF_LINE bool guard_is_held(const struct actor *actor, uint64_t offset, uint64_t size,
                               enum guard except)
{
    const shared_u64 *own = except == CALL_GUARDS ? NULL : &actor->guards[except];
    /* [announce] Pairs with guard_fence(). */
    atomic_thread_fence(memory_order_seq_cst);
    for (uint32_t id = 0, limit = client_limit(actor); id < limit; id++) {
        shared_u64 *guards = client_at(actor, id)->guards;
        for (uint32_t guard = 0; guard < CLIENT_GUARDS; guard++)
            if (&guards[guard] != own && load_acquire(&guards[guard]) - offset < size)
                return true;
    }
    return false;
}
