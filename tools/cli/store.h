/* Opening a store. Only `create`, `restore` and a salvage make one. */
#ifndef CLI_STORE_H
#define CLI_STORE_H

#include "command.h"

#include <vershm.h>

#define MAX_SIZE_OPTION                                                                            \
    {                                                                                              \
        .name = "max-size", .value = "S", .help = "Cap the file's size, as in 64M (default: 256G)" \
    }
#define MODE_OPTION                                                                              \
    {                                                                                            \
        .name = "mode", .value = "MODE", .help = "Octal permissions, umask aside (default: 600)" \
    }

/* Reads the two options above. */
vershm_options creation_options(const struct call *call);

/* Opens an existing store with flags 0 or VERSHM_RDONLY. Reports a failure; gives the exit code. */
int open_store(const char *path, uint32_t flags, vershm **db);

#endif
