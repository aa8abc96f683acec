/* dump, load and apply. */
#include "run.h"

#include <iconv.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

#define GOOD_LINE "{\"key\":\"good\",\"value\":\"1\"}\n"

static vershm_status must_be_in(vershm_bytes key, vershm_bytes value, uint64_t version, void *db)
{
    static char copy[8192];
    vershm_info info;
    (void)version;
    must_ok(vershm_get(db, key, copy, sizeof copy, &info));
    must_eq(info.size, value.size);
    must(value.size == 0 || memcmp(copy, value.data, value.size) == 0);
    return VERSHM_OK;
}

Test(transfer, dump_then_load_keeps_any_bytes)
{
    vershm *db = store_open();
    rng random = rng_new(0);
    unsigned char bytes[8000];
    for (unsigned i = 0; i < 600; i++) {
        rng_fill(&random, bytes, sizeof bytes);
        for (size_t at = 0; i % 2 && at < sizeof bytes; at++)
            bytes[at] &= 0x7f;
        vershm_bytes key = vershm_mem(bytes, 1 + rng_below(&random, 20));
        vershm_bytes value = vershm_mem(bytes, rng_below(&random, i % 3 ? 5 : sizeof bytes));
        must_ok(vershm_put(db, key, value, VERSHM_ANY, NULL));
    }
    put_text(db, "separators", "\xc2\x85\xe2\x80\xa8\xef\xbb\xbf\xf0\x9f\x98\x80");
    put_text(db, "surrogate", "\xed\xa0\x80");
    put_text(db, "overlong", "\xc0\xaf");
    const char *dump = must_print(run("dump", STORE), NULL);
    must_eq(count_of(dump, "\n"), store_stats(db).records);
    vershm *copy = store_open_at(temp_path("copy"), NULL);
    must_print(run("load", temp_path("copy"), write_file("dump", vershm_str(dump))), "");
    must_ok(vershm_scan(db, BYTES(""), must_be_in, copy));
    must_eq(store_stats(copy).records, store_stats(db).records);
    must_print(run("dump", STORE, "overlong"),
               "{\"key\":\"overlong\",\"value_base64\":\"wK8=\",\"version\":1}\n");
    store_finish(copy);
    store_finish(db);
}

Test(transfer, json_value_is_stored_as_it_was_written)
{
    const char *values[] = {
        "100",  "-0",     "0.10",
        "1E+2", "1e-400", "123456789012345678901234567890",
        "true", "[]",     "{\"b\": 1.50,\t\"a\":[18446744073709551616, null, \"\\u00e9}\"]}",
    };
    vershm *db = store_open();
    for (size_t i = 0; i < COUNT_OF(values); i++) {
        const char *line = format(" { \"value\" : %s , \"k\\u0065y\":\"k\" }\t", values[i]);
        must_print(run_fed(vershm_str(line), i % 2 ? "load" : "apply", STORE), "");
        must_eq(must_hold(db, "k", values[i]), i + 1);
    }
    must_print(run_fed(BYTES("{\"key\":\"k\",\"value\":7,\"version\":99}"), "load", STORE, "-"),
               "");
    must_eq(must_hold(db, "k", "7"), COUNT_OF(values) + 1);
    store_finish(db);
}

static vershm_bytes encoded(const char *text, const char *encoding)
{
    size_t left = strlen(text);
    size_t room = 4 * left;
    char *in = (char *)text;
    char *start = shared_alloc(room);
    char *out = start;
    iconv_t converter = iconv_open(encoding, "UTF-8");
    must_eq(iconv(converter, &in, &left, &out, &room), 0);
    iconv_close(converter);
    return vershm_mem(start, (size_t)(out - start));
}

Test(transfer, files_are_taken_as_people_save_them)
{
    const char *encodings[] = {"UTF-8", "UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE"};
    const char *ends[] = {"\n", "\r\n", "\r", "\r\n\r\n \t\n", "\n\xef\xbb\xbf"};
    vershm *db = store_open();
    for (size_t i = 0; i < 2 * COUNT_OF(encodings); i++) {
        const char *text =
            format("%s{\"key\":\"é\",\"value\":\"😀%zu\"}%s{\"key\":\"last\",\"value\":%zu}",
                   i % 2 ? "\xef\xbb\xbf" : "", i, ends[i % COUNT_OF(ends)], i);
        must_print(run_fed(encoded(text, encodings[i / 2]), i % 3 ? "load" : "apply", STORE), "");
        must_hold(db, "é", format("😀%zu", i));
        must_hold(db, "last", format("%zu", i));
    }
    must_print(run_fed(BYTES(""), "load", STORE), "");
    must_print(run_fed(BYTES("\xff\xfe"), "apply", STORE), "");
    store_finish(db);
}

Test(transfer, fault_is_blamed_on_its_own_line)
{
    vershm *db = store_open();
    must_refuse(run_fed(BYTES("\r\n\r\n{\"key\":\"caf\xe9\",\"value\":1}"), "load", STORE), 2,
                "line 3: not UTF-8");
    must_refuse(run_fed(BYTES("\n{\"key\":\"k\",\"value\":[1\0]}"), "load", STORE), 2,
                "line 2: not UTF-8");
    must_refuse(run_fed(BYTES("\xff\xfe\n\0\n\0\0\xd8 \0"), "load", STORE), 2,
                "line 3: not UTF-16LE");
    must_refuse(run_fed(BYTES("\xfe\xff\0\n\0"), "load", STORE), 2, "line 2: not UTF-16BE");
    must_refuse(run("load", STORE, temp_path("missing")), 6, "missing");
    must_refuse(run("apply", STORE, test_dir()), 6, "directory");
    must_eq(store_stats(db).records, 0);
    store_finish(db);
}

Test(transfer, ambiguous_line_is_refused_with_its_cause)
{
    static const char *const cases[][2] = {
        {"{\"key\":\"a\",\"key\":\"b\",\"value\":1}", "duplicate field \"key\""},
        {"{\"key\":\"a\",\"value\":{\"x\":1,\"x\":2}}", "duplicate"},
        {"{\"key\":\"a\",\"value\":1,\"if_verison\":1}", "did you mean \"if_version\""},
        {"{\"key\\u0000\":\"a\",\"value\":1}", "unknown field"},
        {"{\"key\":\"a\",\"price\":1}", "unknown field \"price\""},
        {"{\"key\":\"a\",\"key_base64\":\"YQ==\",\"value\":1}", "both"},
        {"{\"key\":\"a\",\"value\":1,\"delete\":true}", "both"},
        {"{\"key\":\"a\",\"value\":1,\"version\":1}", "\"if_version\""},
        {"{\"key\":\"a\",\"value\":null}", "null"},
        {"{\"key\":\"a\",\"delete\":false}", "missing"},
        {"{\"key\":\"a\",\"delete\":\"true\"}", "true or false"},
        {"{}", "\"key\" (or \"key_base64\") is missing"},
        {"{\"key\":7,\"value\":1}", "must be a string"},
        {"{\"key\":\"\",\"value\":1}", "1 to 1024"},
        {"{\"key\":\"a\",\"value_base64\":\"YQ\"}", "base64"},
        {"{\"key\":\"a\",\"value_base64\":\"YQ==\\u0000\"}", "base64"},
        {"{\"key\":\"a\",\"value\":1,\"if_version\":-1}", "if_version"},
        {"{\"key\":\"a\",\"value\":1,\"if_version\":\"1\"}", "if_version"},
        {"{\"key\":\"a\",\"value\":1,\"if_version\":18446744073709551615}", "if_version"},
        {"{\"key\":\"a\",\"value\":007}", "JSON"},
        {"{\"key\":\"a\",\"value\":1e999}", "as a string"},
        {"{\"key\":\"a\",\"value\":\"\\ud800\"}", "JSON"},
        {"{\"key\":\"a\",\"value\":1,}", "double quotes"},
        {"{\"key\":\"a\",\"value\":12", "the line ends"},
        {"{\"key\":\"a\",\"value\":1}{}", "the end of the line"},
        {"[{\"key\":\"a\",\"value\":1}]", "array"},
        {"key,value", "expected an object"},
    };
    vershm *db = store_open();
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        vershm_bytes input = vershm_str(format(GOOD_LINE "%s\n", cases[i][0]));
        const char *message = must_refuse(run_fed(input, "apply", STORE), 2, cases[i][1]);
        must_contain(must_contain(message, "line 2: "), "nothing was written");
    }
    must_refuse(run_fed(BYTES("{\"key\":\"a\",\"value\":1,\"if_version\":0}"), "load", STORE), 2,
                "vershm apply");
    must_eq(store_stats(db).commits, 0);
    store_finish(db);
}

Test(transfer, value_limit_is_exact)
{
    vershm *db = store_open();
    const char *largest = repeated('v', VERSHM_MAX_VALUE_SIZE);
    must_print(
        run_fed(vershm_str(format("{\"key\":\"k\",\"value\":\"%s\"}", largest)), "load", STORE),
        "");
    must_refuse(
        run_fed(vershm_str(format("{\"key\":\"k\",\"value\":\"%s!\"}", largest)), "load", STORE), 2,
        "16 MiB");
    must_refuse(
        run_fed(vershm_str(format("{\"key\":\"k\",\"value\":[\"%s\"]}", largest)), "load", STORE),
        2, "16 MiB");
    must_print(run("ls", STORE), "k\t1\t16777216\n");
    store_finish(db);
}

Test(transfer, failed_load_says_what_it_wrote)
{
    vershm *db = store_open();
    vershm_bytes input = BYTES(GOOD_LINE "\n" GOOD_LINE "oops\n{\"key\":\"late\",\"value\":1}\n");
    must_refuse(run_fed(input, "load", STORE), 2, "wrote 2 records: all before line 4");
    must_eq(must_hold(db, "good", "1"), 2);
    must_hold(db, "late", NULL);
    store_finish(db);
}

static vershm_bytes numbered_lines(unsigned count, size_t value_size)
{
    const char *value = repeated('v', value_size);
    char *text = shared_alloc(count * (value_size + 40));
    size_t size = 0;
    for (unsigned i = 1; i <= count; i++)
        size += (size_t)sprintf(text + size, "{\"key\":\"%u\",\"value\":\"%s\"}\n", i, value);
    return vershm_mem(text, size);
}

Test(transfer, full_store_stops_load_and_refuses_apply)
{
    vershm *db = store_open_capped(4 * MIB);
    vershm_bytes input = numbered_lines(500, 10000);
    must_refuse(run_fed(input, "apply", STORE), 6, "nothing was written");
    must_eq(store_stats(db).records, 0);
    const char *message = must_refuse(run_fed(input, "load", STORE), 6, "wrote ");
    uint64_t records = store_stats(db).records;
    must_contain(message, format("wrote %" PRIu64 " records: all before line %" PRIu64, records,
                                 records + 1));
    store_finish(db);
}

Test(transfer, load_streams_and_reports_when_interrupted)
{
    vershm *db = store_open();
    struct run loader = start_with((struct setup){.input_stays_open = true}, "load", STORE);
    send_input(&loader, BYTES(GOOD_LINE "{\"key\":"));
    await_until(store_stats(db).records == 1);
    kill(loader.pid, SIGINT);
    await_until(is_gone(loader.pid));
    must_refuse(finish(loader), -SIGINT, "wrote 1 record: all before line 2");
    store_finish(db);
}

Test(transfer, apply_is_all_or_nothing)
{
    vershm *db = store_open();
    put_text(db, "alice", "1000");
    put_text(db, "old", "x");
    vershm_bytes input = BYTES("{\"key\":\"old\",\"delete\":true}\n"
                               "{\"key\":\"never\",\"delete\":true}\n"
                               "{\"key\":\"bob\",\"value\":100,\"if_version\":0}\n"
                               "{\"key\":\"alice\",\"value\":900,\"if_version\":2}\n");
    must_contain(must_refuse(run_fed(input, "apply", STORE), 3, "line 4"), "alice");
    put_text(db, "alice", "1000");
    vershm_txn *txn = hold(db, "alice", VERSHM_PESSIMISTIC_READ);
    must_refuse(run_fed(input, "apply", STORE, "--timeout", "10ms"), 4, "nothing was written");
    vershm_abort(txn);
    must_hold(db, "old", "x");
    must_hold(db, "bob", NULL);
    must_print(run_fed(input, "apply", STORE), "");
    must_hold(db, "old", NULL);
    must_hold(db, "bob", "100");
    must_eq(must_hold(db, "alice", "900"), 3);
    store_finish(db);
}

Test(transfer, apply_that_loses_a_race_names_the_stale_line)
{
    vershm *db = store_open();
    put_text(db, "k", "old");
    vershm_txn *txn = hold(db, "k", VERSHM_PESSIMISTIC_WRITE);
    struct setup fed = {.input = BYTES(GOOD_LINE "{\"key\":\"k\",\"value\":1,\"if_version\":1}")};
    struct run loser = start_with(fed, "apply", STORE, "--timeout", "1m");
    await_queued(db, loser.pid);
    must_ok(vershm_txn_put(txn, vershm_str("k"), vershm_str("won"), VERSHM_ANY));
    must_ok(vershm_commit(txn));
    must_refuse(finish(loser), 3, "line 2");
    must_hold(db, "good", NULL);
    store_finish(db);
}

Test(transfer, apply_takes_up_to_the_limit_of_a_transaction)
{
    vershm *db = store_open();
    must_refuse(run_fed(numbered_lines(VERSHM_MAX_TXN_RECORDS + 1, 1), "apply", STORE), 2,
                "at most 100000");
    must_print(run_fed(numbered_lines(VERSHM_MAX_TXN_RECORDS, 1), "apply", STORE), "");
    must_eq(store_stats(db).records, VERSHM_MAX_TXN_RECORDS);
    store_finish(db);
}

/* jq rounds long numbers, and iconv from a guessed encoding changes letters. Neither says so. */
Test(transfer, refusal_advises_nothing_that_changes_data)
{
    const char *inputs[] = {"[{\"key\":\"k\",\"value\":12345678901234567890}]", "{\n\"key\":\"k\"",
                            "{\"key\":\"k\",\"value\":\"\xe9\"}"};
    vershm *db = store_open();
    for (size_t i = 0; i < COUNT_OF(inputs); i++) {
        const char *message =
            must_refuse(run_fed(vershm_str(inputs[i]), "load", STORE), 2, "line 1");
        must_say(!strstr(message, "jq") && !strstr(message, "iconv -f"), "%s", message);
    }
    store_finish(db);
}
