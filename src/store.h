/* A store as one process has it open: the file, its mappings and the process's presence in it. */
#ifndef VERSHM_STORE_H
#define VERSHM_STORE_H

#include "mapping.h"
#include "presence.h"

struct store {
    struct label label;      /* A copy, which damage to the file cannot reach. */
    struct control *control; /* Mapped once and by itself: a held robust mutex must not move. */
    struct file file;
    current_mapping mapping;
    struct presence presence;
};

enum store_access {
    STORE_WRITE,
    STORE_READ,
    STORE_SALVAGE, /* Read, even if it was cut short or is marked in use from elsewhere. */
};

/* Takes the descriptor over, also on failure. A writer has yet to join: see presence_join(). */
INTERNAL vershm_status store_open(struct store *store, int fd, const char *path,
                                  enum store_access access);
INTERNAL void store_close(struct store *store);

/* Makes an empty store at path, unless somebody else is quicker. */
INTERNAL vershm_status store_create(const char *path, const vershm_options *options);

/* Lengthens a file that the caller saw at `pages`. VERSHM_FULL if it cannot be. */
INTERNAL vershm_status store_grow(struct store *store, uint64_t pages);

/* The bytes that may be touched: what the control region says, if the file bears that out. */
INTERNAL uint64_t store_size(struct store *store);

#endif
