/* Percent-encoding. Keys are binary, so this works on bytes and not on strings. */
#ifndef SERVE_URL_H
#define SERVE_URL_H

#include "serve/exchange.h"

#include <stdio.h>

/* Decodes a key, or the start of one, into out. A refusal calls it `what`. */
bool url_decode_key(struct exchange *exchange, const char *what, const char *text,
                    struct buffer *out);

/* Writes bytes as they can stand in a path or in a query. */
void url_encode(FILE *out, vershm_bytes bytes);

#endif
