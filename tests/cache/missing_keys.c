/* Transactions that rest on a key's being missing, while other records come and go. */
#include "file/format.h"

#include "harness/cache.h"
#include "harness/fixtures.h"

#include <fcntl.h>
#include <unistd.h>

#define X vershm_str("x")

enum { CAP = 4 * MIB, SIZE = 1000 };

TestSuite(missing_keys, .init = stop_clock);

/* Replaces all that the store holds. */
static void turn_over(vershm *db)
{
    static uint64_t next;
    uint64_t evictions = store_stats(db).evictions;
    for (uint64_t end = next + CAP / SIZE; next < end; next++)
        must_ok(put_blank(db, next, SIZE, VERSHM_NO_EXPIRY));
    must_ge(store_stats(db).evictions, evictions + 1);
}

static vershm *open_full_cache(void)
{
    vershm *db = store_open_with(VERSHM_EVICT, CAP);
    turn_over(db);
    return db;
}

/* With two writes it commits by claims, and with one by a plain write. */
static vershm_txn *begin_fill(vershm *db, unsigned writes)
{
    vershm_txn *txn = begin(db);
    must_see(txn, "x", NULL);
    txn_put_text(txn, "x", "filled");
    if (writes > 1)
        txn_put_text(txn, "y", "filled");
    return txn;
}

Test(missing_keys, get_or_fill_commits_while_others_evict)
{
    vershm *db = open_full_cache();
    vershm *other = store_open();
    for (unsigned writes = 1; writes <= 2; writes++) {
        vershm_txn *txn = begin_fill(db, writes);
        must_see(txn, "only read", NULL);
        turn_over(other);
        must_see(txn, "only read", NULL);
        turn_over(other);
        must_ok(vershm_commit(txn));
        must_hold(db, "x", "filled");
        must_ok(vershm_delete(db, X, VERSHM_ANY, NULL));
    }
    vershm_txn *txn = begin_fill(db, 1);
    turn_over(other);
    must_ok(vershm_commit(txn));
    vershm_close(other);
    store_finish(db);
}

Test(missing_keys, get_or_fill_conflicts_if_the_key_was_created)
{
    vershm *db = open_full_cache();
    vershm *other = store_open();
    for (unsigned writes = 1; writes <= 2; writes++) {
        vershm_txn *txn = begin_fill(db, writes);
        turn_over(other);
        put_text(other, "x", "theirs");
        must_give(vershm_commit(txn), VERSHM_CONFLICT);
        must_hold(db, "x", "theirs");
        must_hold(db, "y", NULL);
        must_ok(vershm_delete(db, X, VERSHM_ANY, NULL));
    }
    vershm_close(other);
    store_finish(db);
}

/* A store with room keeps the tombstone. */
Test(missing_keys, get_or_fill_conflicts_if_the_key_came_and_went)
{
    vershm *db = store_open_with(VERSHM_EVICT, 4 * (uint64_t)CAP);
    vershm *other = store_open();
    put_text_ttl(db, "dated", "10", TTL_MS);
    for (unsigned writes = 1; writes <= 2; writes++) {
        vershm_txn *txn = begin_fill(db, writes);
        put_text(other, "x", "theirs");
        must_ok(vershm_delete(other, X, VERSHM_ANY, NULL));
        must_give(vershm_commit(txn), VERSHM_CONFLICT);
        must_hold(db, "x", NULL);
    }
    vershm_close(other);
    store_finish(db);
}

static vershm_txn *begin_increment(vershm *db)
{
    vershm_txn *txn = begin(db);
    must_ok(vershm_lock(txn, X, VERSHM_OPTIMISTIC_FORCE_INCREMENT, VERSHM_NOWAIT));
    return txn;
}

/* Making room for it may drop a key of the same segment, which P4 lets it take for a conflict. */
static void commit_increment(vershm *db)
{
    enum { MOST_TRIES = 8 };
    vershm_status status = VERSHM_CONFLICT;
    for (unsigned tries = 0; status == VERSHM_CONFLICT && tries < MOST_TRIES; tries++)
        status = vershm_commit(begin_increment(db));
    must_ok(status);
}

Test(missing_keys, two_forced_increments_conflict_even_if_the_tombstone_is_dropped)
{
    vershm *db = open_full_cache();
    vershm *other = store_open();
    for (int purge = 0; purge < 2; purge++) {
        vershm_txn *txn = begin_increment(db);
        commit_increment(other);
        if (purge)
            must_ok(vershm_reclaim(other));
        must_give(vershm_commit(txn), VERSHM_CONFLICT);
        must_hold(db, "x", NULL);
    }
    vershm_close(other);
    store_finish(db);
}

Test(missing_keys, two_forced_increments_conflict_even_if_the_second_has_evicted)
{
    vershm *db = open_full_cache();
    vershm *other = store_open();
    vershm_txn *txn = begin_increment(db);
    commit_increment(other);
    turn_over(db);
    must_give(vershm_commit(txn), VERSHM_CONFLICT);
    vershm_close(other);
    store_finish(db);
}

/* Damage: the slots that have locks in force become free ones. Returns how many. */
static unsigned erase_owners_of_locks(void)
{
    const struct control *control = store_control();
    int fd = open(store_path(), O_WRONLY | O_CLOEXEC);
    unsigned erased = 0;
    for (size_t id = 0; id < VERSHM_MAX_CLIENTS; id++) {
        const struct client *client = &control->clients[id];
        if (!(client->status & STATUS_LOCKS))
            continue;
        off_t offset = (const char *)&client->owner - (const char *)control;
        must_eq(pwrite(fd, &(uint64_t){0}, sizeof(uint64_t), offset), sizeof(uint64_t));
        erased++;
    }
    close(fd);
    return erased;
}

static void die_with_lock(unsigned index, void *db)
{
    (void)index;
    must_ok(vershm_lock(begin(db), X, EXCLUSIVE, VERSHM_NOWAIT));
    child_exit();
}

Test(missing_keys, commit_ends_though_an_expired_record_has_a_lock_without_an_owner)
{
    test_time_limit(PATIENCE_MS / 1000);
    vershm *db = store_open();
    put_text_ttl(db, "x", "10", TTL_MS);
    child_join(child_start(die_with_lock, 0, db));
    must_eq(erase_owners_of_locks(), 1);
    wall_clock_advance(TTL_MS);
    vershm_txn *txn = begin(db);
    must_see(txn, "x", NULL);
    txn_put_text(txn, "y", "20");
    must_ok(vershm_commit(txn));
    must_hold(db, "x", NULL);
    must_hold(db, "y", "20");
    vershm_close(db);
}
