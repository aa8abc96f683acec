#include "serve/ttl.h"

#include "base/clock.h"
#include "base/number.h"

#include <inttypes.h>

bool ttl_admit(struct exchange *exchange)
{
    exchange->ttl_ms = exchange->method == METHOD_PATCH ? VERSHM_KEEP_EXPIRY : VERSHM_NO_EXPIRY;
    const char *text = exchange_field(exchange, FIELD_TTL);
    if (!text || exchange->method == METHOD_DELETE)
        return true;
    uint64_t seconds;
    if (!parse_uint(vershm_str(text), &seconds) || seconds > MAX_TTL_MS / 1000)
        return refuse(exchange, MHD_HTTP_BAD_REQUEST,
                      TTL_HEADER " takes one whole number of seconds, up to %d years, not '%.100s'",
                      MAX_TTL_YEARS, text);
    exchange->ttl_ms = (int64_t)seconds * 1000;
    return true;
}

void ttl_report(struct exchange *exchange, int64_t expires_at_ms)
{
    if (expires_at_ms == VERSHM_NO_EXPIRY)
        return;
    /* A lock keeps a record past its deadline. */
    int64_t time_ms = unix_time_ms();
    int64_t seconds = expires_at_ms > time_ms ? (expires_at_ms - time_ms - 1) / 1000 + 1 : 0;
    struct label *ttl = &exchange->reply.ttl;
    snprintf(ttl->text, sizeof ttl->text, "%" PRId64, seconds);
}
