/* P5 for an ordered store: kill after kill among inserts, deletes and scans. No scan misses a
 * record that stays, each job is done once, and neither the tree nor the file keeps growing.
 *
 * The keys are long, so that the tree is tall and most of the time goes into changing it. */
#include "chaos.h"

#include <endian.h>
#include <stdio.h>

enum { POSTS = 64, BURST = 48, WINDOW = 128, MOST_JOBS = 64, KEY_BYTES = 200 };
enum { SURVIVOR = CHAOS_WORKERS, SEATS };

/* Posts stay, and bursts come and go between them. Items and jobs ascend without end. */
enum table { FENCE = 'f', ITEM = 'i', JOB = 'j' };

struct name {
    uint8_t table;
    uint8_t group;
    uint8_t padding[KEY_BYTES - 2 - sizeof(uint64_t)];
    uint64_t row; /* Big-endian. A post's is 0. */
};

#define name_bytes(pointer) vershm_mem(pointer, sizeof(struct name))

static struct name name_of(enum table table, uint64_t group, uint64_t row)
{
    return (struct name){(uint8_t)table, (uint8_t)group, .row = htobe64(row)};
}

struct storm {
    vershm *db;
    _Atomic uint64_t items[SEATS]; /* Inserted; the last WINDOW are still there. */
    _Atomic uint64_t rounds;
    counter looks;
    atomic_bool over;
};

static void put_row(vershm *db, struct name name)
{
    must_ok(vershm_put(db, name_bytes(&name), number_key(name.row), VERSHM_ANY, NULL));
}

static void delete_row(vershm *db, struct name name)
{
    vershm_status status = vershm_delete(db, name_bytes(&name), VERSHM_ANY, NULL);
    if (status != VERSHM_NOT_FOUND)
        must_ok(status);
}

/* Scans */

struct listing {
    bool reverse;
    uint64_t records;
    uint64_t posts;
    struct name last;
};

static vershm_status list_record(const vershm_record *record, void *context)
{
    struct listing *listing = context;
    struct name name;
    must(record->key.size == sizeof name && record->value.size == sizeof name.row);
    memcpy(&name, record->key.data, sizeof name);
    must(memcmp(record->value.data, &name.row, sizeof name.row) == 0);
    int order = memcmp(&name, &listing->last, sizeof name);
    must_say(listing->records++ == 0 || (listing->reverse ? order < 0 : order > 0),
             "a scan is out of order");
    listing->posts += name.table == FENCE && name.row == 0;
    listing->last = name;
    return VERSHM_OK;
}

static struct listing list_range(vershm *db, struct name from, struct name to, bool reverse)
{
    struct listing listing = {.reverse = reverse};
    vershm_range range = VERSHM_RANGE_INIT;
    range.from = name_bytes(&from);
    range.to = name_bytes(&to);
    range.flags = reverse ? VERSHM_REVERSE : 0;
    must_ok(vershm_scan_range(db, &range, list_record, &listing));
    return listing;
}

static void must_see_posts(vershm *db, uint64_t first, uint64_t count, bool reverse)
{
    must_eq(
        list_range(db, name_of(FENCE, first, 0), name_of(FENCE, first + count, 0), reverse).posts,
        count);
}

/* Writes */

/* All workers share a few posts, so that one's delete meets another's insert of the same key. */
static void write_burst(vershm *db, rng *random)
{
    uint64_t post = rng_below(random, rng_below(random, 2) ? 2 : POSTS);
    bool deletes = rng_below(random, 2);
    uint64_t stride = rng_below(random, 2) ? 1 : 7;
    for (uint64_t i = 0; i < BURST; i++)
        (deletes ? delete_row : put_row)(db, name_of(FENCE, post, 1 + i * stride % BURST));
}

/* A successor can do this again, wherever it was cut short. */
static void replace_oldest_item(struct storm *storm, unsigned seat)
{
    uint64_t row = storm->items[seat];
    put_row(storm->db, name_of(ITEM, seat, row));
    if (row >= WINDOW)
        delete_row(storm->db, name_of(ITEM, seat, row - WINDOW));
    storm->items[seat]++;
}

static void must_have_window(struct storm *storm, unsigned seat, bool reverse)
{
    struct listing listing =
        list_range(storm->db, name_of(ITEM, seat, 0), name_of(ITEM, seat + 1, 0), reverse);
    must_eq(listing.records, WINDOW);
    must_eq(be64toh(listing.last.row), storm->items[seat] - (reverse ? WINDOW : 1));
}

/* Jobs. Each commit adds one or completes one, and counts it. */

struct tally {
    uint64_t added;
    uint64_t done;
    uint64_t sum; /* Of the rows of the jobs that are done. */
};

static vershm_status change_tally(vershm_txn *txn, const struct name *done)
{
    struct tally tally = {0};
    vershm_bytes key = vershm_str("tally");
    vershm_status status = vershm_lock(txn, key, VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS);
    if (status == VERSHM_OK)
        status = vershm_txn_get(txn, key, &tally, sizeof tally, NULL);
    if (status != VERSHM_OK && status != VERSHM_NOT_FOUND)
        return status;
    if (done) {
        tally.done++;
        tally.sum += be64toh(done->row);
        status = vershm_txn_delete(txn, name_bytes(done), VERSHM_ANY);
    } else if (tally.added < tally.done + MOST_JOBS) {
        struct name job = name_of(JOB, 0, ++tally.added);
        status = vershm_txn_put(txn, name_bytes(&job), number_key(job.row), VERSHM_ANY);
    }
    return status ? status : vershm_txn_put(txn, key, vershm_mem(&tally, sizeof tally), VERSHM_ANY);
}

static vershm_status add_job(vershm_txn *txn, void *context)
{
    (void)context;
    return change_tally(txn, NULL);
}

static vershm_status do_job(vershm_txn *txn, void *context)
{
    (void)context;
    union {
        unsigned char bytes[VERSHM_MAX_KEY_SIZE];
        struct name name;
    } key;
    size_t size;
    vershm_range range = VERSHM_RANGE_INIT;
    range.prefix = vershm_mem(&(uint8_t){JOB}, 1);
    vershm_status status =
        vershm_lock_next(txn, &range, VERSHM_PESSIMISTIC_WRITE, VERSHM_NOWAIT, key.bytes, &size);
    if (status == VERSHM_OK)
        return change_tally(txn, &key.name);
    return status == VERSHM_NOT_FOUND || status == VERSHM_BUSY ? VERSHM_OK : status;
}

/* Returns their number. */
static uint64_t must_have_done_each_job_once(vershm *db)
{
    struct tally tally;
    for (int i = 0; i < MOST_JOBS; i++)
        must_ok(vershm_transact(db, do_job, NULL, NULL));
    must_ok(vershm_get(db, vershm_str("tally"), &tally, sizeof tally, NULL));
    must_eq(tally.done, tally.added);
    must_eq(tally.sum, tally.added * (tally.added + 1) / 2);
    return tally.done;
}

/* The workers */

static void work_once(struct storm *storm, unsigned seat, rng *random)
{
    enum { ITEMS_PER_ROUND = 32, JOBS_PER_ROUND = 4, POSTS_PER_SCAN = 4 };
    for (int i = 0; i < ITEMS_PER_ROUND; i++)
        replace_oldest_item(storm, seat);
    must_have_window(storm, seat, rng_below(random, 2));
    write_burst(storm->db, random);
    must_see_posts(storm->db, 0, POSTS_PER_SCAN, rng_below(random, 2));
    for (int i = 0; i < JOBS_PER_ROUND; i++)
        must_ok(vershm_transact(storm->db, rng_below(random, 2) ? add_job : do_job, NULL, NULL));
    storm->rounds++;
}

static void work_until_killed(unsigned seat, rng random, void *storm)
{
    work_once(storm, seat, &random);
    chaos_warmed_up();
    for (;;)
        work_once(storm, seat, &random);
}

/* Never killed, so if it were ever stuck its patience would run out. */
static void survive(unsigned seat, void *context)
{
    enum { LOOKS_PER_CHECK = 16 };
    struct storm *storm = context;
    for (rng random = rng_new(0); !storm->over; sleep_ms(10)) {
        work_once(storm, seat, &random);
        must_see_posts(storm->db, 0, POSTS, rng_below(&random, 2));
        if (counter_raise(&storm->looks) % LOOKS_PER_CHECK == 0)
            must_be_clean(storm->db);
    }
}

/* The storm */

static struct storm *storm_new(void)
{
    struct storm *storm = shared_alloc(sizeof *storm);
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= VERSHM_ORDERED;
    options.lock_timeout_ms = PATIENCE_MS;
    storm->db = store_open_at(store_path(), &options);
    for (uint64_t post = 0; post < POSTS; post++)
        put_row(storm->db, name_of(FENCE, post, 0));
    for (unsigned seat = 0; seat < SEATS; seat++)
        while (storm->items[seat] < WINDOW)
            replace_oldest_item(storm, seat);
    must_ok(vershm_transact(storm->db, add_job, NULL, NULL));
    return storm;
}

static void must_have_lost_nothing(struct storm *storm)
{
    for (unsigned seat = 0; seat < SEATS; seat++) {
        replace_oldest_item(storm, seat);
        must_have_window(storm, seat, false);
    }
    struct listing fence =
        list_range(storm->db, name_of(FENCE, 0, 0), name_of(FENCE, POSTS, 0), false);
    must_eq(fence.posts, POSTS);
    must_eq(must_be_clean(storm->db).records, fence.records + (uint64_t)SEATS * WINDOW + 1);
}

Test(tree_storm, kills_lose_no_key_and_do_not_grow_the_file)
{
    /* The bound of P5. The items of the least number of rounds would overstep it if they stayed. */
    enum { MOST_RECORDS = POSTS * (1 + BURST) + SEATS * (WINDOW + 1) + MOST_JOBS + 1 };
    enum { LIVE_BYTES = MOST_RECORDS * (KEY_BYTES + sizeof(uint64_t) + 64), LEAST_ROUNDS = 1500 };
    uint64_t kills = effort(300, 20000);
    struct storm *storm = storm_new();
    struct chaos chaos = {
        .work = work_until_killed, .context = storm, .max_run_us = 1000, .stop_percent = 20};
    pid_t survivor = child_start(survive, SURVIVOR, storm);
    while (chaos.kills < kills || storm->rounds < LEAST_ROUNDS || !counter_read(&storm->looks))
        chaos_step(&chaos);
    chaos_end(&chaos);
    storm->over = true;
    child_join(survivor);

    uint64_t jobs = must_have_done_each_job_once(storm->db);
    must_have_lost_nothing(storm);
    vershm_stats stats = store_stats(storm->db);
    printf("# tree storm: %" PRIu64 " kills, %" PRIu64 " stops, %" PRIu64 " rounds and %" PRIu64
           " jobs; the file has %" PRIu64 " KiB, and the tree %" PRIu64 " KiB\n",
           chaos.kills, chaos.stops, storm->rounds, jobs, stats.file_bytes / KIB,
           stats.tree_bytes / KIB);
    must_le(file_size(store_path()), 3 * (uint64_t)LIVE_BYTES + 6 * MIB);
    must_ok(vershm_reclaim(storm->db));
    must_eq(must_be_clean(storm->db).blocks_held, 0);
    vershm_close(storm->db);
}
