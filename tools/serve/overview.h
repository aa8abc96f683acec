/* The paths that describe the whole store: /records and /metrics. */
#ifndef SERVE_OVERVIEW_H
#define SERVE_OVERVIEW_H

#include "serve/exchange.h"

void answer_listing(struct exchange *exchange);
void answer_metrics(struct exchange *exchange);

#endif
