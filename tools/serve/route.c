#include "serve/route.h"

#include "base/number.h"
#include "serve/access.h"
#include "serve/conditions.h"
#include "serve/overview.h"
#include "serve/records.h"
#include "serve/ttl.h"
#include "serve/url.h"

#include <strings.h>

#define RECORD_PATH "/records/"
#define MERGE_PATCH_TYPE "application/merge-patch+json"

bool route_admit_body_size(struct exchange *exchange, uint64_t size)
{
    return size <= VERSHM_MAX_VALUE_SIZE ||
           refuse(exchange, MHD_HTTP_CONTENT_TOO_LARGE, "a body can have at most %d bytes",
                  VERSHM_MAX_VALUE_SIZE);
}

/* To us and to libmicrohttpd, which takes the first line alone and does not trim it. */
static bool is_chunked(const struct exchange *exchange)
{
    const char *first = MHD_lookup_connection_value(exchange->connection, MHD_HEADER_KIND,
                                                    MHD_HTTP_HEADER_TRANSFER_ENCODING);
    return strcasecmp(exchange_field(exchange, FIELD_TRANSFER_ENCODING), "chunked") == 0 &&
           strcasecmp(first, "chunked") == 0;
}

/* Where the message ends must be beyond doubt: a proxy in front might see it otherwise. */
static bool admit_framing(struct exchange *exchange)
{
    const union MHD_ConnectionInfo *head =
        MHD_get_connection_info(exchange->connection, MHD_CONNECTION_INFO_REQUEST_HEADER_SIZE);
    if (head->header_size > MAX_HEAD_BYTES)
        return refuse(exchange, MHD_HTTP_REQUEST_HEADER_FIELDS_TOO_LARGE,
                      "the request line and headers can have at most %d bytes", MAX_HEAD_BYTES);
    const char *coding = exchange_field(exchange, FIELD_TRANSFER_ENCODING);
    const char *length = exchange_field(exchange, FIELD_CONTENT_LENGTH);
    uint64_t size = 0;
    if ((coding && (length || !is_chunked(exchange))) ||
        (length && !parse_uint(vershm_str(length), &size)))
        return refuse(exchange, MHD_HTTP_BAD_REQUEST,
                      "a body needs either one Content-Length or Transfer-Encoding: chunked");
    exchange->is_framed = route_admit_body_size(exchange, size);
    return exchange->is_framed;
}

/* libmicrohttpd before 1.0 lets a NUL byte stand in the target, and a write would go to the key
 * that ends there. It splits the request line in place, so the version follows a whole target at
 * once. */
static bool admit_target(struct exchange *exchange, const char *version)
{
    return version == exchange->target_end + 1 || strncmp(MHD_get_version(), "0.", 2) != 0 ||
           refuse(exchange, MHD_HTTP_BAD_REQUEST,
                  "the request line has a NUL byte; write it as %%00");
}

/* Moves *target on to its path if it is a whole URL, which overrides Host (RFC 9112, 3.2.2). */
static bool admit_authority(struct exchange *exchange, const char **target, const char *version)
{
    static const char scheme[] = "http://";
    if (strncasecmp(*target, scheme, strlen(scheme)) == 0) {
        const char *authority = *target + strlen(scheme);
        *target = strchrnul(authority, '/');
        return access_admit_host(exchange, vershm_mem(authority, (size_t)(*target - authority)));
    }
    const char *host = exchange_field(exchange, FIELD_HOST);
    if (!host && strcmp(version, MHD_HTTP_VERSION_1_0) == 0)
        return true;
    if (!host || strchr(host, ','))
        return refuse(exchange, MHD_HTTP_BAD_REQUEST, "a request needs exactly one Host header");
    return access_admit_host(exchange, vershm_str(host));
}

static bool admit_method(struct exchange *exchange, bool is_record)
{
    bool writable = is_record && !exchange->gateway->read_only;
    if (exchange->method == METHOD_GET || (writable && exchange->method != METHOD_OTHER))
        return true;
    const char *allowed = writable ? "GET, HEAD, PUT, PATCH, DELETE" : "GET, HEAD";
    reply_hint(exchange, MHD_HTTP_HEADER_ALLOW, allowed);
    return refuse(exchange, MHD_HTTP_METHOD_NOT_ALLOWED, "%sthe methods here are %s",
                  is_record && !writable ? "the server is read-only: " : "", allowed);
}

/* Parameters, such as a charset, are ignored: JSON is UTF-8. */
static bool is_merge_patch(const char *type)
{
    size_t size = strlen(MERGE_PATCH_TYPE);
    if (!type || strncasecmp(type, MERGE_PATCH_TYPE, size) != 0)
        return false;
    char next = type[size + strspn(type + size, " \t")];
    return next == '\0' || next == ';';
}

/* Each of these, if ignored, would store something else than its sender meant. */
static bool admit_write(struct exchange *exchange)
{
    if (exchange->has_query)
        return refuse(exchange, MHD_HTTP_BAD_REQUEST,
                      "a write takes no query; write a ? in a key as %%3F");
    if (exchange_field(exchange, FIELD_CONTENT_RANGE))
        return refuse(exchange, MHD_HTTP_BAD_REQUEST,
                      "a record is written whole, without Content-Range");
    const char *coding = exchange_field(exchange, FIELD_CONTENT_ENCODING);
    if (coding && strcasecmp(coding, "identity") != 0) {
        reply_hint(exchange, MHD_HTTP_HEADER_ACCEPT_ENCODING, "identity");
        return refuse(exchange, MHD_HTTP_UNSUPPORTED_MEDIA_TYPE,
                      "a body is taken as it is, without Content-Encoding");
    }
    if (exchange->method == METHOD_PATCH &&
        !is_merge_patch(exchange_field(exchange, FIELD_CONTENT_TYPE))) {
        reply_hint(exchange, MHD_HTTP_HEADER_ACCEPT_PATCH, MERGE_PATCH_TYPE);
        return refuse(exchange, MHD_HTTP_UNSUPPORTED_MEDIA_TYPE,
                      "a PATCH needs Content-Type: " MERGE_PATCH_TYPE);
    }
    return ttl_admit(exchange);
}

static bool route_record(struct exchange *exchange, const char *key)
{
    if (!*key)
        return refuse(exchange, MHD_HTTP_BAD_REQUEST,
                      "the key is empty; the listing is at /records");
    if (!admit_method(exchange, true) || !url_decode_key(exchange, "the key", key, &exchange->key))
        return false;
    exchange->answer = exchange->method == METHOD_GET ? answer_get : answer_write;
    return exchange->method == METHOD_GET || admit_write(exchange);
}

static bool route_path(struct exchange *exchange, const char *path)
{
    if (strncmp(path, RECORD_PATH, strlen(RECORD_PATH)) == 0)
        return route_record(exchange, path + strlen(RECORD_PATH));
    if (strcmp(path, "/records") == 0)
        exchange->answer = answer_listing;
    else if (strcmp(path, "/metrics") == 0)
        exchange->answer = answer_metrics;
    else
        return refuse(exchange, MHD_HTTP_NOT_FOUND,
                      "the paths here are /records/KEY, /records and /metrics");
    return admit_method(exchange, false);
}

bool route(struct exchange *exchange, const char *target, const char *http_version)
{
    return admit_framing(exchange) && admit_target(exchange, http_version) &&
           admit_authority(exchange, &target, http_version) && access_admit_token(exchange) &&
           route_path(exchange, target) && conditions_admit(exchange);
}
