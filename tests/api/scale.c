/* At ten times the usual size, time and memory grow in proportion. Suite `soak`. */
#include "harness/fixtures.h"

#include <malloc.h>
#include <stdio.h>
#include <sys/resource.h>
#include <unistd.h>

/* Linear work may take three times its share, for the caches that it outgrows; quadratic work
 * would take ten times. */
enum { SCALE = 10, TIME_SLACK = 3, USUAL_RECORDS = 1000000, SIZE = 100, TIME_LIMIT_S = 900 };

typedef enum phase { INSERT, GET, SCAN, CHECK, BACKUP, RESTORE, DELETE, PHASES } phase;
static const char *const phase_names[PHASES] = {"insert", "get",     "scan",  "check",
                                                "backup", "restore", "delete"};

typedef struct costs {
    int64_t time_us[PHASES];
    uint64_t file_bytes;
    long open_faults;
} costs;

/* The processor time since the last call. */
static int64_t lap_us(void)
{
    static int64_t last_us;
    int64_t previous_us = last_us;
    last_us = cpu_time_us(getpid());
    return last_us - previous_us;
}

static struct rusage usage(void)
{
    struct rusage used;
    must_eq(getrusage(RUSAGE_SELF, &used), 0);
    return used;
}

static void must_be_linear(const char *what, int64_t usual, int64_t large, int64_t slack)
{
    printf("%-24s %12" PRId64 " %12" PRId64 "  x%.1f\n", what, usual, large,
           (double)large / (double)usual);
    must_say(large <= usual * SCALE * slack, "%s grows faster than the size", what);
}

static long faults_to_open(void)
{
    long before = usage().ru_minflt;
    vershm *db = store_open();
    must_ok(put_numbered(db, 0, SIZE));
    vershm_close(db);
    return usage().ru_minflt - before;
}

static costs measure_store(uint64_t records)
{
    costs spent;
    const char *backup = temp_path("backup"), *restored = temp_path("restored");
    vershm *db = store_open();
    lap_us();
    put_range(db, 0, records, SIZE);
    spent.time_us[INSERT] = lap_us();
    must_hold_range(db, 0, records, SIZE);
    spent.time_us[GET] = lap_us();
    must_eq(count_records(db, ""), records);
    spent.time_us[SCAN] = lap_us();
    must_eq(must_be_clean(db).records, records);
    spent.time_us[CHECK] = lap_us();
    must_ok(vershm_backup(db, backup));
    spent.time_us[BACKUP] = lap_us();
    must_ok(vershm_restore(backup, restored, NULL, NULL));
    spent.time_us[RESTORE] = lap_us();
    must(unlink(backup) == 0 && unlink(restored) == 0);
    spent.file_bytes = file_size(store_path());
    spent.open_faults = faults_to_open();
    lap_us();
    delete_range(db, 0, records);
    spent.time_us[DELETE] = lap_us();
    store_finish(db);
    must_eq(unlink(store_path()), 0);
    return spent;
}

Test(scale, ten_million_records_cost_in_proportion_and_open_as_cheaply)
{
    test_time_limit(TIME_LIMIT_S);
    costs usual = measure_store(USUAL_RECORDS);
    costs large = measure_store((uint64_t)SCALE * USUAL_RECORDS);
    for (phase at = INSERT; at < PHASES; at++)
        must_be_linear(phase_names[at], usual.time_us[at], large.time_us[at], TIME_SLACK);
    must_le(large.file_bytes, (uint64_t)170 * SCALE * USUAL_RECORDS);
    must_le(large.open_faults, 2 * usual.open_faults + 16);
}

typedef struct txn_costs {
    int64_t time_us, memory_kib;
} txn_costs;

/* Not the resident size: that moves by whole huge pages of the store. */
static uint64_t heap_bytes(void)
{
    struct mallinfo2 heap = mallinfo2();
    return heap.uordblks + heap.hblkhd;
}

static void measure_transactions(unsigned records, void *context)
{
    txn_costs *spent = context;
    vershm *db = store_open();
    const vershm_bytes *keys = number_keys(records);
    bank_open(db, records);
    uint64_t before_bytes = heap_bytes(), most_bytes = 0;
    lap_us();
    for (int round = 0; round < 10; round++) {
        vershm_txn *txn = begin(db);
        if (round % 2)
            must_ok(vershm_lock_all(txn, keys, records, EXCLUSIVE, VERSHM_NOWAIT));
        for (size_t n = 0; n < records; n++)
            must_ok(txn_add_amount(txn, keys[n], n % 2 ? 1 : -1));
        if (heap_bytes() > most_bytes)
            most_bytes = heap_bytes();
        must_ok(vershm_commit(txn));
    }
    *spent = (txn_costs){lap_us(), (int64_t)(most_bytes - before_bytes) / 1024};
    must_balance(db, records);
    store_finish(db);
    must_eq(unlink(store_path()), 0);
}

Test(scale, largest_transaction_costs_in_proportion)
{
    txn_costs *spent = shared_alloc(2 * sizeof *spent);
    child_join(child_start(measure_transactions, VERSHM_MAX_TXN_RECORDS / SCALE, &spent[0]));
    child_join(child_start(measure_transactions, VERSHM_MAX_TXN_RECORDS, &spent[1]));
    must_be_linear("transaction", spent[0].time_us, spent[1].time_us, TIME_SLACK);
    must_be_linear("transaction's memory", spent[0].memory_kib, spent[1].memory_kib, 2);
}

Test(scale, store_grows_past_what_32_bits_can_address)
{
    enum { VALUES = 280, SMALL_ONES = 100000 };
    test_time_limit(TIME_LIMIT_S);
    vershm *db = store_open();
    put_range(db, 0, VALUES, VERSHM_MAX_VALUE_SIZE);
    put_range(db, VALUES, SMALL_ONES, SIZE);
    must_ge(file_size(store_path()), (uint64_t)UINT32_MAX + 1);
    must_hold_range(db, 0, VALUES, VERSHM_MAX_VALUE_SIZE);
    must_hold_range(db, VALUES, SMALL_ONES, SIZE);
    store_finish(db);
}
