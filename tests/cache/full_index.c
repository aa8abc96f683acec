/* Splitting a segment of the index in a store that has no room for the parts.
 *
 * Keys at random would need a million records to reach the first split. So these are chosen, with
 * the store's own hash, to fall under a few entries of the root. */
#include "file/format.h"
#include "harness/cache.h"
#include "harness/fixtures.h"
#include "system/hash.h"

enum { ENTRIES = 8, SLOTS = MAX_BUCKETS * BUCKET_SLOTS };
enum { BEFORE_SPLIT = SLOTS * 7 / 10, CROWDED = SLOTS * 9 / 10 }; /* A split is due at 3/4. */

/* The first key after `number` that falls under one of those entries. */
static uint64_t next_colliding(uint64_t number)
{
    const unsigned char *secret = store_control()->header.secret;
    do
        number++;
    while (XXH3_64bits_withSecret(&number, sizeof number, secret, SECRET_BYTES) >>
           (64 - ROOT_BITS) >= ENTRIES);
    return number;
}

Test(reclaiming, segment_that_cannot_split_goes_on_taking_keys)
{
    enum { FILLERS = 2 * ENTRIES * (CROWDED - BEFORE_SPLIT), FIRST_COLLIDING = 1 << 20 };
    vershm *db = store_open_capped(4 * MIB);
    put_range(db, 0, FILLERS, 0);
    uint64_t number = FIRST_COLLIDING;
    for (int i = 0; i < ENTRIES * BEFORE_SPLIT; i++)
        must_ok(put_numbered(db, number = next_colliding(number), 0));
    fill_up(db, FILLERS, 15 * KIB);

    /* Each delete makes room for a record, but they never add up to a page. */
    uint64_t filler = 0;
    for (; filler < 400; filler += 2)
        delete_range(db, filler, filler + 1);
    for (int i = ENTRIES * BEFORE_SPLIT; i < ENTRIES * CROWDED; i++) {
        must_ok(put_numbered(db, number = next_colliding(number), 0));
        if (filler < FILLERS)
            delete_range(db, filler, filler + 1);
        filler += 2;
    }
    store_finish(db);
}
