/* JSON Merge Patch, RFC 7396. */
#include "harness.h"

#include <stdio.h>

struct merge {
    const char *stored, *patch, *result;
};

static int raw_patch(const char *path, const char *body)
{
    return raw("PATCH", path, MERGE_PATCH "\r\n", body);
}

static void check_merges(const struct merge *merges, size_t count)
{
    vershm *db = serve_new_store();
    for (size_t i = 0; i < count; i++) {
        uint64_t version = put_text(db, "k", merges[i].stored) + 1;
        must_eq(raw_patch("/records/k", merges[i].patch), 200);
        must_be_text(response.body, merges[i].result);
        must_be_text(header("Content-Type"), "application/json");
        must_be_text(header("ETag"), etag(db, version));
        must_eq(must_hold(db, "k", merges[i].result), version);
    }
    serve_finish(db);
}

Test(patch, the_cases_of_the_rfcs_appendix_hold)
{
    static const struct merge appendix[] = {
        {"{\"a\":\"b\"}", "{\"a\":\"c\"}", "{\"a\":\"c\"}"},
        {"{\"a\":\"b\"}", "{\"b\":\"c\"}", "{\"a\":\"b\",\"b\":\"c\"}"},
        {"{\"a\":\"b\"}", "{\"a\":null}", "{}"},
        {"{\"a\":\"b\",\"b\":\"c\"}", "{\"a\":null}", "{\"b\":\"c\"}"},
        {"{\"a\":[\"b\"]}", "{\"a\":\"c\"}", "{\"a\":\"c\"}"},
        {"{\"a\":\"c\"}", "{\"a\":[\"b\"]}", "{\"a\":[\"b\"]}"},
        {"{\"a\":{\"b\":\"c\"}}", "{\"a\":{\"b\":\"d\",\"c\":null}}", "{\"a\":{\"b\":\"d\"}}"},
        {"{\"a\":[{\"b\":\"c\"}]}", "{\"a\":[1]}", "{\"a\":[1]}"},
        {"[\"a\",\"b\"]", "[\"c\",\"d\"]", "[\"c\",\"d\"]"},
        {"{\"a\":\"b\"}", "[\"c\"]", "[\"c\"]"},
        {"{\"a\":\"foo\"}", "null", "null"},
        {"{\"a\":\"foo\"}", "\"bar\"", "\"bar\""},
        {"{\"e\":null}", "{\"a\":1}", "{\"e\":null,\"a\":1}"},
        {"[1,2]", "{\"a\":\"b\",\"c\":null}", "{\"a\":\"b\"}"},
        {"{}", "{\"a\":{\"bb\":{\"ccc\":null}}}", "{\"a\":{\"bb\":{}}}"},
    };
    check_merges(appendix, COUNT_OF(appendix));
}

#define NUMBERS                                                                        \
    "[19.99,1.10,-0,-0.0,1E+2,1e-400,9007199254740993,123456789012345678901234567890," \
    "0.12345678901234567890123,true,false]"

Test(patch, order_and_exact_values_are_kept)
{
    static const struct merge merges[] = {
        {"{\"z\":1,\"m\":{\"y\":2,\"x\":3},\"a\":4}", "{\"b\":5,\"m\":{\"y\":6},\"z\":{}}",
         "{\"z\":{},\"m\":{\"y\":6,\"x\":3},\"a\":4,\"b\":5}"},
        {"{\"n\":" NUMBERS "}", "{\"p\":" NUMBERS "}", "{\"n\":" NUMBERS ",\"p\":" NUMBERS "}"},
        {"{\"1\":\"2 \\\"3\\\\\",\"-\":4.0,\"\":\"\\u0000\"}", "{\"5\":\"6\"}",
         "{\"1\":\"2 \\\"3\\\\\",\"-\":4.0,\"\":\"\\u0000\",\"5\":\"6\"}"},
        {"{\"\\u00e9\":1,\"s\":\"\\ud83d\\ude00\"}", "{\"\xc3\xa9\":2}",
         "{\"\xc3\xa9\":2,\"s\":\"\xf0\x9f\x98\x80\"}"},
        {"{\"a\":[null,{\"b\":null}]}", "{\"c\":[{\"d\":null}]}",
         "{\"a\":[null,{\"b\":null}],\"c\":[{\"d\":null}]}"},
        {"\xEF\xBB\xBF{\r\n  \"a\" : 1\r\n}\r\n", "\xEF\xBB\xBF{ }\n", "{\"a\":1}"},
        {"7", "2.50", "2.50"},
    };
    check_merges(merges, COUNT_OF(merges));
}

Test(patch, what_cannot_be_kept_is_refused_on_either_side)
{
    static const char *const unfit[] = {
        "",           "plain text",        "{\"a\":1} {}",        "{\"a\":01}",
        "{\"a\":1.}", "{\"a\":1,\"a\":2}", "{\"a\":\"\\ud800\"}", "{\"a\\u0000b\":1}",
        "[1e999]",    "{\"a\":\"\xff\"}",
    };
    vershm *db = serve_new_store();
    put_text(db, "fit", "{}");
    for (size_t i = 0; i < COUNT_OF(unfit); i++) {
        put_text(db, "unfit", unfit[i]);
        must_refuse(raw_patch("/records/unfit", "{\"b\":1}"), 409, "stored value");
        must_hold(db, "unfit", unfit[i]);
        must_refuse(raw_patch("/records/fit", unfit[i]), 400, "patch");
    }
    must_eq(must_hold(db, "fit", "{}"), 1);
    serve_finish(db);
}

static const char *nested(size_t levels)
{
    static char json[20 * KIB];
    char *end = json;
    for (size_t i = 0; i < levels; i++)
        end = stpcpy(end, "{\"\":");
    *end++ = '1';
    memset(end, '}', levels);
    end[levels] = '\0';
    return json;
}

Test(patch, depth_and_size_have_limits)
{
    vershm *db = serve_new_store();
    put_text(db, "k", nested(2000));
    must_eq(patch("/records/k", nested(2047)), 200);
    must_be_text(response.body, nested(2047));
    must_refuse(patch("/records/k", nested(3000)), 400, "depth");

    char *full = shared_alloc(VERSHM_MAX_VALUE_SIZE + 1);
    memset(full, 'x', VERSHM_MAX_VALUE_SIZE);
    memcpy(full, (char[]){'{', '"', 'a', '"', ':', '"'}, 6);
    snprintf(full + VERSHM_MAX_VALUE_SIZE - 2, 3, "\"}");
    uint64_t version = put_text(db, "k", full);
    must_refuse(patch("/records/k", "{\"b\":1}"), 413, "limit is 16777216");
    must_eq(http("HEAD", "/records/k"), 200);
    must_be_text(header("ETag"), etag(db, version));
    serve_finish(db);
}

static int patch_as(const char *type)
{
    return http("PATCH", "/records/k", "-d", "{}", "-H", text("Content-Type:%s", type));
}

Test(patch, it_needs_its_media_type_and_a_record)
{
    vershm *db = serve_new_store();
    must_refuse(patch("/records/k", "{}"), 404, "no such record");
    put_text(db, "k", "{}");
    must_eq(patch_as(" Application/Merge-Patch+JSON ; charset=UTF-8"), 200);
    static const char *const others[] = {"", " application/json", " application/json-patch+json",
                                         " application/merge-patch+jsonx"};
    for (size_t i = 0; i < COUNT_OF(others); i++) {
        must_refuse(patch_as(others[i]), 415, "application/merge-patch+json");
        must_be_text(header("Accept-Patch"), "application/merge-patch+json");
    }
    serve_finish(db);
}
