/* One record: get, put, delete and add, and the versions that they keep. */
#include "harness/fixtures.h"

static vershm_status save_book(vershm *db, const char *text, uint64_t expected, uint64_t *version)
{
    return vershm_put(db, vershm_str("book/1"), vershm_str(text), expected, version);
}

Test(record, second_editor_is_refused_with_both_versions_reloads_and_succeeds)
{
    vershm *db = store_open();
    counter *turn = counter_new();
    must_ok(save_book(db, "draft", VERSHM_ABSENT, NULL));

    pid_t second = child_fork();
    uint64_t version = must_hold(db, "book/1", "draft");
    if (second == 0) {
        counter_raise(turn);
        counter_await(turn, 2);
        must_give(save_book(db, "second's", version, &version), VERSHM_STALE);
        must_eq(version, 2);
        must_mention("tried to update \"book/1\" at version 1, but it is at version 2");
        must_ok(save_book(db, "first's and second's", must_hold(db, "book/1", "first's"), NULL));
        child_exit();
    }
    counter_await(turn, 1);
    must_ok(save_book(db, "first's", version, NULL));
    counter_raise(turn);
    child_join(second);
    must_eq(must_hold(db, "book/1", "first's and second's"), 3);
    store_finish(db);
}

typedef struct counter_hall {
    counter have_read, refusals;
} counter_hall;

static void withdraw(unsigned index, void *context)
{
    counter_hall *hall = context;
    vershm *db = store_open();
    for (;; counter_raise(&hall->refusals)) {
        uint64_t version;
        int64_t balance = get_amount(db, vershm_str("account"), &version);
        counter_raise(&hall->have_read);
        counter_await(&hall->have_read, 2);
        vershm_status status =
            put_amount(db, vershm_str("account"), balance - (index ? 200 : 100), version);
        if (status == VERSHM_OK)
            return;
        must_give(status, VERSHM_STALE);
    }
}

Test(record, withdrawals_of_100_and_200_from_1000_leave_700)
{
    vershm *db = store_open();
    counter_hall *hall = shared_alloc(sizeof *hall);
    put_text(db, "account", "1000");
    children_run(2, withdraw, hall);
    must_eq(must_hold(db, "account", "700"), 3);
    must_eq(counter_read(&hall->refusals), 1);
    store_finish(db);
}

Test(record, fresh_store_numbers_each_record_from_one)
{
    vershm *db = store_open();
    for (uint64_t version = 1; version <= 100000; version++)
        must_eq(put_text(db, "x", "the same value"), version);
    must_eq(put_text(db, "y", "another record"), 1);
    store_finish(db);
}

Test(record, stale_put_reports_the_actual_version_and_changes_nothing)
{
    vershm *db = store_open();
    uint64_t version = 99;
    must_give(save_book(db, "lost", 1, &version), VERSHM_STALE);
    must_eq(version, VERSHM_ABSENT);
    must_hold(db, "book/1", NULL);

    put_text(db, "book/1", "old");
    put_text(db, "book/1", "kept");
    const uint64_t wrong[] = {VERSHM_ABSENT, 1, 3, ((uint64_t)1 << 32) + 2, VERSHM_ANY - 1};
    for (size_t i = 0; i < COUNT_OF(wrong); i++) {
        version = 99;
        must_give(save_book(db, "lost", wrong[i], &version), VERSHM_STALE);
        must_eq(version, 2);
    }
    must_eq(must_hold(db, "book/1", "kept"), 2);
    store_finish(db);
}

static void must_delete(vershm *db, uint64_t expected, vershm_status status, uint64_t reported)
{
    uint64_t version = 99;
    must_give(vershm_delete(db, vershm_str("x"), expected, &version), status);
    if (status != VERSHM_NOT_FOUND)
        must_eq(version, reported);
}

Test(record, delete_checks_the_version)
{
    vershm *db = store_open();
    for (int round = 0; round < 2; round++) {
        must_delete(db, VERSHM_ANY, VERSHM_NOT_FOUND, VERSHM_ABSENT);
        must_delete(db, VERSHM_ABSENT, VERSHM_NOT_FOUND, VERSHM_ABSENT);
        must_delete(db, 1, VERSHM_STALE, VERSHM_ABSENT);
        uint64_t version = put_text(db, "x", "here");
        must_delete(db, VERSHM_ABSENT, VERSHM_STALE, version);
        must_delete(db, version + 1, VERSHM_STALE, version);
        must_hold(db, "x", "here");
        must_delete(db, version, VERSHM_OK, VERSHM_ABSENT);
        must_hold(db, "x", NULL);
    }
    store_finish(db);
}

Test(record, key_never_gets_a_version_that_it_had_before)
{
    vershm *db = store_open();
    uint64_t last = 0;
    for (uint64_t round = 0; round < 12; round++) {
        must_ge(put_text(db, "x", "born"), last + 1);
        last = put_text(db, "x", "changed");
        must_delete(db, last, VERSHM_OK, VERSHM_ABSENT);
        /* Its tombstone stays, is dropped on request, or is dropped as the index grows. */
        if (round % 3 == 1)
            must_ok(vershm_reclaim(db));
        if (round % 3 == 2)
            put_range(db, 0, round * round * 300, 8);
        if (round % 2) {
            vershm_close(db);
            db = store_open();
        }
    }
    store_finish(db);
}

Test(record, small_buffer_gets_the_size_needed_and_is_not_overrun)
{
    enum { SIZE = 100, GUARD = 0xa5 };
    vershm *db = store_open();
    put_range(db, 0, 1, SIZE);
    for (size_t capacity = 0; capacity <= SIZE + 16; capacity++) {
        unsigned char buffer[2 * SIZE];
        memset(buffer, GUARD, sizeof buffer);
        vershm_info info = {0};
        must_give(vershm_get(db, number_key(0), capacity ? buffer : NULL, capacity, &info),
                  capacity < SIZE ? VERSHM_TOO_SMALL : VERSHM_OK);
        must(info.size == SIZE && info.version == 1);
        for (size_t i = capacity; i < sizeof buffer; i++)
            must_eq(buffer[i], GUARD);
    }
    store_finish(db);
}

Test(record, empty_value_is_not_a_missing_record)
{
    vershm *db = store_open();
    vershm_info info;
    must_ok(vershm_put(db, vershm_str("x"), vershm_mem(NULL, 0), VERSHM_ABSENT, NULL));
    must_ok(vershm_get(db, vershm_str("x"), NULL, 0, &info));
    must(info.size == 0 && info.version == 1);
    must_eq(count_records(db, "x"), 1);
    store_finish(db);
}

Test(record, keys_of_zero_bytes_differ_by_their_length_alone)
{
    static const char zeros[VERSHM_MAX_KEY_SIZE];
    vershm *db = store_open();
    for (size_t size = 1; size <= sizeof zeros; size++)
        must_ok(put_amount(db, vershm_mem(zeros, size), (int64_t)size, VERSHM_ABSENT));
    for (size_t size = 1; size <= sizeof zeros; size++)
        must_eq(get_amount(db, vershm_mem(zeros, size), NULL), size);
    store_finish(db);
}

Test(record, values_of_every_size_come_back_whole)
{
    vershm *db = store_open();
    for (size_t size = 0; size < 4 * KIB; size++)
        put_range(db, size, size + 1, size);
    for (size_t size = 0; size < 4 * KIB; size++)
        must_hold_range(db, size, size + 1, size);
    /* Around each power of two, where a header tips a value into the next size of block. */
    for (size_t power = 4 * KIB; power <= 256 * KIB; power *= 2) {
        for (size_t size = power - 80; size <= power + 8; size++) {
            put_range(db, 0, 3, size);
            must_hold_range(db, 0, 3, size);
        }
    }
    store_finish(db);
}

static vershm_status add(vershm *db, int64_t delta, int64_t *result)
{
    return vershm_add(db, vershm_str("n"), delta, INT64_MIN, INT64_MAX, result);
}

Test(add, counts_from_zero_in_decimal_text)
{
    vershm *db = store_open();
    int64_t result;
    must_ok(add(db, 5, &result));
    must_eq(result, 5);
    must_eq(must_hold(db, "n", "5"), 1);
    must_ok(add(db, -105, &result));
    must_eq(result, -100);
    must_eq(must_hold(db, "n", "-100"), 2);
    must_ok(add(db, 100, NULL));
    must_hold(db, "n", "0");

    put_text(db, "n", "41");
    must_ok(vershm_delete(db, vershm_str("n"), VERSHM_ANY, NULL));
    must_ok(add(db, 1, NULL));
    must_ge(must_hold(db, "n", "1"), 5);
    store_finish(db);
}

Test(add, stays_within_inclusive_bounds)
{
    vershm *db = store_open();
    vershm_bytes n = vershm_str("n");
    int64_t result = 99;
    must_give(vershm_add(db, n, -1, 0, 10, &result), VERSHM_OUT_OF_RANGE);
    must_eq(result, 0);
    must_hold(db, "n", NULL);
    must_ok(vershm_add(db, n, 10, 0, 10, NULL));
    must_give(vershm_add(db, n, 1, 0, 10, &result), VERSHM_OUT_OF_RANGE);
    must_mention("\"n\"");
    must_eq(result, 10);
    must_give(vershm_add(db, n, -11, 0, 10, NULL), VERSHM_OUT_OF_RANGE);
    must_ok(vershm_add(db, n, -10, 0, 10, NULL));
    must_eq(must_hold(db, "n", "0"), 2);
    store_finish(db);
}

Test(add, reaches_both_ends_of_64_bits_and_never_wraps)
{
    vershm *db = store_open();
    int64_t result;
    must_ok(add(db, INT64_MAX, NULL));
    must_hold(db, "n", "9223372036854775807");
    must_give(add(db, 1, &result), VERSHM_OUT_OF_RANGE);
    must_eq(result, INT64_MAX);
    must_ok(add(db, INT64_MIN, NULL));
    must_give(add(db, INT64_MIN, NULL), VERSHM_OUT_OF_RANGE);
    must_ok(add(db, -INT64_MAX, NULL));
    must_hold(db, "n", "-9223372036854775808");
    must_give(add(db, -1, &result), VERSHM_OUT_OF_RANGE);
    must_eq(result, INT64_MIN);
    store_finish(db);
}

Test(add, leaves_alone_what_is_no_64_bit_integer)
{
    static const char *const texts[] = {
        "",
        "-",
        "ten",
        "1.5",
        "1e3",
        "0x10",
        "12 apples",
        "1 2",
        "--1",
        "9223372036854775808",
        "-9223372036854775809",
        "18446744073709551617",
        "1000000000000000000000000000000000000000000000000000000000000000000000000000000"};
    vershm *db = store_open();
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        uint64_t version = put_text(db, "n", texts[i]);
        must_give(add(db, 1, NULL), VERSHM_NOT_INTEGER);
        must_mention("\"n\"");
        must_eq(must_hold(db, "n", texts[i]), version);
    }
    const char with_a_zero_byte[] = {'1', '\0', '2'};
    must_ok(vershm_put(db, vershm_str("n"), vershm_mem(with_a_zero_byte, 3), VERSHM_ANY, NULL));
    must_give(add(db, 1, NULL), VERSHM_NOT_INTEGER);
    store_finish(db);
}

Test(get_many, gives_each_element_what_get_would)
{
    enum { RECORDS = 300, READS = 1000, CAPACITY = 200 };
    static vershm_read reads[READS];
    static uint64_t numbers[READS];
    static char buffers[READS][CAPACITY];
    vershm *db = store_open();
    for (uint64_t n = 0; n < RECORDS; n++)
        put_range(db, n, n + 1, n);

    rng random = rng_new(0);
    for (size_t count = 0; count < READS; count += 1 + count / 32) {
        for (size_t i = 0; i <= count; i++) {
            numbers[i] = rng_below(&random, RECORDS + 100);
            reads[i] = (vershm_read){.key = vershm_mem(&numbers[i], 8),
                                     .buffer = buffers[i],
                                     .capacity = CAPACITY,
                                     .status = VERSHM_CANCELLED};
        }
        must_ok(vershm_get_many(db, reads, count));
        must_give(reads[count].status, VERSHM_CANCELLED);
        for (size_t i = 0; i < count; i++) {
            uint64_t n = numbers[i];
            must_give(reads[i].status, vershm_get(db, reads[i].key, scratch(), CAPACITY, NULL));
            must(n >= RECORDS || (reads[i].info.size == n && reads[i].info.version == 1));
            must(n > CAPACITY || payload_matches(buffers[i], n, n));
        }
    }
    store_finish(db);
}

Test(get_many, ends_at_an_element_that_is_misused)
{
    vershm *db = store_open();
    vershm_read reads[] = {{.key = vershm_str("fine")}, {.key = vershm_str("")}};
    must_ok(vershm_get_many(db, NULL, 0));
    must_give(vershm_get_many(db, reads, 2), VERSHM_INVALID);
    reads[1].key = vershm_mem(scratch(), VERSHM_MAX_KEY_SIZE + 1);
    must_give(vershm_get_many(db, reads, 2), VERSHM_TOO_BIG);
    reads[1] = (vershm_read){.key = vershm_str("no buffer"), .capacity = 1};
    must_give(vershm_get_many(db, reads, 2), VERSHM_INVALID);
    store_finish(db);
}
