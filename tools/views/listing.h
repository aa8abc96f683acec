/* Keys in order, which the store itself does not keep. */
#ifndef VIEWS_LISTING_H
#define VIEWS_LISTING_H

#include <stdio.h>
#include <vershm.h>

struct listing_row {
    vershm_bytes key;
    uint64_t version;
    size_t size;
    int64_t expires_at_ms;
};

struct listing {
    struct listing_row *rows; /* Sorted bytewise by key. */
    size_t count;
    size_t capacity;
    bool more; /* The limit left some out. */
};

/* The first `limit` (SIZE_MAX: all) of the keys that begin with prefix and sort later than `after`.
 * Memory follows the limit. Prints nothing. Gives VERSHM_CANCELLED if there is no memory for the
 * rows. Free the listing whatever this returns.
 *
 * If the store evicts, db should be read-only, or listing a record would count as using it. */
vershm_status listing_read(vershm *db, vershm_bytes prefix, vershm_bytes after, size_t limit,
                           struct listing *listing);
void listing_free(struct listing *listing);

/* One object, with no newline. */
void write_json_row(FILE *out, const struct listing_row *row);

#endif
