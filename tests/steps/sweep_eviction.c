/* Sweeps of stores that evict, where no write may be refused; and of vershm_delete_prefix(). */
#include "harness/sweep.h"

static void insert_with_deadlines(uint32_t first, uint32_t count, size_t size)
{
    for (uint32_t key = first; key < first + count; key++)
        do_put_for(key, size, VERSHM_ANY, DISTANT);
}

static void insert_a_few(void)
{
    insert_with_deadlines(FIRST_VICTIM_KEY, 6, HUGE);
}

static void insert_of_another_class(void)
{
    insert_with_deadlines(FIRST_VICTIM_KEY, 1, MEDIUM);
}

static void insert_large(void)
{
    insert_with_deadlines(FIRST_VICTIM_KEY, 1, CHUNKED);
}

/* The hand comes to the accounts first. ALICE loses her deadline, and BOB gets one. */
static void rescue_accounts(void)
{
    do_touch(ALICE, VERSHM_ANY, FOREVER);
    begin_with_lock(CAROL, VERSHM_PESSIMISTIC_WRITE);
    puppet_halt(HALT_YIELD);
    insert_with_deadlines(FIRST_RIVAL_KEY, 6, HUGE);
    txn_get(CAROL);
    txn_put_for(BOB, HUGE, DISTANT);
    txn_commit();
    do_get(ALICE);
}

static void flood(void)
{
    insert_with_deadlines(FIRST_RIVAL_KEY, CACHED_RECORDS, HUGE);
    do_get(ALICE);
    puppet_halt(HALT_YIELD);
    insert_with_deadlines(FIRST_RIVAL_KEY + CACHED_RECORDS, 1, MEDIUM);
}

static void lock_and_update(void)
{
    begin_with_lock(ALICE, VERSHM_PESSIMISTIC_WRITE);
    txn_put(ALICE, HUGE);
    txn_commit();
}

/* With no get, which would make them too hot to evict. */
static void update_two_at_once(void)
{
    txn_begin();
    txn_put_expecting(ALICE, HUGE, 1);
    txn_put_expecting(BOB, HUGE, 1);
    txn_commit();
}

#define SWEEP_CACHE(suite, option, name, ...)                                      \
    SWEEP(suite, name, .prepare = prepare_cache, .capped = true, .evicts = option, \
          .sparing = true, __VA_ARGS__)

#define SWEEP_EVICTOR(name, ...)                                                              \
    SWEEP_CACHE(evict_any, VERSHM_EVICT, name, .rival = rescue_accounts, .locks = 1 << CAROL, \
                .rival_sights = SAW_EVICTION, __VA_ARGS__)                                    \
    SWEEP_CACHE(evict_expiring, VERSHM_EVICT_EXPIRING, name, .rival = rescue_accounts,        \
                .locks = 1 << CAROL, .rival_sights = SAW_EVICTION, __VA_ARGS__)

SWEEP_EVICTOR(by_the_hand, .victim = insert_a_few, .sights = SAW_EVICTION, .focus = true)
SWEEP_EVICTOR(by_taking_a_page, .victim = insert_of_another_class,
              .sights = SAW_EVICTION | SAW_RECARVE)

#define SWEEP_FLOODED(name, ...)                                                             \
    SWEEP_CACHE(evict_any, VERSHM_EVICT, name, .rival = flood, .rival_sights = SAW_EVICTION, \
                __VA_ARGS__)

SWEEP_FLOODED(for_a_large_value, .victim = insert_large, .sights = SAW_EVICTION)
SWEEP_FLOODED(under_a_get, .victim = get_alice, .thwarted = VERSHM_NOT_FOUND)
SWEEP_FLOODED(under_an_update, .victim = update, .thwarted = VERSHM_STALE)
SWEEP_FLOODED(under_a_commit, .victim = update_two_at_once, .sights = SAW_COMMITTED,
              .thwarted = VERSHM_CONFLICT)
SWEEP_FLOODED(under_a_lock, .victim = lock_and_update, .locks = 1 << ALICE, .sights = SAW_COMMITTED)
SWEEP_FLOODED(under_a_backup, .victim = back_up, .sights = SAW_BACKUP, .thwarted = VERSHM_FULL)

static void clear_store(void)
{
    do_delete_prefix(EVERY_KEY);
}

static void clear_alice(void)
{
    do_delete_prefix(ALICE);
}

SWEEP(delete_prefix, of_one_key, .victim = clear_alice)
SWEEP(delete_prefix, of_all, .prepare = prepare_grown_segments, .victim = clear_store,
      .sights = SAW_SHRINK)
SWEEP(delete_prefix, that_waits, .victim = clear_store, .partner = share_alice, .rival = contend,
      .locks = 1 << ALICE, .sights = SAW_QUEUE)
