/* The API's calls that write one record. */
#include "api/quick.h"
#include "clients/contention.h"
#include "recovery/evict.h"

#include <stdlib.h>

/* The old value stays until the new one is in place. */
static OUT_OF_LINE vershm_status check_put_fits(struct actor *actor, const struct key *key,
                                                size_t size)
{
    struct reading old;
    vershm_status status = record_look(actor, key, &old);
    if (status != VERSHM_OK)
        return status;
    return evict_check_fit(actor, value_footprint(key->shape, size) + old.size);
}

static OUT_OF_LINE vershm_status write_record(vershm *db, vershm_bytes key,
                                              const struct change *change, uint64_t *version)
{
    struct session *session;
    struct key hashed;
    vershm_status status;
    if (unlikely((status = session_enter(db, TO_WRITE, &session)) != VERSHM_OK ||
                 (status = check_key(&session->actor, key, 0, &hashed)) != VERSHM_OK ||
                 (status = check_value(change->value)) != VERSHM_OK ||
                 (status = check_deadline(&session->actor, change->deadline_ms)) != VERSHM_OK))
        return status;
    if (evict_may_be_vain(&session->actor, change->value.size) &&
        (status = check_put_fits(&session->actor, &hashed, change->value.size)) != VERSHM_OK)
        return status;
    uint64_t actual = VERSHM_ABSENT;
    status = txn_write_now(&session->txn, &hashed, change, &actual);
    if (version && (status == VERSHM_OK || status == VERSHM_STALE || status == VERSHM_NOT_FOUND))
        *version = actual;
    if (unlikely(status == VERSHM_STALE)) {
        contention_back_off(&session->actor, hashed.hash, actual);
        return fail_stale(key, change->erase, change->expected, actual);
    }
    return unlikely(status == VERSHM_NOT_FOUND) ? fail_missing(key) : status;
}

FLATTEN vershm_status vershm_put(vershm *db, vershm_bytes key, vershm_bytes value,
                                 uint64_t expected, uint64_t *version)
{
    struct session *session = session_latest();
    if (likely(is_quick_call(session, db, TO_WRITE, key, value.data) &&
               expected != VERSHM_ABSENT)) {
        struct key hashed = key_make(&session->actor, key.data, (uint32_t)key.size);
        uint64_t written = record_update_quickly(&session->actor, &hashed, value, expected);
        if (likely(written != VERSHM_ABSENT)) {
            if (version)
                *version = written;
            return VERSHM_OK;
        }
    }
    struct change change = {.value = value, .expected = expected, .deadline_ms = VERSHM_NO_EXPIRY};
    return write_record(db, key, &change, version);
}

vershm_status vershm_put_until(vershm *db, vershm_bytes key, vershm_bytes value, uint64_t expected,
                               int64_t expires_at_ms, uint64_t *version)
{
    struct change change = {
        .value = value, .expected = expected, .deadline_ms = deadline_from_time(expires_at_ms)};
    return write_record(db, key, &change, version);
}

vershm_status vershm_put_ttl(vershm *db, vershm_bytes key, vershm_bytes value, uint64_t expected,
                             int64_t ttl_ms, uint64_t *version)
{
    return vershm_put_until(db, key, value, expected, deadline_from_ttl(ttl_ms), version);
}

vershm_status vershm_delete(vershm *db, vershm_bytes key, uint64_t expected, uint64_t *version)
{
    struct change change = {.erase = true, .expected = expected, .deadline_ms = VERSHM_NO_EXPIRY};
    return write_record(db, key, &change, version);
}

/* Writes the value back as it was read. Sets *again if it has changed since. */
static vershm_status try_touch(vershm *db, struct actor *actor, const struct key *key,
                               struct change change, struct buffer *value, bool *again)
{
    struct reading reading;
    vershm_status status = record_fetch(actor, key, value, &reading);
    if (status != VERSHM_OK && status != VERSHM_NOT_FOUND)
        return status;
    if (change.expected != VERSHM_ANY && change.expected != reading_version(&reading))
        return fail_stale(key_bytes(key), false, change.expected, reading_version(&reading));
    if (!reading.exists)
        return fail_missing(key_bytes(key));
    change.value = vershm_mem(value->bytes, reading.size);
    change.expected = reading.version;
    status = write_record(db, key_bytes(key), &change, NULL);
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
    if ((status = session_enter(db, TO_WRITE, &session)) != VERSHM_OK ||
        (status = check_key(&session->actor, key, 0, &hashed)) != VERSHM_OK ||
        (status = check_deadline(&session->actor, change.deadline_ms)) != VERSHM_OK)
        return status;
    struct buffer value = {0};
    pthread_cleanup_push(end_touch, &value);
    for (bool again = true; again;) {
        again = false;
        status = try_touch(db, &session->actor, &hashed, change, &value, &again);
    }
    pthread_cleanup_pop(true);
    return status;
}
