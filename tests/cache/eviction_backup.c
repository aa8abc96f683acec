/* Backing up a cache that is at its cap, and restoring into a smaller one. */
#include "harness/cache.h"
#include "harness/fixtures.h"

enum { CAP = 16 * MIB, SIZE = 1000, LARGE = 40 * KIB, OTHERS = 1 << 20 };

struct writer {
    vershm *db;
    uint64_t puts;    /* At each report of progress. */
    uint64_t reports; /* At how many more of them. */
    uint64_t next;
};

static bool sizes_are_mixed;

static size_t size_of(uint64_t number)
{
    return sizes_are_mixed && number % 200 == 0 ? LARGE : SIZE;
}

static vershm *open_full_cache(void)
{
    vershm *db = store_open_with(VERSHM_EVICT, CAP);
    for (uint64_t n = 0; n < CAP / SIZE; n++)
        must_ok(put_numbered(db, n, size_of(n)));
    must_ge(store_stats(db).evictions, 1);
    return db;
}

/* The backup cannot move during this, so it waits until there are copied pages to evict from. */
static vershm_status write_meanwhile(uint64_t done, uint64_t total, void *context)
{
    struct writer *writer = context;
    if (done < total / 4 || !writer->reports)
        return VERSHM_OK;
    writer->reports--;
    for (uint64_t end = writer->next + writer->puts; writer->next < end; writer->next++)
        must_ok(put_blank(writer->db, writer->next, size_of(writer->next), VERSHM_NO_EXPIRY));
    return VERSHM_OK;
}

static vershm_status back_up_while_writing(vershm *db, uint64_t puts, uint64_t reports)
{
    struct writer writer = {store_open(), puts, reports, OTHERS};
    vershm_observer observer = VERSHM_OBSERVER_INIT;
    observer.progress = write_meanwhile;
    observer.context = &writer;
    vershm_status status = vershm_backup_observed(db, temp_path("backup"), &observer);
    vershm_close(writer.db);
    return status;
}

static vershm *restore(const char *backup, const char *name, uint32_t flags, uint64_t max_size)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= flags;
    options.max_size = max_size;
    must_ok(vershm_restore(temp_path(backup), temp_path(name), &options, NULL));
    return store_open_at(temp_path(name), NULL);
}

static void must_back_up_the_cut_while_writers_evict(void)
{
    vershm *db = open_full_cache();
    must_ok(vershm_backup(db, temp_path("quiet")));
    vershm_stats before = store_stats(db);
    must_ok(back_up_while_writing(db, 100, UINT64_MAX));
    must_ge(store_stats(db).evictions, before.evictions + before.records / 2);

    vershm *cut = restore("quiet", "cut", VERSHM_NO_EVICT, 0);
    vershm *copy = restore("backup", "copy", VERSHM_NO_EVICT, 0);
    must_eq(store_stats(copy).records, before.records);
    must_have_same_records(cut, copy);
    vershm_close(cut);
    store_finish(copy);
    store_finish(db);
}

Test(eviction_backup, holds_every_record_of_its_cut_while_writers_evict)
{
    must_back_up_the_cut_while_writers_evict();
}

Test(eviction_backup, holds_large_records_of_its_cut_too)
{
    sizes_are_mixed = true;
    must_back_up_the_cut_while_writers_evict();
}

Test(eviction_backup, is_cancelled_if_it_stands_still_while_the_store_turns_over)
{
    vershm *db = open_full_cache();
    must_give(back_up_while_writing(db, 3 * CAP / SIZE, 1), VERSHM_FULL);
    must_mention("cancelled");
    must(!file_exists(temp_path("backup")));
    must_eq(count_range(db, 0, OTHERS), 0);
    store_finish(db);
}

Test(eviction_backup, restore_leaves_out_a_record_that_is_too_big_for_the_new_cap)
{
    enum { RECORDS = 100 };
    vershm *db = store_open_with(VERSHM_EVICT, CAP);
    put_range(db, 0, RECORDS, SIZE);
    must_ok(put_blank(db, RECORDS, CAP / 4, VERSHM_NO_EXPIRY));
    must_ok(vershm_backup(db, temp_path("backup")));
    vershm *copy = restore("backup", "copy", 0, CAP / 4);
    must_hold_range(copy, 0, RECORDS, SIZE);
    must_eq(store_stats(copy).records, RECORDS);
    store_finish(copy);
    store_finish(db);
}
