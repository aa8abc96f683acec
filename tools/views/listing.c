#include "views/listing.h"

#include "base/alloc.h"
#include "formats/json.h"
#include "views/fetch.h"

#include <inttypes.h>
#include <stdlib.h>

struct selection {
    vershm *db;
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
    (void)value, (void)version;
    const struct selection *selection = context;
    struct listing *listing = selection->listing;
    if (bytes_compare(key, selection->after) <= 0)
        return VERSHM_OK;
    /* After a cut, the last row that was kept bounds all that can still get in. */
    if (listing->more &&
        (selection->limit == 0 || bytes_compare(key, listing->rows[selection->limit - 1].key) > 0))
        return VERSHM_OK;
    /* A scan gives no deadline. Reading all of the row again keeps it to one state of the record.
     */
    vershm_record record;
    vershm_status status = fetch_record(selection->db, key, NULL, &record);
    if (status != VERSHM_OK)
        return status == VERSHM_NOT_FOUND ? VERSHM_OK : status;
    struct listing_row *rows =
        try_grow(listing->rows, &listing->capacity, listing->count + 1, sizeof *rows);
    if (!rows)
        return VERSHM_CANCELLED;
    listing->rows = rows;
    struct listing_row row = {.version = record.version,
                              .size = record.value.size,
                              .expires_at_ms = record.expires_at_ms};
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
    struct selection selection = {db, listing, after, limit};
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

void write_json_row(FILE *out, const struct listing_row *row)
{
    fputc('{', out);
    write_json_bytes(out, "key", row->key);
    fprintf(out, ",\"version\":%" PRIu64 ",\"size\":%zu", row->version, row->size);
    write_json_expiry(out, row->expires_at_ms);
    fputc('}', out);
}
