/* vershm_lock_next(): which record it takes, and what it says when there is none. */
#include "harness/model.h"

TestSuite(lock_next, .init = stop_clock);

static struct key taken;

static vershm_status next(vershm_txn *txn, const vershm_range *range, vershm_lock_mode mode,
                          int32_t timeout_ms)
{
    return vershm_lock_next(txn, range, mode, timeout_ms, taken.bytes, &taken.size);
}

#define must_take(txn, range, mode, key) \
    (must_ok(next(txn, range, mode, VERSHM_NOWAIT)), must(is_text(key_bytes(&taken), key)))
#define must_take_none(txn, range, status) \
    must_give(next(txn, range, EXCLUSIVE, VERSHM_NOWAIT), status)

Test(lock_next, matches_a_model)
{
    vershm *db = ordered_open();
    struct model *model = model_new(0, 1000);
    for (uint64_t round = scaled(4, 2000); round > 0; round--) {
        model_change(model, db, NULL, 1500, round % 2 ? 80 : 10);
        model_must_match_locks(model, db, 100);
    }
    store_finish(db);
}

Test(lock_next, tells_an_empty_range_from_a_locked_one_and_stays_usable_after_a_timeout)
{
    vershm *db = ordered_open(), *rival = rival_of(db);
    vershm_txn *txn = begin(db);
    must_take_none(txn, NULL, VERSHM_NOT_FOUND);
    put_words(db, "a j1 z");
    vershm_txn *holder = hold(rival, "j1");
    must_ok(vershm_lock(holder, vershm_str("k1"), EXCLUSIVE, VERSHM_NOWAIT));
    must_take_none(txn, UNDER("j"), VERSHM_BUSY);
    must_take_none(txn, UNDER("k"), VERSHM_NOT_FOUND); /* A locked key is not yet a record. */

    int64_t since_ms = now_ms();
    must_give(next(txn, UNDER("j"), EXCLUSIVE, SHORT_WAIT_MS), VERSHM_TIMEOUT);
    must_give(next(txn, UNDER("k"), EXCLUSIVE, SHORT_WAIT_MS), VERSHM_TIMEOUT);
    must_ge(now_ms() - since_ms, 2 * SHORT_WAIT_MS);
    vershm_abort(holder);
    must_take(txn, UNDER("j"), EXCLUSIVE, "j1");
    must_ok(vershm_commit(txn));

    vershm *reader = store_open_read_only();
    must_take_none(begin(reader), NULL, VERSHM_READ_ONLY);
    vershm_close(reader);
    vershm_close(rival);
    store_finish(db);
}

Test(lock_next, skips_locked_records_in_either_direction_and_within_its_limit)
{
    vershm *db = ordered_open(), *rival = rival_of(db);
    put_words(db, "a b c d e f");
    vershm_txn *other = hold(rival, "a"), *txn = begin(db);
    must_ok(vershm_lock(other, vershm_str("b"), SHARED, VERSHM_NOWAIT));
    must_ok(vershm_lock_name(other, vershm_str("c"), EXCLUSIVE, VERSHM_NOWAIT));
    must_take(other, RANGE(.flags = VERSHM_REVERSE), EXCLUSIVE, "f");
    must_take_none(txn, RANGE(.limit = 2), VERSHM_BUSY);
    must_take(txn, RANGE(.limit = 3), EXCLUSIVE, "c");
    must_take_none(txn, RANGE(.limit = 1, .flags = VERSHM_REVERSE), VERSHM_BUSY);
    must_take(txn, RANGE(.flags = VERSHM_REVERSE), EXCLUSIVE, "e");
    must_take(txn, NULL, EXCLUSIVE, "d");
    must_take_none(txn, NULL, VERSHM_BUSY);
    must_take(txn, NULL, SHARED, "b");
    must_give(next(txn, NULL, SHARED, VERSHM_NOWAIT), VERSHM_BUSY);
    must_ok(vershm_commit(txn));
    vershm_close(rival);
    store_finish(db);
}

Test(lock_next, skips_a_long_run_of_locked_and_expired_records)
{
    enum { RUN = 300 };
    vershm *db = ordered_open(), *rival = rival_of(db);
    vershm_txn *other = begin(rival);
    for (uint64_t n = 0; n < RUN; n++) {
        must_ok(vershm_put_ttl(db, serial("a", n), vershm_str(""), VERSHM_ANY, TTL_MS, NULL));
        if (n % 3 == 0)
            must_ok(vershm_lock(other, serial("a", n), EXCLUSIVE, VERSHM_NOWAIT));
    }
    put_words(db, "b");
    wall_clock_advance(TTL_MS);
    vershm_txn *txn = begin(db);
    must_take_none(txn, RANGE(.limit = RUN / 3), VERSHM_BUSY);
    must_take(txn, RANGE(.limit = RUN / 3 + 1), EXCLUSIVE, "b");
    vershm_close(rival);
    must_take_none(txn, UNDER("a"), VERSHM_NOT_FOUND);
    must_ok(vershm_commit(txn));
    must_eq(must_be_in_order(db), 1);
    store_finish(db);
}

Test(lock_next, skips_its_own_locks_and_deletes_and_does_not_see_its_own_inserts)
{
    vershm *db = ordered_open();
    put_words(db, "b c d e");
    vershm_txn *txn = hold(db, "b");
    txn_put_text(txn, "a", "");
    txn_delete_text(txn, "c");
    txn_put_text(txn, "d", "updated");
    must_take_none(txn, UNDER("a"), VERSHM_NOT_FOUND);
    must_take(txn, NULL, EXCLUSIVE, "d");
    must_take(txn, NULL, EXCLUSIVE, "e");
    must_take_none(txn, NULL, VERSHM_BUSY);
    must_ok(vershm_commit(txn));
    must_list(db, NULL, "a b d=updated e");
    store_finish(db);
}

Test(lock_next, each_mode_does_what_it_does_for_one_key)
{
    vershm *db = ordered_open(), *rival = rival_of(db);
    for (vershm_lock_mode mode = VERSHM_OPTIMISTIC; mode <= VERSHM_PESSIMISTIC_FORCE_INCREMENT;
         mode++) {
        bool locks = mode >= SHARED;
        bool increments =
            mode == VERSHM_OPTIMISTIC_FORCE_INCREMENT || mode == VERSHM_PESSIMISTIC_FORCE_INCREMENT;
        uint64_t version = put_text(db, "a", "1");
        vershm_txn *txn = begin(db), *other = begin(rival);
        must_take(txn, NULL, mode, "a");
        must_give(next(other, NULL, SHARED, VERSHM_NOWAIT),
                  mode > SHARED ? VERSHM_BUSY : VERSHM_OK);
        vershm_abort(other);
        must_ok(vershm_commit(txn));
        must_eq(must_hold(db, "a", "1"), version + increments);

        txn = begin(db);
        must_take(txn, NULL, mode, "a");
        must_give(vershm_delete(rival, vershm_str("a"), VERSHM_ANY, NULL),
                  locks ? VERSHM_BUSY : VERSHM_OK);
        must_give(vershm_commit(txn), locks ? VERSHM_OK : VERSHM_CONFLICT);
    }
    vershm_close(rival);
    store_finish(db);
}

Test(lock_next, reads_only_the_record_that_it_locks)
{
    vershm *db = ordered_open(), *rival = rival_of(db);
    put_words(db, "b d");
    vershm_txn *other = hold(rival, "b"), *txn = begin(db);
    must_take_none(txn, UNDER("e"), VERSHM_NOT_FOUND);
    must_take(txn, NULL, EXCLUSIVE, "d");
    txn_put_text(other, "b", "changed");
    must_ok(vershm_commit(other));
    put_words(rival, "a c e");
    txn_delete_text(txn, "d");
    must_ok(vershm_commit(txn));
    must_list(db, NULL, "a b=changed c e");
    vershm_close(rival);
    store_finish(db);
}

/* Contexts that do not block */

static vershm_status repeat_when_due(vershm *context, vershm_txn *txn, int32_t timeout_ms)
{
    vershm_status status;
    int64_t since_ms = now_ms();
    while ((status = next(txn, UNDER("j"), EXCLUSIVE, timeout_ms)) == VERSHM_PENDING) {
        must_le(now_ms() - since_ms, PATIENCE_MS);
        must(vershm_context_sleep(context, PATIENCE_MS));
    }
    return status;
}

Test(lock_next, is_pending_on_a_context_until_there_is_a_record_or_its_time_is_up)
{
    vershm *db = ordered_open(), *context;
    must_ok(vershm_context_open(db, VERSHM_NONBLOCKING, VERSHM_FOREVER, &context));
    vershm_txn *txn = begin(context);
    must_take_none(txn, UNDER("j"), VERSHM_NOT_FOUND);
    must_give(next(txn, UNDER("j"), EXCLUSIVE, VERSHM_FOREVER), VERSHM_PENDING);
    put_words(db, "i k");
    must_give(next(txn, UNDER("j"), EXCLUSIVE, VERSHM_FOREVER), VERSHM_PENDING);
    put_words(db, "j1");
    must(vershm_context_sleep(context, VERSHM_NOWAIT));
    must_ok(next(txn, UNDER("j"), EXCLUSIVE, VERSHM_FOREVER));
    must(is_text(key_bytes(&taken), "j1"));

    /* The timeout runs across the repeats, of which it takes several. */
    int64_t since_ms = now_ms();
    must_give(repeat_when_due(context, txn, 120), VERSHM_TIMEOUT);
    must_ge(now_ms() - since_ms, 120);

    put_words(db, "j2");
    vershm_txn *holder = hold(db, "j2");
    must_give(next(txn, UNDER("j"), EXCLUSIVE, VERSHM_FOREVER), VERSHM_PENDING);
    vershm_abort(holder);
    must(vershm_context_sleep(context, VERSHM_NOWAIT));
    must_ok(repeat_when_due(context, txn, VERSHM_FOREVER));

    must_give(next(txn, UNDER("j"), EXCLUSIVE, VERSHM_FOREVER), VERSHM_PENDING);
    vershm_context_cancel(context);
    must(vershm_context_sleep(context, VERSHM_NOWAIT));
    txn_delete_text(txn, "j1");
    txn_delete_text(txn, "j2");
    must_ok(vershm_commit(txn));
    must_list(db, NULL, "i k");
    vershm_close(context);
    store_finish(db);
}
