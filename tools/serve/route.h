/* All that can be decided from a request's head, before its body is read. */
#ifndef SERVE_ROUTE_H
#define SERVE_ROUTE_H

#include "serve/exchange.h"

enum { MAX_HEAD_BYTES = 16384 };

/* Sets exchange->answer, or refuses. The target is still percent-encoded, and has no query. */
bool route(struct exchange *exchange, const char *target, const char *http_version);

/* Refuses a body that has, or has reached, this size if no record could hold it. */
bool route_admit_body_size(struct exchange *exchange, uint64_t size);

#endif
