/* Who waits for whom. Under a held lock come those who wait for it, and under a waiter the locks
 * that it holds meanwhile; so the roots are whom everyone is waiting for. */
#ifndef VIEWS_LOCK_TREE_H
#define VIEWS_LOCK_TREE_H

#include "base/text.h"

struct lock_row {
    vershm_client client;
    vershm_bytes key;
    bool shared;
    bool advisory;
    bool waiting;
    uint64_t duration_ms;
    size_t depth;
    size_t waiters; /* Other clients that wait for this held lock. Listed under one holder only. */
};

/* Each lock and each wait once, in the order of drawing. Trees with waiters come first. */
struct lock_tree {
    struct lock_row *rows;
    size_t count;
    size_t capacity;
};

/* Free the tree whatever this returns. */
vershm_status lock_tree_read(vershm *db, struct lock_tree *tree);
void lock_tree_free(struct lock_tree *tree);

const char *lock_mode_name(const struct lock_row *row);
vershm_bytes client_command(const vershm_client *client);

/* The row as an indented sentence, which the caller frees. */
char *lock_row_text(const struct lock_row *row, enum escape_style style);

#endif
