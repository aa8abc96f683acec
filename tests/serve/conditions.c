/* RFC 9110, section 13. */
#include "harness.h"

#include <stdio.h>
#include <unistd.h>

/* In headers, @ stands for the record's ETag and # for the one before; its version is 2. */
static const struct {
    const char *headers;
    int read, write; /* With the record there; a write's 200 is DELETE's 204. */
    int create;      /* A PUT without it. */
} cases[] = {
    /* 13.1.1 */
    {"If-Match: @", 200, 200, 412},
    {"If-Match: #", 412, 412, 412},
    {"If-Match: *", 200, 200, 412},
    {"If-Match: W/@", 412, 412, 412},
    {"If-Match: #, \"a,b\" ,,\t@ ", 200, 200, 412},
    {"If-Match: #\r\nif-match: @\r\nIf-Match: \"x\"", 200, 200, 412},
    {"If-Match: \"*\"", 412, 412, 412},
    {"If-Match: \"\"", 412, 412, 412},
    {"If-Match:", 412, 412, 412},
    /* Bare versions */
    {"If-Match: \"2\"", 200, 200, 412},
    {"If-Match: 1, 2", 200, 200, 412},
    {"If-Match: \"1\", \"22\", \"0\", \"2-\"", 412, 412, 412},
    {"If-Match: W/\"2\"", 412, 412, 412},
    {"If-Match: \"2-0000000000000000\"", 412, 412, 412},
    {"If-None-Match: \"2\"", 200, 200, 201},
    /* 13.1.2 */
    {"If-None-Match: *", 304, 412, 201},
    {"If-None-Match: @", 304, 412, 201},
    {"If-None-Match: W/@", 304, 412, 201},
    {"If-None-Match: #", 200, 200, 201},
    {"If-None-Match: #\r\nIf-None-Match: \"x\", @", 304, 412, 201},
    /* 13.2.2: If-Match comes first, and both must hold. */
    {"If-None-Match: @\r\nIf-Match: #", 412, 412, 412},
    {"If-None-Match: @\r\nIf-Match: @", 304, 412, 412},
    {"If-None-Match: #\r\nIf-Match: @", 200, 200, 412},
    /* 13.1.3 to 13.1.5: there is no date, and no range. */
    {"If-Unmodified-Since: Sat, 29 Oct 1994 19:43:31 GMT", 200, 200, 201},
    {"If-Modified-Since: Fri, 01 Jan 2100 00:00:00 GMT", 200, 200, 201},
    {"Range: bytes=0-0\r\nIf-Range: @", 200, 200, 201},
    /* Malformed */
    {"If-Match: 2-0123456789abcdef", 400, 400, 400},
    {"If-Match: \"2", 400, 400, 400},
    {"If-Match: @ @", 400, 400, 400},
    {"If-Match: w/@", 400, 400, 400},
    {"If-None-Match: *, @", 400, 400, 400},
    {"If-None-Match: \xff", 400, 400, 400},
};

static int send_case(vershm *db, int fd, const char *method, const char *key, const char *pattern)
{
    char headers[512];
    FILE *out = fmemopen(headers, sizeof headers, "w");
    must(out);
    for (const char *at = pattern; *at; at++) {
        if (*at == '@' || *at == '#')
            fputs(etag(db, *at == '@' ? 2 : 1), out);
        else
            fputc(*at, out);
    }
    fputs("\r\n" MERGE_PATCH "\r\n", out);
    fclose(out);
    raw_request(fd, method, text("/records/%s", key), headers, "3");
    return raw_receive(fd);
}

static const char *key_for(const char *method, size_t index)
{
    return text("%s%zu", method, index);
}

static void check_existing(vershm *db, int fd, const char *method, size_t index, int expected)
{
    int status = send_case(db, fd, method, key_for(method, index), cases[index].headers);
    must_say(status == expected, "%s with %s: %d", method, cases[index].headers, status);
    if (status == 304 || status == 412)
        must_be_text(header("ETag"), etag(db, 2));
    bool wrote = status < 300 && strcmp(method, "GET") != 0;
    must_hold(db, key_for(method, index), !wrote ? "2" : status == 204 ? NULL : "3");
}

Test(conditions, each_method_follows_the_rfc_on_an_existing_record)
{
    static const char *const methods[] = {"GET", "PUT", "PATCH", "DELETE"};
    vershm *db = serve_new_store();
    for (size_t i = 0; i < COUNT_OF(cases) * COUNT_OF(methods); i++) {
        const char *key = key_for(methods[i % COUNT_OF(methods)], i / COUNT_OF(methods));
        put_text(db, key, "1");
        must_eq(put_text(db, key, "2"), 2);
    }
    int fd = raw_connect();
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        check_existing(db, fd, "GET", i, cases[i].read);
        check_existing(db, fd, "PUT", i, cases[i].write);
        check_existing(db, fd, "PATCH", i, cases[i].write);
        check_existing(db, fd, "DELETE", i, cases[i].write == 200 ? 204 : cases[i].write);
    }
    close(fd);
    serve_finish(db);
}

Test(conditions, only_put_heeds_them_on_a_missing_record)
{
    vershm *db = serve_new_store();
    int fd = raw_connect();
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        int missing = cases[i].create == 400 ? 400 : 404;
        must_refuse(send_case(db, fd, "GET", "none", cases[i].headers), missing, "");
        must_refuse(send_case(db, fd, "PATCH", "none", cases[i].headers), missing, "");
        must_refuse(send_case(db, fd, "DELETE", "none", cases[i].headers), missing, "");
        int status = send_case(db, fd, "PUT", key_for("PUT", i), cases[i].headers);
        must_say(status == cases[i].create, "PUT with %s: %d", cases[i].headers, status);
        must_eq(*header("ETag") != '\0', status == 201);
        must_hold(db, key_for("PUT", i), status == 201 ? "3" : NULL);
    }
    close(fd);
    serve_finish(db);
}

Test(conditions, a_304_describes_the_200_and_a_412_names_the_version)
{
    vershm *db = serve_new_store();
    put_text(db, "k", "value");
    must_eq(http("HEAD", "/records/k", "-H", text("If-None-Match: %s", etag(db, 1))), 304);
    must_eq(http("GET", "/records/k", "-H", text("If-None-Match: %s", etag(db, 1))), 304);
    must_eq(response.size, 0);
    must(!*header("Content-Length") || strcmp(header("Content-Length"), "5") == 0);
    must_be_text(header("Cache-Control"), "no-cache");
    must_refuse(put("/records/k", "v", "-H", "If-Match: \"9\""), 412, "at version 1");
    serve_finish(db);
}

Test(conditions, they_come_after_the_head_and_before_the_content)
{
    vershm *db = serve_new_store();
    put_text(db, "k", "not JSON");
    must_refuse(http("PATCH", "/records/k", "-d", "{}", "-H", "If-Match: \"9\""), 415, "");
    must_refuse(patch("/records/k", "{", "-H", "If-Match: \"9\""), 412, "");
    serve_finish(db);
}

Test(conditions, a_tag_from_another_store_never_matches)
{
    vershm *old = store_open();
    put_text(old, "k", "old");
    char tag[64];
    snprintf(tag, sizeof tag, "%s", etag(old, 1));
    must_ok(vershm_backup(old, temp_path("backup")));
    store_finish(old);
    for (int restored = 0; restored < 2; restored++) {
        must_eq(unlink(store_path()), 0);
        if (restored)
            must_ok(vershm_restore(temp_path("backup"), store_path(), NULL, NULL));
        vershm *db = serve_new_store();
        if (!restored)
            put_text(db, "k", "old");
        must_refuse(put("/records/k", "new", "-H", text("If-Match: %s", tag)), 412, "version 1");
        must_eq(http("GET", "/records/k", "-H", text("If-None-Match: %s", tag)), 200);
        must_eq(must_hold(db, "k", "old"), 1);
        serve_finish(db);
    }
}

Test(conditions, require_match_refuses_unguarded_writes)
{
    vershm *db = store_open();
    server_start("--port", "0", "--require-match");
    must_refuse(put("/records/k", "1"), 428, "If-Match");
    must_eq(put("/records/k", "1", "-H", "If-None-Match: *"), 201);
    must_refuse(patch("/records/k", "2"), 428, "If-Match");
    must_refuse(http("DELETE", "/records/k"), 428, "If-Match");
    must_refuse(put("/records/k", "2", "-H", "If-None-Match: \"x\""), 428, "If-Match");
    must_refuse(put("/records/k", "2", "-H", "If-Unmodified-Since: Sat, 29 Oct 1994 19:43:31 GMT"),
                428, "If-Match");
    must_eq(http("GET", "/records/k"), 200);
    must_be_text(response.body, "1");
    must_eq(http("DELETE", "/records/k", "-H", text("If-Match: %s", header("ETag"))), 204);
    serve_finish(db);
}
