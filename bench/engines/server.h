/* A peer's private server. It listens only on a unix socket in the site, and dies with the process
 * that started it. */
#ifndef BENCH_SERVER_H
#define BENCH_SERVER_H

#include "engines/engine.h"

#include <sys/types.h>
#include <sys/un.h>

struct sockaddr_un server_address(const struct site *site);

/* Runs the command, which ends with NULL, and returns once the site's socket takes connections. */
pid_t server_start(const struct site *site, const char *const *command);

/* Does nothing if pid is 0. */
void server_stop(pid_t pid);

/* The word after `label` in the first line that the shell command prints. NULL if there is none. */
const char *server_version(const char *command, const char *label, char *text, size_t capacity);

#endif
