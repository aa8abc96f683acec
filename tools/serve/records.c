/* A write reads the record, judges the preconditions at that version, and writes only if it is
 * still at that version: so the check and the write are one atomic step. If the record has moved,
 * all of it is done again, since a list of tags, or *, may match the new version too. The gateway
 * takes no lock, so freezing or killing it holds up no other user of the store. */
#include "serve/records.h"

#include "base/clock.h"
#include "serve/conditions.h"
#include "serve/merge.h"
#include "serve/ttl.h"
#include "views/fetch.h"

#include <stdlib.h>
#include <time.h>

enum {
    MAX_PAUSE_SHIFT = 20, /* The random pause after a lost race doubles up to 2^20 ns. */
    PUT_CHECKED_RACES = 32
};

static bool refuse_missing(struct exchange *exchange)
{
    return refuse(exchange, MHD_HTTP_NOT_FOUND, "there is no such record");
}

/* Gives the version VERSHM_ABSENT for a missing record. With no buffer, reads no value. */
static bool read_record(struct exchange *exchange, struct buffer *value, vershm_record *record)
{
    vershm_status status =
        fetch_record(exchange->gateway->db, buffer_bytes(&exchange->key), value, record);
    if (status != VERSHM_OK)
        record->version = VERSHM_ABSENT;
    if (status == VERSHM_CANCELLED)
        return refuse_for_memory(exchange);
    return status == VERSHM_OK || status == VERSHM_NOT_FOUND || refuse_for_store(exchange, status);
}

void answer_get(struct exchange *exchange)
{
    struct reply *reply = &exchange->reply;
    vershm_record record;
    if (!read_record(exchange, &reply->body, &record))
        return;
    if (record.version == VERSHM_ABSENT) {
        refuse_missing(exchange);
        return;
    }
    reply->status = MHD_HTTP_OK;
    reply->content_type = "application/octet-stream";
    reply->version = record.version;
    ttl_report(exchange, record.expires_at_ms);
}

/* Reads the record for a write, and gives whether that may go ahead at *version. */
static bool read_for_write(struct exchange *exchange, struct buffer *value, uint64_t *version)
{
    vershm_record record;
    if (!read_record(exchange, value, &record))
        return false;
    *version = record.version;
    /* RFC 9110, 13.2.1: what is a 404 without preconditions is a 404 with them. */
    if (*version == VERSHM_ABSENT && exchange->method != METHOD_PUT)
        return refuse_missing(exchange);
    return conditions_allow_write(exchange, *version);
}

/* Makes the reply from a write's status, unless it lost a race. Gives whether it succeeded. */
static bool conclude(struct exchange *exchange, vershm_status status, unsigned success)
{
    if (status == VERSHM_OK)
        exchange->reply.status = success;
    else if (status != VERSHM_STALE && status != VERSHM_NOT_FOUND)
        refuse_for_store(exchange, status);
    return status == VERSHM_OK;
}

static bool store(struct exchange *exchange, const struct buffer *value, uint64_t expected)
{
    uint64_t version = VERSHM_ABSENT;
    vershm_status status =
        vershm_put_ttl(exchange->gateway->db, buffer_bytes(&exchange->key), buffer_bytes(value),
                       expected, exchange->ttl_ms, &version);
    if (status == VERSHM_OK)
        exchange->reply.version = version;
    return conclude(exchange, status, expected == VERSHM_ABSENT ? MHD_HTTP_CREATED : MHD_HTTP_OK);
}

static void try_put(struct exchange *exchange, unsigned races_lost)
{
    uint64_t version;
    if (!read_for_write(exchange, NULL, &version))
        return;
    /* An unconditional PUT names a version only to tell 201 from 200. That is not worth starving
     * for: at worst it says 200 for a record that was deleted in that same instant. */
    bool insists =
        races_lost >= PUT_CHECKED_RACES && version != VERSHM_ABSENT && !conditions_given(exchange);
    store(exchange, &exchange->body, insists ? VERSHM_ANY : version);
}

static void try_delete(struct exchange *exchange)
{
    uint64_t version;
    if (!read_for_write(exchange, NULL, &version))
        return;
    vershm_status status = vershm_delete(exchange->gateway->db, buffer_bytes(&exchange->key),
                                         conditions_given(exchange) ? version : VERSHM_ANY, NULL);
    conclude(exchange, status, MHD_HTTP_NO_CONTENT);
}

/* Leaves the result in the reply's body. */
static bool apply_patch(struct exchange *exchange, vershm_bytes stored)
{
    struct buffer *result = &exchange->reply.body;
    result->size = 0;
    json_error_t error;
    enum merge_status status = merge_patch(stored, buffer_bytes(&exchange->body), result, &error);
    if (status == MERGE_NO_MEMORY)
        return refuse_for_memory(exchange);
    if (status != MERGE_OK) {
        bool in_patch = status == MERGE_BAD_PATCH;
        return refuse(exchange, in_patch ? MHD_HTTP_BAD_REQUEST : MHD_HTTP_CONFLICT,
                      "the %s is not JSON that can be merged exactly: line %d, column %d: %s",
                      in_patch ? "patch" : "stored value", error.line, error.column, error.text);
    }
    if (result->size > VERSHM_MAX_VALUE_SIZE)
        return refuse(exchange, MHD_HTTP_CONTENT_TOO_LARGE,
                      "the patched value would have %zu bytes, and the limit is %d", result->size,
                      VERSHM_MAX_VALUE_SIZE);
    return true;
}

static void try_patch(struct exchange *exchange)
{
    struct buffer stored = {0};
    uint64_t version;
    if (read_for_write(exchange, &stored, &version) &&
        apply_patch(exchange, buffer_bytes(&stored)) &&
        store(exchange, &exchange->reply.body, version))
        exchange->reply.content_type = "application/json";
    free(stored.data);
}

/* Leaves the reply undecided if it lost a race. */
static void try_write(struct exchange *exchange, unsigned races_lost)
{
    if (exchange->method == METHOD_PUT)
        try_put(exchange, races_lost);
    else if (exchange->method == METHOD_PATCH)
        try_patch(exchange);
    else
        try_delete(exchange);
}

static void back_off(unsigned races_lost)
{
    unsigned shift = races_lost < MAX_PAUSE_SHIFT ? races_lost : MAX_PAUSE_SHIFT;
    nanosleep(&(struct timespec){.tv_nsec = random() % (1L << shift)}, NULL);
}

void answer_write(struct exchange *exchange)
{
    try_write(exchange, 0);
    /* The time for retries starts only now: the first try may have waited long for a lock. */
    int32_t timeout_ms = exchange->gateway->retry_timeout_ms;
    int64_t deadline_ms = now_ms() + timeout_ms;
    for (unsigned races_lost = 1; !exchange->reply.status; races_lost++) {
        /* One retry is always due: it is what finds that an If-Match has just gone stale. */
        if (races_lost > 1 && now_ms() >= deadline_ms) {
            refuse(exchange, MHD_HTTP_CONFLICT,
                   "other writers changed the record during each of %u tries in %d ms", races_lost,
                   timeout_ms);
            return;
        }
        if (races_lost > 1)
            back_off(races_lost);
        try_write(exchange, races_lost);
    }
}
