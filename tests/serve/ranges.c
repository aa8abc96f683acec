/* The listing's bounds, direction and values, and what a page costs. */
#include "harness.h"

#include <jansson.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>

static vershm *open_with(uint32_t flags)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= flags;
    return store_open_at(store_path(), &options);
}

static int get_listing(const char *query)
{
    return raw("GET", text("/records?%s", query), "", "");
}

/* Follows `next` to the end. Each record is shown as the first letter of its value, or else as its
 * size, and each page ends with a slash. */
static void must_walk(const char *query, const char *expected)
{
    char seen[64] = "";
    size_t count = 0;
    for (int status = get_listing(query); status;) {
        must_eq(status, 200);
        json_t *page = json_loads(response.body, JSON_ALLOW_NUL, NULL);
        const json_t *records = json_object_get(page, "records");
        must_le(count + json_array_size(records) + 2, sizeof seen);
        for (size_t i = 0; i < json_array_size(records); i++) {
            const json_t *record = json_array_get(records, i);
            const char *value = json_string_value(json_object_get(record, "value"));
            json_int_t size = json_integer_value(json_object_get(record, "size"));
            seen[count++] = (char)(value ? *value : '0' + size);
        }
        seen[count++] = '/';
        const char *next = json_string_value(json_object_get(page, "next"));
        status = next ? raw("GET", next, "", "") : 0;
        json_decref(page);
    }
    must_be_text(seen, expected);
}

static void must_list_ranges(uint32_t flags)
{
    char longest[VERSHM_MAX_KEY_SIZE];
    memset(longest, 'k', sizeof longest);
    const vershm_bytes keys[] = {
        vershm_mem("\0", 1),    vershm_str("k"),  vershm_mem("k\0", 2),
        vershm_mem("k\0\0", 3), vershm_str("k&"), vershm_mem(longest, sizeof longest),
        vershm_str("k\xff"),    vershm_str("l"),
    };
    vershm *db = open_with(flags);
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        must_ok(vershm_put(db, keys[i], vershm_mem(&"abcdefghijklmnop"[i], i + 1), 0, NULL));
    server_start("--port", "0");
    must_walk("limit=1", "1/2/3/4/5/6/7/8/");
    must_walk("limit=1&reverse=true", "8/7/6/5/4/3/2/1/");
    must_walk("prefix=k&limit=3&values=true", "bcd/efg/");
    must_walk("after=k&before=k%FF&limit=3&reverse=false&values=false", "345/6/");
    must_walk("after=k&before=k%FF&limit=3&reverse&values", "fed/c/");
    must_walk("after=&before=", "12345678/");
    must_walk("after=l&before=k", "/");

    must_ok(vershm_put_until(db, vershm_str("m"), vershm_str("\xff"), 0, 32503680000000, NULL));
    must_eq(get_listing("after=l&values=true"), 200);
    must_be_text(response.body, "{\"records\":[{\"key\":\"m\",\"value_base64\":\"/w==\","
                                "\"version\":1,\"size\":1,\"expires_at_ms\":32503680000000}]}\n");
    must_refuse(get_listing("reverse=1"), 400, "true or false");
    must_refuse(get_listing("values="), 400, "true or false");
    must_refuse(get_listing(text("before=%01025d", 0)), 400, "1024");
    serve_finish(db);
}

Test(ranges, an_ordered_store_is_paged_both_ways)
{
    must_list_ranges(VERSHM_ORDERED);
}

Test(ranges, an_unordered_store_gives_the_same_pages)
{
    must_list_ranges(VERSHM_UNORDERED);
}

Test(ranges, large_values_end_a_page_early)
{
    vershm *db = serve_new_store();
    const size_t sizes[] = {4 * MIB, 1, 1, 1};
    char *value = shared_alloc(sizes[0]);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        memset(value, 'a' + (int)i, sizes[i]);
        must_ok(vershm_put(db, vershm_mem(value, 1), vershm_mem(value, sizes[i]), 0, NULL));
    }
    must_walk("values=true&limit=2", "a/bc/d/");
    serve_finish(db);
}

/* How much of the store the server has faulted in. */
static size_t touched_kib(void)
{
    FILE *maps = fopen(text("/proc/%d/smaps", server.pid), "r");
    must(maps);
    size_t total = 0;
    bool in_store = false;
    for (char line[512]; fgets(line, sizeof line, maps);) {
        in_store |= strstr(line, test_dir()) != NULL;
        if (in_store && strncmp(line, "Rss:", 4) == 0) {
            total += strtoul(line + 4, NULL, 10);
            in_store = false;
        }
    }
    fclose(maps);
    return total;
}

/* The metrics walk the whole store, which shows that a walk would be seen. */
Test(ranges, a_page_touches_little_of_an_ordered_store)
{
    enum { RECORDS = 10000, VALUE_SIZE = 2000 };
    must_eq(prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0), 0);
    vershm *db = open_with(VERSHM_ORDERED);
    vershm_bytes value = vershm_mem(memset(shared_alloc(VALUE_SIZE), 'v', VALUE_SIZE), VALUE_SIZE);
    for (unsigned i = 0; i < RECORDS; i++)
        must_ok(vershm_put(db, vershm_str(text("%05u", i)), value, VERSHM_ANY, NULL));
    server_start("--port", "0");
    size_t at_start = touched_kib();
    must_eq(get_listing("after=02000&limit=5"), 200);
    must(strstr(response.body, "&after=02005\""));
    must_eq(get_listing("before=08000&limit=5&reverse=true&values=true"), 200);
    must(strstr(response.body, "&before=07995&"));
    size_t by_pages = touched_kib() - at_start;
    must_eq(raw("GET", "/metrics", "", ""), 200);
    size_t by_walk = touched_kib() - at_start;
    fprintf(stderr, "two pages touched %zu KiB, and a walk %zu KiB\n", by_pages, by_walk);
    must_le(5 * by_pages, by_walk);
    serve_finish(db);
}
