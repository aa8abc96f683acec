/* A store as one process has it open: the file, its mappings and the process's presence in it. */
#ifndef VERSHM_STORE_H
#define VERSHM_STORE_H

#include "file/mapping.h"
#include "file/usage.h"

struct store {
    struct header header;    /* A copy, which damage to the file cannot reach. */
    struct control *control; /* Mapped once and by itself: a held robust mutex must not move. */
    struct file file;
    struct mapping *mapping; /* The current one. */
    struct presence presence;
    struct usage usage;
    uint32_t annex_pages; /* See header.h. */
    uint64_t least_pages; /* That the file is known to have. */
};

enum store_access {
    STORE_WRITE,
    STORE_READ,
    STORE_SALVAGE, /* Read, even if it was cut short or is marked in use from elsewhere. */
};

/* Takes the descriptor over, also on failure. The flags are those of vershm_options. A writer has
 * yet to join: see presence_join(). */
INTERNAL vershm_status store_open(struct store *store, int fd, const char *path,
                                  enum store_access access, uint32_t flags);
INTERNAL void store_close(struct store *store);

/* The same in two steps, for when a thread still holds one of the control region's mutexes. */
INTERNAL void store_close_but_control(struct store *store);
INTERNAL void store_unmap_control(struct control *control);

/* Whether the path that was opened now leads to another file, or to none. */
INTERNAL bool store_is_unlinked(struct store *store);

/* Makes an empty store at path, unless somebody else is quicker. */
INTERNAL vershm_status store_create(const char *path, const vershm_options *options);

/* Lengthens a file that the caller saw at `pages`. VERSHM_FULL if there is no space, and
 * VERSHM_SYSTEM if there is no address space. */
INTERNAL vershm_status store_grow(struct store *store, uint64_t pages);

/* The bytes that may be touched: what the control region says, if the file bears that out. */
INTERNAL uint64_t store_size(struct store *store);

/* VERSHM_INCOMPATIBLE, in a sentence that names what format 1 lacks. */
INTERNAL vershm_status store_need_format_2(const struct store *store, const char *purpose);
INTERNAL vershm_status store_need_order(const struct store *store, const char *purpose);

#endif
