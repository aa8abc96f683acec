/* Space comes back for every size, a little at a time, whoever is frozen. Work is counted in audits
 * and blocks, which a busy machine does not change. */
#include "harness/cache.h"
#include "harness/fixtures.h"

enum { SMALL = 100, LARGE = 100000, STORE_PAGE = 65536 };
enum { MOST_AUDITS_A_CALL = 64 };

/* The numbers of the records that exist, from which to delete at random. */
struct population {
    vershm *db;
    rng random;
    uint64_t *numbers;
    uint64_t count, next;
    uint64_t most_audits; /* Of any one call. */
};

static struct population population_new(vershm *db)
{
    return (struct population){.db = db, .random = rng_new(0), .numbers = shared_alloc(16 * MIB)};
}

static void note_audits(struct population *all, uint64_t before)
{
    if (store_audits() - before > all->most_audits)
        all->most_audits = store_audits() - before;
}

static vershm_status add_fresh(struct population *all, size_t size)
{
    uint64_t audits = store_audits();
    vershm_status status = put_blank(all->db, all->next, size, VERSHM_NO_EXPIRY);
    note_audits(all, audits);
    if (status == VERSHM_OK)
        all->numbers[all->count++] = all->next;
    all->next++;
    return status;
}

static void add_until_full(struct population *all, size_t size)
{
    vershm_status status;
    while ((status = add_fresh(all, size)) == VERSHM_OK)
        continue;
    must_give(status, VERSHM_FULL);
}

static uint64_t take_at_random(struct population *all)
{
    uint64_t *place = &all->numbers[rng_below(&all->random, all->count)];
    uint64_t number = *place;
    *place = all->numbers[--all->count];
    return number;
}

static void delete_at_random(struct population *all, uint64_t count)
{
    for (uint64_t i = 0; i < count; i++) {
        uint64_t number = take_at_random(all), audits = store_audits();
        delete_range(all->db, number, number + 1);
        note_audits(all, audits);
    }
}

static void must_churn(struct population *all, uint64_t rounds, size_t size)
{
    for (uint64_t i = 0; i < rounds; i++) {
        must_ok(add_fresh(all, size));
        delete_at_random(all, 1);
    }
}

Test(reclaiming, half_empty_store_refuses_no_fresh_key)
{
    struct population all = population_new(store_open_capped(16 * MIB));
    add_until_full(&all, SMALL);
    delete_at_random(&all, all.count / 2);
    must_churn(&all, SCALED(400000), SMALL);
    store_finish(all.db);
}

enum stage { BEFORE_PUT, IN_PUT, AFTER_PUT };

struct sampled_put {
    vershm *db;
    _Atomic int64_t delay_ns; /* 0: it runs to its end, and sets took_ns. */
    int64_t took_ns;
    _Atomic enum stage stage;
};

static void put_and_freeze(unsigned index, void *context)
{
    (void)index;
    struct sampled_put *put = context;
    put->stage = BEFORE_PUT;
    freeze_self_after(put->delay_ns);
    int64_t since_ns = now_ns();
    put->stage = IN_PUT;
    must_ok(put_blank(put->db, UINT64_MAX, LARGE, VERSHM_NO_EXPIRY));
    put->stage = AFTER_PUT;
    put->took_ns = now_ns() - since_ns;
    if (put->delay_ns)
        await_until(put->delay_ns == 0);
    must_ok(vershm_delete(put->db, number_key(UINT64_MAX), VERSHM_ANY, NULL));
    vershm_close(put->db);
}

/* Returns how many fitted. */
static uint64_t fill_and_empty(vershm *db, uint64_t *next)
{
    uint64_t first = *next;
    while (put_blank(db, *next, LARGE, VERSHM_NO_EXPIRY) == VERSHM_OK)
        ++*next;
    delete_range(db, first, *next);
    return *next - first;
}

Test(reclaiming, put_frozen_anywhere_hides_little_of_an_emptied_store)
{
    enum { SAMPLES = SCALED(80) };
    struct sampled_put *put = shared_alloc(sizeof *put);
    put->db = store_open_capped(16 * MIB);
    uint64_t next = 0, capacity = fill_and_empty(put->db, &next);
    child_join(child_start(put_and_freeze, 0, put));

    rng random = rng_new(0);
    int64_t span_ns = put->took_ns;
    for (unsigned tries = 0, samples = 0; samples < SAMPLES; tries++) {
        must_say(tries < 20 * SAMPLES, "only %u puts were frozen under way", samples);
        put->delay_ns = 1 + (int64_t)rng_below(&random, (uint64_t)span_ns);
        pid_t child = child_start(put_and_freeze, 0, put);
        child_await_frozen(child);
        /* The span settles at a little more than a put takes. */
        span_ns += put->stage == AFTER_PUT ? -span_ns / 4 : span_ns / 16;
        if (put->stage == IN_PUT) {
            must_ge(fill_and_empty(put->db, &next), capacity * 9 / 10);
            samples++;
        }
        put->delay_ns = 0;
        child_thaw(child);
        child_join(child);
        fill_and_empty(put->db, &next);
    }
    store_finish(put->db);
}

static void keep_ten_fresh(unsigned index, void *db)
{
    enum { KEPT = 10 };
    uint64_t first = (uint64_t)index << 32;
    for (uint64_t n = first; n < first + SCALED(20000); n++) {
        must_ok(put_blank(db, n, LARGE, VERSHM_NO_EXPIRY));
        if (n >= first + KEPT)
            delete_range(db, n - KEPT, n - KEPT + 1);
    }
}

Test(reclaiming, two_processes_that_keep_a_few_large_records_need_a_few_mib)
{
    vershm *db = store_open();
    children_run(2, keep_ten_fresh, db);
    must_le(file_size(store_path()), 8 * MIB);
    store_finish(db);
}

Test(reclaiming, no_call_works_for_long_in_a_store_with_a_few_deletes_in_every_page)
{
    enum { ROUNDS = SCALED(50000) };
    struct population all = population_new(store_open_capped(SANITIZED ? 16 * MIB : 64 * MIB));
    add_until_full(&all, SMALL);
    delete_at_random(&all, all.count / 100);
    uint64_t audits = store_audits();
    must_churn(&all, ROUNDS, SMALL);
    must_le(all.most_audits, MOST_AUDITS_A_CALL);
    /* An audit looks up each of 500 records, so one for each put would be far too many. */
    must_le(store_audits() - audits, ROUNDS / 10);
    store_finish(all.db);
}

/* A scan reads the whole index, and each deleted record that the index still refers to. */
Test(reclaiming, little_is_left_to_scan_once_all_is_deleted)
{
    enum { RECORDS = SANITIZED ? 100000 : 400000 };
    vershm *db = store_open();
    uint64_t empty_bytes = store_stats(db).used_bytes;
    put_range(db, 0, RECORDS, 0);
    uint64_t index_bytes = store_stats(db).used_bytes - empty_bytes - (uint64_t)RECORDS * 32;
    delete_range(db, 0, RECORDS);
    must_eq(count_records(db, ""), 0);
    must_le(must_be_clean(db).blocks_used, RECORDS / 10);
    must_le(store_stats(db).used_bytes - empty_bytes, index_bytes / 4);
    store_finish(db);
}

static void must_delete_in_a_transaction(struct population *all)
{
    vershm_txn *txn = begin(all->db);
    for (int i = 0; i < 10; i++)
        must_ok(vershm_txn_delete(txn, number_key(take_at_random(all)), VERSHM_ANY));
    must_ok(vershm_commit(txn));
}

/* Each change in the number of records asks the reserve for index segments of another size. */
Test(reclaiming, reserve_serves_a_store_that_is_full_again_and_again)
{
    static const size_t sizes[] = {1000, 200, 40, 0, 400, 20, 100, 0};
    struct population all = population_new(store_open_capped(4 * MIB));
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        add_until_full(&all, sizes[i]);
        must_delete_in_a_transaction(&all);
        delete_at_random(&all, all.count / 2);
        must_churn(&all, SCALED(20000), sizes[i] / 2);
        delete_at_random(&all, all.count * 7 / 8);
    }
    store_finish(all.db);
}

/* Every segment of the index is due to shrink, no page is free for a smaller one, and the locked
 * keys give each page a deleted record that no audit can remove. */
Test(reclaiming, shrinking_the_index_of_a_full_store_audits_each_page_a_few_times)
{
    enum { CAP = 8 * MIB, PAGES = CAP / STORE_PAGE };
    struct population all = population_new(store_open_capped(CAP));
    add_until_full(&all, 0);
    delete_at_random(&all, all.count * 7 / 8);
    vershm *locker = store_open();
    vershm_txn *txn = begin(locker);
    for (int i = 0; i < 4 * PAGES; i++) {
        uint64_t number = take_at_random(&all);
        delete_range(all.db, number, number + 1);
        must_ok(vershm_lock(txn, number_key(number), EXCLUSIVE, VERSHM_NOWAIT));
    }

    uint64_t audits = store_audits();
    must_ok(vershm_reclaim(all.db));
    must_le(store_audits() - audits, 8 * PAGES);
    must_churn(&all, 1000, 0);
    must_le(all.most_audits, MOST_AUDITS_A_CALL);
    vershm_abort(txn);
    vershm_close(locker);
    store_finish(all.db);
}
