/* put, get, del, add, ls and wait. expiry.c has what they do with deadlines. */
#include "run.h"

Test(records, second_editor_is_refused_with_both_versions)
{
    vershm *db = store_open();
    must_print(run("put", STORE, "book/1", "draft", "--if-absent"), "1\n");
    must_refuse(run("put", STORE, "book/1", "again", "--if-absent"), 3, "book/1");
    must_print(run("put", STORE, "book/1", "first", "--if-version", "1"), "2\n");
    must_contain(
        must_refuse(run("put", STORE, "book/1", "second", "--if-version", "1"), 3, "version 1"),
        "version 2");
    must_print(run("get", STORE, "book/1"), "first");
    must_print(run("get", STORE, "book/1", "--json"),
               "{\"key\":\"book/1\",\"value\":\"first\",\"version\":2}\n");
    must_refuse(run("del", STORE, "book/1", "--if-version", "1"), 3, "version 2");
    must_print(run("del", STORE, "book/1", "--if-version", "2"), "");
    must_refuse(run("del", STORE, "book/1"), 1, "book/1");
    must_refuse(run("get", STORE, "book/1"), 1, "book/1");
    store_finish(db);
}

Test(records, any_bytes_come_back_exactly)
{
    vershm *db = store_open();
    char *value = shared_alloc(VERSHM_MAX_VALUE_SIZE + 1);
    const size_t sizes[] = {0, 1, 65536, VERSHM_MAX_VALUE_SIZE};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        must_print(run_fed(payload_fill(value, sizes[i], i), "put", STORE, "\xff\n", "-"), NULL);
        struct run got = run("get", STORE, "\xff\n");
        must_print(got, NULL);
        must_eq(got.out_size, sizes[i]);
        must(payload_matches(got.out, sizes[i], i));
    }
    must_refuse(run_fed(vershm_mem(value, VERSHM_MAX_VALUE_SIZE + 1), "put", STORE, "k", "-"), 2,
                "16 MiB");
    must_print(run("put", STORE, repeated('k', VERSHM_MAX_KEY_SIZE), ""), "1\n");
    must_print(run("put", STORE, "YQBi", "\xfe", "--base64-key"), "1\n");
    must_print(run("get", STORE, "YQBi", "--base64-key", "--json"),
               "{\"key\":\"a\\u0000b\",\"value_base64\":\"/g==\",\"version\":1}\n");
    store_finish(db);
}

Test(records, del_by_prefix_prints_how_many_went)
{
    vershm *db = store_open();
    const char *keys[] = {"a", "a/", "a/1", "a/2", "b/a/"};
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        put_text(db, keys[i], "v");
    must_print(run("del", STORE, "--prefix", "a/"), "3\n");
    must_print(run("del", STORE, "--prefix", "a/"), "0\n");
    must_print(run("ls", STORE), "a\t1\t1\nb/a/\t1\t1\n");
    must_print(run("del", STORE, "--all"), "2\n");
    must_print(run("ls", STORE), "");
    store_finish(db);
}

Test(records, del_with_an_unset_variable_deletes_nothing)
{
    vershm *db = store_open();
    put_text(db, "k", "v");
    must_refuse(run("del", STORE, "--prefix", ""), 2, "use --all");
    must_refuse(run("del", STORE, "--prefix="), 2, "use --all");
    must_refuse(run("del", STORE, "--prefix"), 2, "needs a value");
    must_refuse(run("del", STORE), 2, "too few");
    must_refuse(run("del", STORE, ""), 2, "1 to 1024");
    must_refuse(run("del", STORE, "k", "--prefix=k"), 2, "together");
    must_refuse(run("del", STORE, "other", "--all"), 2, "together");
    must_refuse(run("del", STORE, "--prefix=other", "--all"), 2, "together");
    must_refuse(run("del", STORE, "--prefix=k", "--if-version=7"), 2, "together");
    must_refuse(run("del", STORE, "--prefix=k", "--base64-key"), 2, "together");
    must_hold(db, "k", "v");
    store_finish(db);
}

Test(records, del_by_prefix_stops_at_a_lock_and_says_how_far_it_got)
{
    vershm *db = store_open();
    fill(db, 20);
    vershm_txn *txn = hold(db, "filler/7", VERSHM_PESSIMISTIC_WRITE);
    const char *message =
        must_refuse(run("del", STORE, "--prefix=filler/", "--timeout=0"), 4, "filler/7");
    vershm_abort(txn);
    must_contain(message, format("(deleted %" PRIu64 " record", 20 - store_stats(db).records));
    store_finish(db);
}

Test(records, add_keeps_to_its_range)
{
    vershm *db = store_open();
    must_print(run("add", STORE, "n", "+1000"), "1000\n");
    must_print(run("add", STORE, "n", "-300", "--min", "0"), "700\n");
    must_refuse(run("add", STORE, "n", "-701", "--min", "0"), 3, "\"n\"");
    must_refuse(run("add", STORE, "n", "1", "--max", "700"), 3, "\"n\"");
    must_refuse(run("add", STORE, "n", "9223372036854775807"), 3, "\"n\"");
    must_hold(db, "n", "700");
    must_print(run("add", STORE, "least", "-9223372036854775808"), "-9223372036854775808\n");
    put_text(db, "word", "seven");
    must_refuse(run("add", STORE, "word", "1"), 2, "word");
    store_finish(db);
}

Test(records, racing_commands_never_oversell)
{
    vershm *db = store_open();
    put_text(db, "stock", "10");
    struct run buyers[16];
    for (size_t i = 0; i < COUNT_OF(buyers); i++)
        buyers[i] = start("add", STORE, "stock", "-1", "--min", "0");
    unsigned sold = 0;
    for (size_t i = 0; i < COUNT_OF(buyers); i++) {
        int code = finish(buyers[i]).code;
        must(code == 0 || code == 3);
        sold += code == 0;
    }
    must_eq(sold, 10);
    must_hold(db, "stock", "0");
    store_finish(db);
}

Test(records, ls_sorts_bytewise_one_record_a_line)
{
    vershm *db = store_open();
    must_print(run("ls", STORE), "");
    const char *keys[] = {"b/2", "\xff", "b/10", "a\tb\n\\", "b", "é", "b"};
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        put_text(db, keys[i], "abc");
    must_print(run("ls", STORE),
               "a\\tb\\n\\\\\t1\t3\nb\t2\t3\nb/10\t1\t3\nb/2\t1\t3\né\t1\t3\n\\xff\t1\t3\n");
    must_print(run("ls", STORE, "b/", "--json"),
               "{\"key\":\"b/10\",\"version\":1,\"size\":3}\n{\"key\":\"b/"
               "2\",\"version\":1,\"size\":3}\n");
    must_print(run("ls", STORE, "\xff", "--json"),
               "{\"key_base64\":\"/w==\",\"version\":1,\"size\":3}\n");
    must_print(run("ls", STORE, "none"), "");
    store_finish(db);
}

Test(records, writers_time_out_on_a_lock_and_readers_pass)
{
    vershm *db = store_open();
    put_text(db, "k", "1");
    vershm_txn *txn = hold(db, "k", VERSHM_PESSIMISTIC_WRITE);
    must_refuse(run("put", STORE, "k", "2", "--timeout", "20ms"), 4, "\"k\"");
    must_refuse(run("add", STORE, "k", "2", "--timeout", "0"), 4, "\"k\"");
    must_refuse(run("del", STORE, "k", "--timeout", ".02"), 4, "\"k\"");
    must_print(run("get", STORE, "k"), "1");
    struct run patient = start("put", STORE, "k", "2", "--timeout", "1m");
    await_queued(db, patient.pid);
    vershm_abort(txn);
    must_print(finish(patient), "2\n");
    store_finish(db);
}

Test(records, wait_sees_a_record_appear_change_and_go)
{
    vershm *db = store_open();
    struct run waiter = start("wait", STORE, "k", "--version", "0");
    await_asleep(waiter.pid);
    put_text(db, "k", "a");
    must_print(finish(waiter), "1\n");

    waiter = start("wait", STORE, "k");
    await_asleep(waiter.pid);
    put_text(db, "k", "b");
    must_print(finish(waiter), "2\n");
    must_print(run("wait", STORE, "k", "--version", "1"), "2\n");

    waiter = start("wait", STORE, "k", "--version", "2");
    await_asleep(waiter.pid);
    must_ok(vershm_delete(db, vershm_str("k"), VERSHM_ANY, NULL));
    must_print(finish(waiter), "0\n");
    store_finish(db);
}

Test(records, wait_times_out)
{
    vershm *db = store_open();
    put_text(db, "k", "a");
    int64_t start_ms = now_ms();
    must_refuse(run("wait", STORE, "k", "--timeout", "0.2s"), 4, "\"k\"");
    must_ge(now_ms() - start_ms, 200);
    must_refuse(run("wait", STORE, "missing", "--timeout", "0"), 4, "missing");
    store_finish(db);
}
