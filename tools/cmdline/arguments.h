/* The arguments that commands share: a store and a key. */
#ifndef CMDLINE_ARGUMENTS_H
#define CMDLINE_ARGUMENTS_H

#include "cmdline/command.h"

#include <vershm.h>

#define MAX_SIZE_OPTION \
    .name = "max-size", .value = "S", .help = "Cap the file's size, as in 64M (default: 256G)"
/* For a copy of a store, which keeps the original's cap if it evicts. */
#define COPY_SIZE_OPTION \
    .name = "max-size", .value = "S", .help = "The cap (default: 256G; the original's if it evicts)"
#define MODE_OPTION \
    .name = "mode", .value = "MODE", .help = "Octal permissions, umask aside (default: 600)"
#define EVICT_OPTION .name = "evict", .help = "At the cap, delete seldom used records to make room"
#define EVICT_EXPIRING_OPTION \
    .name = "evict-expiring", .help = "The same, but only records that have an expiry"
#define NO_EVICT_OPTION .name = "no-evict", .help = "Do not evict: at the cap, refuse writes"
#define ORDERED_OPTION .name = "ordered", .help = "Keep the keys in order, for ranges and queues"
#define NO_ORDERED_OPTION .name = "no-ordered", .help = "Do not keep the keys in order"

#define FROM_OPTION .name = "from", .value = "K", .help = "Only keys from K on, K included"
#define TO_OPTION .name = "to", .value = "K", .help = "Only keys before K"
#define REVERSE_OPTION .name = "reverse", .help = "From the highest key down"
#define LIMIT_OPTION .name = "limit", .value = "N", .help = "Stop after N records"

#define TIMEOUT_OPTION \
    .name = "timeout", .value = "D", .help = "Wait this long for a locked record (default: 3s)"
#define KEY_OPTION .name = "base64-key", .help = "KEY is in base64, as it must be to hold a NUL"
#define CONFLICT_CODE_OPTION \
    .name = "conflict-exit-code", .value = "N", .help = "Exit with N in place of that 4"

/* Reads the options above for size, mode, eviction and order. */
vershm_options creation_options(const struct call *call);

/* Whether they ask for eviction without a size. */
bool lacks_cap(const vershm_options *options);

/* For a copy of a store, where only the library can tell whether the original has a cap to keep:
 * names the option after it has refused. Gives code. */
int advise_on_cap(const vershm_options *options, int code);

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

/* That prefix, and the options above for a range. */
vershm_range range_arguments(const struct call *call);

int conflict_exit_code(const struct call *call);

/* Refuses a key or lock name of the wrong size. */
void require_key_size(const struct call *call, vershm_bytes key);

#endif
