/* The API's calls that write one record. */
#include "api/quick.h"
#include "clients/contention.h"
#include "recovery/prospect.h"

#include <stdlib.h>

/* The old value stays until the new one is in place. */
static OUT_OF_LINE vershm_status check_put_fits(struct actor *actor, const struct key *key,
                                                size_t size)
{
    uint64_t bytes = value_footprint(key->shape, size);
    vershm_status status = prospect_add_spared(actor, key, &bytes);
    return status == VERSHM_OK ? prospect_check(actor, bytes) : status;
}

HOT vershm_status begin_change(vershm *db, vershm_bytes key, vershm_bytes value,
                               struct session **session, struct key *hashed)
{
    vershm_status status;
    if (likely((status = session_enter(db, TO_WRITE, session)) == VERSHM_OK &&
               (status = check_key(&(*session)->actor, key, 0, hashed)) == VERSHM_OK))
        status = check_value(value);
    return status;
}

HOT vershm_status make_change(struct session *session, const struct key *key,
                              const struct change *change, uint64_t *version)
{
    vershm_status status;
    if (prospect_is_doubtful(&session->actor, change->value.size) &&
        (status = check_put_fits(&session->actor, key, change->value.size)) != VERSHM_OK)
        return status;
    uint64_t actual = VERSHM_ABSENT;
    status = txn_write_now(&session->txn, key, change, &actual);
    if (version && (status == VERSHM_OK || status == VERSHM_STALE || status == VERSHM_NOT_FOUND))
        *version = actual;
    if (unlikely(status == VERSHM_STALE)) {
        contention_back_off(&session->actor, key->hash, actual);
        return fail_stale(key_bytes(key), change->erase, change->expected, actual);
    }
    return unlikely(status == VERSHM_NOT_FOUND) ? fail_missing(key_bytes(key)) : status;
}

/* Returns whether it has stored the value. */
HOT bool put_quickly(struct actor *actor, const struct key *key, vershm_bytes value,
                     uint64_t expected, uint64_t *version)
{
    uint64_t written = expected == VERSHM_ABSENT
                           ? VERSHM_ABSENT
                           : record_update_quickly(actor, key, value, expected);
    if (likely(written != VERSHM_ABSENT) && version)
        *version = written;
    return written != VERSHM_ABSENT;
}

static OUT_OF_LINE vershm_status put_in_general(vershm *db, vershm_bytes key, vershm_bytes value,
                                                uint64_t expected, uint64_t *version)
{
    struct session *session;
    struct key hashed;
    vershm_status status = begin_change(db, key, value, &session, &hashed);
    /* A short key has had its try, except on a context. */
    if (unlikely(status != VERSHM_OK) ||
        ((!is_two_words(key.size) || session->actor.threadless) &&
         put_quickly(&session->actor, &hashed, value, expected, version)))
        return session_return(db, status);
    struct change change = {.value = value, .expected = expected, .deadline_ms = VERSHM_NO_EXPIRY};
    return session_return(db, make_change(session, &hashed, &change, version));
}

FLATTEN vershm_status vershm_put(vershm *db, vershm_bytes key, vershm_bytes value,
                                 uint64_t expected, uint64_t *version)
{
    struct session *session = session_latest();
    if (likely(is_quick_call(session, db, TO_WRITE, key, value.data) &&
               expected != VERSHM_ABSENT)) {
        struct key hashed = key_make(&session->actor, key.data, (uint32_t)key.size);
        if (likely(put_quickly(&session->actor, &hashed, value, expected, version)))
            return VERSHM_OK;
    }
    return put_in_general(db, key, value, expected, version);
}

vershm_status vershm_put_until(vershm *db, vershm_bytes key, vershm_bytes value, uint64_t expected,
                               int64_t expires_at_ms, uint64_t *version)
{
    struct change change = {
        .value = value, .expected = expected, .deadline_ms = deadline_from_time(expires_at_ms)};
    struct session *session;
    struct key hashed;
    vershm_status status;
    if ((status = begin_change(db, key, value, &session, &hashed)) == VERSHM_OK &&
        (status = check_deadline(&session->actor, change.deadline_ms)) == VERSHM_OK)
        status = make_change(session, &hashed, &change, version);
    return session_return(db, status);
}

vershm_status vershm_put_ttl(vershm *db, vershm_bytes key, vershm_bytes value, uint64_t expected,
                             int64_t ttl_ms, uint64_t *version)
{
    return vershm_put_until(db, key, value, expected, deadline_from_ttl(ttl_ms), version);
}

vershm_status vershm_delete(vershm *db, vershm_bytes key, uint64_t expected, uint64_t *version)
{
    struct session *session;
    struct key hashed;
    vershm_status status = begin_change(db, key, vershm_mem(NULL, 0), &session, &hashed);
    struct change change = {.erase = true, .expected = expected};
    if (likely(status == VERSHM_OK))
        status = make_change(session, &hashed, &change, version);
    return session_return(db, status);
}

/* Writes the value back as it was read. Sets *again if it has changed since. */
static vershm_status try_touch(struct session *session, const struct key *key, struct change change,
                               struct buffer *value, bool *again)
{
    struct reading reading;
    vershm_status status = record_fetch(&session->actor, key, value, &reading);
    if (status != VERSHM_OK && status != VERSHM_NOT_FOUND)
        return status;
    if (change.expected != VERSHM_ANY && change.expected != reading_version(&reading))
        return fail_stale(key_bytes(key), false, change.expected, reading_version(&reading));
    if (!reading.exists)
        return fail_missing(key_bytes(key));
    change.value = vershm_mem(value->bytes, reading.size);
    change.expected = reading.version;
    status = make_change(session, key, &change, NULL);
    *again = status == VERSHM_STALE;
    return status;
}

/* Also if the thread is cancelled while it waits for a lock. */
static void end_touch(void *value)
{
    free(((struct buffer *)value)->bytes);
}

vershm_status vershm_touch(vershm *db, vershm_bytes key, uint64_t expected, int64_t ttl_ms)
{
    struct change change = {
        .expected = expected, .deadline_ms = deadline_from_ttl(ttl_ms), .touch = true};
    struct session *session;
    struct key hashed;
    vershm_status status;
    if ((status = begin_change(db, key, vershm_mem(NULL, 0), &session, &hashed)) != VERSHM_OK ||
        (status = check_deadline(&session->actor, change.deadline_ms)) != VERSHM_OK)
        return session_return(db, status);
    struct buffer value = {0};
    pthread_cleanup_push(end_touch, &value);
    for (bool again = true; again;) {
        again = false;
        status = try_touch(session, &hashed, change, &value, &again);
    }
    pthread_cleanup_pop(true);
    return session_return(db, status);
}
