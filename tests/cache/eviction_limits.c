/* What eviction leaves alone, who notices it, and how a store comes to evict. */
#include "harness/cache.h"
#include "harness/script.h"

#include <signal.h>
#include <stdio.h>

enum { CAP = 4 * MIB, SIZE = 1000, OTHERS = 1 << 20 };

TestSuite(eviction_limits, .init = stop_clock);

/* Writes several times the cap in fresh records that are used, in a few sizes. */
static void flood(vershm *db)
{
    static const size_t sizes[] = {SIZE, 100 * KIB, 200, SIZE};
    static uint64_t next = OTHERS;
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        for (uint64_t bytes = 0; bytes < CAP; bytes += sizes[i] + 64, next++) {
            must_ok(put_blank(db, next, sizes[i], TTL_MS));
            must_ok(vershm_get(db, number_key(next), scratch(), sizes[i], NULL));
        }
    }
}

/* The script's actors then open this store too. */
static vershm *script_begin_evicting(void)
{
    vershm_close(store_open_with(VERSHM_EVICT, CAP));
    return script_begin();
}

Test(eviction_limits, locked_records_stay_until_they_are_unlocked)
{
    vershm *db = script_begin_evicting();
    must_ok(vershm_put(db, vershm_str("large"), payload_fill(scratch(), 200 * KIB, 7), VERSHM_ANY,
                       NULL));
    must_do(A, LOCK("x", EXCLUSIVE));
    must_do(A, LOCK("large", EXCLUSIVE));
    must_do(B, LOCK("y", SHARED));
    must_do(B, LOCK_NAME("name", EXCLUSIVE, VERSHM_NOWAIT));
    flood(db);
    must_hold(db, "z", NULL);
    must_find(A, READ("x"), "10");
    must_find(B, READ("y"), "20");
    must_ok(vershm_get(db, vershm_str("large"), scratch(), 200 * KIB, NULL));
    must(payload_matches(scratch(), 200 * KIB, 7));
    must_meet(C, LOCK_NAME("name", SHARED, VERSHM_NOWAIT), VERSHM_BUSY);
    must_do(A, COMMIT);
    actor_kill(B);
    flood(db);
    flood(db);
    must_eq(count_records(db, ""), count_range(db, OTHERS, UINT64_MAX));
    script_end();
}

Test(eviction_limits, store_whose_records_are_all_locked_is_full)
{
    vershm *db = store_open_with(VERSHM_EVICT, CAP);
    vershm *locker = store_open();
    put_range(db, 0, 20, 100 * KIB);
    vershm_txn *txn = begin(locker);
    must_ok(vershm_lock_all(txn, number_keys(20), 20, SHARED, VERSHM_NOWAIT));
    must_give(put_numbered(db, 20, MIB), VERSHM_FULL);
    must_hold_range(db, 0, 20, 100 * KIB);
    must_ok(vershm_commit(txn));
    must_ok(put_numbered(db, 20, MIB));
    vershm_close(locker);
    store_finish(db);
}

Test(eviction_limits, commit_does_not_evict_what_it_has_read)
{
    enum { READS = 300, WRITES = 800 };
    vershm *db = store_open_with(VERSHM_EVICT, CAP);
    put_range(db, 0, READS, SIZE);
    vershm_txn *txn = begin(db);
    for (uint64_t n = 0; n < READS; n++)
        must_ok(vershm_txn_get(txn, number_key(n), scratch(), SIZE, NULL));
    /* The thread's single writes spare them as well. */
    flood(db);
    for (uint64_t n = READS; n < READS + WRITES; n++)
        must_ok(vershm_txn_put(txn, number_key(n), payload_fill(scratch(), SIZE, n), VERSHM_ANY));
    uint64_t evictions = store_stats(db).evictions;
    must_ok(vershm_commit(txn));
    must_ge(store_stats(db).evictions, evictions + 1);
    must_hold_range(db, 0, READS + WRITES, SIZE);
    store_finish(db);
}

Test(eviction_limits, write_does_not_evict_the_version_that_it_expects)
{
    vershm *db = store_open_with(VERSHM_EVICT, CAP);
    uint64_t version = put_text(db, "x", "10");
    for (uint64_t round = 0; round < 20; round++) {
        put_range(db, round * 100, round * 100 + 100, SIZE);
        vershm_bytes value = payload_fill(scratch(), MIB - round % 2 * 100 * KIB, round);
        must_ok(vershm_put(db, vershm_str("x"), value, version, &version));
    }
    must_ge(store_stats(db).evictions, 1);
    store_finish(db);
}

Test(eviction_limits, transaction_conflicts_if_another_process_evicts_what_it_read)
{
    vershm *db = script_begin_evicting();
    must_find(A, READ("x"), "10");
    must_do(A, WRITE("result", "11"));
    must_find(B, READ("y"), "20");
    flood(db);
    flood(db);
    must_eq(count_records(db, ""), count_range(db, OTHERS, UINT64_MAX));
    must_meet(A, COMMIT, VERSHM_CONFLICT);
    must_meet(B, READ("y"), VERSHM_CONFLICT);
    must_hold(db, "result", NULL);
    must_give(vershm_put(db, vershm_str("x"), vershm_str("11"), 1, NULL), VERSHM_STALE);
    must_ge(put_text(db, "x", "11"), 2);
    script_end();
}

Test(eviction_limits, what_can_never_fit_is_refused_with_nothing_evicted)
{
    enum { RECORDS = 1500 };
    static const size_t sizes[] = {VERSHM_MAX_VALUE_SIZE, CAP, CAP - MIB};
    vershm *db = store_open_with(VERSHM_EVICT, CAP);
    put_range(db, 0, RECORDS, SIZE);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        must_give(put_blank(db, 0, sizes[i], VERSHM_NO_EXPIRY), VERSHM_FULL);
        must_give(put_blank(db, RECORDS, sizes[i], TTL_MS), VERSHM_FULL);
        /* Each of these would fit alone. */
        for (size_t part = sizes[i] > CAP ? 100 * SIZE : SIZE; part < MIB; part *= 100) {
            vershm_txn *txn = begin(db);
            for (uint64_t n = 0; n <= sizes[i] / part; n++)
                must_ok(vershm_txn_put(txn, number_key(OTHERS + n), vershm_mem(scratch(), part),
                                       VERSHM_ANY));
            must_give(vershm_commit(txn), VERSHM_FULL);
        }
        must_eq(store_stats(db).evictions, 0);
    }
    must_hold_range(db, 0, RECORDS, SIZE);
    store_finish(db);
}

Test(eviction_limits, evict_expiring_spares_records_without_a_deadline)
{
    enum { LASTING = 500 };
    vershm *db = store_open_with(VERSHM_EVICT_EXPIRING, CAP);
    /* One in every page, and each had a deadline once. */
    for (uint64_t n = 0; n < 4 * (uint64_t)LASTING; n++) {
        uint64_t number = n % 4 ? LASTING + n : n / 4;
        must_ok(vershm_put_ttl(db, number_key(number), payload_fill(scratch(), SIZE, number),
                               VERSHM_ANY, TTL_MS, NULL));
        if (n % 4 == 0)
            must_ok(vershm_touch(db, number_key(number), VERSHM_ANY, VERSHM_NO_EXPIRY));
    }
    flood(db);
    must_hold_range(db, 0, LASTING, SIZE);

    uint64_t end = fill_up(db, LASTING, SIZE);
    must_ge(end * SIZE, CAP / 3);
    must_give(put_blank(db, end, 100 * KIB, TTL_MS), VERSHM_FULL);
    must_hold_range(db, 0, end, SIZE);
    must_le(count_range(db, OTHERS, UINT64_MAX), 100);
    delete_range(db, 0, end / 2);
    flood(db);
    must_hold_range(db, end / 2, end, SIZE);
    store_finish(db);
}

Test(eviction_limits, evict_expiring_evicts_nothing_for_what_lasting_large_records_keep_out)
{
    enum { LASTING = 10, DATED = 2000 };
    vershm *db = store_open_with(VERSHM_EVICT_EXPIRING, 16 * MIB);
    for (uint64_t n = 0; n < LASTING; n++)
        must_ok(put_blank(db, n, MIB, VERSHM_NO_EXPIRY));
    for (uint64_t n = LASTING; n < LASTING + DATED; n++)
        must_ok(put_blank(db, n, SIZE, TTL_MS));
    must_give(put_blank(db, OTHERS, 6 * MIB, TTL_MS), VERSHM_FULL);
    must_eq(store_stats(db).records, LASTING + DATED);
    store_finish(db);
}

Test(eviction_limits, evict_expiring_counts_deleted_records_as_room)
{
    enum { RECORDS = 20000, DELETED = 7000 };
    vershm *db = store_open_with(VERSHM_EVICT_EXPIRING, 32 * MIB);
    for (uint64_t n = 0; n < RECORDS; n++)
        must_ok(put_blank(db, n, SIZE, VERSHM_NO_EXPIRY));
    delete_range(db, 0, DELETED);
    must_ok(put_blank(db, OTHERS, 8 * MIB, VERSHM_NO_EXPIRY));
    must_eq(store_stats(db).records, RECORDS - DELETED + 1);
    store_finish(db);
}

/* The index shrinks as it empties, and each handle takes blocks that the other has cached. */
Test(eviction_limits, deletes_evict_nothing)
{
    enum { WRITES = 40000, SMALL = 8 };
    vershm *handles[] = {store_open_with(VERSHM_EVICT, CAP), store_open()};
    for (uint64_t n = 0; n < WRITES; n++)
        must_ok(put_blank(handles[n % 2], n, SMALL, VERSHM_NO_EXPIRY));
    vershm_stats before = store_stats(handles[0]);
    must_ge(before.evictions, 1);
    uint64_t deleted = 0;
    for (uint64_t n = 0; n < WRITES; n++)
        deleted += vershm_delete(handles[n % 2], number_key(n), VERSHM_ANY, NULL) == VERSHM_OK;
    must_eq(deleted, before.records);
    must_eq(store_stats(handles[0]).evictions, before.evictions);
    vershm_close(handles[1]);
    store_finish(handles[0]);
}

static vershm_status freeze_at_start(uint64_t done, uint64_t total, void *frozen)
{
    if (done > 0 && done < total && !*(bool *)frozen) {
        *(bool *)frozen = true;
        raise(SIGSTOP);
    }
    return VERSHM_OK;
}

static void back_up_in_vain(unsigned index, void *db)
{
    (void)index;
    vershm_observer observer = VERSHM_OBSERVER_INIT;
    observer.progress = freeze_at_start;
    observer.context = &(bool){false};
    must_give(vershm_backup_observed(db, temp_path("backup"), &observer), VERSHM_FULL);
}

/* While a backup holds on to what is evicted, evicting frees nothing. */
Test(eviction_limits, backup_is_cancelled_rather_than_the_store_emptied)
{
    vershm *db = store_open_with(VERSHM_EVICT, 4 * (uint64_t)CAP);
    put_range(db, 0, 20000, SIZE);
    uint64_t held = store_stats(db).records;
    pid_t backup = child_start(back_up_in_vain, 0, db);
    child_await_frozen(backup);
    for (uint64_t n = OTHERS; n < OTHERS + held; n += held / 20) {
        put_range(db, n, n + held / 20, SIZE);
        must_ge(store_stats(db).records, held * 3 / 4);
    }
    child_thaw(backup);
    child_join(backup);
    must(!file_exists(temp_path("backup")));
    must_ok(vershm_backup(db, temp_path("backup")));
    store_finish(db);
}

static vershm_status try_open(uint32_t flags, uint64_t max_size)
{
    vershm *db;
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= flags;
    options.max_size = max_size;
    vershm_status status = vershm_open(store_path(), &options, &db);
    must_eq(db != NULL, status == VERSHM_OK);
    vershm_close(db);
    return status;
}

Test(eviction_limits, flags_that_make_no_sense_create_no_store)
{
    must_give(try_open(VERSHM_EVICT, 0), VERSHM_INVALID);
    must_mention("max_size");
    must_give(try_open(VERSHM_EVICT_EXPIRING, 0), VERSHM_INVALID);
    must_give(try_open(VERSHM_EVICT | VERSHM_EVICT_EXPIRING, CAP), VERSHM_INVALID);
    must_give(try_open(VERSHM_EVICT | VERSHM_NO_EVICT, CAP), VERSHM_INVALID);
    must_give(try_open(VERSHM_EVICT_EXPIRING | VERSHM_NO_EVICT, CAP), VERSHM_INVALID);
    must_eq(files_in_test_dir(), 0);
    store_finish(store_open_with(VERSHM_NO_EVICT, 0));
}

Test(eviction_limits, existing_store_must_evict_as_the_flags_ask)
{
    static const uint32_t kinds[] = {VERSHM_NO_EVICT, VERSHM_EVICT, VERSHM_EVICT_EXPIRING};
    for (size_t made = 0; made < COUNT_OF(kinds); made++) {
        vershm_close(store_open_with(kinds[made], CAP));
        for (size_t asked = 0; asked < COUNT_OF(kinds); asked++) {
            vershm_status status = asked == made ? VERSHM_OK : VERSHM_INCOMPATIBLE;
            must_give(try_open(kinds[asked], CAP), status);
            must_give(try_open(kinds[asked] | VERSHM_RDONLY, CAP), status);
        }
        vershm *db = store_open();
        must_eq(store_stats(db).flags, kinds[made] & ~(uint32_t)VERSHM_NO_EVICT);
        if (kinds[made] == VERSHM_NO_EVICT)
            must_le(fill_up(db, 0, SIZE), CAP / SIZE);
        else
            flood(db);
        must_eq(store_stats(db).evictions > 0, kinds[made] != VERSHM_NO_EVICT);
        store_finish(db);
        must_eq(remove(store_path()), 0);
    }
}

static vershm_status restore_as(uint32_t flags, uint64_t max_size, vershm_stats *stats)
{
    const char *path = temp_path("copy");
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= flags;
    options.max_size = max_size;
    vershm_status status = vershm_restore(temp_path("backup"), path, &options, NULL);
    must_eq(file_exists(path), status == VERSHM_OK);
    if (status == VERSHM_OK) {
        vershm *copy = store_open_at(path, NULL);
        *stats = store_stats(copy);
        store_finish(copy);
        must_eq(remove(path), 0);
    }
    return status;
}

Test(eviction_limits, restored_store_evicts_as_the_original_did_unless_told_otherwise)
{
    enum { RECORDS = 1500 };
    vershm *db = store_open_with(VERSHM_EVICT, CAP);
    put_range(db, 0, RECORDS, SIZE);
    must_ok(vershm_backup(db, temp_path("backup")));
    vershm_stats stats = VERSHM_STATS_INIT;
    must_ok(restore_as(0, 0, &stats));
    must(stats.flags == VERSHM_EVICT && stats.max_bytes == CAP && stats.records == RECORDS);
    must_ok(restore_as(VERSHM_NO_EVICT, 0, &stats));
    must(stats.flags == 0 && stats.max_bytes > CAP && stats.records == RECORDS);
    must_ok(restore_as(0, VERSHM_MIN_STORE_SIZE, &stats));
    must_lie_in(stats.records, 1, RECORDS - 1);
    must_give(restore_as(VERSHM_NO_EVICT, VERSHM_MIN_STORE_SIZE, &stats), VERSHM_FULL);
    must_give(restore_as(VERSHM_EVICT_EXPIRING, VERSHM_MIN_STORE_SIZE, &stats), VERSHM_FULL);
    store_finish(db);
}
