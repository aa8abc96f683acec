#include "serve/overview.h"

#include "base/number.h"
#include "serve/url.h"
#include "views/listing.h"
#include "views/metrics.h"

#include <stdlib.h>

enum { DEFAULT_LIMIT = 1000, MAX_LIMIT = 10000 };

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

enum parameter { PREFIX, AFTER, LIMIT, PARAMETER_COUNT };

struct query {
    struct exchange *exchange;
    struct buffer values[PARAMETER_COUNT]; /* One that was not given has no data. */
};

static enum MHD_Result read_parameter(void *context, enum MHD_ValueKind kind, const char *name,
                                      const char *text)
{
    static const char *const names[] = {[PREFIX] = "prefix", [AFTER] = "after", [LIMIT] = "limit"};
    (void)kind;
    struct query *query = context;
    size_t i = 0;
    while (i < PARAMETER_COUNT && strcmp(name, names[i]) != 0)
        i++;
    if (i < PARAMETER_COUNT && query->values[i].data)
        refuse(query->exchange, MHD_HTTP_BAD_REQUEST, "%s is given twice", name);
    else if (i < PARAMETER_COUNT)
        url_decode_key(query->exchange, name, text ? text : "", &query->values[i]);
    else if (*name || text) /* Not just a spare &. */
        refuse(query->exchange, MHD_HTTP_BAD_REQUEST,
               "the parameters are prefix, limit and after, not '%.64s'", name);
    return query->exchange->reply.status ? MHD_NO : MHD_YES;
}

static bool read_query(struct query *query, uint64_t *limit)
{
    struct exchange *exchange = query->exchange;
    MHD_get_connection_values(exchange->connection, MHD_GET_ARGUMENT_KIND, read_parameter, query);
    if (exchange->reply.status)
        return false;
    *limit = DEFAULT_LIMIT;
    if (query->values[LIMIT].data && (!parse_uint(buffer_bytes(&query->values[LIMIT]), limit) ||
                                      *limit < 1 || *limit > MAX_LIMIT))
        return refuse(exchange, MHD_HTTP_BAD_REQUEST, "limit takes 1 to %d", MAX_LIMIT);
    return true;
}

struct page {
    vershm_bytes prefix;
    struct listing listing;
};

static void write_page(FILE *out, const void *context)
{
    const struct page *page = context;
    const struct listing *listing = &page->listing;
    fputs("{\"records\":[", out);
    for (size_t i = 0; i < listing->count; i++) {
        fputs(i ? "," : "", out);
        write_json_row(out, &listing->rows[i]);
    }
    fputs("]", out);
    if (listing->more) {
        fputs(",\"next\":\"/records?prefix=", out);
        url_encode(out, page->prefix);
        fprintf(out, "&limit=%zu&after=", listing->count);
        url_encode(out, listing->rows[listing->count - 1].key);
        fputs("\"", out);
    }
    fputs("}\n", out);
}

static void answer_query(const struct query *query, size_t limit)
{
    struct exchange *exchange = query->exchange;
    struct page page = {.prefix = buffer_bytes(&query->values[PREFIX])};
    vershm_status status = listing_read(exchange->gateway->listing_db, page.prefix,
                                        buffer_bytes(&query->values[AFTER]), limit, &page.listing);
    if (status == VERSHM_OK)
        reply_with(exchange, "application/json", write_page, &page);
    else if (status == VERSHM_CANCELLED)
        refuse_for_memory(exchange);
    else
        refuse_for_store(exchange, status);
    listing_free(&page.listing);
}

void answer_listing(struct exchange *exchange)
{
    struct query query = {.exchange = exchange};
    uint64_t limit = 0;
    if (read_query(&query, &limit))
        answer_query(&query, limit);
    for (size_t i = 0; i < PARAMETER_COUNT; i++)
        free(query.values[i].data);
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
