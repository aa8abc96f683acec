/* The API's calls that read single records. */
#include "api/quick.h"

HOT vershm_status read_record(vershm *db, vershm_bytes key, void *buffer, size_t capacity,
                              struct reading *reading, vershm_info *info)
{
    struct session *session;
    struct key hashed;
    vershm_status status;
    if (unlikely((status = session_enter(db, TO_READ, &session)) != VERSHM_OK ||
                 (status = check_array(buffer, capacity, "buffer")) != VERSHM_OK ||
                 (status = check_key(&session->actor, key, 0, &hashed)) != VERSHM_OK))
        return status;
    status = record_read(&session->actor, &hashed, buffer, capacity, reading);
    return report_reading(&session->actor, status, key, capacity, reading, info);
}

static OUT_OF_LINE vershm_status get_in_general(vershm *db, vershm_bytes key, void *buffer,
                                                size_t capacity, vershm_info *info)
{
    struct reading reading;
    return session_return(db, read_record(db, key, buffer, capacity, &reading, info));
}

/* For a key that the quick path has hashed, and not found as it expected. */
static OUT_OF_LINE vershm_status get_slowly(uint64_t hash, vershm_bytes key, void *buffer,
                                            size_t capacity, vershm_info *info)
{
    struct actor *actor = &session_latest()->actor;
    struct key hashed = {key.data, hash, (uint32_t)key.size};
    struct reading reading;
    vershm_status status = record_read_slowly(actor, &hashed, buffer, capacity, &reading);
    return report_reading(actor, status, key, capacity, &reading, info);
}

HOT vershm_status get_quickly(struct actor *actor, vershm_bytes key, void *buffer, size_t capacity,
                              vershm_info *info)
{
    struct key hashed = key_make(actor, key.data, (uint32_t)key.size);
    struct reading reading;
    if (unlikely(!record_read_quickly(actor, &hashed, buffer, capacity, &reading)))
        return get_slowly(hashed.hash, key, buffer, capacity, info);
    return report_reading(actor, VERSHM_OK, key, capacity, &reading, info);
}

static OUT_OF_LINE vershm_status get_by_any_key(vershm *db, vershm_bytes key, void *buffer,
                                                size_t capacity, vershm_info *info)
{
    struct session *session = session_latest();
    if (unlikely(!session_is_ready(session, db, TO_READ) || key.size - 1 >= VERSHM_MAX_KEY_SIZE ||
                 !key.data || !buffer))
        return get_in_general(db, key, buffer, capacity, info);
    return get_quickly(&session->actor, key, buffer, capacity, info);
}

FLATTEN vershm_status vershm_get(vershm *db, vershm_bytes key, void *buffer, size_t capacity,
                                 vershm_info *info)
{
    struct session *session = session_latest();
    if (unlikely(!is_quick_call(session, db, TO_READ, key, buffer)))
        return get_by_any_key(db, key, buffer, capacity, info);
    return get_quickly(&session->actor, key, buffer, capacity, info);
}

static vershm_status get_with_deadline(vershm *db, vershm_bytes key, void *buffer, size_t capacity,
                                       vershm_record *record)
{
    struct reading reading = {0};
    vershm_status status;
    if ((status = check_given(record, "record")) != VERSHM_OK ||
        (status = check_struct(record, sizeof *record, "vershm_record")) != VERSHM_OK)
        return status;
    status = read_record(db, key, buffer, capacity, &reading, NULL);
    bool found = status == VERSHM_OK || status == VERSHM_TOO_SMALL;
    *record = (vershm_record){record->struct_size,
                              key,
                              {status == VERSHM_OK ? buffer : NULL, found ? reading.size : 0},
                              found ? reading.version : VERSHM_ABSENT,
                              found ? reading.deadline_ms : VERSHM_NO_EXPIRY};
    return status;
}

vershm_status vershm_get_record(vershm *db, vershm_bytes key, void *buffer, size_t capacity,
                                vershm_record *record)
{
    return session_return(db, get_with_deadline(db, key, buffer, capacity, record));
}

static vershm_status get_time_left(vershm *db, vershm_bytes key, int64_t *ttl_ms)
{
    struct session *session;
    struct key hashed;
    struct reading reading;
    vershm_status status;
    /* Before the lookup, so that a record which that finds alive has time left. */
    int64_t now_ms = os_wall_ms();
    if ((status = session_enter(db, TO_READ, &session)) != VERSHM_OK ||
        (status = check_key(&session->actor, key, 0, &hashed)) != VERSHM_OK ||
        (status = record_look(&session->actor, &hashed, &reading)) != VERSHM_OK)
        return status;
    if (!reading.exists)
        return fail_missing(key);
    if (ttl_ms)
        *ttl_ms = reading.deadline_ms == VERSHM_NO_EXPIRY ? VERSHM_NO_EXPIRY
                  : reading.deadline_ms > now_ms          ? reading.deadline_ms - now_ms
                                                          : 0;
    return VERSHM_OK;
}

vershm_status vershm_ttl(vershm *db, vershm_bytes key, int64_t *ttl_ms)
{
    return session_return(db, get_time_left(db, key, ttl_ms));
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
        read->status =
            report_reading(actor, status, read->key, read->capacity, &reading, &read->info);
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
    return session_return(db, status);
}
