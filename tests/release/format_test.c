/* Files that the first release wrote stay readable and keep their format, and files from a later
 * format are refused. */
#include "harness/unpacked.h"

#include <fcntl.h>
#include <unistd.h>

/* Stores and backups begin with eight bytes of magic, then a 32-bit little-endian format. */
enum { FORMAT_OFFSET = 8 };

static const char *unpack_as_format_77(const char *name)
{
    const char *path = unpack(name, temp_path(name));
    int file = open(path, O_WRONLY);
    must_eq(pwrite(file, (uint8_t[]){77, 0, 0, 0}, 4, FORMAT_OFFSET), 4);
    close(file);
    return path;
}

Test(format, first_store_opens_whole)
{
    unpack_first_store(store_path());
    must_open_whole(store_path());
    must_eq(format_of(store_path()), 1);
}

Test(format, first_backup_restores_whole)
{
    const char *backup = unpack("format-1.backup", temp_path("backup"));
    must_ok(vershm_restore(backup, store_path(), NULL, NULL));
    must_open_whole(store_path());
}

Test(format, newer_store_is_refused_by_name)
{
    vershm *db;
    must_give(vershm_open(unpack_as_format_77("format-1.store"), NULL, &db), VERSHM_INCOMPATIBLE);
    must_mention("format 77");
}

Test(format, newer_backup_is_refused_by_name)
{
    must_give(vershm_restore(unpack_as_format_77("format-1.backup"), store_path(), NULL, NULL),
              VERSHM_INCOMPATIBLE);
    must_mention("format 77");
    must(access(store_path(), F_OK) != 0);
}

/* What format 1 cannot hold */

static vershm *open_first_store(void)
{
    unpack_first_store(store_path());
    return store_open();
}

#define must_need_conversion(call) \
    (must_give(call, VERSHM_INCOMPATIBLE), must_mention("`vershm convert`"))

Test(format, first_store_refuses_expiry_and_trimming_and_changes_nothing)
{
    static const int64_t times_ms[] = {-1, 0, 1000, INT64_MAX - 1};
    vershm *db = open_first_store();
    vershm_bytes key = vershm_str("count");
    vershm_bytes value = vershm_str("2");
    uint64_t version = put_text(db, "count", "1");
    for (size_t i = 0; i < COUNT_OF(times_ms); i++) {
        int64_t time_ms = times_ms[i];
        must_need_conversion(vershm_put_ttl(db, key, value, VERSHM_ANY, time_ms, NULL));
        must_need_conversion(vershm_put_until(db, key, value, VERSHM_ANY, time_ms, NULL));
        must_need_conversion(vershm_add_ttl(db, key, 1, 0, INT64_MAX, time_ms, NULL));
        must_need_conversion(vershm_touch(db, key, VERSHM_ANY, time_ms));

        vershm_txn *txn;
        must_ok(vershm_begin(db, &txn));
        must_need_conversion(vershm_txn_put_ttl(txn, key, value, VERSHM_ANY, time_ms));
        must_need_conversion(vershm_txn_put_until(txn, key, value, VERSHM_ANY, time_ms));
        must_need_conversion(vershm_txn_add(txn, key, 1, 0, INT64_MAX, time_ms, NULL));
        must_ok(vershm_commit(txn));
    }
    must_need_conversion(vershm_trim(db));
    must_eq(must_hold(db, "count", "1"), version);
    must_ok(vershm_delete(db, key, version, NULL));
    store_finish(db);
    must_hold_fixture(store_path());
    must_eq(format_of(store_path()), 1);
}

Test(format, first_store_refuses_to_open_as_one_that_evicts)
{
    vershm *db;
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.max_size = 16 * MIB;
    unpack_first_store(store_path());
    options.flags = VERSHM_EVICT;
    must_need_conversion(vershm_open(store_path(), &options, &db));
    options.flags = VERSHM_EVICT_EXPIRING;
    must_need_conversion(vershm_open(store_path(), &options, &db));
    options.flags = VERSHM_NO_EVICT;
    db = store_open_at(store_path(), &options);
    store_finish(db);
}

static void count_to_six(vershm *db, vershm_bytes key, int64_t ttl_ms)
{
    must_ok(vershm_put_ttl(db, key, vershm_str("1"), VERSHM_ABSENT, ttl_ms, NULL));
    must_ok(vershm_put_until(db, key, vershm_str("2"), VERSHM_ANY, ttl_ms, NULL));
    must_ok(vershm_add_ttl(db, key, 1, 3, 3, ttl_ms, NULL));
    must_ok(vershm_touch(db, key, VERSHM_ANY, ttl_ms));
    vershm_txn *txn;
    must_ok(vershm_begin(db, &txn));
    must_ok(vershm_txn_put_ttl(txn, key, vershm_str("4"), VERSHM_ANY, ttl_ms));
    must_ok(vershm_txn_put_until(txn, key, vershm_str("5"), VERSHM_ANY, ttl_ms));
    must_ok(vershm_txn_add(txn, key, 1, 6, 6, ttl_ms, NULL));
    must_ok(vershm_commit(txn));
}

Test(format, first_store_takes_the_new_calls_that_ask_for_no_expiry)
{
    static const int64_t ttls_ms[] = {VERSHM_NO_EXPIRY, VERSHM_KEEP_EXPIRY};
    vershm *db = open_first_store();
    vershm_bytes key = vershm_str("count");
    for (size_t i = 0; i < COUNT_OF(ttls_ms); i++) {
        count_to_six(db, key, ttls_ms[i]);
        must_hold(db, "count", "6");

        char digit;
        int64_t left_ms;
        uint64_t deleted;
        vershm_record record = VERSHM_RECORD_INIT;
        must_ok(vershm_get_record(db, key, &digit, sizeof digit, &record));
        must_eq(record.expires_at_ms, VERSHM_NO_EXPIRY);
        must_ok(vershm_ttl(db, key, &left_ms));
        must_eq(left_ms, VERSHM_NO_EXPIRY);
        must_ok(vershm_delete_prefix(db, key, &deleted));
        must_eq(deleted, 1);
    }
    store_finish(db);
    must_hold_fixture(store_path());
    must_eq(format_of(store_path()), 1);
}
