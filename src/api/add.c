/* The API's calls that add to a number. */
#include "api/txn.h"
#include "clients/contention.h"
#include "system/decimal.h"

#include <inttypes.h>

struct addition {
    int64_t delta;
    int64_t min;
    int64_t max;
    int64_t deadline_ms; /* If it creates the record. */
    int64_t result;
    uint64_t version;
    char text[DECIMAL_BYTES];
};

static vershm_status check_addition(const struct actor *actor, const struct addition *addition)
{
    if (addition->min > addition->max)
        return fail(VERSHM_INVALID, "the minimum %" PRId64 " is above the maximum %" PRId64,
                    addition->min, addition->max);
    return check_deadline(actor, addition->deadline_ms);
}

/* Goes on from a read into the addition's text, which gave `status`, to the write that follows. */
static vershm_status add_to_text(struct addition *addition, vershm_bytes key, vershm_status status,
                                 size_t size, struct change *change)
{
    addition->result = 0;
    if (status == VERSHM_TOO_SMALL ||
        (status == VERSHM_OK && !decimal_parse(addition->text, size, &addition->result)))
        return fail(VERSHM_NOT_INTEGER, "the value of %s is not a 64-bit decimal integer",
                    quote(key).text);
    if (status != VERSHM_OK && status != VERSHM_NOT_FOUND)
        return status;

    int64_t sum;
    if (__builtin_add_overflow(addition->result, addition->delta, &sum) || sum < addition->min ||
        sum > addition->max)
        return fail(VERSHM_OUT_OF_RANGE,
                    "%s is %" PRId64 ", and adding %" PRId64 " would leave the range from %" PRId64
                    " to %" PRId64,
                    quote(key).text, addition->result, addition->delta, addition->min,
                    addition->max);
    addition->result = sum;
    change->value = decimal_format(sum, addition->text);
    change->deadline_ms = status == VERSHM_OK ? VERSHM_KEEP_EXPIRY : addition->deadline_ms;
    return VERSHM_OK;
}

static vershm_status report_sum(vershm_status status, const struct addition *addition,
                                int64_t *result)
{
    if (result && (status == VERSHM_OK || status == VERSHM_OUT_OF_RANGE))
        *result = addition->result;
    return status;
}

/* Reads the record into the addition's text, as record_read() would. Even a refusal waits for a
 * lock, whose holder may be about to change the answer. */
static vershm_status read_number(struct actor *actor, const struct key *key,
                                 struct addition *addition, struct view *view)
{
    for (;;) {
        vershm_status status = record_locate(actor, key, view);
        if (status != VERSHM_OK || !view_exists(view))
            return status == VERSHM_OK ? VERSHM_NOT_FOUND : status;
        size_t size = shape_value_size(view->shape);
        if (size > sizeof addition->text || (view->shape & SHAPE_LARGE))
            return VERSHM_TOO_SMALL;
        uint64_t start =
            word_offset(view->value) + BLOCK_HEADER_BYTES + shape_head_size(view->shape);
        const void *text = actor_at(actor, start, size);
        if (!text)
            return fail_to_reach(actor, "record", view->value);
        shared_copy(addition->text, text, size);
        if (likely(view_holds(actor, view)))
            return VERSHM_OK;
    }
}

/* VERSHM_STALE if it lost a race, VERSHM_BUSY if the record is locked. */
static vershm_status try_add(struct actor *actor, const struct key *key, struct addition *addition)
{
    struct view view;
    vershm_status status = read_number(actor, key, addition, &view);
    bool exists = status == VERSHM_OK;
    struct change change = {.expected = exists ? view.version : VERSHM_ABSENT};
    status = add_to_text(addition, key_bytes(key), status,
                         exists ? shape_value_size(view.shape) : 0, &change);
    if (likely(status == VERSHM_OK))
        return record_put(actor, key, &change, &addition->version);
    /* A limiter's count is most in use when it refuses. */
    if (status == VERSHM_OUT_OF_RANGE && exists)
        heat_note_write(actor, view.value, view.value);
    guard_clear(actor);
    return status;
}

static vershm_status add_now(vershm *db, vershm_bytes key, struct addition *addition)
{
    struct session *session;
    struct key hashed;
    vershm_status status;
    if ((status = session_enter(db, TO_WRITE, &session)) != VERSHM_OK ||
        (status = check_key(&session->actor, key, 0, &hashed)) != VERSHM_OK ||
        (status = check_addition(&session->actor, addition)) != VERSHM_OK)
        return status;

    struct actor *actor = &session->actor;
    txn_end_provisional(&session->txn);
    struct wait wait = txn_wait(&session->txn, db->lock_timeout_ms);
    for (bool again = true; again;) {
        status = try_add(actor, &hashed, addition);
        if (status == VERSHM_STALE)
            contention_back_off(actor, hashed.hash, addition->version);
        again = status == VERSHM_STALE ||
                (status == VERSHM_BUSY &&
                 (status = queue_wait(actor, &wait, &hashed, TICKET_EXCLUSIVE)) == VERSHM_OK);
    }
    return txn_end_wait(&session->txn, &wait, status);
}

vershm_status vershm_add(vershm *db, vershm_bytes key, int64_t delta, int64_t min, int64_t max,
                         int64_t *result)
{
    struct addition addition = {delta, min, max, .deadline_ms = VERSHM_NO_EXPIRY};
    return session_return(db, report_sum(add_now(db, key, &addition), &addition, result));
}

vershm_status vershm_add_ttl(vershm *db, vershm_bytes key, int64_t delta, int64_t min, int64_t max,
                             int64_t ttl_ms, int64_t *result)
{
    struct addition addition = {delta, min, max, .deadline_ms = deadline_from_ttl(ttl_ms)};
    return session_return(db, report_sum(add_now(db, key, &addition), &addition, result));
}

static vershm_status add_in_txn(vershm_txn *txn_token, vershm_bytes key, int64_t delta, int64_t min,
                                int64_t max, int64_t ttl_ms, int64_t *result)
{
    struct addition addition = {delta, min, max, .deadline_ms = deadline_from_ttl(ttl_ms)};
    struct txn *txn;
    vershm_status status;
    if ((status = check_txn_writes(txn_token, &txn)) != VERSHM_OK ||
        (status = check_addition(txn->actor, &addition)) != VERSHM_OK)
        return status;
    vershm_info info = {0};
    struct change change = {0};
    status = vershm_txn_get(txn_token, key, addition.text, sizeof addition.text, &info);
    bool exists = status == VERSHM_OK;
    if ((status = add_to_text(&addition, key, status, info.size, &change)) != VERSHM_OK)
        return report_sum(status, &addition, result);
    /* By name, as an own write that expires just now would have no deadline left to keep. */
    struct key hashed = key_make(txn->actor, key.data, (uint32_t)key.size);
    struct item *own = workset_find(&txn->set, &hashed);
    if (exists && own && own->write == WRITE_PUT)
        change.deadline_ms = own->deadline_ms;
    status = vershm_txn_put_until(txn_token, key, change.value, VERSHM_ANY, change.deadline_ms);
    return report_sum(status, &addition, result);
}

vershm_status vershm_txn_add(vershm_txn *txn, vershm_bytes key, int64_t delta, int64_t min,
                             int64_t max, int64_t ttl_ms, int64_t *result)
{
    return txn_return(txn, add_in_txn(txn, key, delta, min, max, ttl_ms, result));
}
