/* Seeded schedules, each test with its own store and kinds of call. */
#include "harness/scheduler.h"

TestSuite(schedules, .fini = stage_leave);

Test(schedules, single_records_are_linearizable)
{
    explore(&(struct theme){prepare_accounts, .count = 350,
                            .calls = 1 << CALL_GET | 1 << CALL_PUT | 1 << CALL_REWRITE},
            SAW_WRAP | SAW_RECOVERY);
}

Test(schedules, records_survive_rebuilds)
{
    explore(&(struct theme){prepare_accounts, .count = 350,
                            .calls = 1 << CALL_FILL | 1 << CALL_PUT | 1 << CALL_DELETE},
            SAW_REBUILD | SAW_SPLIT | SAW_DROP | SAW_GROWTH);
}

Test(schedules, transactions_are_serializable)
{
    explore(&(struct theme){prepare_accounts, .count = 500, .calls = 1 << CALL_TRANSACTION},
            SAW_COMMITTING | SAW_COMMITTED | SAW_WRAP);
}

Test(schedules, locks_exclude_and_nobody_is_stuck)
{
    explore(&(struct theme){prepare_accounts, .locks = true, .count = 500,
                            .calls = 1 << CALL_TRANSACTION},
            SAW_QUEUE | SAW_DEADLOCK | SAW_RECOVERY);
}

Test(schedules, contexts_and_threads_share_locks)
{
    explore(&(struct theme){prepare_accounts, .locks = true, .contexts = true, .count = 150,
                            .calls = 1 << CALL_TRANSACTION},
            SAW_QUEUE | SAW_DEADLOCK | SAW_RECOVERY);
}

Test(schedules, results_hold_at_commit)
{
    explore(&(struct theme){prepare_accounts, .free_form = true, .count = 300,
                            .calls = 1 << CALL_TRANSACTION | 1 << CALL_PUT | 1 << CALL_DELETE},
            SAW_COMMITTING | SAW_COMMITTED);
}

Test(schedules, results_hold_at_commit_under_locks)
{
    explore(&(struct theme){prepare_accounts, .locks = true, .free_form = true, .count = 200,
                            .calls = 1 << CALL_TRANSACTION | 1 << CALL_PUT | 1 << CALL_DELETE},
            SAW_QUEUE | SAW_COMMITTED);
}

Test(schedules, backups_are_of_one_moment)
{
    explore(&(struct theme){prepare_big_accounts, .count = 200,
                            .calls = 1 << CALL_BACKUP | 1 << CALL_PUT | 1 << CALL_TRANSACTION},
            SAW_BACKUP | SAW_COMMITTED);
}

Test(schedules, a_full_store_loses_nothing)
{
    explore(&(struct theme){prepare_full_store, .capped = true, .locks = true, .count = 150,
                            .calls = 1 << CALL_DELETE | 1 << CALL_PUT | 1 << CALL_TRANSACTION},
            SAW_DROP | SAW_AUDIT);
}

enum { DATED_WRITES = 1 << CALL_TICK | 1 << CALL_PUT | 1 << CALL_TOUCH };

static void prepare_leases(void)
{
    for (uint32_t key = ALICE; key <= CAROL; key++)
        do_put_for(key, value_size, VERSHM_ANY, key == CAROL ? 2 : 1);
}

Test(schedules, records_expire_for_good)
{
    explore(&(struct theme){prepare_leases, .count = 200, .calls = DATED_WRITES | 1 << CALL_GET},
            SAW_EXPIRY | SAW_PUT_OFF | SAW_RECOVERY);
}

Test(schedules, transactions_are_serializable_across_deadlines)
{
    explore(&(struct theme){prepare_leases, .count = 250,
                            .calls = DATED_WRITES | 1 << CALL_TRANSACTION},
            SAW_EXPIRY | SAW_COMMITTED);
}

Test(schedules, locks_keep_records_past_their_deadlines)
{
    explore(&(struct theme){prepare_leases, .locks = true, .count = 250,
                            .calls = 1 << CALL_TICK | 1 << CALL_TRANSACTION},
            SAW_EXPIRY | SAW_QUEUE);
}

Test(schedules, eviction_shows_no_older_record)
{
    explore(&(struct theme){prepare_cache, .capped = true, .evicts = VERSHM_EVICT, .locks = true,
                            .count = 100,
                            .calls = 1 << CALL_FILL | 1 << CALL_PUT | 1 << CALL_TRANSACTION},
            SAW_EVICTION | SAW_RECARVE | SAW_LOCKS);
}

Test(schedules, eviction_spares_records_without_a_deadline)
{
    explore(&(struct theme){prepare_cache, .capped = true, .evicts = VERSHM_EVICT_EXPIRING,
                            .count = 100, .calls = DATED_WRITES | 1 << CALL_FILL},
            SAW_EVICTION | SAW_EXPIRY | SAW_MOVE);
}

Test(schedules, trimming_loses_nothing)
{
    explore(&(struct theme){prepare_sparse_pages, .capped = true, .count = 100,
                            .calls =
                                1 << CALL_TRIM | 1 << CALL_PUT | 1 << CALL_FILL | 1 << CALL_BACKUP},
            SAW_MOVE | SAW_PUNCH | SAW_FILL | SAW_BACKUP);
}

Test(schedules, a_prefix_is_deleted_whole)
{
    explore(&(struct theme){prepare_accounts, .count = 100,
                            .calls = 1 << CALL_DELETE_PREFIX | 1 << CALL_PUT | 1 << CALL_FILL},
            SAW_SHRINK | SAW_SPLIT);
}
