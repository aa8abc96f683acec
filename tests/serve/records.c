/* Keys, bodies and statuses at /records/KEY. */
#include "harness.h"

#include <sys/socket.h>
#include <unistd.h>

Test(records, http_and_native_calls_share_records_and_versions)
{
    vershm *db = serve_new_store();
    must_refuse(http("GET", "/records/order/1"), 404, "no such record");
    must_eq(put("/records/order/1", "new"), 201);
    must_be_text(header("ETag"), etag(db, 1));
    must_eq(must_hold(db, "order/1", "new"), 1);

    put_text(db, "order/1", "paid");
    must_eq(http("GET", "/records/order/1"), 200);
    must_be_text(response.body, "paid");
    must_be_text(header("ETag"), etag(db, 2));
    must_eq(http("HEAD", "/records/order/1"), 200);
    must_be_text(header("Content-Length"), "4");
    must_be_text(header("ETag"), etag(db, 2));

    must_eq(put("/records/order/1", "sent"), 200);
    must_be_text(header("ETag"), etag(db, 3));
    must_eq(http("DELETE", "/records/order/1"), 204);
    must_be_text(header("ETag"), "");
    must_hold(db, "order/1", NULL);
    must_refuse(http("DELETE", "/records/order/1"), 404, "no such record");
    must_eq(http("HEAD", "/records/order/1"), 404);
    must_eq(put("/records/order/1", ""), 201);
    must_be_text(header("ETag"), etag(db, must_hold(db, "order/1", "")));
    must_eq(http("GET", "/records/order/1"), 200);
    must_eq(response.size, 0);
    serve_finish(db);
}

Test(records, keys_are_decoded_once_and_may_hold_any_byte)
{
    static const struct {
        const char *encoded;
        const char *key;
        size_t size;
    } cases[] = {
        {"a%00b", "a\0b", 3},      {"a", "a", 1},       {"b%2Fc/d", "b/c/d", 5},
        {"c+d%20e", "c+d e", 5},   {"%2541", "%41", 3}, {"%ff%FE", "\xff\xfe", 2},
        {"/x//", "/x//", 4},       {"../y", "../y", 4}, {"q%3Fr%23", "q?r#", 4},
        {"%C3%A9", "\xc3\xa9", 2},
    };
    vershm *db = serve_new_store();
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        must_eq(raw("PUT", text("/records/%s", cases[i].encoded), "", "v"), 201);
        char value;
        must_ok(vershm_get(db, vershm_mem(cases[i].key, cases[i].size), &value, 1, NULL));
    }
    must_eq(http("GET", "/records/b/c%2fd?ignored=1"), 200);
    must_eq(put(text("/records/%01024d", 0), "v"), 201);

    must_refuse(put(text("/records/%01025d", 0), "v"), 400, "limit is 1024");
    must_refuse(put("/records/", "v"), 400, "empty");
    must_refuse(put("/records/100%", "v"), 400, "%25");
    must_refuse(put("/records/%4g", "v"), 400, "%25");
    must_refuse(put("/records/what?", "v"), 400, "%3F");
    must_refuse(http("DELETE", "/records/a?if_version=7"), 400, "no query");
    must_eq(store_stats(db).records, COUNT_OF(cases) + 1);
    serve_finish(db);
}

/* For curl: @PATH of a file that holds a payload. */
static const char *payload_file(size_t size, uint64_t tag)
{
    void *bytes = malloc(size);
    must(bytes);
    const char *path = write_file("body", payload_fill(bytes, size, tag));
    free(bytes);
    return text("@%s", path);
}

static void must_serve_payload(size_t size, uint64_t tag)
{
    must_eq(http("GET", "/records/k"), 200);
    must_eq(response.size, size);
    must(payload_matches(response.body, size, tag));
}

#define CHUNKED "-H", "Transfer-Encoding: chunked"

Test(records, bodies_up_to_the_limit_are_stored_exactly)
{
    vershm *db = serve_new_store();
    must_eq(put("/records/k", payload_file(VERSHM_MAX_VALUE_SIZE, 1), "-H", "Expect: 100-continue"),
            201);
    must(response.continued);
    must_serve_payload(VERSHM_MAX_VALUE_SIZE, 1);
    must_eq(put("/records/k", payload_file(300 * KIB, 2), CHUNKED), 200);
    must_serve_payload(300 * KIB, 2);
    serve_finish(db);
}

Test(records, a_body_past_the_limit_is_refused_before_it_is_sent)
{
    vershm *db = serve_new_store();
    const char *file = payload_file(VERSHM_MAX_VALUE_SIZE + 1, 1);
    must_refuse(put("/records/k", file, "-H", "Expect: 100-continue"), 413, "16777216");
    must(!response.continued);
    must_refuse(put("/records/k", text("@%s", temp_path("body")), CHUNKED), 413, "16777216");

    int fd = raw_connect();
    raw_send(fd, "PUT /records/k HTTP/1.1\r\nHost: localhost\r\nContent-Length: 16777217\r\n\r\n");
    must_refuse(raw_receive(fd), 413, "16777216");
    close(fd);
    must_hold(db, "k", NULL);
    serve_finish(db);
}

Test(records, a_client_that_sends_all_before_it_reads_still_sees_the_413)
{
    vershm *db = serve_new_store();
    size_t size = VERSHM_MAX_VALUE_SIZE + 1;
    int fd = raw_connect();
    raw_send(fd, text("PUT /records/k HTTP/1.1\r\nHost: localhost\r\nContent-Length: %zu\r\n\r\n",
                      size));
    must_eq(send(fd, shared_alloc(size), size, MSG_NOSIGNAL), size);
    must_refuse(raw_receive(fd), 413, "16777216");
    close(fd);
    serve_finish(db);
}

Test(records, a_body_that_is_cut_short_stores_nothing)
{
    vershm *db = serve_new_store();
    static const char *const cut[] = {"Content-Length: 9\r\n\r\nhalf",
                                      "Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"};
    for (size_t i = 0; i < COUNT_OF(cut); i++) {
        int fd = raw_connect();
        raw_send(fd, text("PUT /records/k HTTP/1.1\r\nHost: localhost\r\n%s", cut[i]));
        must_eq(http("GET", "/records/k"), 404);
        close(fd);
    }
    server_stop();
    must_hold(db, "k", NULL);
    store_finish(db);
}

Test(records, a_body_that_would_be_misread_is_refused)
{
    vershm *db = serve_new_store();
    must_refuse(put("/records/k", "v", "-H", "Content-Encoding: gzip"), 415, "Content-Encoding");
    must_refuse(put("/records/k", "v", "-H", "Content-Range: bytes 3-3/4"), 400, "whole");
    static const char *const framings[] = {
        "Content-Length: 5\r\nContent-Length: 1",
        "Content-Length: 5\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: gzip",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: gzip",
        "Content-Length: 5\r\nIf-Match:\r\n *",
        "Content-Length: 5\r\nIf-Match : \"7\"",
        "Content-Length: 5\r\nIf-Match:\r\n \"7\"",
    };
    for (size_t i = 0; i < COUNT_OF(framings); i++) {
        int fd = raw_connect();
        raw_send(fd, text("PUT /records/k HTTP/1.1\r\nHost: localhost\r\n%s\r\n\r\n0\r\n\r\n",
                          framings[i]));
        int status = raw_receive(fd);
        must_say(status == 400 || status == 412, "%d for %s", status, framings[i]);
        close(fd);
    }
    must_hold(db, "k", NULL);
    serve_finish(db);
}

Test(records, other_methods_and_paths_are_refused)
{
    vershm *db = serve_new_store();
    must_refuse(http("POST", "/records/k", "-d", "v"), 405, "PUT");
    must_be_text(header("Allow"), "GET, HEAD, PUT, PATCH, DELETE");
    must_refuse(http("DELETE", "/records"), 405, "GET");
    must_be_text(header("Allow"), "GET, HEAD");
    must_refuse(put("/metrics", "v"), 405, "GET");
    must_refuse(http("GET", "/"), 404, "/records/KEY");
    must_refuse(http("GET", "/recordsx"), 404, "/records/KEY");
    serve_finish(db);
}

Test(records, one_connection_outlasts_refusals_and_replies_without_a_body)
{
    vershm *db = serve_new_store();
    int fd = raw_connect();
    raw_request(fd, "PUT", "/records/k", "", "value");
    raw_request(fd, "POST", "/records/k", "", "unwanted");
    raw_request(fd, "GET", "/records/k", "If-None-Match: *\r\n", "");
    raw_request(fd, "DELETE", "/records/k", "", "unwanted");
    raw_request(fd, "GET", "/records/k", "", "");
    static const int statuses[] = {201, 405, 304, 204, 404};
    for (size_t i = 0; i < COUNT_OF(statuses); i++)
        must_eq(raw_receive(fd), statuses[i]);
    close(fd);
    serve_finish(db);
}

Test(records, a_full_store_gives_507_and_still_deletes)
{
    vershm *db = store_open_capped(4 * MIB);
    server_start("--port", "0");
    put_text(db, "k", "old");
    must_refuse(put("/records/k", payload_file(5 * MIB, 1)), 507, "");
    must_hold(db, "k", "old");
    must_eq(http("DELETE", "/records/k"), 204);
    serve_finish(db);
}
