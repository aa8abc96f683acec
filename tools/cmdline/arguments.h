/* The arguments that commands share: a store and a key. */
#ifndef CMDLINE_ARGUMENTS_H
#define CMDLINE_ARGUMENTS_H

#include "cmdline/command.h"

#include <vershm.h>

#define MAX_SIZE_OPTION \
    .name = "max-size", .value = "S", .help = "Cap the file's size, as in 64M (default: 256G)"
#define MODE_OPTION \
    .name = "mode", .value = "MODE", .help = "Octal permissions, umask aside (default: 600)"

#define TIMEOUT_OPTION \
    .name = "timeout", .value = "D", .help = "Wait this long for a locked record (default: 3s)"
#define KEY_OPTION .name = "base64-key", .help = "KEY is in base64, as it must be to hold a NUL"

/* Reads MAX_SIZE_OPTION and MODE_OPTION. */
vershm_options creation_options(const struct call *call);

/* Opens an existing store with flags 0 or VERSHM_RDONLY. Reports a failure; gives the exit code. */
int open_store(const char *path, uint32_t flags, vershm **db);

/* These open the store that the first argument names, or report why not and exit. */
vershm *open_reader(const struct call *call);

/* Its writes wait for locks as TIMEOUT_OPTION says. An interrupt will close it. */
vershm *open_writer(const struct call *call);

/* The second argument as KEY_OPTION says, checked. Valid until the next call. */
vershm_bytes key_argument(const struct call *call);

/* The optional second argument. */
vershm_bytes prefix_argument(const struct call *call);

/* Refuses a key or lock name of the wrong size. */
void require_key_size(const struct call *call, vershm_bytes key);

#endif
