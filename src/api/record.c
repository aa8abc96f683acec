/* The API's calls on single records. */
#include "api/argument.h"
#include "clients/contention.h"
#include "clients/watch.h"
#include "recovery/reclaim.h"
#include "session/session.h"
#include "system/decimal.h"

#include <inttypes.h>

/* A get or a put with a short key first tries its common case, with nothing around it: see
 * index_guess(). Whatever else it is, misuse included, goes the general way. */
HOT bool is_quick_call(struct session *session, const vershm *db, enum intent intent,
                       vershm_bytes key, const void *value)
{
    return session_is_ready(session, db, intent) && is_two_words(key.size) && key.data && value;
}

static OUT_OF_LINE vershm_status get_in_general(vershm *db, vershm_bytes key, void *buffer,
                                                size_t capacity, vershm_info *info)
{
    struct session *session;
    struct key hashed;
    vershm_status status;
    if (unlikely((status = session_enter(db, TO_READ, &session)) != VERSHM_OK ||
                 (status = check_array(buffer, capacity, "buffer")) != VERSHM_OK ||
                 (status = check_key(&session->actor, key, 0, &hashed)) != VERSHM_OK))
        return status;
    struct reading reading;
    status = record_read(&session->actor, &hashed, buffer, capacity, &reading);
    return report_reading(status, key, capacity, &reading, info);
}

FLATTEN vershm_status vershm_get(vershm *db, vershm_bytes key, void *buffer, size_t capacity,
                                 vershm_info *info)
{
    struct session *session = session_latest();
    if (unlikely(!is_quick_call(session, db, TO_READ, key, buffer)))
        return get_in_general(db, key, buffer, capacity, info);
    struct key hashed = key_make(&session->actor, key.data, (uint32_t)key.size);
    struct reading reading;
    if (unlikely(!record_read_quickly(&session->actor, &hashed, buffer, capacity, &reading)))
        return get_in_general(db, key, buffer, capacity, info);
    return report_reading(VERSHM_OK, key, capacity, &reading, info);
}

/* Enough keys to keep the processor's miss queue full, few enough to stay in its nearest cache. */
enum { BATCH_KEYS = 32 };

HOT vershm_status check_read(const struct actor *actor, const vershm_read *read, struct key *key)
{
    vershm_status status = check_array(read->buffer, read->capacity, "a buffer");
    return status == VERSHM_OK ? check_key(actor, read->key, 0, key) : status;
}

/* Counts *done up for each element that it has read. */
static vershm_status get_batch(struct actor *actor, vershm_read *reads, size_t count, size_t *done)
{
    struct key keys[BATCH_KEYS];
    shared_u64 *buckets[BATCH_KEYS];
    size_t valid = 0;
    for (; valid < count && check_read(actor, &reads[valid], &keys[valid]) == VERSHM_OK; valid++)
        buckets[valid] = index_prefetch_bucket(actor, keys[valid].hash);
    for (size_t i = 0; i < valid; i++)
        index_prefetch_block(actor, buckets[i], keys[i].hash);
    for (size_t i = 0; i < valid; i++) {
        vershm_read *read = &reads[i];
        struct reading reading;
        vershm_status status = record_read(actor, &keys[i], read->buffer, read->capacity, &reading);
        read->status = report_reading(status, read->key, read->capacity, &reading, &read->info);
        if (unlikely(status != VERSHM_OK && status != VERSHM_NOT_FOUND &&
                     status != VERSHM_TOO_SMALL))
            return status;
        ++*done;
    }
    /* Once more, as the reads may have replaced its sentence. */
    return valid < count ? check_read(actor, &reads[valid], &keys[valid]) : VERSHM_OK;
}

vershm_status vershm_get_many(vershm *db, vershm_read *reads, size_t count)
{
    struct session *session;
    vershm_status status = session_enter(db, TO_READ, &session);
    if (status == VERSHM_OK)
        status = check_array(reads, count, "reads");
    size_t done = 0;
    while (status == VERSHM_OK && done < count)
        status = get_batch(&session->actor, reads + done, min_u64(count - done, BATCH_KEYS), &done);
    /* A status that the caller had zeroed would read as VERSHM_OK. */
    for (; reads && done < count; done++)
        reads[done].status = status;
    return status;
}

static OUT_OF_LINE vershm_status write_record(vershm *db, vershm_bytes key,
                                              const struct change *change, uint64_t *version)
{
    struct session *session;
    struct key hashed;
    vershm_status status;
    if (unlikely((status = session_enter(db, TO_WRITE, &session)) != VERSHM_OK ||
                 (status = check_key(&session->actor, key, 0, &hashed)) != VERSHM_OK ||
                 (status = check_value(change->value)) != VERSHM_OK))
        return status;
    uint64_t actual = VERSHM_ABSENT;
    do
        status = txn_write_now(&session->txn, &hashed, change, &actual);
    while (unlikely(status == VERSHM_FULL) && reclaim_index(&session->actor));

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
    return write_record(db, key, &(struct change){.value = value, .expected = expected}, version);
}

vershm_status vershm_delete(vershm *db, vershm_bytes key, uint64_t expected, uint64_t *version)
{
    return write_record(db, key, &(struct change){.erase = true, .expected = expected}, version);
}

struct addition {
    int64_t delta;
    int64_t min;
    int64_t max;
    int64_t result;
    uint64_t version;
};

/* VERSHM_STALE if it lost a race, VERSHM_BUSY if the record is locked. */
static vershm_status try_add(struct actor *actor, const struct key *key, struct addition *addition)
{
    /* Even a refusal waits for a lock, whose holder may be about to change the answer. */
    struct view view;
    vershm_status status = record_locate(actor, key, &view);
    guard_clear(actor);
    if (status != VERSHM_OK)
        return status;
    char text[DECIMAL_BYTES];
    struct reading reading;
    status = record_read(actor, key, text, sizeof text, &reading);
    addition->result = 0;
    if (status == VERSHM_TOO_SMALL ||
        (status == VERSHM_OK && !decimal_parse(text, reading.size, &addition->result)))
        return fail(VERSHM_NOT_INTEGER, "the value of %s is not a 64-bit decimal integer",
                    quote(key_bytes(key)).text);
    if (status != VERSHM_OK && status != VERSHM_NOT_FOUND)
        return status;

    int64_t sum;
    if (__builtin_add_overflow(addition->result, addition->delta, &sum) || sum < addition->min ||
        sum > addition->max)
        return fail(VERSHM_OUT_OF_RANGE,
                    "%s is %" PRId64 ", and adding %" PRId64 " would leave the range from %" PRId64
                    " to %" PRId64,
                    quote(key_bytes(key)).text, addition->result, addition->delta, addition->min,
                    addition->max);
    addition->result = sum;
    struct change change = {.value = decimal_format(sum, text),
                            .expected = reading_version(&reading)};
    return record_write(actor, key, &change, &addition->version);
}

vershm_status vershm_add(vershm *db, vershm_bytes key, int64_t delta, int64_t min, int64_t max,
                         int64_t *result)
{
    struct session *session;
    struct key hashed;
    vershm_status status;
    if ((status = session_enter(db, TO_WRITE, &session)) != VERSHM_OK ||
        (status = check_key(&session->actor, key, 0, &hashed)) != VERSHM_OK)
        return status;
    if (min > max)
        return fail(VERSHM_INVALID, "the minimum %" PRId64 " is above the maximum %" PRId64, min,
                    max);

    struct actor *actor = &session->actor;
    struct addition addition = {.delta = delta, .min = min, .max = max};
    struct wait wait = txn_wait(&session->txn, db->lock_timeout_ms);
    for (bool again = true; again;) {
        status = try_add(actor, &hashed, &addition);
        if (status == VERSHM_STALE)
            contention_back_off(actor, hashed.hash, addition.version);
        again = status == VERSHM_STALE || (status == VERSHM_FULL && reclaim_index(actor)) ||
                (status == VERSHM_BUSY &&
                 (status = queue_wait(actor, &wait, &hashed, TICKET_EXCLUSIVE)) == VERSHM_OK);
    }
    if (result && (status == VERSHM_OK || status == VERSHM_OUT_OF_RANGE))
        *result = addition.result;
    return txn_end_wait(&session->txn, &wait, status);
}

vershm_status vershm_wait(vershm *db, vershm_bytes key, uint64_t known, int32_t timeout_ms,
                          uint64_t *version)
{
    struct session *session;
    struct key hashed;
    vershm_status status;
    if ((status = session_enter(db, TO_READ, &session)) != VERSHM_OK ||
        (status = check_key(&session->actor, key, 0, &hashed)) != VERSHM_OK ||
        (status = check_timeout(timeout_ms)) != VERSHM_OK)
        return status;

    struct actor *actor = &session->actor;
    bool woken = db->store.file.writable && timeout_ms != VERSHM_NOWAIT;
    struct watcher watcher = {.began_ns = os_now_ns()};
    for (uint64_t deadline_ns = os_deadline_ns(timeout_ms);;) {
        uint32_t armed =
            woken ? watch_arm(actor, hashed.hash) : load_seq(watch_word(actor, hashed.hash));
        struct reading reading;
        if ((status = record_look(actor, &hashed, &reading)) != VERSHM_OK)
            return status;
        if (version)
            *version = reading_version(&reading);
        if (reading_version(&reading) != known)
            return VERSHM_OK;
        uint64_t now_ns = os_now_ns();
        if (now_ns >= deadline_ns)
            return fail(VERSHM_TIMEOUT, "timed out after %d ms: %s has not changed", timeout_ms,
                        quote(key).text);
        uint64_t nap_ns = woken ? watch_nap_ns(actor, &watcher) : watch_poll_ns(&watcher, now_ns);
        watcher.idle = os_futex_wait(watch_word(actor, hashed.hash), armed,
                                     min_u64(deadline_ns, now_ns + nap_ns));
    }
}
