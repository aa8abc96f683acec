/* Transactions: private writes, validated reads, and the versions that a commit leaves. */
#include "harness/fixtures.h"

static vershm_status txn_erase(vershm_txn *txn, const char *key, uint64_t expected)
{
    return vershm_txn_delete(txn, vershm_str(key), expected);
}

static void erase(vershm *db, const char *key)
{
    must_ok(vershm_delete(db, vershm_str(key), VERSHM_ANY, NULL));
}

static vershm *open_with_x_and_y(void)
{
    vershm *db = store_open();
    put_text(db, "x", "old");
    put_text(db, "y", "old");
    return db;
}

static vershm_txn *change_x_y_and_z(vershm *db)
{
    vershm_txn *txn = begin(db);
    txn_put_text(txn, "x", "draft");
    txn_put_text(txn, "x", "new");
    must_ok(txn_erase(txn, "y", VERSHM_ANY));
    txn_put_text(txn, "z", "new");
    return txn;
}

static void must_be_unchanged(vershm *db)
{
    must_eq(must_hold(db, "x", "old"), 1);
    must_eq(must_hold(db, "y", "old"), 1);
    must_hold(db, "z", NULL);
}

Test(txn, writes_stay_private_until_the_commit_raises_each_version_by_one)
{
    vershm *db = open_with_x_and_y();
    vershm_txn *txn = change_x_y_and_z(db);
    must_be_unchanged(db);
    must_ok(vershm_commit(txn));
    must_eq(must_hold(db, "x", "new"), 2);
    must_hold(db, "y", NULL);
    must_eq(must_hold(db, "z", "new"), 1);
    store_finish(db);
}

Test(txn, reads_its_own_writes_under_the_versions_that_the_records_had)
{
    vershm *db = open_with_x_and_y();
    vershm_txn *txn = change_x_y_and_z(db);
    must_eq(must_see(txn, "x", "new"), 1);
    must_see(txn, "y", NULL);
    must_eq(must_see(txn, "z", "new"), VERSHM_ABSENT);
    vershm_info info;
    must_give(vershm_txn_get(txn, vershm_str("z"), NULL, 0, &info), VERSHM_TOO_SMALL);
    must_eq(info.size, 3);
    vershm_abort(txn);
    store_finish(db);
}

Test(txn, abort_and_close_drop_the_writes)
{
    vershm *db = open_with_x_and_y();
    vershm_abort(change_x_y_and_z(db));
    must_be_unchanged(db);
    change_x_y_and_z(db);
    vershm_close(db);
    db = store_open();
    must_be_unchanged(db);
    store_finish(db);
}

Test(txn, keeps_no_pointer_that_it_is_given)
{
    vershm *db = store_open();
    char key[] = "key", value[] = "value";
    vershm_txn *txn = begin(db);
    txn_put_text(txn, key, value);
    key[0] = value[0] = '?';
    must_ok(vershm_commit(txn));
    must_hold(db, "key", "value");
    store_finish(db);
}

Test(txn, last_of_several_changes_to_a_key_counts)
{
    vershm *db = open_with_x_and_y();
    vershm_txn *txn = begin(db);
    must_ok(txn_erase(txn, "x", 1));
    must_give(txn_erase(txn, "x", VERSHM_ANY), VERSHM_NOT_FOUND);
    txn_put_text(txn, "x", "back");
    txn_put_text(txn, "z", "passing");
    must_ok(txn_erase(txn, "z", VERSHM_ANY));
    must_ok(vershm_commit(txn));
    must_eq(must_hold(db, "x", "back"), 2);
    must_hold(db, "z", NULL);
    store_finish(db);
}

Test(txn, wrong_expected_version_is_stale_at_the_call_and_writes_nothing)
{
    vershm *db = open_with_x_and_y();
    vershm_bytes lost = vershm_str("lost");
    vershm_txn *txn = begin(db);
    must_give(vershm_txn_put(txn, vershm_str("x"), lost, 7), VERSHM_STALE);
    must_mention("\"x\" at version 7, but it is at version 1");
    must_give(vershm_txn_put(txn, vershm_str("x"), lost, VERSHM_ABSENT), VERSHM_STALE);
    must_give(vershm_txn_put(txn, vershm_str("z"), lost, 1), VERSHM_STALE);
    must_give(txn_erase(txn, "y", 2), VERSHM_STALE);
    must_give(txn_erase(txn, "z", 2), VERSHM_STALE);
    must_ok(vershm_commit(txn));
    must_be_unchanged(db);
    store_finish(db);
}

/* Commits after another's write to the key, alone and then with a second record written. */
static void must_conflict_after(vershm *db, void (*touch)(vershm_txn *, uint64_t), bool exists)
{
    for (int others = 0; others < 2; others++) {
        uint64_t version = put_text(db, "x", "old");
        if (!exists)
            erase(db, "x");
        vershm_txn *txn = begin(db);
        touch(txn, exists ? version : VERSHM_ABSENT);
        if (others)
            txn_put_text(txn, "other", "lost");
        put_text(db, "x", "old");
        must_give(vershm_commit(txn), VERSHM_CONFLICT);
        must_mention("\"x\"");
        must_hold(db, "x", "old");
        must_hold(db, "other", NULL);
    }
}

static void put_expecting(vershm_txn *txn, uint64_t version)
{
    must_ok(vershm_txn_put(txn, vershm_str("x"), vershm_str("lost"), version));
}

static void delete_expecting(vershm_txn *txn, uint64_t version)
{
    must_give(txn_erase(txn, "x", version), version ? VERSHM_OK : VERSHM_NOT_FOUND);
}

static void ask_size(vershm_txn *txn, uint64_t version)
{
    must_give(vershm_txn_get(txn, vershm_str("x"), NULL, 0, NULL),
              version ? VERSHM_TOO_SMALL : VERSHM_NOT_FOUND);
}

static void read_whole(vershm_txn *txn, uint64_t version)
{
    must_eq(must_see(txn, "x", version ? "old" : NULL), version);
}

Test(txn, change_after_any_kind_of_read_is_a_conflict_at_commit)
{
    vershm *db = store_open();
    for (int exists = 0; exists < 2; exists++) {
        must_conflict_after(db, read_whole, exists);
        must_conflict_after(db, ask_size, exists);
        must_conflict_after(db, put_expecting, exists);
        must_conflict_after(db, delete_expecting, exists);
    }
    store_finish(db);
}

Test(txn, record_deleted_and_made_again_is_a_conflict)
{
    vershm *db = open_with_x_and_y();
    vershm_txn *txn = begin(db);
    must_see(txn, "x", "old");
    erase(db, "x");
    must_ok(vershm_reclaim(db));
    put_text(db, "x", "old");
    must_give(vershm_commit(txn), VERSHM_CONFLICT);
    store_finish(db);
}

Test(txn, read_of_a_deleted_key_is_checked_after_its_tombstone_is_dropped)
{
    vershm *db = open_with_x_and_y();
    erase(db, "x");
    vershm_txn *txn = begin(db);
    must_see(txn, "x", NULL);
    txn_put_text(txn, "y", "lost");
    must_ok(vershm_reclaim(db));
    put_text(db, "x", "back");
    must_give(vershm_commit(txn), VERSHM_CONFLICT);
    must_hold(db, "y", "old");
    store_finish(db);
}

Test(txn, changes_to_other_keys_and_growth_are_no_conflict)
{
    vershm *db = open_with_x_and_y();
    vershm_txn *txn = begin(db);
    must_see(txn, "x", "old");
    must_see(txn, "missing", NULL);
    txn_put_text(txn, "y", "new");
    put_range(db, 0, 50000, 100);
    must_see(txn, "x", "old");
    must_ok(vershm_commit(txn));
    must_hold(db, "y", "new");
    store_finish(db);
}

Test(txn, reading_again_gives_the_same_version_or_a_conflict)
{
    vershm *db = open_with_x_and_y();
    vershm_txn *txn = begin(db);
    must_see(txn, "x", "old");
    must_see(txn, "y", "old");
    must_see(txn, "z", NULL);
    put_text(db, "x", "new");
    erase(db, "y");
    put_text(db, "z", "new");
    for (const char *key = "xyz"; *key; key++) {
        vershm_info info;
        vershm_status status = vershm_txn_get(txn, vershm_mem(key, 1), scratch(), KIB, &info);
        if (status != VERSHM_CONFLICT)
            must(*key == 'z' ? status == VERSHM_NOT_FOUND
                             : status == VERSHM_OK && info.version == 1);
    }
    must_give(vershm_commit(txn), VERSHM_CONFLICT);
    store_finish(db);
}

Test(txn, unchecked_write_of_an_unread_key_never_conflicts)
{
    vershm *db = open_with_x_and_y();
    vershm_txn *txn = change_x_y_and_z(db);
    put_text(db, "x", "meanwhile");
    put_text(db, "y", "meanwhile");
    put_text(db, "z", "meanwhile");
    must_ok(vershm_commit(txn));
    must_eq(must_hold(db, "x", "new"), 3);
    must_hold(db, "y", NULL);
    must_eq(must_hold(db, "z", "new"), 2);
    store_finish(db);
}

Test(txn, each_handle_has_its_own)
{
    vershm *first = open_with_x_and_y();
    vershm *second = store_open();
    vershm_txn *loser = begin(first);
    must_see(loser, "x", "old");
    must_ok(vershm_commit(change_x_y_and_z(second)));
    must_give(vershm_commit(loser), VERSHM_CONFLICT);
    vershm_close(second);
    store_finish(first);
}

Test(commit_versions, reports_written_read_deleted_and_missing_keys)
{
    vershm *db = open_with_x_and_y();
    for (int i = 0; i < 5; i++)
        put_text(db, "read", "old");
    vershm_txn *txn = change_x_y_and_z(db);
    must_see(txn, "read", "old");
    must_see(txn, "missing", NULL);
    put_text(db, "x", "meanwhile");

    const vershm_bytes keys[] = {vershm_str("read"), vershm_str("x"),       vershm_str("y"),
                                 vershm_str("z"),    vershm_str("missing"), vershm_str("x")};
    const uint64_t expected[] = {5, 3, VERSHM_ABSENT, 1, VERSHM_ABSENT, 3};
    uint64_t versions[COUNT_OF(keys)];
    memset(versions, 0xff, sizeof versions);
    must_ok(vershm_commit_versions(txn, keys, COUNT_OF(keys), versions));
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        must_eq(versions[i], expected[i]);
    store_finish(db);
}

Test(commit_versions, reports_a_lone_write_and_a_forced_increment)
{
    vershm *db = open_with_x_and_y();
    vershm_bytes x = vershm_str("x");
    uint64_t version;
    vershm_txn *txn = begin(db);
    txn_put_text(txn, "x", "new");
    must_ok(vershm_commit_versions(txn, &x, 1, &version));
    must_eq(version, 2);
    txn = begin(db);
    must_ok(vershm_lock(txn, x, VERSHM_PESSIMISTIC_FORCE_INCREMENT, VERSHM_NOWAIT));
    must_ok(vershm_commit_versions(txn, &x, 1, &version));
    must_eq(version, 3);
    must_ok(vershm_commit_versions(begin(db), NULL, 0, NULL));
    store_finish(db);
}

Test(commit_versions, untouched_key_commits_nothing_and_ends_the_transaction)
{
    vershm *db = open_with_x_and_y();
    vershm_bytes stranger = vershm_str("stranger");
    uint64_t version;
    must_give(vershm_commit_versions(change_x_y_and_z(db), &stranger, 1, &version), VERSHM_INVALID);
    must_be_unchanged(db);
    must_ok(vershm_commit(begin(db)));
    store_finish(db);
}

enum { WRITERS = 3, COMMITS = 5000, VERSIONS = WRITERS * COMMITS };
static atomic_bool *reported;

static void commit_blindly(unsigned index, void *db)
{
    const vershm_bytes keys[] = {vershm_str("x"), vershm_str("y")};
    for (int i = 0; i < COMMITS; i++) {
        uint64_t versions[2];
        vershm_txn *txn = begin(db);
        must_ok(vershm_txn_put(txn, keys[index % 2], keys[0], VERSHM_ANY));
        must_ok(vershm_txn_put(txn, keys[1 - index % 2], keys[0], VERSHM_ANY));
        must_ok(vershm_commit_versions(txn, keys, 2, versions));
        must_eq(versions[0], versions[1]);
        must_lie_in(versions[0], 1, VERSIONS);
        must(!atomic_exchange(&reported[versions[0] - 1], true));
    }
}

Test(commit_versions, racing_unchecked_commits_each_get_a_version_of_their_own)
{
    vershm *db = store_open();
    reported = shared_alloc(VERSIONS * sizeof *reported);
    children_run(WRITERS, commit_blindly, db);
    must_eq(must_hold(db, "y", "x"), VERSIONS);
    store_finish(db);
}
