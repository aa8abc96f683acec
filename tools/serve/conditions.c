#include "serve/conditions.h"

#include <inttypes.h>

enum outcome { HOLDS, IF_MATCH_FAILS, IF_NONE_MATCH_FAILS };

/* Ignoring a malformed list would let a write through that its sender meant to be checked. */
static bool admit_list(struct exchange *exchange, const char *name, const char *list)
{
    return !list || etag_list_is_valid(list) ||
           refuse(exchange, MHD_HTTP_BAD_REQUEST,
                  "%s takes * or a list of ETags, each in double quotes, not: %.100s", name, list);
}

bool conditions_admit(struct exchange *exchange)
{
    const char *match = exchange_field(exchange, FIELD_IF_MATCH);
    const char *none_match = exchange_field(exchange, FIELD_IF_NONE_MATCH);
    if (!admit_list(exchange, MHD_HTTP_HEADER_IF_MATCH, match) ||
        !admit_list(exchange, MHD_HTTP_HEADER_IF_NONE_MATCH, none_match))
        return false;
    /* "Any version but these" guards against no lost update. */
    bool guarded = match || (none_match && strcmp(none_match, "*") == 0);
    if (exchange->gateway->require_match && exchange->method != METHOD_GET && !guarded)
        return refuse(exchange, MHD_HTTP_PRECONDITION_REQUIRED,
                      "a write needs If-Match with the ETag that was read, or If-None-Match: * to "
                      "create the record");
    return true;
}

bool conditions_given(const struct exchange *exchange)
{
    return exchange_field(exchange, FIELD_IF_MATCH) ||
           exchange_field(exchange, FIELD_IF_NONE_MATCH);
}

/* In the order of section 13.2.2. The listing and the metrics exist, but have no version. */
static enum outcome evaluate(const struct exchange *exchange, bool exists, uint64_t version)
{
    if (!conditions_given(exchange))
        return HOLDS;
    struct etag etag = {""};
    if (version != VERSHM_ABSENT)
        etag = etag_of(vershm_store_id(exchange->gateway->db), version);
    const char *match = exchange_field(exchange, FIELD_IF_MATCH);
    if (match && !(exists && etag_list_matches(match, &etag, ETAG_STRONG)))
        return IF_MATCH_FAILS;
    const char *none_match = exchange_field(exchange, FIELD_IF_NONE_MATCH);
    if (none_match && exists && etag_list_matches(none_match, &etag, ETAG_WEAK))
        return IF_NONE_MATCH_FAILS;
    return HOLDS;
}

static bool refuse_failed(struct exchange *exchange, enum outcome outcome, uint64_t version)
{
    const char *failure =
        outcome == IF_MATCH_FAILS ? "If-Match does not match" : "If-None-Match matches";
    exchange->reply.version = version;
    if (version == VERSHM_ABSENT)
        return refuse(exchange, MHD_HTTP_PRECONDITION_FAILED, "%s: there is no such record",
                      failure);
    return refuse(exchange, MHD_HTTP_PRECONDITION_FAILED, "%s: the record is at version %" PRIu64,
                  failure, version);
}

bool conditions_allow_write(struct exchange *exchange, uint64_t version)
{
    enum outcome outcome = evaluate(exchange, version != VERSHM_ABSENT, version);
    return outcome == HOLDS || refuse_failed(exchange, outcome, version);
}

void conditions_apply_to_read(struct exchange *exchange)
{
    struct reply *reply = &exchange->reply;
    /* Section 13.2.1: a request that fails anyway is answered without regard to them. */
    if (reply->status != MHD_HTTP_OK)
        return;
    enum outcome outcome = evaluate(exchange, true, reply->version);
    if (outcome == IF_MATCH_FAILS) {
        refuse_failed(exchange, outcome, reply->version);
    } else if (outcome == IF_NONE_MATCH_FAILS) {
        /* The body stays: libmicrohttpd sends only its length, which must be that of the 200. */
        reply->status = MHD_HTTP_NOT_MODIFIED;
        reply->content_type = NULL;
    }
}
