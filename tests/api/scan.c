/* vershm_scan() and vershm_scan_keys(). */
#include "harness/fixtures.h"

enum { RECORDS = 20000, SIZE = 40 };

typedef struct tour {
    vershm *db;
    uint64_t visits;
    bool seen[RECORDS];
} tour;

static tour *tour_of_new_store(void)
{
    tour *all = shared_alloc(sizeof *all);
    all->db = store_open();
    put_range(all->db, 0, RECORDS, SIZE);
    return all;
}

/* Records numbered RECORDS and up come and go; those below must be seen once. */
static vershm_status note_visit(vershm_bytes key, vershm_bytes value, uint64_t version,
                                void *context)
{
    tour *all = context;
    uint64_t n = key_number(key);
    must(version != VERSHM_ABSENT);
    must(payload_matches(value.data, value.size, n));
    if (n < RECORDS) {
        must_say(!all->seen[n], "record %" PRIu64 " was visited twice", n);
        all->seen[n] = true;
        all->visits++;
    }
    return VERSHM_OK;
}

static void must_visit_all(tour *all, vershm_visitor *visit)
{
    *all = (tour){.db = all->db};
    must_ok(vershm_scan(all->db, vershm_mem(NULL, 0), visit, all));
    must_eq(all->visits, RECORDS);
}

Test(scan, visits_what_begins_with_the_prefix)
{
    static const char *const keys[] = {"a", "ab", "abc", "abd", "b", "ba", "gone"};
    vershm *db = store_open();
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        put_text(db, keys[i], "abcde");
    must_ok(vershm_delete(db, vershm_str("gone"), VERSHM_ANY, NULL));
    must_eq(count_records(db, ""), 6);
    must_eq(count_records(db, "a"), 4);
    must_eq(count_records(db, "ab"), 3);
    must_eq(count_records(db, "abc"), 1);
    must_eq(count_records(db, "abca"), 0);
    must_eq(count_records(db, "g"), 0);
    store_finish(db);
}

static vershm_status note_sizes(vershm_bytes key, vershm_bytes value, uint64_t version, void *total)
{
    must_eq(version, 2);
    must(value.data == NULL);
    must_eq(value.size, key_number(key));
    *(size_t *)total += value.size;
    return VERSHM_OK;
}

Test(scan, of_keys_gives_sizes_and_versions_under_a_binary_prefix)
{
    const unsigned char zero = 0;
    const size_t sizes[] = {0, 1, 256, 257, MIB};
    vershm *db = store_open();
    for (size_t i = 0; i < 2 * COUNT_OF(sizes); i++)
        must_ok(put_numbered(db, sizes[i / 2], sizes[i / 2]));
    size_t total = 0;
    must_ok(vershm_scan_keys(db, vershm_mem(&zero, 1), note_sizes, &total));
    must_eq(total, 256 + MIB);
    store_finish(db);
}

static vershm_status stop_at_third(vershm_bytes key, vershm_bytes value, uint64_t version,
                                   void *context)
{
    note_visit(key, value, version, context);
    return ((tour *)context)->visits == 3 ? VERSHM_NOT_FOUND : VERSHM_OK;
}

Test(scan, ends_with_the_visitors_status)
{
    tour *all = tour_of_new_store();
    must_give(vershm_scan(all->db, vershm_str(""), stop_at_third, all), VERSHM_NOT_FOUND);
    must_eq(all->visits, 3);
    store_finish(all->db);
}

static vershm_status delete_visited(vershm_bytes key, vershm_bytes value, uint64_t version,
                                    void *context)
{
    tour *all = context;
    must_ok(vershm_delete(all->db, key, version, NULL));
    if (all->visits % 5000 == 0) {
        must_ok(vershm_reclaim(all->db));
        must_eq(count_records(all->db, ""), RECORDS - all->visits - 1);
    }
    /* Last, as what it was given must have outlasted those calls. */
    return note_visit(key, value, version, context);
}

Test(scan, visitor_may_delete_reclaim_and_scan)
{
    tour *all = tour_of_new_store();
    must_visit_all(all, delete_visited);
    must_eq(count_records(all->db, ""), 0);
    store_finish(all->db);
}

static vershm_status insert_more(vershm_bytes key, vershm_bytes value, uint64_t version,
                                 void *context)
{
    tour *all = context;
    uint64_t n = key_number(key);
    if (n < RECORDS) {
        must_ok(put_numbered(all->db, n, SIZE + 1));
        put_range(all->db, RECORDS + 5 * n, RECORDS + 5 * n + 5, SIZE);
    }
    return note_visit(key, value, version, context);
}

Test(scan, visits_each_record_once_while_its_visitor_grows_the_store)
{
    tour *all = tour_of_new_store();
    must_visit_all(all, insert_more);
    must_eq(count_records(all->db, ""), 6 * RECORDS);
    store_finish(all->db);
}

static void rewrite_insert_and_delete(vershm *db, rng *random)
{
    enum { OTHERS = 10 * RECORDS };
    must_ok(put_numbered(db, rng_below(random, RECORDS), 16 + rng_below(random, 300)));
    must_ok(put_numbered(db, RECORDS + rng_below(random, OTHERS), SIZE));
    vershm_status status =
        vershm_delete(db, number_key(RECORDS + rng_below(random, OTHERS)), VERSHM_ANY, NULL);
    must(status == VERSHM_OK || status == VERSHM_NOT_FOUND);
}

Test(scan, visits_each_lasting_record_once_and_whole_while_others_write)
{
    tour *all = tour_of_new_store();
    crowd *writers = crowd_start(all->db, 2, rewrite_insert_and_delete);
    for (int round = 0; round < 10; round++) {
        must_visit_all(all, note_visit);
        crowd_await_rounds(writers, 100);
    }
    crowd_stop(writers);
    store_finish(all->db);
}

/* Values of ever other sizes have pages carved anew every few microseconds. */
static void rewrite_in_all_sizes(vershm *db, rng *random)
{
    enum { KEYS = 8, MAX_SIZE = 40000 };
    must_ok(
        put_numbered(db, UINT32_MAX + rng_below(random, KEYS), 16 + rng_below(random, MAX_SIZE)));
}

Test(scan, of_large_segments_ends_while_pages_are_carved_without_pause)
{
    enum { MANY = SCALED(800000) };
    vershm *db = store_open();
    put_range(db, 0, MANY, 16);
    crowd *writers = crowd_start(db, 1, rewrite_in_all_sizes);
    crowd_await_rounds(writers, 1000);
    must_ge(count_records(db, ""), MANY);
    crowd_stop(writers);
    store_finish(db);
}
