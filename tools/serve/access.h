/* Who is answered: the Host header and the bearer token. */
#ifndef SERVE_ACCESS_H
#define SERVE_ACCESS_H

#include "serve/exchange.h"

/* A page on another site can point its own name at a loopback address, and the browser will then
 * let it read and write here. What gives it away is that name in the authority, HOST[:PORT]. */
bool access_admit_host(struct exchange *exchange, vershm_bytes authority);

bool access_admit_token(struct exchange *exchange);

/* Reads a token, which the caller frees. Reports a failure; gives the exit code. */
int access_read_token(const char *path, char **token);

#endif
