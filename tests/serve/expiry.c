/* Vershm-TTL, and a store that evicts. */
#include "harness.h"

#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#define FAR_MS 32503680000123 /* In the year 3000. */
#define PATCH_HEAD MERGE_PATCH "\r\n"

static int64_t ttl_of(vershm *db, const char *key)
{
    int64_t ttl_ms;
    must_ok(vershm_ttl(db, vershm_str(key), &ttl_ms));
    return ttl_ms;
}

static void put_far(vershm *db, const char *key, const char *value)
{
    must_ok(vershm_put_until(db, vershm_str(key), vershm_str(value), VERSHM_ANY, FAR_MS, NULL));
}

static int64_t deadline_of(vershm *db, const char *key)
{
    char value[32];
    vershm_record record = VERSHM_RECORD_INIT;
    must_ok(vershm_get_record(db, vershm_str(key), value, sizeof value, &record));
    return record.expires_at_ms;
}

/* Rounded up, the time in the last response is no less than what is left now. */
static void must_report(vershm *db, int64_t seconds)
{
    enum { TICK_MS = 20 }; /* The library's clock may be coarse. */
    int64_t told = strtoll(header("Vershm-TTL"), NULL, 10);
    must_le(told, seconds);
    must_ge(told * 1000, ttl_of(db, "k") - TICK_MS);
}

Test(expiry, put_sets_it_and_reads_give_what_is_left)
{
    static const int64_t lives[] = {3600, 3153600000, 3153600000000};
    vershm *db = serve_new_store();
    for (size_t i = 0; i < COUNT_OF(lives); i++) {
        must_eq(put("/records/k", "v", "-H", text("vershm-ttl: %" PRId64, lives[i])),
                i ? 200 : 201);
        must_lie_in(ttl_of(db, "k"), lives[i] * 1000 - PATIENCE_MS, lives[i] * 1000);
        must_eq(raw("GET", "/records/k", "", ""), 200);
        must_report(db, lives[i]);
        must_eq(http("HEAD", "/records/k"), 200);
        must_report(db, lives[i]);
        must_eq(http("GET", "/records/k", "-H", "If-None-Match: *"), 304);
        must_report(db, lives[i]);
    }
    must_eq(put("/records/k", "v"), 200);
    must_eq(ttl_of(db, "k"), VERSHM_NO_EXPIRY);
    must_eq(http("GET", "/records/k"), 200);
    must(!strcasestr(response.head, "Vershm-TTL"));
    serve_finish(db);
}

Test(expiry, expired_record_is_missing)
{
    vershm *db = serve_new_store();
    must_eq(raw("PUT", "/records/k", "Vershm-TTL: 0\r\n", "{}"), 201);
    must_refuse(raw("GET", "/records/k", "", ""), 404, "no such record");
    must_refuse(raw("PATCH", "/records/k", PATCH_HEAD, "{}"), 404, "no such record");
    must_refuse(raw("DELETE", "/records/k", "", ""), 404, "no such record");
    must_refuse(raw("PUT", "/records/k", "If-Match: \"1\"\r\n", "v"), 412, "no such record");
    must_eq(raw("PUT", "/records/k", "If-None-Match: *\r\n", "next"), 201);
    must_ge(must_hold(db, "k", "next"), 2);
    serve_finish(db);
}

Test(expiry, patch_keeps_it_unless_it_names_another)
{
    vershm *db = serve_new_store();
    put_far(db, "k", "{}");
    must_eq(patch("/records/k", "{\"a\":1}"), 200);
    must_eq(deadline_of(db, "k"), FAR_MS);
    must_eq(patch("/records/k", "{\"b\":2}", "-H", "Vershm-TTL: 3600"), 200);
    must_lie_in(ttl_of(db, "k"), 3600000 - PATIENCE_MS, 3600000);
    must_hold(db, "k", "{\"a\":1,\"b\":2}");
    put_text(db, "k", "{}");
    must_eq(patch("/records/k", "{\"a\":1}"), 200);
    must_eq(ttl_of(db, "k"), VERSHM_NO_EXPIRY);
    serve_finish(db);
}

Test(expiry, bad_ttl_changes_nothing)
{
    static const char *const bad[] = {
        ":",
        ": -1",
        ": 1.5",
        ": 60s",
        ": 0x10",
        ": 1, 2",
        ": 1\r\nVershm-TTL: 1",
        " : 60",
        ": 3153600000001",
        ": 18446744073709552",
        ": 18446744073709551616",
    };
    vershm *db = serve_new_store();
    put_far(db, "k", "{}");
    for (size_t i = 0; i < COUNT_OF(bad); i++) {
        must_refuse(raw("PUT", "/records/k", text("Vershm-TTL%s\r\n", bad[i]), "1"), 400,
                    "Vershm-TTL");
        must_refuse(raw("PATCH", "/records/k", text(PATCH_HEAD "Vershm-TTL%s\r\n", bad[i]), "1"),
                    400, "Vershm-TTL");
    }
    must_eq(must_hold(db, "k", "{}"), 1);
    must_eq(deadline_of(db, "k"), FAR_MS);
    serve_finish(db);
}

Test(expiry, listing_shows_deadlines)
{
    vershm *db = serve_new_store();
    put_far(db, "a", "v");
    put_text(db, "b", "");
    must_eq(raw("PUT", "/records/c", "Vershm-TTL: 0\r\n", "v"), 201);
    must_eq(http("GET", "/records"), 200);
    must_be_text(
        response.body,
        "{\"records\":[{\"key\":\"a\",\"version\":1,\"size\":1,\"expires_at_ms\":32503680000123},"
        "{\"key\":\"b\",\"version\":1,\"size\":0}]}\n");
    serve_finish(db);
}

Test(expiry, format_1_names_convert_and_serves_the_rest)
{
    int fd = open(store_path(), O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    must_ge(fd, 0);
    child_join(spawn(WORDS("xz", "--decompress", "--stdout"),
                     WORDS(FIXTURE_DIRECTORY "/format-1.store.xz"), fd, -1));
    close(fd);
    vershm *db = serve_new_store();
    must_eq(put("/records/new", "{}"), 201);
    must_eq(patch("/records/new", "{\"a\":1}"), 200);
    must_refuse(put("/records/new", "v", "-H", "Vershm-TTL: 60"), 409, "vershm convert");
    must_eq(http("GET", "/records/new"), 200);
    must_be_text(response.body, "{\"a\":1}");
    must_eq(http("GET", "/metrics"), 200);
    must(strstr(response.body, "\nvershm_format 1\n"));
    serve_finish(db);
}

/* The values are empty, since those are the ones that a listing reads whole. */
Test(expiry, get_counts_as_use_and_the_listing_does_not)
{
    enum { FRESH_RECORDS = 300000, BETWEEN_READS = 4000 };
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= VERSHM_EVICT;
    options.max_size = 4 * MIB;
    vershm *db = store_open_at(store_path(), &options);
    server_start("--port", "0");
    put_text(db, "read", "");
    put_text(db, "listed", "");
    for (unsigned i = 0; i < FRESH_RECORDS; i++) {
        if (i % BETWEEN_READS == 0) {
            must_eq(raw("GET", "/records/read", "", ""), 200);
            must_eq(raw("GET", "/records?prefix=listed", "", ""), 200);
        }
        must_ok(vershm_put(db, number_key(i), vershm_str(""), VERSHM_ANY, NULL));
    }
    must_hold(db, "listed", NULL);
    must_eq(http("GET", "/metrics"), 200);
    must(strstr(response.body,
                text("\nvershm_evictions_total %" PRIu64 "\n", store_stats(db).evictions)));
    must(strstr(response.body, "\nvershm_option{name=\"evict\"} 1\n"));
    serve_finish(db);
}
