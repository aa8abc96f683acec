/* The sound files that are damaged. Making one uses the current directory, and leaves nothing. */
#ifndef TESTS_STORES_H
#define TESTS_STORES_H

#include "specimen.h"

#include <vershm.h>

enum species {
    SPECIES_FIRST_FORMAT,
    /* Format 2, with holes, and records that have expired or will. */
    SPECIES_PLAIN,
    SPECIES_EVICTING,          /* These two have evicted. */
    SPECIES_EVICTING_EXPIRING, /* It is ordered too. */
    SPECIES_COUNT
};

/* A closed store with some of everything: small and large records, deleted ones, a split index, and
 * a dead client's locks. */
struct specimen store_specimen(enum species species);
struct specimen backup_specimen(enum species species);

/* What only format 2 has, or uses in a new way. */
enum part { PART_CURSORS, PART_HEAT, PART_DEADLINES, PART_PAGE_STATES, PART_PAGE_SETS, PARTS };

/* Adds the part's words to the targets, whether or not they are in use. */
void aim_at_part(struct specimen *store, enum part part);

/* Punches the pages that the file's own table calls holes. */
void punch_holes(const char *path, const void *bytes, size_t size);

/* What the stores hold */

#define MADE "made"
enum { LARGE_SIZE = 70000, BALLAST_SIZE = 7000, LOCK_TIMEOUT_MS = 1 };
enum { STORE_ROWS = 1000, LOCKED_ROW = 1, SHARED_ROW = 2, LARGE_ROW = 3 };

/* The clock is the real one, which libFuzzer needs. So that a script does the same on any day,
 * deadlines are long past or far off. */
#define LONG_AGO_MS INT64_C(1000000)
#define CENTURY_MS INT64_C(3155760000000)

struct row_name {
    char text[16];
};

vershm_bytes row_key(struct row_name *name, unsigned row);
#define ROW(row) row_key(&(struct row_name){""}, row)

vershm_status open_store(const char *path, uint32_t flags, vershm **db);
vershm_status lock_and_write(vershm_txn *txn, void *context);

#endif
