/* Order is a store's own option: binding on all who open it, and kept or changed by a copy. */
#include "harness/model.h"
#include "harness/unpacked.h"

#include <unistd.h>

static vershm_options with_flags(uint32_t flags)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= flags;
    return options;
}

static vershm_status try_open(uint32_t flags)
{
    vershm *db;
    vershm_options options = with_flags(flags);
    vershm_status status = vershm_open(store_path(), &options, &db);
    must((status == VERSHM_OK) == (db != NULL));
    vershm_close(db);
    return status;
}

/* The store has a record. */
static void must_have_order(vershm *db, bool ordered)
{
    vershm_stats stats = store_stats(db);
    must_eq(stats.flags & VERSHM_ORDERED, ordered ? VERSHM_ORDERED : 0);
    must_eq(stats.tree_bytes > 0, ordered);
    must_be_in_order(db);

    struct key key;
    vershm_status expected = ordered ? VERSHM_OK : VERSHM_INCOMPATIBLE;
    vershm_txn *txn = begin(db);
    must_give(vershm_txn_scan_range(txn, RANGE(.limit = 1), ignore_record, NULL), expected);
    must_give(vershm_lock_next(txn, NULL, EXCLUSIVE, VERSHM_FOREVER, key.bytes, &key.size),
              expected);
    must_ok(vershm_commit(txn));
}

Test(copies, flags_that_contradict_the_store_are_refused_and_change_nothing)
{
    must_give(try_open(VERSHM_ORDERED | VERSHM_UNORDERED), VERSHM_INVALID);
    must(access(store_path(), F_OK) != 0);
    for (int ordered = 0; ordered < 2; ordered++) {
        uint32_t same = ordered ? VERSHM_ORDERED : VERSHM_UNORDERED;
        uint32_t other = ordered ? VERSHM_UNORDERED : VERSHM_ORDERED;
        vershm *db = store_open_with(same, 0);
        put_words(db, "b");
        vershm_close(db);

        const char *before = temp_path(ordered ? "ordered" : "unordered");
        copy_file(store_path(), before);
        must_give(try_open(other), VERSHM_INCOMPATIBLE);
        must_mention("order");
        must_give(try_open(other | VERSHM_RDONLY), VERSHM_INCOMPATIBLE);
        must(files_are_equal(store_path(), before));
        must_ok(try_open(same));
        must_ok(try_open(same | VERSHM_RDONLY));

        db = store_open();
        put_words(db, "c a");
        must_list(db, NULL, "a b c");
        must_have_order(db, ordered);
        store_discard(db);
    }
}

enum way { RESTORE, SALVAGE, CONVERT, WAYS };

/* Of store_path(), which is closed, or of its backup. The copy is then the only file at `path`. */
static vershm_status make_copy(enum way way, const char *backup, const char *path, uint32_t flags)
{
    vershm_options options = with_flags(flags);
    unlink(path);
    if (way == RESTORE)
        return vershm_restore(backup, path, &options, NULL);
    if (way == SALVAGE)
        return vershm_salvage(store_path(), path, &options, NULL, NULL);
    copy_file(store_path(), path);
    return vershm_convert(path, &options, NULL);
}

static void must_copy_in_every_way(bool ordered)
{
    static const uint32_t choices[] = {0, VERSHM_ORDERED, VERSHM_UNORDERED};
    const char *backup = temp_path("backup"), *path = temp_path("copy");
    struct model *model = model_new(0, scaled(1000, 50000));
    vershm *db = store_open_with(ordered ? VERSHM_ORDERED : 0, 0);
    model_change(model, db, NULL, scaled(3000, 150000), 70);
    must_ok(vershm_backup(db, backup));
    uint64_t records = must_be_in_order(db);
    vershm_close(db);

    for (enum way way = 0; way < WAYS; way++) {
        must_give(make_copy(way, backup, path, VERSHM_ORDERED | VERSHM_UNORDERED), VERSHM_INVALID);
        for (size_t i = 0; i < COUNT_OF(choices); i++) {
            must_ok(make_copy(way, backup, path, choices[i]));
            db = store_open_at(path, NULL);
            must_eq(store_stats(db).records, records);
            model_must_match(model, db, NULL, 10);
            put_serials(db, "new", 0, 100);
            must_have_order(db, choices[i] ? choices[i] == VERSHM_ORDERED : ordered);
            vershm_close(db);
        }
    }
}

Test(copies, of_an_ordered_store_keep_the_order_unless_told_to_drop_it)
{
    must_copy_in_every_way(true);
}

Test(copies, of_an_unordered_store_gain_order_only_if_told_to)
{
    must_copy_in_every_way(false);
}

Test(copies, of_format_1_can_gain_order)
{
    unpack_first_store(store_path());
    const char *backup = unpack("format-1.backup", temp_path("backup")), *path = temp_path("copy");
    must_give(try_open(VERSHM_ORDERED), VERSHM_INCOMPATIBLE);
    must_ok(try_open(VERSHM_UNORDERED));
    for (enum way way = 0; way < WAYS; way++) {
        must_ok(make_copy(way, backup, path, VERSHM_ORDERED));
        must_open_whole(path);
        vershm *db = store_open_at(path, NULL);
        must_have_order(db, true);
        vershm_close(db);
    }
    vershm *db = store_open();
    must_have_order(db, false);
    store_finish(db);
}

Test(copies, change_order_and_eviction_independently)
{
    static const struct {
        uint32_t asked, got;
    } steps[] = {
        {VERSHM_ORDERED, VERSHM_EVICT | VERSHM_ORDERED},
        {VERSHM_NO_EVICT, VERSHM_ORDERED},
        {VERSHM_EVICT_EXPIRING, VERSHM_EVICT_EXPIRING | VERSHM_ORDERED},
        {VERSHM_UNORDERED, VERSHM_EVICT_EXPIRING},
    };
    vershm *db = store_open_with(VERSHM_EVICT, 8 * MIB);
    put_words(db, "b a");
    vershm_close(db);
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        vershm_options options = with_flags(steps[i].asked);
        options.max_size = 8 * MIB;
        must_ok(vershm_convert(store_path(), &options, NULL));
        db = store_open();
        must_eq(store_stats(db).flags, steps[i].got);
        must_list(db, NULL, "a b");
        store_finish(db);
    }
}
