#include "views/listing.h"

#include "base/alloc.h"

#include <stdlib.h>

struct selection {
    struct listing *listing;
    vershm_bytes after;
    size_t limit;
};

static int by_key(const void *left, const void *right)
{
    return bytes_compare(((const struct listing_row *)left)->key,
                         ((const struct listing_row *)right)->key);
}

static void sort_and_cut(struct listing *listing, size_t limit)
{
    if (listing->count > 1)
        qsort(listing->rows, listing->count, sizeof *listing->rows, by_key);
    listing->more |= listing->count > limit;
    while (listing->count > limit)
        bytes_free(listing->rows[--listing->count].key);
}

static vershm_status add_row(vershm_bytes key, vershm_bytes value, uint64_t version, void *context)
{
    const struct selection *selection = context;
    struct listing *listing = selection->listing;
    if (bytes_compare(key, selection->after) <= 0)
        return VERSHM_OK;
    /* After a cut, the last row that was kept bounds all that can still get in. */
    if (listing->more &&
        (selection->limit == 0 || bytes_compare(key, listing->rows[selection->limit - 1].key) > 0))
        return VERSHM_OK;
    struct listing_row *rows =
        try_grow(listing->rows, &listing->capacity, listing->count + 1, sizeof *rows);
    if (!rows)
        return VERSHM_CANCELLED;
    listing->rows = rows;
    struct listing_row row = {.version = version, .size = value.size};
    if (!bytes_try_copy(key, &row.key))
        return VERSHM_CANCELLED;
    rows[listing->count++] = row;
    if (listing->count / 2 > selection->limit)
        sort_and_cut(listing, selection->limit);
    return VERSHM_OK;
}

vershm_status listing_read(vershm *db, vershm_bytes prefix, vershm_bytes after, size_t limit,
                           struct listing *listing)
{
    *listing = (struct listing){0};
    struct selection selection = {listing, after, limit};
    vershm_status status = vershm_scan_keys(db, prefix, add_row, &selection);
    if (status == VERSHM_OK)
        sort_and_cut(listing, limit);
    return status;
}

void listing_free(struct listing *listing)
{
    for (size_t i = 0; i < listing->count; i++)
        bytes_free(listing->rows[i].key);
    free(listing->rows);
}
