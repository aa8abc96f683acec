/* The listing and the metrics. */
#include "harness.h"

#include <jansson.h>
#include <stdio.h>

Test(overview, the_listing_is_sorted_and_goes_by_prefix)
{
    vershm *db = serve_new_store();
    must_eq(http("GET", "/records"), 200);
    must_be_text(header("Content-Type"), "application/json");
    must_be_text(response.body, "{\"records\":[]}\n");
    static const char *const keys[] = {"a/2", "b", "a/\xff", "a/1", "a b", "a+b", "a/1"};
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        put_text(db, keys[i], "value");
    must_eq(http("GET", "/records?prefix=a%2F"), 200);
    must_be_text(response.body, "{\"records\":[{\"key\":\"a/1\",\"version\":2,\"size\":5},"
                                "{\"key\":\"a/2\",\"version\":1,\"size\":5},"
                                "{\"key_base64\":\"YS//\",\"version\":1,\"size\":5}]}\n");
    must_eq(http("GET", "/records?prefix=a+&limit=1"), 200);
    must_be_text(response.body, "{\"records\":[{\"key\":\"a b\",\"version\":1,\"size\":5}]}\n");
    must_eq(http("GET", "/records?prefix=a%2B"), 200);
    must(strstr(response.body, "\"a+b\""));
    must_eq(http("GET", "/records?prefix=a%00"), 200);
    must_be_text(response.body, "{\"records\":[]}\n");
    serve_finish(db);
}

static int raw_get(const char *path)
{
    return raw("GET", path, "", "");
}

/* Checks one page, and leaves the path of the next, or nothing, in path. */
static void read_page(char path[128], size_t *seen)
{
    must_eq(raw_get(path), 200);
    json_t *page = json_loads(response.body, 0, NULL);
    const json_t *records = json_object_get(page, "records");
    must_lie_in(json_array_size(records), 1, 1000);
    for (size_t i = 0; i < json_array_size(records); i++) {
        const char *key = json_string_value(json_object_get(json_array_get(records, i), "key"));
        must_be_text(key, text("k&+%% %04zu", (*seen)++));
    }
    const char *next = json_string_value(json_object_get(page, "next"));
    snprintf(path, 128, "%s", next ? next : "");
    json_decref(page);
}

Test(overview, pages_cover_each_key_once)
{
    enum { RECORDS = 2100 };
    vershm *db = serve_new_store();
    put_text(db, "other", "");
    for (size_t i = 0; i < RECORDS; i++)
        put_text(db, text("k&+%% %04zu", i), "");
    static const struct {
        const char *query;
        size_t pages;
    } walks[] = {{"prefix=k%26", 3}, {"prefix=k&limit=300", 7}};
    for (size_t i = 0; i < COUNT_OF(walks); i++) {
        char path[128];
        snprintf(path, sizeof path, "/records?%s", walks[i].query);
        size_t seen = 0;
        for (size_t page = 0; page < walks[i].pages; page++)
            read_page(path, &seen);
        must_be_text(path, "");
        must_eq(seen, RECORDS);
    }
    serve_finish(db);
}

Test(overview, a_bad_query_is_refused)
{
    vershm *db = serve_new_store();
    static const char *const limits[] = {"", "=", "=0", "=-1", "=ten", "=10001", "=1%002"};
    for (size_t i = 0; i < COUNT_OF(limits); i++)
        must_refuse(raw_get(text("/records?limit%s", limits[i])), 400, "1 to 10000");
    must_refuse(raw_get("/records?prefx=a"), 400, "prefx");
    must_refuse(raw_get("/records?prefix=a&prefix=b"), 400, "twice");
    must_refuse(raw_get("/records?prefix=%"), 400, "%25");
    must_refuse(raw_get(text("/records?after=%01025d", 0)), 400, "1024");
    must_eq(raw_get("/records?prefix=&&limit=10000&"), 200);
    serve_finish(db);
}

Test(overview, the_metrics_are_the_stores)
{
    vershm *db = serve_new_store();
    put_text(db, "a", "1");
    must_eq(put("/records/b", "2"), 201);
    must_eq(http("GET", "/metrics"), 200);
    must(strstr(header("Content-Type"), "text/plain; version=0.0.4"));
    must(strstr(response.body, "\nvershm_records 2\n"));
    must(strstr(response.body, "\nvershm_commits_total 2\n"));
    must_eq(http("GET", "/metrics", "-H", "If-Match: *"), 200);
    must_refuse(http("GET", "/metrics", "-H", "If-Match: \"\""), 412, "If-Match");
    serve_finish(db);
}
