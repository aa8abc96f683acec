/* P4 for ranges: no committed transaction has seen, or missed, a phantom. */
#include "harness/ordered.h"

/* Booking a room */

enum { GUESTS = 6, BEDS = 3 };

struct hotel {
    vershm *db;
    uint64_t nights;
    counter looked;
    counter booked;
};

struct guest {
    struct hotel *hotel;
    uint64_t night, index;
    bool has_looked;
};

static vershm_status book_if_free(vershm_txn *txn, void *context)
{
    struct guest *guest = context;
    uint64_t first = guest->night * GUESTS, bookings;
    vershm_status status = txn_count_in_order(
        txn, RANGE(.from = serial("room/", first), .to = serial("room/", first + GUESTS)),
        &bookings);
    /* All of them have found the room empty before the first one books it. */
    if (!guest->has_looked) {
        guest->has_looked = true;
        must_eq(bookings, 0);
        counter_raise(&guest->hotel->looked);
        counter_await(&guest->hotel->looked, (uint32_t)(first + GUESTS));
    }
    if (status != VERSHM_OK || bookings >= BEDS)
        return status == VERSHM_OK ? VERSHM_CANCELLED : status;
    return vershm_txn_put(txn, serial("room/", first + guest->index), vershm_str(""), VERSHM_ANY);
}

static void book_each_night(unsigned index, void *context)
{
    struct hotel *hotel = context;
    for (uint64_t night = 0; night < hotel->nights; night++) {
        struct guest guest = {hotel, night, index, false};
        vershm_status status = vershm_transact(hotel->db, book_if_free, &guest, NULL);
        must_give(status, status == VERSHM_CANCELLED ? status : VERSHM_OK);
        if (status == VERSHM_OK)
            counter_raise(&hotel->booked);
    }
}

Test(phantoms, exactly_three_of_six_book_a_room_with_three_beds)
{
    struct hotel *hotel = shared_alloc(sizeof *hotel);
    hotel->db = ordered_open();
    hotel->nights = scaled(200, 200000);
    children_run(GUESTS, book_each_night, hotel);
    must_eq(counter_read(&hotel->booked), hotel->nights * BEDS);
    for (uint64_t first = 0; first < hotel->nights * GUESTS; first += GUESTS)
        must_eq(count_in_order(hotel->db, RANGE(.from = serial("room/", first),
                                                .to = serial("room/", first + GUESTS))),
                BEDS);
    store_finish(hotel->db);
}

/* Hermitage's schedules. A predicate on values is a scan of the table, whose rows are then tested.
 */

static vershm *db, *second, *third;

static void open_table(void)
{
    db = ordered_open();
    second = rival_of(db);
    third = rival_of(db);
    put_words(db, "t1=10 t2=20");
}

static void must_end_with(const char *rows)
{
    must_list(db, NULL, rows);
    vershm_close(second);
    vershm_close(third);
    store_discard(db);
}

#define TABLE UNDER("t")

Test(phantoms, pmp_two_predicates_do_not_straddle_an_insert)
{
    open_table();
    vershm_txn *t1 = begin(db), *t2 = begin(second);
    txn_must_list(t1, TABLE, "t1=10 t2=20"); /* No value is 30. */
    txn_put_text(t2, "t3", "30");
    must_ok(vershm_commit(t2));
    vershm_status status = vershm_txn_scan_range(t1, TABLE, ignore_record, NULL);
    must(status == VERSHM_OK || status == VERSHM_CONFLICT);
    must_give(vershm_commit(t1), VERSHM_CONFLICT);
    must_end_with("t1=10 t2=20 t3=30");
}

static vershm_status add_ten(const vershm_record *row, void *txn)
{
    return vershm_txn_add(txn, row->key, 10, 0, 100, VERSHM_NO_EXPIRY, NULL);
}

static vershm_status delete_if_twenty(const vershm_record *row, void *txn)
{
    return is_text(row->value, "20") ? vershm_txn_delete(txn, row->key, VERSHM_ANY) : VERSHM_OK;
}

Test(phantoms, pmp_write_predicate_does_not_straddle_an_update)
{
    for (int updater_first = 0; updater_first < 2; updater_first++) {
        open_table();
        vershm_txn *t1 = begin(db), *t2 = begin(second);
        must_ok(vershm_txn_scan_range(t1, TABLE, add_ten, t1));
        must_ok(vershm_txn_scan_range(t2, TABLE, delete_if_twenty, t2));
        must_ok(vershm_commit(updater_first ? t1 : t2));
        must_give(vershm_commit(updater_first ? t2 : t1), VERSHM_CONFLICT);
        must_end_with(updater_first ? "t1=20 t2=30" : "t1=10");
    }
}

Test(phantoms, g2_two_do_not_each_insert_what_the_other_found_missing)
{
    open_table();
    vershm_txn *t1 = begin(db), *t2 = begin(second);
    txn_must_list(t1, TABLE, "t1=10 t2=20"); /* No value is a multiple of 3. */
    txn_must_list(t2, TABLE, "t1=10 t2=20");
    txn_put_text(t1, "t3", "30");
    txn_put_text(t2, "t4", "42");
    must_ok(vershm_commit(t1));
    must_give(vershm_commit(t2), VERSHM_CONFLICT);
    must_end_with("t1=10 t2=20 t3=30");
}

/* The first would have to come before the second, whose write it missed, and after the third, which
 * saw that write but not the first's. */
Test(phantoms, g2_with_two_anti_dependencies_and_a_reader_is_refused)
{
    for (int inserts = 0; inserts < 2; inserts++) {
        const char *rows = inserts ? "t1=10 t2=20 t3=25" : "t1=10 t2=25";
        open_table();
        vershm_txn *t1 = begin(db);
        txn_must_list(t1, TABLE, "t1=10 t2=20");
        vershm_txn *t2 = begin(second);
        txn_put_text(t2, inserts ? "t3" : "t2", "25");
        must_ok(vershm_commit(t2));
        vershm_txn *t3 = begin(third);
        txn_must_list(t3, TABLE, rows);
        must_ok(vershm_commit(t3));
        txn_put_text(t1, "t1", "0");
        must_give(vershm_commit(t1), VERSHM_CONFLICT);
        must_end_with(rows);
    }
}

/* Tokens. Each moves by a delete and an insert in one commit, so a scan that is no transaction can
 * meet it twice, or not at all. */

enum { TOKENS = 6, PLACES = 1000, MOVERS = 2, COUNTERS = 2 };

struct board {
    vershm *db;
    uint64_t moves;
    counter finished;
};

static void move_token(struct board *board, uint64_t *place, rng *random)
{
    uint64_t next =
        (*place + TOKENS * (1 + rng_below(random, PLACES - 1))) % ((uint64_t)TOKENS * PLACES);
    vershm_status status;
    do {
        vershm_txn *txn = begin(board->db);
        must_ok(vershm_txn_delete(txn, serial_sized("", *place, 600), VERSHM_ANY));
        must_ok(vershm_txn_put(txn, serial_sized("", next, 600), vershm_str(""), VERSHM_ANY));
        status = vershm_commit(txn);
    } while (status == VERSHM_CONFLICT);
    must_ok(status);
    *place = next;
}

static vershm_status count_tokens(vershm_txn *txn, void *count)
{
    return txn_count_in_order(txn, NULL, count);
}

static void move_or_count(unsigned index, void *context)
{
    struct board *board = context;
    if (index < MOVERS) {
        rng random = rng_new(index);
        uint64_t places[TOKENS] = {0, 1, 2, 3, 4, 5};
        for (uint64_t i = 0; i < board->moves; i++)
            move_token(board, &places[(i * MOVERS + index) % TOKENS], &random);
        counter_raise(&board->finished);
        return;
    }
    vershm *own = index % 2 ? store_open_read_only() : board->db;
    do {
        uint64_t count;
        must_ok(vershm_transact(own, count_tokens, &count, NULL));
        must_eq(count, TOKENS);
    } while (counter_read(&board->finished) < MOVERS);
}

Test(phantoms, committed_scan_counts_each_moving_record_once)
{
    struct board *board = shared_alloc(sizeof *board);
    board->db = ordered_open();
    board->moves = scaled(6000, 3000000);
    for (uint64_t n = 0; n < TOKENS; n++)
        must_ok(vershm_put(board->db, serial_sized("", n, 600), vershm_str(""), VERSHM_ANY, NULL));
    children_run(MOVERS + COUNTERS, move_or_count, board);
    must_eq(must_be_in_order(board->db), TOKENS);
    store_finish(board->db);
}
