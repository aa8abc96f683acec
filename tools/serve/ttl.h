/* The Vershm-TTL header: how long a record has to live, in whole seconds. */
#ifndef SERVE_TTL_H
#define SERVE_TTL_H

#include "serve/exchange.h"

/* Sets exchange->ttl_ms for a write. Without the header, a PUT's record does not expire, and a
 * PATCH keeps the expiry. */
bool ttl_admit(struct exchange *exchange);

/* Has the reply give the time until the deadline, rounded up, unless that is VERSHM_NO_EXPIRY. */
void ttl_report(struct exchange *exchange, int64_t expires_at_ms);

#endif
