/* vershm_txn_scan_range(): what it sees, and what it counts as read. */
#include "harness/model.h"

TestSuite(txn_scan, .init = stop_clock);

Test(txn_scan, matches_a_model_with_its_own_writes_and_commits)
{
    size_t keys = scaled(1200, 10000);
    struct model *model = model_new(0, keys);
    vershm *db = ordered_open();
    for (uint64_t round = 0; round < short_or_long(8, 2000); round++) {
        vershm_txn *txn = begin(db);
        for (int step = 0; step < 4; step++) {
            model_change(model, db, txn, keys / 8, round % 4 == 3 ? 10 : 70);
            model_must_match(model, db, txn, 6);
        }
        must_ok(vershm_validate(txn));
        model_commit(model, db, txn);
        model_must_match(model, db, NULL, 4);
    }
    store_finish(db);
}

Test(txn_scan, sees_its_own_writes_and_nobody_elses)
{
    vershm *db = ordered_open(), *rival = rival_of(db);
    put_words(db, "b=1 d=1 f=1");
    vershm_txn *txn = begin(db), *other = begin(rival);
    txn_put_text(other, "e", "other");
    txn_put_text(txn, "g", "2");
    txn_put_text(txn, "a", "2");
    txn_put_text(txn, "d", "2");
    txn_put_text(txn, "c", "2");
    txn_delete_text(txn, "c");
    txn_delete_text(txn, "b");
    txn_must_list(txn, NULL, "a=2 d=2 f=1 g=2");
    txn_must_list(txn, RANGE(.limit = 2), "a=2 d=2");
    txn_must_list(txn, RANGE(.flags = VERSHM_REVERSE, .to = vershm_str("g")), "f=1 d=2 a=2");
    must_list(db, NULL, "b=1 d=1 f=1");
    must_ok(vershm_commit(txn));
    must_list(db, NULL, "a=2 d=2 f=1 g=2");
    vershm_close(rival);
    store_finish(db);
}

Test(txn_scan, commits_with_its_own_inserts_into_the_range)
{
    vershm *db = ordered_open();
    uint64_t total = 0;
    for (uint64_t inserts = 1; inserts < 2000; total += inserts, inserts *= 3) {
        uint64_t count;
        vershm_txn *txn = begin(db);
        must_ok(txn_count_in_order(txn, UNDER("k"), &count));
        must_eq(count, total);
        for (uint64_t n = total; n < total + inserts; n++)
            must_ok(vershm_txn_put(txn, serial("k", n * 7919 % 10007), vershm_str(""), VERSHM_ANY));
        must_ok(vershm_commit(txn));
    }
    must_eq(must_be_in_order(db), total);
    store_finish(db);
}

/* What counts as read */

struct reading {
    const vershm_range *range;
    const char *stop_at; /* The visitor stops the scan here. */
    /* Keys of one letter, where a change must and must not be noticed. */
    const char *inside, *outside;
};

static vershm_status stop_at_key(const vershm_record *record, void *context)
{
    const struct reading *reading = context;
    return reading->stop_at && is_text(record->key, reading->stop_at) ? VERSHM_CANCELLED
                                                                      : VERSHM_OK;
}

enum ending { WRITES, ONLY_READS, READ_ONLY_HANDLE, ENDINGS };

/* The key is inserted if it is missing. Otherwise it is deleted or updated, by turns. */
static void must_notice(vershm *db, vershm *user, struct reading reading, enum ending ending,
                        char letter, bool noticed)
{
    const char key[] = {letter, '\0'};
    must_ok(vershm_delete_prefix(db, vershm_str(""), NULL));
    put_words(db, "b d f h");
    vershm_txn *txn = begin(user);
    must_give(vershm_txn_scan_range(txn, reading.range, stop_at_key, &reading),
              reading.stop_at ? VERSHM_CANCELLED : VERSHM_OK);
    if (ending == WRITES)
        txn_put_text(txn, "z", "");
    must_ok(vershm_validate(txn));
    if (strchr("bdfh", letter) && ending != ONLY_READS)
        delete_text(db, key);
    else
        put_text(db, key, "changed");

    vershm_status validated = vershm_validate(txn), committed = vershm_commit(txn);
    must_say(validated == committed && committed == (noticed ? VERSHM_CONFLICT : VERSHM_OK),
             "after a change of %s, a read of \"%s\" gave \"%s\" and then \"%s\"", key,
             reading.inside, vershm_strerror(validated), vershm_strerror(committed));
    must_hold(db, "z", ending == WRITES && !noticed ? "" : NULL);
}

Test(txn_scan, reads_its_range_up_to_where_a_limit_or_the_visitor_stopped_it)
{
    vershm_bytes c = vershm_str("c"), d = vershm_str("d"), g = vershm_str("g");
    const struct reading readings[] = {
        {NULL, NULL, "abcdefghi", ""},
        {RANGE(.flags = VERSHM_KEYS_ONLY), NULL, "abcdefghi", ""},
        {RANGE(.from = c, .to = g), NULL, "cdef", "abghi"},
        {RANGE(.from = c, .to = g, .flags = VERSHM_REVERSE), NULL, "cdef", "abghi"},
        {RANGE(.from = c, .to = d), NULL, "c", "abdefghi"},
        {RANGE(.from = g, .to = c), NULL, "", "abcdefghi"},
        {UNDER("e"), NULL, "e", "abcdfghi"},
        {RANGE(.limit = 2), NULL, "abcd", "efghi"},
        {RANGE(.limit = 2, .flags = VERSHM_REVERSE), NULL, "fghi", "abcde"},
        {RANGE(.limit = 4), NULL, "abcdefgh", "i"},
        {RANGE(.limit = 5), NULL, "abcdefghi", ""},
        {NULL, "d", "abcd", "efghi"},
        {RANGE(.flags = VERSHM_REVERSE), "h", "hi", "abcdefg"},
    };
    vershm *db = ordered_open(), *reader = store_open_read_only();
    for (size_t i = 0; i < COUNT_OF(readings); i++) {
        for (enum ending ending = 0; ending < ENDINGS; ending++) {
            vershm *user = ending == READ_ONLY_HANDLE ? reader : db;
            for (const char *letter = readings[i].inside; *letter; letter++)
                must_notice(db, user, readings[i], ending, *letter, true);
            for (const char *letter = readings[i].outside; *letter; letter++)
                must_notice(db, user, readings[i], ending, *letter, false);
        }
    }
    vershm_close(reader);
    store_finish(db);
}

Test(txn_scan, notices_the_first_record_of_a_store_and_one_anywhere_in_a_long_range)
{
    enum { ROWS = 400 };
    uint64_t count;
    vershm *db = ordered_open();
    vershm_txn *txn = begin(db);
    txn_must_list(txn, NULL, "");
    put_serials(db, "", 0, 1);
    must_give(vershm_commit(txn), VERSHM_CONFLICT);

    for (uint64_t n = 2; n < ROWS; n += 2)
        put_serials(db, "", n, n + 1);
    for (uint64_t n = 1; n < ROWS; n += 2) {
        txn = begin(db);
        must_ok(txn_count_in_order(txn, RANGE(.flags = n & 2 ? VERSHM_REVERSE : 0), &count));
        put_serials(db, "", n, n + 1);
        must_give(vershm_commit(txn), VERSHM_CONFLICT);
    }
    store_finish(db);
}

static void churn_far_away(unsigned index, void *context)
{
    vershm *db = context;
    for (;;) {
        put_serials(db, index ? "z" : "a", 0, 500);
        must_ok(vershm_delete_prefix(db, vershm_str(index ? "z" : "a"), NULL));
    }
}

Test(txn_scan, does_not_conflict_with_constant_inserts_far_from_its_range)
{
    vershm *db = ordered_open();
    put_serials(db, "l", 0, 1000);
    put_serials(db, "m", 0, 100);
    put_serials(db, "n", 0, 1000);
    pid_t below = child_start(churn_far_away, 0, db), above = child_start(churn_far_away, 1, db);
    await_until(store_stats(db).commits > 4000);
    for (uint64_t round = scaled(600, 300000); round > 0; round--) {
        uint64_t count;
        vershm_txn *txn = begin(db);
        must_ok(txn_count_in_order(txn, UNDER("m"), &count));
        must_eq(count, 100);
        must_ok(vershm_commit(txn));
    }
    child_kill(below);
    child_kill(above);
    store_finish(db);
}

Test(txn_scan, conflicts_with_a_lock_on_a_missing_key_only_once_that_is_written)
{
    vershm *db = ordered_open(), *rival = rival_of(db);
    put_words(db, "a c");
    vershm_txn *holder = hold(rival, "b");
    txn_put_text(holder, "b", "");
    vershm_txn *txn = begin(db);
    txn_must_list(txn, NULL, "a c");
    txn_put_text(txn, "a", "1");
    must_ok(vershm_commit(txn));

    txn = begin(db);
    txn_must_list(txn, NULL, "a=1 c");
    must_ok(vershm_commit(holder));
    must_give(vershm_commit(txn), VERSHM_CONFLICT);

    /* Its own lock makes no record, and shields no other key of the range. */
    txn = hold(db, "d");
    txn_must_list(txn, NULL, "a=1 b c");
    txn_put_text(txn, "d", "");
    must_ok(vershm_commit(txn));
    txn = hold(db, "e");
    txn_must_list(txn, NULL, "a=1 b c d");
    put_words(rival, "f");
    must_give(vershm_commit(txn), VERSHM_CONFLICT);
    must_list(db, NULL, "a=1 b c d f");
    vershm_close(rival);
    store_finish(db);
}

Test(txn_scan, takes_an_expiry_for_a_change_but_not_a_touch)
{
    vershm *db = ordered_open();
    put_words(db, "a");
    put_text_ttl(db, "b", "", TTL_MS);
    vershm_txn *txn = begin(db);
    txn_must_list(txn, NULL, "a b");
    must_ok(vershm_touch(db, vershm_str("b"), VERSHM_ANY, 2 * (int64_t)TTL_MS));
    wall_clock_advance(TTL_MS);
    must_ok(vershm_validate(txn));
    wall_clock_advance(TTL_MS);
    must_give(vershm_commit(txn), VERSHM_CONFLICT);

    txn = begin(db);
    txn_must_list(txn, NULL, "a");
    must_ok(vershm_validate(txn));
    put_words(db, "b");
    must_give(vershm_commit(txn), VERSHM_CONFLICT);

    txn = begin(db);
    must_ok(vershm_txn_put_ttl(txn, vershm_str("a"), vershm_str(""), VERSHM_ANY, TTL_MS));
    txn_must_list(txn, NULL, "a b");
    wall_clock_advance(TTL_MS);
    txn_must_list(txn, NULL, "b");
    must_ok(vershm_commit(txn));
    must_list(db, NULL, "b");
    store_finish(db);
}

Test(txn_scan, never_shows_a_second_version_of_a_record)
{
    vershm *db = ordered_open();
    for (int deletes = 0; deletes < 2; deletes++) {
        struct listing seen = {""};
        put_words(db, "a=1 b=1");
        vershm_txn *txn = begin(db);
        txn_must_list(txn, NULL, "a=1 b=1");
        if (deletes)
            delete_text(db, "b");
        else
            put_words(db, "b=2");
        vershm_status status = vershm_txn_scan_range(txn, NULL, add_to_listing, &seen);
        must(status == VERSHM_CONFLICT || status == VERSHM_OK);
        must(!strstr(seen.text, "b=2"));
        must_give(vershm_commit(txn), VERSHM_CONFLICT);
    }
    store_finish(db);
}

/* Visitors that use the transaction */

struct join {
    vershm_txn *txn;
    struct listing seen;
};

static vershm_status list_children(const vershm_record *parent, void *context)
{
    struct join *join = context;
    vershm_status status = vershm_txn_scan_range(join->txn, RANGE(.prefix = parent->value),
                                                 add_to_listing, &join->seen);
    return status == VERSHM_OK ? add_to_listing(parent, &join->seen) : status;
}

Test(txn_scan, nests_and_each_range_counts_as_read)
{
    static const char *const phantoms[] = {"w", "x0", "y0", "z0", "p0=w"};
    vershm *db = ordered_open();
    for (size_t i = 0; i < COUNT_OF(phantoms); i++) {
        must_ok(vershm_delete_prefix(db, vershm_str(""), NULL));
        put_words(db, "p1=x p2=y p3=z x1 x2 z1");
        struct join join = {.txn = begin(db)};
        must_ok(vershm_txn_scan_range(join.txn, UNDER("p"), list_children, &join));
        must(strcmp(join.seen.text, "x1 x2 p1=x p2=y z1 p3=z") == 0);
        put_words(db, phantoms[i]);
        must_give(vershm_commit(join.txn), i == 0 ? VERSHM_OK : VERSHM_CONFLICT);
    }
    store_finish(db);
}

static vershm_status move_record(const vershm_record *record, void *txn)
{
    must_ok(
        vershm_txn_put(txn, serial("new", serial_number(record->key)), record->key, VERSHM_ANY));
    return vershm_txn_delete(txn, record->key, record->version);
}

Test(txn_scan, visitor_may_move_each_record)
{
    enum { ROWS = 1000 };
    vershm *db = ordered_open();
    put_serials(db, "old", 0, ROWS / 2);
    vershm_txn *txn = begin(db);
    for (uint64_t n = ROWS / 2; n < ROWS; n++)
        must_ok(vershm_txn_put(txn, serial("old", n), vershm_str(""), VERSHM_ANY));
    must_ok(vershm_txn_scan_range(txn, UNDER("old"), move_record, txn));
    txn_must_list(txn, UNDER("old"), "");
    must_ok(vershm_commit(txn));
    must_eq(count_in_order(db, UNDER("new")), ROWS);
    must_eq(must_be_in_order(db), ROWS);
    store_finish(db);
}

static vershm_status abort_and_go_on(const vershm_record *record, void *context)
{
    struct join *join = context;
    vershm_abort(join->txn);
    return add_to_listing(record, &join->seen);
}

Test(txn_scan, visitor_that_aborts_ends_the_scan_with_an_error)
{
    vershm *db = ordered_open();
    put_words(db, "a b");
    struct join join = {.txn = begin(db)};
    txn_put_text(join.txn, "c", "");
    must_give(vershm_txn_scan_range(join.txn, NULL, abort_and_go_on, &join), VERSHM_INVALID);
    must(strcmp(join.seen.text, "a") == 0);

    /* The next transaction inherits no range. */
    vershm_txn *txn = begin(db);
    put_words(db, "a=1 A");
    must_ok(vershm_commit(txn));
    must_list(db, NULL, "A a=1 b");
    store_finish(db);
}

Test(txn_scan, visits_at_most_the_records_that_a_transaction_may_have)
{
    uint64_t count;
    vershm *db = ordered_open();
    put_serials(db, "", 0, VERSHM_MAX_TXN_RECORDS + 1);
    vershm_txn *txn = begin(db);
    must_give(txn_count_in_order(txn, NULL, &count), VERSHM_TOO_BIG);
    must_eq(count, VERSHM_MAX_TXN_RECORDS);
    must_ok(txn_count_in_order(txn, RANGE(.limit = 10), &count)); /* These count only once. */
    must_ok(vershm_txn_put(txn, serial("", 0), vershm_str("1"), VERSHM_ANY));
    must_ok(vershm_commit(txn));
    store_finish(db);
}

Test(txn_scan, reset_forgets_reads_and_writes_but_keeps_locks)
{
    vershm *db = ordered_open(), *rival = rival_of(db);
    put_words(db, "a=1 b=1");
    vershm_txn *txn = begin(db);
    must_ok(vershm_lock(txn, vershm_str("a"), EXCLUSIVE, VERSHM_NOWAIT));
    txn_must_list(txn, NULL, "a=1 b=1");
    txn_put_text(txn, "a", "2");
    txn_put_text(txn, "c", "2");
    put_words(rival, "b=3 d=3");
    must_ok(vershm_txn_reset(txn));
    must_give(vershm_delete(rival, vershm_str("a"), VERSHM_ANY, NULL), VERSHM_BUSY);
    txn_put_text(txn, "e", "4");
    must_ok(vershm_commit(txn));
    must_list(db, NULL, "a=1 b=3 d=3 e=4");
    vershm_close(rival);
    store_finish(db);
}

Test(txn_scan, reset_takes_back_what_a_pending_commit_has_staged)
{
    vershm *db = ordered_open(), *context;
    put_words(db, "a=1 b=1 c=1");
    must_ok(vershm_context_open(db, VERSHM_NONBLOCKING, VERSHM_FOREVER, &context));
    vershm_txn *holder = begin(db), *txn = begin(context);
    must_ok(vershm_lock(holder, vershm_str("c"), EXCLUSIVE, VERSHM_NOWAIT));
    must_ok(vershm_lock(txn, vershm_str("a"), EXCLUSIVE, VERSHM_NOWAIT));
    must_ok(vershm_lock(txn, vershm_str("b"), EXCLUSIVE, VERSHM_NOWAIT));
    txn_put_text(txn, "a", "2");
    txn_delete_text(txn, "b");
    txn_put_text(txn, "c", "2");
    must_give(vershm_commit(txn), VERSHM_PENDING);
    must_ok(vershm_txn_reset(txn));
    txn_put_text(txn, "d", "3");
    must_ok(vershm_commit(txn));
    vershm_abort(holder);
    must_list(db, NULL, "a=1 b=1 c=1 d=3");
    vershm_close(context);
    store_finish(db);
}
