#include "exchange.h"

#include "text.h"

#include <jansson.h>
#include <stdarg.h>
#include <stdlib.h>
#include <strings.h>

static const char *const field_names[FIELD_COUNT] = {
    [FIELD_AUTHORIZATION] = MHD_HTTP_HEADER_AUTHORIZATION,
    [FIELD_CONTENT_ENCODING] = MHD_HTTP_HEADER_CONTENT_ENCODING,
    [FIELD_CONTENT_LENGTH] = MHD_HTTP_HEADER_CONTENT_LENGTH,
    [FIELD_CONTENT_RANGE] = MHD_HTTP_HEADER_CONTENT_RANGE,
    [FIELD_CONTENT_TYPE] = MHD_HTTP_HEADER_CONTENT_TYPE,
    [FIELD_EXPECT] = MHD_HTTP_HEADER_EXPECT,
    [FIELD_HOST] = MHD_HTTP_HEADER_HOST,
    [FIELD_IF_MATCH] = MHD_HTTP_HEADER_IF_MATCH,
    [FIELD_IF_NONE_MATCH] = MHD_HTTP_HEADER_IF_NONE_MATCH,
    [FIELD_TRANSFER_ENCODING] = MHD_HTTP_HEADER_TRANSFER_ENCODING,
};

static enum method method_named(const char *name)
{
    static const char *const names[METHOD_OTHER] = {
        [METHOD_GET] = MHD_HTTP_METHOD_GET,
        [METHOD_PUT] = MHD_HTTP_METHOD_PUT,
        [METHOD_PATCH] = MHD_HTTP_METHOD_PATCH,
        [METHOD_DELETE] = MHD_HTTP_METHOD_DELETE,
    };
    for (enum method method = METHOD_GET; method < METHOD_OTHER; method++) {
        if (strcmp(name, names[method]) == 0)
            return method;
    }
    /* libmicrohttpd leaves the body out of the reply to a HEAD. */
    return strcmp(name, MHD_HTTP_METHOD_HEAD) == 0 ? METHOD_GET : METHOD_OTHER;
}

static void add_line(struct buffer *field, const char *line)
{
    size_t size = strlen(line);
    while (size && (line[size - 1] == ' ' || line[size - 1] == '\t'))
        size--;
    if (field->data)
        buffer_append(field, vershm_str(","));
    buffer_append(field, vershm_mem(line, size));
    *buffer_reserve(field, 1) = '\0';
}

/* libmicrohttpd 0.9.75 keeps a space before the colon in the name, and appends a folded line to the
 * name too. Taken for an unknown header, such an If-Match would leave a write unchecked. A name of
 * one word is not judged: "Hostname" is no mangled "Host". */
static bool is_mangled(const char *name, const char *known)
{
    size_t size = strlen(known);
    return strchr(known, '-') && strncasecmp(name, known, size) == 0 && name[size] != '\0' &&
           name[size] != '-';
}

static enum MHD_Result read_line(void *context, enum MHD_ValueKind kind, const char *name,
                                 const char *line)
{
    (void)kind;
    struct exchange *exchange = context;
    for (size_t i = 0; i < FIELD_COUNT; i++) {
        if (strcasecmp(name, field_names[i]) == 0)
            add_line(&exchange->fields[i], line ? line : "");
        else if (is_mangled(name, field_names[i]))
            refuse(exchange, MHD_HTTP_BAD_REQUEST,
                   "write %s on one line, with no space before its colon", field_names[i]);
    }
    return MHD_YES;
}

bool exchange_read_head(struct exchange *exchange, const char *method)
{
    exchange->method = method_named(method);
    MHD_get_connection_values(exchange->connection, MHD_HEADER_KIND, read_line, exchange);
    return !exchange->reply.status;
}

void exchange_free(struct exchange *exchange)
{
    for (size_t i = 0; i < FIELD_COUNT; i++)
        free(exchange->fields[i].data);
    free(exchange->key.data);
    free(exchange->body.data);
    free(exchange->reply.body.data);
}

int exchange_socket(const struct exchange *exchange)
{
    return MHD_get_connection_info(exchange->connection, MHD_CONNECTION_INFO_CONNECTION_FD)
        ->connect_fd;
}

const char *exchange_field(const struct exchange *exchange, enum field field)
{
    return exchange->fields[field].data;
}

/* The detail may quote the request, so it need not be UTF-8. */
static void write_problem(struct buffer *body, unsigned status, const char *detail)
{
    char *readable = escaped(vershm_str(detail), ESCAPE_SENTENCE);
    json_t *problem = json_pack("{ss si ss}", "title", MHD_get_reason_phrase_for(status), "status",
                                (int)status, "detail", readable);
    char *text = json_dumps(problem, JSON_COMPACT);
    if (!text)
        out_of_memory();
    body->size = 0;
    buffer_append(body, vershm_str(text));
    free(text);
    json_decref(problem);
    free(readable);
}

bool refuse(struct exchange *exchange, unsigned status, const char *format, ...)
{
    char *detail = NULL;
    va_list list;
    va_start(list, format);
    int size = vasprintf(&detail, format, list);
    va_end(list);
    if (size < 0)
        out_of_memory();
    exchange->reply.status = status;
    exchange->reply.content_type = "application/problem+json";
    write_problem(&exchange->reply.body, status, detail);
    free(detail);
    return false;
}

static unsigned http_status_of(vershm_status status)
{
    switch (status) {
    case VERSHM_BUSY:
    case VERSHM_TIMEOUT:
    case VERSHM_DEADLOCK:
        return MHD_HTTP_LOCKED;
    case VERSHM_FULL:
        return MHD_HTTP_INSUFFICIENT_STORAGE;
    case VERSHM_TOO_BIG: /* Sizes are checked beforehand, which leaves the limit on clients. */
        return MHD_HTTP_SERVICE_UNAVAILABLE;
    default:
        return MHD_HTTP_INTERNAL_SERVER_ERROR;
    }
}

bool refuse_for_store(struct exchange *exchange, vershm_status status)
{
    unsigned http_status = http_status_of(status);
    if (http_status == MHD_HTTP_INTERNAL_SERVER_ERROR)
        say("%s", vershm_last_error());
    return refuse(exchange, http_status, "%s", vershm_last_error());
}

void reply_hint(struct exchange *exchange, const char *name, const char *text)
{
    exchange->reply.hint_name = name;
    exchange->reply.hint_text = text;
}

static void add_header(struct MHD_Response *response, const char *name, const char *text)
{
    if (text && MHD_add_response_header(response, name, text) != MHD_YES)
        out_of_memory();
}

enum MHD_Result reply_send(struct exchange *exchange, bool then_close)
{
    struct reply *reply = &exchange->reply;
    /* The exchange is freed only after the reply has gone out. */
    struct MHD_Response *response =
        MHD_create_response_from_buffer(reply->body.size, reply->body.data, MHD_RESPMEM_PERSISTENT);
    if (!response)
        out_of_memory();
    struct etag etag = etag_of(vershm_store_id(exchange->gateway->db), reply->version);
    add_header(response, MHD_HTTP_HEADER_CONTENT_TYPE, reply->content_type);
    add_header(response, MHD_HTTP_HEADER_ETAG, reply->version == VERSHM_ABSENT ? NULL : etag.text);
    add_header(response, reply->hint_name, reply->hint_text);
    add_header(response, MHD_HTTP_HEADER_CONNECTION, then_close ? "close" : NULL);
    add_header(response, MHD_HTTP_HEADER_CACHE_CONTROL, "no-cache");
    /* Whatever the stored bytes look like, a browser neither runs them nor lends them to a page. */
    add_header(response, "X-Content-Type-Options", "nosniff");
    add_header(response, "Content-Security-Policy", "default-src 'none'; sandbox");
    add_header(response, "Cross-Origin-Resource-Policy", "same-origin");
    enum MHD_Result result = MHD_queue_response(exchange->connection, reply->status, response);
    MHD_destroy_response(response);
    return result;
}
