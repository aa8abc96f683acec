/* The methods of /records/KEY. */
#ifndef SERVE_RECORDS_H
#define SERVE_RECORDS_H

#include "serve/exchange.h"

void answer_get(struct exchange *exchange);

/* PUT, PATCH and DELETE. */
void answer_write(struct exchange *exchange);

#endif
