/* Growth, the cost of a record, and the reuse of space. */
#include "harness/fixtures.h"

#include <sys/stat.h>

#define CAP (16 * MIB)

Test(space, million_records_of_100_bytes_take_at_most_170_each)
{
    enum { RECORDS = 1000000 };
    skip_if_sanitized();
    vershm *db = store_open();
    put_range(db, 0, RECORDS, 100);
    must_le(file_size(store_path()), (uint64_t)170 * RECORDS);
    store_finish(db);
}

Test(space, file_follows_its_contents_and_is_not_sparse)
{
    vershm *db = store_open();
    for (uint64_t n = 0; n < 64; n++) {
        must_ok(put_numbered(db, n, MIB));
        struct stat status;
        must_eq(stat(store_path(), &status), 0);
        must_le(status.st_size, 4 * MIB + (n + 1) * MIB * 3 / 2);
        must_ge(status.st_blocks * S_BLKSIZE, status.st_size);
    }
    store_finish(db);
}

enum { GROWERS = 3, SHARE = SCALED(60000) };

static void insert_share(unsigned index, void *db)
{
    put_range(db, (uint64_t)(index + 1) * SHARE, (uint64_t)(index + 2) * SHARE, 100);
}

static void read_an_old_record(vershm *db, rng *random)
{
    uint64_t n = rng_below(random, 1000);
    must_hold_range(db, n, n + 1, 100);
}

Test(space, reader_misses_nothing_while_others_grow_the_store)
{
    vershm *db = store_open();
    vershm *idle = store_open();
    put_range(db, 0, 1000, 100);
    crowd *readers = crowd_start(db, 1, read_an_old_record);
    children_run(GROWERS, insert_share, db);
    crowd_stop(readers);
    must_hold_range(idle, SHARE, (uint64_t)(GROWERS + 1) * SHARE, 100);
    vershm_close(idle);
    store_finish(db);
}

/* Makes one change, whose key and size follow from its number. */
typedef void churn_step(vershm *db, uint64_t n);

enum { WINDOW = 1000 };

static size_t size_for(uint64_t n)
{
    return n * 7919 % 400;
}

static void insert_fresh_and_delete_old(vershm *db, uint64_t n)
{
    must_ok(put_numbered(db, n, size_for(n)));
    if (n >= WINDOW)
        delete_range(db, n - WINDOW, n - WINDOW + 1);
}

static void rewrite(vershm *db, uint64_t n)
{
    must_ok(put_numbered(db, n % WINDOW, size_for(n / 3)));
}

static void lock_fresh_keys_and_names(vershm *db, uint64_t n)
{
    vershm_txn *txn = begin(db);
    must_ok(vershm_lock(txn, number_key(n), n % 2 ? SHARED : EXCLUSIVE, VERSHM_NOWAIT));
    must_ok(vershm_lock_name(txn, number_key(n), EXCLUSIVE, VERSHM_NOWAIT));
    must_ok(vershm_commit(txn));
}

static void lose_in_every_way(vershm *db, uint64_t n)
{
    vershm_bytes value = payload_fill(scratch(), size_for(n), n);
    must_give(vershm_put(db, number_key(n), value, 1, NULL), VERSHM_STALE);
    vershm_txn *txn = begin(db);
    must_ok(vershm_lock(txn, vershm_str("x"), VERSHM_OPTIMISTIC, VERSHM_NOWAIT));
    must_ok(vershm_txn_put(txn, number_key(n), value, VERSHM_ANY));
    put_text(db, "x", "changed");
    if (n % 2)
        must_give(vershm_commit(txn), VERSHM_CONFLICT);
    else
        vershm_abort(txn);
}

/* With nothing reused, this would take 20 MiB or more. */
static void must_churn_in_bounded_space(vershm *db, churn_step *step)
{
    for (uint64_t n = 0; n < SCALED(300000); n++)
        step(db, n);
    must_le(file_size(store_path()), 6 * MIB);
    store_finish(db);
}

Test(space, endless_fresh_keys_take_bounded_space)
{
    must_churn_in_bounded_space(store_open(), insert_fresh_and_delete_old);
}

Test(space, endless_fresh_keys_never_fill_a_small_store)
{
    must_churn_in_bounded_space(store_open_capped(4 * MIB), insert_fresh_and_delete_old);
}

Test(space, endless_rewrites_take_bounded_space)
{
    must_churn_in_bounded_space(store_open(), rewrite);
}

Test(space, endless_locks_on_fresh_keys_take_bounded_space)
{
    must_churn_in_bounded_space(store_open(), lock_fresh_keys_and_names);
}

Test(space, endless_failed_writes_take_bounded_space)
{
    must_churn_in_bounded_space(store_open(), lose_in_every_way);
}

static void produce_or_consume(unsigned consumer, void *db)
{
    enum { ITEMS = 200000 };
    for (uint64_t first = 0; first < ITEMS; first += WINDOW) {
        if (consumer) {
            must_ok(
                vershm_wait(db, number_key(first + WINDOW - 1), VERSHM_ABSENT, PATIENCE_MS, NULL));
            delete_range(db, first, first + WINDOW);
        } else {
            await_until(vershm_get(db, number_key(first - WINDOW - 1), NULL, 0, NULL) ==
                        VERSHM_NOT_FOUND);
            put_range(db, first, first + WINDOW, 100);
        }
    }
}

Test(space, what_one_process_frees_another_reuses)
{
    vershm *db = store_open();
    children_run(2, produce_or_consume, db);
    must_le(file_size(store_path()), 6 * MIB);
    store_finish(db);
}

static const size_t changing_sizes[] = {100, MIB, 1000, 100 * KIB, 200, 10 * KIB, 2 * MIB, 64};

Test(space, deleted_space_serves_other_sizes_before_the_file_grows)
{
    enum { CONTENTS = 8 * MIB };
    vershm *db = store_open();
    uint64_t next = 0;
    for (size_t i = 0; i < COUNT_OF(changing_sizes); i++) {
        uint64_t end = next + CONTENTS / (changing_sizes[i] + 64);
        put_range(db, next, end, changing_sizes[i]);
        delete_range(db, next, end);
        next = end;
    }
    must_le(file_size(store_path()), 3 * CONTENTS);
    store_finish(db);
}

Test(space, emptied_store_takes_half_its_size_in_values_of_any_size)
{
    vershm *db = store_open_capped(2 * CAP);
    uint64_t next = 0;
    for (size_t i = 0; i < COUNT_OF(changing_sizes); i++) {
        uint64_t end = fill_up(db, next, changing_sizes[i]);
        must_say((end - next) * (changing_sizes[i] + 8) >= CAP,
                 "only %" PRIu64 " values of %zu bytes fit", end - next, changing_sizes[i]);
        delete_range(db, next, end);
        next = end;
    }
    store_finish(db);
}

Test(full, max_size_is_kept_to_the_byte_and_named)
{
    const uint64_t cap = 5 * MIB + 12345;
    vershm *db = store_open_capped(cap);
    must_give(put_numbered(db, 0, 6 * MIB), VERSHM_FULL);
    uint64_t end = fill_up(db, 0, 100);
    must_mention("max_size");
    must_lie_in(file_size(store_path()), 4 * MIB, cap);
    must_hold_range(db, 0, end, 100);
    must_eq(count_records(db, ""), end);
    store_finish(db);
}

static uint64_t fill_to_the_brim(vershm *db)
{
    uint64_t end = fill_up(db, 0, 100), brim = end;
    for (size_t size = 96; size <= 96; size -= 8)
        brim = fill_up(db, brim, size);
    return end;
}

Test(full, failed_write_or_commit_changes_nothing)
{
    vershm *db = store_open_capped(4 * MIB);
    put_text(db, "x", "kept");
    uint64_t end = fill_to_the_brim(db);
    must_give(put_numbered(db, 0, MIB), VERSHM_FULL);

    vershm_txn *txn = begin(db);
    must_ok(vershm_txn_delete(txn, vershm_str("x"), VERSHM_ANY));
    vershm_status status =
        vershm_txn_put(txn, number_key(1), vershm_mem(scratch(), MIB), VERSHM_ANY);
    must_give(status == VERSHM_OK ? vershm_commit(txn) : status, VERSHM_FULL);
    vershm_abort(txn);

    must_eq(must_hold(db, "x", "kept"), 1);
    must_hold_range(db, 0, end, 100);
    store_finish(db);
}

static void delete_a_hundred(unsigned index, void *db)
{
    delete_range(db, (uint64_t)index * 100, (uint64_t)(index + 1) * 100);
}

Test(full, newcomers_can_delete_and_that_makes_room)
{
    vershm *db = store_open_capped(4 * MIB);
    fill_to_the_brim(db);
    children_run(8, delete_a_hundred, db);
    put_range(db, 0, 400, 100);
    store_finish(db);
}

Test(full, transaction_can_delete)
{
    vershm *db = store_open_capped(4 * MIB);
    fill_to_the_brim(db);
    vershm_txn *txn = begin(db);
    for (uint64_t n = 0; n < 10; n++)
        must_ok(vershm_txn_delete(txn, number_key(n), 1));
    must_ok(vershm_commit(txn));
    must_give(vershm_get(db, number_key(9), NULL, 0, NULL), VERSHM_NOT_FOUND);
    store_finish(db);
}

Test(full, idle_clients_caches_do_not_make_a_store_look_full)
{
    enum { IDLERS = 16 };
    vershm *db = store_open_capped(CAP);
    counter *idle = counter_new();
    pid_t idlers[IDLERS];
    for (unsigned i = 0; i < IDLERS; i++) {
        idlers[i] = child_fork();
        if (idlers[i] == 0) {
            for (size_t size = 16; size <= 512 * KIB; size += size / 2) {
                put_range(db, 0, 4, size);
                delete_range(db, 0, 4);
            }
            counter_raise(idle);
            counter_await(idle, IDLERS + 1);
            child_exit();
        }
        counter_await(idle, i + 1);
    }
    must_ge(fill_up(db, 0, MIB), CAP / MIB / 2);
    counter_raise(idle);
    for (unsigned i = 0; i < IDLERS; i++)
        child_join(idlers[i]);
    store_finish(db);
}
