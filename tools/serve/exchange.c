#include "serve/exchange.h"

#include "base/text.h"
#include "formats/json.h"

#include <errno.h>
#include <stdarg.h>
#include <stdlib.h>
#include <strings.h>

#define PROBLEM_TYPE "application/problem+json"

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
    [FIELD_TTL] = TTL_HEADER,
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

static bool add_line(struct buffer *field, const char *line)
{
    size_t size = strlen(line);
    while (size && (line[size - 1] == ' ' || line[size - 1] == '\t'))
        size--;
    bool repeated = field->data != NULL;
    if (!buffer_try_reserve(field, size + sizeof ","))
        return false;
    if (repeated)
        field->data[field->size++] = ',';
    memcpy(field->data + field->size, line, size);
    field->size += size;
    field->data[field->size] = '\0';
    return true;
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
        if (strcasecmp(name, field_names[i]) == 0 &&
            !add_line(&exchange->fields[i], line ? line : ""))
            refuse_for_memory(exchange);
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

struct problem {
    unsigned status;
    char *detail;
    char *readable;
    struct buffer *body;
};

/* The detail may quote the request, so it need not be UTF-8. */
static void write_problem(void *context)
{
    struct problem *problem = context;
    problem->readable = escaped(vershm_str(problem->detail), ESCAPE_SENTENCE);
    json_t *json = json_pack("{ss si ss}", "title", MHD_get_reason_phrase_for(problem->status),
                             "status", (int)problem->status, "detail", problem->readable);
    problem->body->size = 0;
    append_json(problem->body, json);
    json_decref(json);
}

bool refuse(struct exchange *exchange, unsigned status, const char *format, ...)
{
    struct problem problem = {.status = status, .body = &exchange->reply.body};
    va_list list;
    va_start(list, format);
    int size = vasprintf(&problem.detail, format, list);
    va_end(list);
    if (size < 0)
        return refuse_for_memory(exchange);
    exchange->reply.status = status;
    exchange->reply.content_type = PROBLEM_TYPE;
    if (!within_memory(write_problem, &problem))
        refuse_for_memory(exchange);
    free(problem.readable);
    free(problem.detail);
    return false;
}

bool refuse_for_memory(struct exchange *exchange)
{
    exchange->reply.status = MHD_HTTP_SERVICE_UNAVAILABLE;
    exchange->reply.for_shortage = true;
    /* The rest of the body may be long in coming, and others need the memory now. */
    free(exchange->body.data);
    exchange->body = (struct buffer){0};
    return false;
}

static unsigned http_status_of(vershm_status status)
{
    switch (status) {
    case VERSHM_BUSY:
    case VERSHM_TIMEOUT:
    case VERSHM_DEADLOCK:
        return MHD_HTTP_LOCKED;
    case VERSHM_INCOMPATIBLE: /* An expiry in a store of format 1. */
        return MHD_HTTP_CONFLICT;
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
    if (status == VERSHM_SYSTEM && errno == ENOMEM)
        return refuse_for_memory(exchange);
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

/* The body must outlast the response. NULL without memory. */
static struct MHD_Response *response_new(const struct reply *reply, const char *etag,
                                         bool then_close)
{
    const char *const headers[][2] = {
        {MHD_HTTP_HEADER_CONTENT_TYPE, reply->content_type},
        {MHD_HTTP_HEADER_ETAG, etag},
        {TTL_HEADER, reply->ttl.text[0] ? reply->ttl.text : NULL},
        {reply->hint_name, reply->hint_text},
        {MHD_HTTP_HEADER_CONNECTION, then_close ? "close" : NULL},
        {MHD_HTTP_HEADER_CACHE_CONTROL, "no-cache"},
        /* Whatever the bytes look like, a browser neither runs them nor lends them to a page. */
        {"X-Content-Type-Options", "nosniff"},
        {"Content-Security-Policy", "default-src 'none'; sandbox"},
        {"Cross-Origin-Resource-Policy", "same-origin"},
    };
    struct MHD_Response *response =
        MHD_create_response_from_buffer(reply->body.size, reply->body.data, MHD_RESPMEM_PERSISTENT);
    for (size_t i = 0; response && i < COUNT_OF(headers); i++) {
        if (headers[i][1] &&
            MHD_add_response_header(response, headers[i][0], headers[i][1]) != MHD_YES) {
            MHD_destroy_response(response);
            return NULL;
        }
    }
    return response;
}

struct MHD_Response *shortage_reply_new(void)
{
    static char body[] = "{\"title\":\"Service Unavailable\",\"status\":503,"
                         "\"detail\":\"the server is out of memory; nothing was written\"}";
    struct reply reply = {.content_type = PROBLEM_TYPE,
                          .body = {.data = body, .size = sizeof body - 1}};
    return response_new(&reply, NULL, true);
}

enum MHD_Result shortage_reply_send(const struct gateway *gateway,
                                    struct MHD_Connection *connection)
{
    return MHD_queue_response(connection, MHD_HTTP_SERVICE_UNAVAILABLE, gateway->shortage_reply);
}

enum MHD_Result reply_send(struct exchange *exchange, bool then_close)
{
    const struct reply *reply = &exchange->reply;
    if (reply->for_shortage)
        return shortage_reply_send(exchange->gateway, exchange->connection);
    struct etag etag = etag_of(vershm_store_id(exchange->gateway->db), reply->version);
    /* The exchange is freed only after the reply has gone out. */
    struct MHD_Response *response =
        response_new(reply, reply->version == VERSHM_ABSENT ? NULL : etag.text, then_close);
    if (response) {
        enum MHD_Result result = MHD_queue_response(exchange->connection, reply->status, response);
        MHD_destroy_response(response);
        return result;
    }
    if (exchange->method == METHOD_GET || reply->status >= MHD_HTTP_BAD_REQUEST)
        return shortage_reply_send(exchange->gateway, exchange->connection);
    say("out of memory: a write was made, but its connection is closed without a reply");
    return MHD_NO;
}
