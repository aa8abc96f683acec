/* Preconditions, by RFC 9110 section 13. Nothing here has a modification date or is served in
 * ranges, so If-Modified-Since, If-Unmodified-Since and If-Range are ignored, as it requires. */
#ifndef SERVE_CONDITIONS_H
#define SERVE_CONDITIONS_H

#include "serve/exchange.h"

/* What can be judged without the record: the headers' syntax, and --require-match. */
bool conditions_admit(struct exchange *exchange);

bool conditions_given(const struct exchange *exchange);

/* Whether a write may go ahead on a record at this version. */
bool conditions_allow_write(struct exchange *exchange, uint64_t version);

/* Turns a GET's finished reply into a 304 or a 412 if the request calls for one. */
void conditions_apply_to_read(struct exchange *exchange);

#endif
