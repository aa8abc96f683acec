#include "serve/overview.h"

#include "base/number.h"
#include "formats/json.h"
#include "serve/url.h"
#include "views/metrics.h"

#include <inttypes.h>
#include <stdlib.h>

enum { DEFAULT_LIMIT = 1000, MAX_LIMIT = 10000 };

/* A page with values takes no further record once it has this size. Its limit alone would let one
 * request ask for 160 GiB. */
enum { FULL_PAGE_BYTES = 4 << 20 };

static void reply_with(struct exchange *exchange, const char *content_type, printer *print,
                       const void *context)
{
    if (!buffer_try_print(&exchange->reply.body, print, context)) {
        refuse_for_memory(exchange);
        return;
    }
    exchange->reply.status = MHD_HTTP_OK;
    exchange->reply.content_type = content_type;
}

enum parameter { PREFIX, LIMIT, AFTER, BEFORE, REVERSE, VALUES, PARAMETER_COUNT };

static const char *const parameter_names[PARAMETER_COUNT] = {
    [PREFIX] = "prefix", [LIMIT] = "limit",     [AFTER] = "after",
    [BEFORE] = "before", [REVERSE] = "reverse", [VALUES] = "values",
};

struct query {
    struct exchange *exchange;
    struct buffer given[PARAMETER_COUNT]; /* One that was not given has no data. */
    uint64_t limit;
    bool reverse;
    bool values;
};

static enum MHD_Result read_parameter(void *context, enum MHD_ValueKind kind, const char *name,
                                      const char *text)
{
    (void)kind;
    struct query *query = context;
    size_t i = 0;
    while (i < PARAMETER_COUNT && strcmp(name, parameter_names[i]) != 0)
        i++;
    const char *bare = i == REVERSE || i == VALUES ? "true" : "";
    if (i < PARAMETER_COUNT && query->given[i].data)
        refuse(query->exchange, MHD_HTTP_BAD_REQUEST, "%s is given twice", name);
    else if (i < PARAMETER_COUNT)
        url_decode_key(query->exchange, name, text ? text : bare, &query->given[i]);
    else if (*name || text) /* Not just a spare &. */
        refuse(query->exchange, MHD_HTTP_BAD_REQUEST,
               "the parameters are prefix, limit, after, before, reverse and values, not '%.64s'",
               name);
    return query->exchange->reply.status ? MHD_NO : MHD_YES;
}

static vershm_bytes given(const struct query *query, enum parameter parameter)
{
    return buffer_bytes(&query->given[parameter]);
}

static bool read_switch(const struct query *query, enum parameter parameter, bool *on)
{
    *on = bytes_compare(given(query, parameter), vershm_str("true")) == 0;
    return *on || !query->given[parameter].data ||
           bytes_compare(given(query, parameter), vershm_str("false")) == 0 ||
           refuse(query->exchange, MHD_HTTP_BAD_REQUEST, "%s takes true or false",
                  parameter_names[parameter]);
}

static bool read_query(struct query *query)
{
    struct exchange *exchange = query->exchange;
    MHD_get_connection_values(exchange->connection, MHD_GET_ARGUMENT_KIND, read_parameter, query);
    if (exchange->reply.status)
        return false;
    query->limit = DEFAULT_LIMIT;
    if (query->given[LIMIT].data && (!parse_uint(given(query, LIMIT), &query->limit) ||
                                     query->limit < 1 || query->limit > MAX_LIMIT))
        return refuse(exchange, MHD_HTTP_BAD_REQUEST, "limit takes 1 to %d", MAX_LIMIT);
    return read_switch(query, REVERSE, &query->reverse) &&
           read_switch(query, VALUES, &query->values);
}

/* It is written into the reply as the scan goes. */
struct page {
    const struct query *query;
    const vershm_record *record; /* The one being written. */
    uint64_t count;
    bool more; /* A record did not get in. */
    size_t last_key_size;
    char last_key[VERSHM_MAX_KEY_SIZE];
};

static void write_row(FILE *out, const void *context)
{
    const struct page *page = context;
    fputs(page->count ? "," : "", out);
    write_json_row(out, page->record, page->query->values);
}

/* Stops the scan when the page is full, or for lack of memory. */
static vershm_status add_row(const vershm_record *record, void *context)
{
    struct page *page = context;
    const struct query *query = page->query;
    struct buffer *body = &query->exchange->reply.body;
    page->more = page->count == query->limit || (query->values && body->size >= FULL_PAGE_BYTES);
    page->record = record;
    if (page->more || !buffer_try_print(body, write_row, page))
        return VERSHM_CANCELLED;
    page->count++;
    page->last_key_size = record->key.size;
    memcpy(page->last_key, record->key.data, record->key.size);
    return VERSHM_OK;
}

static void write_bound(FILE *out, enum parameter parameter, vershm_bytes key)
{
    if (key.size == 0)
        return;
    fprintf(out, "&%s=", parameter_names[parameter]);
    url_encode(out, key);
}

/* The same query, with the bound that it started from moved up to the last key. */
static void write_next_path(FILE *out, const struct page *page)
{
    const struct query *query = page->query;
    vershm_bytes last = vershm_mem(page->last_key, page->last_key_size);
    fputs("/records?prefix=", out);
    url_encode(out, given(query, PREFIX));
    fprintf(out, "&limit=%" PRIu64, query->limit);
    write_bound(out, AFTER, query->reverse ? given(query, AFTER) : last);
    write_bound(out, BEFORE, query->reverse ? last : given(query, BEFORE));
    fputs(query->reverse ? "&reverse=true" : "", out);
    fputs(query->values ? "&values=true" : "", out);
}

static void write_page_end(FILE *out, const void *context)
{
    const struct page *page = context;
    fputs("]", out);
    if (page->more) {
        fputs(",\"next\":\"", out);
        write_next_path(out, page);
        fputs("\"", out);
    }
    fputs("}\n", out);
}

static vershm_status scan_page(const struct query *query, struct page *page)
{
    /* The least key above another is that one with a zero byte appended. */
    char from[VERSHM_MAX_KEY_SIZE + 1] = "";
    vershm_bytes after = given(query, AFTER);
    memcpy(from, after.data, after.size);
    vershm_range range = VERSHM_RANGE_INIT;
    range.flags = (query->reverse ? VERSHM_REVERSE : 0) | (query->values ? 0 : VERSHM_KEYS_ONLY);
    range.prefix = given(query, PREFIX);
    range.from = vershm_mem(from, after.size + 1);
    range.to = given(query, BEFORE);
    range.limit = query->limit + 1; /* One more tells whether there is a next page. */
    return vershm_scan_range(query->exchange->gateway->db, &range, add_row, page);
}

static void answer_query(const struct query *query)
{
    struct exchange *exchange = query->exchange;
    struct page page = {.query = query};
    vershm_status status = buffer_try_append(&exchange->reply.body, vershm_str("{\"records\":["))
                               ? scan_page(query, &page)
                               : VERSHM_CANCELLED;
    if (status == VERSHM_OK || page.more)
        reply_with(exchange, "application/json", write_page_end, &page);
    else if (status == VERSHM_CANCELLED)
        refuse_for_memory(exchange);
    else
        refuse_for_store(exchange, status);
}

void answer_listing(struct exchange *exchange)
{
    struct query query = {.exchange = exchange};
    if (read_query(&query))
        answer_query(&query);
    for (size_t i = 0; i < PARAMETER_COUNT; i++)
        free(query.given[i].data);
}

static void write_metrics(FILE *out, const void *stats)
{
    write_prometheus(out, stats);
}

void answer_metrics(struct exchange *exchange)
{
    vershm_stats stats = VERSHM_STATS_INIT;
    vershm_status status = vershm_stat(exchange->gateway->db, 0, &stats);
    if (status == VERSHM_OK)
        reply_with(exchange, "text/plain; version=0.0.4; charset=utf-8", write_metrics, &stats);
    else
        refuse_for_store(exchange, status);
}
