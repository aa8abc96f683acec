/* A store's cap, eviction and format, as create, restore and convert set them; and trim. */
#include "run.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

enum { BIG_SIZE = 10000 };

/* Writes records of BIG_SIZE bytes under new keys, until one is refused. */
static vershm_status pour(vershm *db, size_t bytes, int64_t ttl_ms)
{
    static char value[BIG_SIZE];
    static unsigned serial;
    vershm_status status = VERSHM_OK;
    for (size_t i = 0; i < bytes / BIG_SIZE && status == VERSHM_OK; i++) {
        char key[32];
        snprintf(key, sizeof key, "big/%u", serial++);
        status = vershm_put_ttl(db, vershm_str(key), vershm_mem(value, sizeof value), VERSHM_ANY,
                                ttl_ms, NULL);
    }
    return status;
}

static void must_have(const char *path, uint64_t max_bytes, const char *options)
{
    const char *text = must_print(run("stat", path), NULL);
    must_contain(text, format("\nmax_bytes       %" PRIu64 " ", max_bytes));
    must_contain(text, format("\noptions         %s\n", options));
}

static struct stat status_of(const char *path)
{
    struct stat file;
    must_eq(stat(path, &file), 0);
    return file;
}

Test(space, eviction_needs_a_cap_and_is_of_one_kind)
{
    must_refuse(run("create", STORE, "--evict"), 2, "--evict needs --max-size");
    must_refuse(run("create", STORE, "--evict-expiring"), 2, "--evict-expiring needs --max-size");
    must_refuse(run("create", STORE, "--max-size=4M", "--evict", "--evict-expiring"), 2,
                "together");
    must_refuse(run("convert", STORE, "--evict", "--no-evict"), 2, "together");
    must_refuse(run("restore", "b", STORE, "--evict-expiring", "--no-evict"), 2, "together");
    must(!exists(STORE));
}

Test(space, evicting_store_makes_room_and_counts_it)
{
    must_print(run("create", STORE, "--max-size=4M", "--evict"), "");
    vershm *db = store_open();
    must_print(run("put", STORE, "k", "v", "--ttl=0"), "1\n");
    must_print(run("put", STORE, "k", "v"), NULL);
    must_ok(pour(db, 8 * MIB, VERSHM_NO_EXPIRY));
    must_print(run("put", STORE, "last", repeated('v', BIG_SIZE)), NULL);
    uint64_t evictions = store_stats(db).evictions;
    must_ge(evictions, 4 * MIB / BIG_SIZE);

    const char *text = must_print(run("stat", STORE), NULL);
    must_contain(text, format("expirations     1\nevictions       %" PRIu64 "\n", evictions));
    must_contain(must_contain(text, "format          2\n"), "options         evict\n");
    text = must_print(run("stat", STORE, "--json"), NULL);
    must_contain(text, format("\"expirations\":1,\"evictions\":%" PRIu64 ",", evictions));
    must_contain(must_contain(text, "\"format\":2,"), "\"options\":[\"evict\"]}\n");
    text = must_print(run("stat", STORE, "--prometheus"), NULL);
    must_contain(text, "\nvershm_expirations_total 1\n");
    must_contain(text, format("\nvershm_evictions_total %" PRIu64 "\n", evictions));
    must_contain(text, "\nvershm_format 2\n");
    must_contain(text, "{name=\"evict\"} 1\nvershm_option{name=\"evict-expiring\"} 0\n");
    store_finish(db);
}

Test(space, evict_expiring_spares_the_other_records)
{
    must_print(run("create", STORE, "--max-size=4M", "--evict-expiring"), "");
    must_have(STORE, 4 * MIB, "evict-expiring");
    vershm *db = store_open();
    put_text(db, "kept", "v");
    must_ok(pour(db, 8 * MIB, INT32_MAX));
    must_give(pour(db, 8 * MIB, VERSHM_NO_EXPIRY), VERSHM_FULL);
    must_refuse(run("put", STORE, "more", repeated('v', 10 * (size_t)BIG_SIZE)), 6, "full");
    must_hold(db, "kept", "v");
    store_finish(db);
}

Test(space, get_counts_as_use_and_dump_and_ls_do_not)
{
    must_print(run("create", STORE, "--max-size=4M", "--evict"), "");
    vershm *db = store_open();
    const char *value = repeated('v', BIG_SIZE);
    put_text(db, "read", value);
    put_text(db, "listed", value);
    for (unsigned round = 0; round < 24; round++) {
        must_print(run("get", STORE, "read"), value);
        must_print(run(round % 2 ? "ls" : "dump", STORE, "listed"), NULL);
        must_ok(pour(db, MIB / 2, VERSHM_NO_EXPIRY));
    }
    must_hold(db, "listed", NULL);
    store_finish(db);
}

Test(space, create_says_what_an_existing_store_lacks)
{
    /* The cap is no whole number of pages. */
    must_print(run("create", STORE, "--max-size=5000000", "--mode=640", "--evict"), "");
    must_print(run("create", STORE, "--max-size=5000000", "--mode=640", "--evict"), "");
    must_print(run("create", STORE), "");
    must_refuse(run("create", STORE, "--max-size=8M"), 0, "--max-size 8M was not applied");
    must_refuse(run("create", STORE, "--mode=660"), 0, "mode 640, so --mode 660 was not applied");
    must_refuse(run("create", STORE, "--max-size=5000000", "--evict-expiring"), 5,
                "vershm convert");
    must_have(STORE, 4980736, "evict");
    must_eq(status_of(STORE).st_mode & 0777, 0640);

    must_print(run("create", temp_path("plain"), "--max-size=4M"), "");
    must_refuse(run("create", temp_path("plain"), "--max-size=4M", "--evict"), 5,
                "without --evict");
    must_have(temp_path("plain"), 4 * MIB, "none");
}

Test(space, restore_evicts_as_the_original_unless_told)
{
    const char *backup = temp_path("backup");
    must_print(run("create", STORE, "--max-size=4M", "--evict"), "");
    must_print(run("backup", STORE, backup), "");
    must_print(run("restore", backup, temp_path("same")), "");
    must_have(temp_path("same"), 4 * MIB, "evict");
    must_print(run("restore", backup, temp_path("other"), "--evict-expiring", "--max-size=8M"), "");
    must_have(temp_path("other"), 8 * MIB, "evict-expiring");
    must_print(run("restore", backup, temp_path("plain"), "--no-evict"), "");
    must_have(temp_path("plain"), VERSHM_MAX_STORE_SIZE, "none");

    must_print(run("backup", temp_path("plain"), backup), "");
    must_refuse(run("restore", backup, temp_path("new"), "--evict"), 2, "--max-size");
    must(!exists(temp_path("new")));
    must_print(run("restore", backup, temp_path("new"), "--evict", "--max-size=4M"), "");
    must_have(temp_path("new"), 4 * MIB, "evict");
}

Test(space, convert_changes_only_what_is_named)
{
    must_print(run("create", STORE, "--mode=640"), "");
    must_print(run("put", STORE, "k", "old"), "1\n");
    must_print(run("put", STORE, "k", "new", "--ttl=1y"), "2\n");
    const char *records = must_print(run("dump", STORE), NULL);
    must_refuse(run("convert", STORE, "--evict"), 2, "--max-size");
    must_print(run("convert", STORE, "--max-size=8M"), "");
    must_have(STORE, 8 * MIB, "none");
    must_print(run("convert", STORE, "--evict"), "");
    must_have(STORE, 8 * MIB, "evict");
    must_print(run("convert", STORE, "--max-size=4M"), "");
    must_have(STORE, 4 * MIB, "evict");
    must_print(run("convert", STORE, "--evict-expiring"), "");
    must_have(STORE, 4 * MIB, "evict-expiring");
    must_print(run("convert", STORE, "--no-evict"), "");
    must_have(STORE, 4 * MIB, "none");
    must_print(run("dump", STORE), records);
    must_eq(status_of(STORE).st_mode & 0777, 0640);
    store_finish(store_open());
}

Test(space, refused_conversion_leaves_the_store_alone)
{
    vershm *db = store_open();
    must_ok(pour(db, 4 * MIB, VERSHM_NO_EXPIRY));
    ino_t inode = status_of(STORE).st_ino;
    must_refuse(run("convert", STORE, "--max-size=64M"), 4, STORE);
    vershm_close(db);
    must_refuse(run("convert", STORE, "--max-size=2M"), 6, "");
    must_eq(status_of(STORE).st_ino, inode);
    db = store_open();
    must_eq(store_stats(db).records, 4 * MIB / BIG_SIZE);
    store_finish(db);
}

static void unpack_format_1(void)
{
    struct run xz = run_with((struct setup){.program = "xz"}, "--decompress", "--stdout",
                             source_path("tests/release/fixtures/format-1.store.xz"));
    must_print(xz, NULL);
    write_file("store", vershm_mem(xz.out, xz.out_size));
}

Test(space, format_1_works_as_before_and_names_convert_for_the_rest)
{
    unpack_format_1();
    must_print(run("put", STORE, "new/k", "1"), NULL);
    must_print(run("add", STORE, "new/k", "1"), "2\n");
    must_print(run_fed(BYTES("{\"key\":\"new/a\",\"value\":1}"), "load", STORE), "");
    must_print(run_fed(BYTES("{\"key\":\"new/a\",\"value\":2}"), "apply", STORE), "");
    must_print(run("del", STORE, "--prefix=new/a"), "1\n");
    const char *listing = must_print(run("ls", STORE, "--json"), NULL);

    vershm_bytes line = BYTES("{\"key\":\"new/k\",\"value\":1,\"ttl_ms\":60000}");
    must_refuse(run("put", STORE, "new/k", "v", "--ttl=1h"), 5, "vershm convert");
    must_refuse(run("add", STORE, "new/n", "1", "--ttl=1h"), 5, "vershm convert");
    must_refuse(run("touch", STORE, "new/k", "--ttl=1h"), 5, "vershm convert");
    must_refuse(run_fed(line, "load", STORE), 5, "vershm convert");
    must_refuse(run_fed(line, "apply", STORE), 5, "vershm convert");
    must_refuse(run("trim", STORE), 5, "vershm convert");
    must_contain(run("stat", STORE).out, "format          1\n");

    must_print(run("convert", STORE), "");
    must_contain(run("stat", STORE).out, "format          2\n");
    must_print(run("ls", STORE, "--json"), listing);
    must_print(run("touch", STORE, "new/k", "--ttl=1h"), "");
    must_print(run("get", STORE, "new/k"), "2");
    store_finish(store_open());
}

Test(space, trim_says_how_much_went_back)
{
    vershm *db = store_open();
    put_text(db, "kept", "v");
    must_ok(pour(db, 16 * MIB, VERSHM_NO_EXPIRY));
    must_print(run("del", STORE, "--prefix=big/"), format("%zu\n", 16 * MIB / BIG_SIZE));
    vershm_close(db);
    int64_t blocks = status_of(STORE).st_blocks;
    int64_t told = strtoll(must_print(run("trim", STORE), NULL), NULL, 10);
    must_ge(told, 12 * MIB);
    /* A filesystem has blocks of its own to keep track of the holes. */
    must_lie_in((blocks - status_of(STORE).st_blocks) * 512, told - (int64_t)MIB,
                told + (int64_t)MIB);
    must_contain(run("stat", STORE, "--json").out, format("\"trimmed_bytes\":%" PRId64 ",", told));
    must_contain(must_contain(must_print(run_on_terminal("trim", STORE), NULL), "gave back "),
                 "the store now takes ");
    db = store_open();
    must_hold(db, "kept", "v");
    store_finish(db);
}
