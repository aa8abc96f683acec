/* vershm_scan_range(), which gives the same answers whether or not the store is ordered. */
#include "harness/model.h"
#include "harness/unpacked.h"

TestSuite(ranges, .init = stop_clock);

static void in_both_kinds(void (*run)(vershm *db))
{
    for (int ordered = 0; ordered < 2; ordered++) {
        vershm *db = store_open_with(ordered ? VERSHM_ORDERED : 0, 0);
        run(db);
        store_discard(db);
    }
}

/* The store fills, churns and drains by turns. */
static void match_model(vershm *db)
{
    static const unsigned put_percents[] = {100, 50, 3, 0, 80};
    size_t keys = scaled(2000, 20000);
    struct model *model = model_new(0, keys);
    vershm *reader = store_open_read_only();
    model_must_match(model, reader, NULL, 10);
    for (uint64_t round = 0; round < short_or_long(1, 40) * COUNT_OF(put_percents); round++) {
        model_change(model, db, NULL, 2 * keys, put_percents[round % COUNT_OF(put_percents)]);
        model_must_match(model, db, NULL, 40);
        model_must_match(model, reader, NULL, 20);
        must_be_in_order(db);
    }
    vershm_close(reader);
}

Test(ranges, match_a_model)
{
    in_both_kinds(match_model);
}

Test(ranges, match_a_model_in_a_store_of_format_1)
{
    unpack_first_store(store_path());
    vershm *db = store_open();
    must_ge(must_be_in_order(db), FIXTURE_RECORDS / 2);
    must_ok(vershm_delete_prefix(db, vershm_str(""), NULL));
    match_model(db);
    must_eq(store_stats(db).format, 1);
    store_finish(db);
}

static void meet_all_bounds(vershm *db)
{
    vershm_bytes ab = vershm_str("ab"), b = vershm_str("b");
    must_list(db, NULL, "");
    put_words(db, "b=4 abc=3 c=5 a=1 ab=2");
    must_list(db, NULL, "a=1 ab=2 abc=3 b=4 c=5");
    must_list(db, &(vershm_range)VERSHM_RANGE_INIT, "a=1 ab=2 abc=3 b=4 c=5");
    must_list(db, UNDER("ab"), "ab=2 abc=3");
    must_list(db, RANGE(.from = ab, .to = b), "ab=2 abc=3");
    must_list(db, RANGE(.from = ab, .to = b, .flags = VERSHM_REVERSE), "abc=3 ab=2");
    must_list(db, RANGE(.prefix = vershm_str("a"), .from = ab, .to = vershm_str("abc")), "ab=2");
    must_list(db, RANGE(.from = b, .to = b), "");
    must_list(db, RANGE(.from = b, .to = ab), "");
    must_list(db, RANGE(.limit = 2, .flags = VERSHM_REVERSE | VERSHM_KEYS_ONLY), "c b");
    must_list(db, RANGE(.from = b, .limit = UINT64_MAX), "b=4 c=5");
}

Test(ranges, include_from_and_leave_out_to)
{
    in_both_kinds(meet_all_bounds);
}

struct bookmark {
    size_t size;
    unsigned char bytes[VERSHM_MAX_KEY_SIZE + 1];
    uint64_t seen;
};

static vershm_status move_bookmark(const vershm_record *record, void *context)
{
    struct bookmark *mark = context;
    must_ge(compare_keys(record->key, vershm_mem(mark->bytes, mark->size)), 0);
    memcpy(mark->bytes, record->key.data, record->key.size);
    mark->bytes[record->key.size] = 0;
    mark->size = record->key.size + 1;
    mark->seen++;
    return VERSHM_OK;
}

static void read_in_pages(vershm *db)
{
    model_change(model_new(0, 200), db, NULL, 2000, 100);
    for (uint64_t limit = 1; limit < 100; limit *= 7) {
        struct bookmark mark = {0};
        for (uint64_t due = 0; mark.seen == due; due += limit) {
            struct bookmark from = mark;
            must_ok(vershm_scan_range(
                db, RANGE(.from = vershm_mem(from.bytes, from.size), .limit = limit), move_bookmark,
                &mark));
        }
        must_eq(mark.seen, store_stats(db).records);
    }
}

Test(ranges, go_on_after_any_key_from_that_key_and_a_zero)
{
    in_both_kinds(read_in_pages);
}

Test(ranges, bad_arguments_are_refused_by_all_three_calls)
{
    const vershm_range *bad[] = {
        &(vershm_range){0},         &(vershm_range){.struct_size = 4}, RANGE(.flags = 1U << 31),
        RANGE(.prefix = {NULL, 1}), RANGE(.from = {NULL, 1}),          RANGE(.to = {NULL, 1}),
    };
    struct key key;
    vershm *db = ordered_open();
    put_words(db, "a");
    vershm_txn *txn = begin(db);
    for (size_t i = 0; i < COUNT_OF(bad); i++) {
        must_give(vershm_scan_range(db, bad[i], ignore_record, NULL), VERSHM_INVALID);
        must_give(vershm_txn_scan_range(txn, bad[i], ignore_record, NULL), VERSHM_INVALID);
        must_give(vershm_lock_next(txn, bad[i], EXCLUSIVE, 0, key.bytes, &key.size),
                  VERSHM_INVALID);
    }
    must_give(vershm_scan_range(db, NULL, NULL, NULL), VERSHM_INVALID);
    must_give(vershm_txn_scan_range(txn, NULL, NULL, NULL), VERSHM_INVALID);
    must_give(vershm_lock_next(txn, NULL, 0, 0, key.bytes, &key.size), VERSHM_INVALID);
    must_give(vershm_lock_next(txn, NULL, 6, 0, key.bytes, &key.size), VERSHM_INVALID);
    must_give(vershm_lock_next(txn, NULL, EXCLUSIVE, -2, key.bytes, &key.size), VERSHM_INVALID);
    must_give(vershm_lock_next(txn, NULL, EXCLUSIVE, 0, NULL, &key.size), VERSHM_INVALID);
    must_give(vershm_lock_next(txn, NULL, EXCLUSIVE, 0, key.bytes, NULL), VERSHM_INVALID);
    put_words(db, "a=changed b"); /* None of them has locked or read anything. */
    must_ok(vershm_commit(txn));

    must_give(vershm_scan_range(NULL, NULL, ignore_record, NULL), VERSHM_INVALID);
    vershm_txn *gone[] = {txn, NULL};
    for (size_t i = 0; i < COUNT_OF(gone); i++) {
        must_give(vershm_txn_scan_range(gone[i], NULL, ignore_record, NULL), VERSHM_INVALID);
        must_give(vershm_lock_next(gone[i], NULL, EXCLUSIVE, 0, key.bytes, &key.size),
                  VERSHM_INVALID);
    }
    store_finish(db);
}

/* What a record carries */

static const size_t value_sizes[] = {0, 70000, 1, 3 * MIB, 300, 17000};

static int64_t deadline_of(uint64_t number)
{
    return number % 2 ? START_MS + (int64_t)number : VERSHM_NO_EXPIRY;
}

static vershm_status match_large(const vershm_record *record, void *seen)
{
    uint64_t number = (*(uint64_t *)seen)++;
    must_eq(serial_number(record->key), number);
    must_eq(record->expires_at_ms, deadline_of(number));
    must_eq(record->value.size, value_sizes[number]);
    must(!record->value.data || payload_matches(record->value.data, record->value.size, number));
    return VERSHM_OK;
}

static void carry_large_values(vershm *db)
{
    void *buffer = shared_alloc(3 * MIB);
    for (uint64_t n = 0; n < COUNT_OF(value_sizes); n++)
        must_ok(vershm_put_until(db, serial("", n), payload_fill(buffer, value_sizes[n], n),
                                 VERSHM_ANY, deadline_of(n), NULL));
    vershm *handles[] = {db, store_open_read_only()};
    bool ordered = store_stats(db).flags & VERSHM_ORDERED;
    for (unsigned way = 0; way < (ordered ? 8 : 4); way++) {
        const vershm_range *range = RANGE(.flags = way & 2 ? VERSHM_KEYS_ONLY : 0);
        uint64_t seen = 0;
        vershm_txn *txn = begin(handles[way % 2]);
        must_ok(way & 4 ? vershm_txn_scan_range(txn, range, match_large, &seen)
                        : vershm_scan_range(handles[way % 2], range, match_large, &seen));
        must_eq(seen, COUNT_OF(value_sizes));
        must_ok(vershm_commit(txn));
    }
    vershm_close(handles[1]);
}

Test(ranges, give_whole_values_and_their_deadlines)
{
    in_both_kinds(carry_large_values);
}

static void pass_over_expired(vershm *db)
{
    for (uint64_t n = 0; n < 300; n++)
        must_ok(vershm_put_ttl(db, serial("a", n), vershm_str(""), VERSHM_ANY, TTL_MS, NULL));
    put_words(db, "c d");
    put_text_ttl(db, "b", "", TTL_MS);
    vershm_txn *holder = hold(db, "b");
    wall_clock_advance(TTL_MS);
    must_list(db, RANGE(.limit = 2), "b c");
    vershm_abort(holder);
    must_list(db, RANGE(.limit = 2), "c d");
}

Test(ranges, expired_records_are_missing_unless_locked_and_use_up_no_limit)
{
    in_both_kinds(pass_over_expired);
}

/* Visitors */

enum { ROWS = 600 };

struct walk {
    vershm *db;
    uint64_t seen;
    vershm_status verdict;
};

static vershm_status stop_at_third(const vershm_record *record, void *context)
{
    (void)record;
    struct walk *walk = context;
    return ++walk->seen == 3 ? walk->verdict : VERSHM_OK;
}

static void stop_scans(vershm *db)
{
    put_serials(db, "", 0, ROWS);
    for (vershm_status verdict = VERSHM_NOT_FOUND; verdict <= VERSHM_CANCELLED; verdict++) {
        struct walk walk = {.verdict = verdict};
        must_give(vershm_scan_range(db, NULL, stop_at_third, &walk), verdict);
        must_eq(walk.seen, 3);
    }
}

Test(ranges, visitor_stops_the_scan_with_any_status)
{
    in_both_kinds(stop_scans);
}

/* Deletes its record and the next, and adds two behind the scan. The file grows meanwhile. */
static vershm_status rearrange(const vershm_record *record, void *context)
{
    struct walk *walk = context;
    uint64_t number = 2 * walk->seen++;
    must_eq(count_in_order(walk->db, RANGE(.from = record->key, .limit = 2)), 2);
    must_ok(vershm_delete(walk->db, record->key, record->version, NULL));
    must_ok(vershm_delete(walk->db, serial("m", number + 1), VERSHM_ANY, NULL));
    put_serials(walk->db, "a", number, number + 2);
    if (number == ROWS / 2)
        must_ok(put_blank(walk->db, 0, 4 * MIB, VERSHM_NO_EXPIRY));
    must_eq(compare_keys(record->key, serial("m", number)), 0);
    return VERSHM_OK;
}

static void write_while_visiting(vershm *db)
{
    struct walk walk = {.db = db};
    put_serials(db, "m", 0, ROWS);
    must_ok(vershm_scan_range(db, RANGE(.limit = ROWS / 2), rearrange, &walk));
    must_eq(walk.seen, ROWS / 2);
    must_eq(count_in_order(db, UNDER("a")), ROWS);
    must_eq(must_be_in_order(db), ROWS + 1);
}

Test(ranges, visitor_may_scan_delete_and_insert)
{
    in_both_kinds(write_while_visiting);
}

static vershm_status delete_most_of_the_rest(const vershm_record *record, void *context)
{
    struct walk *walk = context;
    if (walk->seen == 0)
        must_ok(vershm_delete_prefix(walk->db, vershm_str("b"), NULL));
    must_eq(serial_number(record->key), walk->seen++);
    return VERSHM_OK;
}

static void reach_limit_past_deletes(vershm *db)
{
    struct walk walk = {.db = db};
    put_serials(db, "a", 0, 1);
    put_serials(db, "b", 0, ROWS);
    put_serials(db, "c", 1, ROWS);
    must_ok(vershm_scan_range(db, RANGE(.limit = 5), delete_most_of_the_rest, &walk));
    must_eq(walk.seen, 5);
}

Test(ranges, limit_is_reached_though_the_next_keys_go_meanwhile)
{
    in_both_kinds(reach_limit_past_deletes);
}

/* Among writers. Of the keys below SPAN, each multiple of STRIDE exists throughout. */

enum { SPAN = 6000, STRIDE = 40, WRITERS = 3, BURST = 300 };

struct churn {
    vershm *db;
    atomic_bool stop;
    counter bursts;
    /* The scan's. */
    bool reverse;
    uint64_t steady_seen, last;
};

static vershm_bytes churned_key(struct key *key, uint64_t number)
{
    /* Long keys make the tree tall. */
    return serial_fill(key, number < SPAN / 2 ? "a" : "b", number, number < SPAN / 2 ? 16 : 400);
}

static void put_churned(vershm *db, uint64_t number)
{
    struct key key;
    char value[40];
    must_ok(vershm_put(db, churned_key(&key, number), payload_fill(value, sizeof value, number),
                       VERSHM_ANY, NULL));
}

/* Runs of neighbours come and go, so that leaves split and merge. */
static void keep_churning(unsigned index, void *context)
{
    struct churn *churn = context;
    for (rng random = rng_new(index); !churn->stop; counter_raise(&churn->bursts)) {
        uint64_t first = rng_below(&random, SPAN - BURST);
        bool inserts = rng_below(&random, 2);
        for (uint64_t n = first; n < first + BURST; n++) {
            struct key key;
            vershm_status status = VERSHM_OK;
            if (inserts || n % STRIDE == 0)
                put_churned(churn->db, n);
            else
                status = vershm_delete(churn->db, churned_key(&key, n), VERSHM_ANY, NULL);
            must(status == VERSHM_OK || status == VERSHM_NOT_FOUND);
        }
    }
}

static vershm_status see_churned(const vershm_record *record, void *context)
{
    struct churn *churn = context;
    uint64_t number = serial_number(record->key);
    uint64_t place = churn->reverse ? SPAN - number : number + 1;
    must(payload_matches(record->value.data, record->value.size, number));
    must_ge(place, churn->last + 1);
    churn->last = place;
    /* However the processes are scheduled, the writers get on in the middle of each scan. */
    if (number % STRIDE == 0 && ++churn->steady_seen == SPAN / STRIDE / 2)
        counter_await(&churn->bursts, counter_read(&churn->bursts) + WRITERS + 1);
    return VERSHM_OK;
}

static void scan_among_writers(vershm *db)
{
    struct churn *churn = shared_alloc(sizeof *churn);
    churn->db = db;
    for (uint64_t n = 0; n < SPAN; n += STRIDE)
        put_churned(db, n);
    pid_t writers[WRITERS];
    for (unsigned i = 0; i < WRITERS; i++)
        writers[i] = child_start(keep_churning, i, churn);
    vershm *reader = store_open_read_only();
    uint64_t bursts = scaled(600, 300000);
    for (uint64_t scan = 0; scan < 4 || counter_read(&churn->bursts) < bursts; scan++) {
        churn->reverse = scan % 2;
        churn->steady_seen = churn->last = 0;
        must_ok(vershm_scan_range(scan & 2 ? reader : db,
                                  RANGE(.flags = churn->reverse ? VERSHM_REVERSE : 0), see_churned,
                                  churn));
        must_eq(churn->steady_seen, SPAN / STRIDE);
    }
    churn->stop = true;
    for (unsigned i = 0; i < WRITERS; i++)
        child_join(writers[i]);
    vershm_close(reader);
    must_be_in_order(db);
}

Test(ranges, each_lasting_record_is_visited_once_and_in_order_while_others_write)
{
    in_both_kinds(scan_among_writers);
}

static vershm_status count_under_k(const vershm_record *record, void *count)
{
    must_eq(*(const char *)record->key.data, 'k');
    ++*(uint64_t *)count;
    return VERSHM_OK;
}

Test(ranges, any_order_keeps_to_the_bounds_and_the_limit)
{
    vershm *db = store_open();
    put_words(db, "a k1 k2 k3 k4 k5 z");
    for (uint64_t limit = 0; limit < 7; limit++) {
        uint64_t count = 0;
        must_ok(vershm_scan_range(
            db, RANGE(.flags = VERSHM_ANY_ORDER, .prefix = vershm_str("k"), .limit = limit),
            count_under_k, &count));
        must_eq(count, limit && limit < 5 ? limit : 5);
    }
    store_finish(db);
}
