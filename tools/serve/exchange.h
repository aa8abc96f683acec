/* One request and its reply, and the settings under which it is answered. */
#ifndef SERVE_EXCHANGE_H
#define SERVE_EXCHANGE_H

#include "base/alloc.h"
#include "base/message.h"
#include "serve/etag.h"

#include <microhttpd.h>

#define TTL_HEADER "Vershm-TTL"

/* Constant while the server runs. */
struct gateway {
    vershm *db;
    char *token;        /* NULL if none is asked for. */
    const char **hosts; /* Names that a Host header may give beside the server's own. NULL last. */
    bool read_only;
    bool require_match;
    int32_t retry_timeout_ms;
    struct MHD_Response *shortage_reply; /* From shortage_reply_new(). */
};

enum method { METHOD_GET /* or HEAD */, METHOD_PUT, METHOD_PATCH, METHOD_DELETE, METHOD_OTHER };

enum field {
    FIELD_AUTHORIZATION,
    FIELD_CONTENT_ENCODING,
    FIELD_CONTENT_LENGTH,
    FIELD_CONTENT_RANGE,
    FIELD_CONTENT_TYPE,
    FIELD_EXPECT,
    FIELD_HOST,
    FIELD_IF_MATCH,
    FIELD_IF_NONE_MATCH,
    FIELD_TRANSFER_ENCODING,
    FIELD_TTL,
    FIELD_COUNT
};

struct reply {
    unsigned status; /* 0 until it is decided. */
    const char *content_type;
    uint64_t version;                  /* For the ETag. VERSHM_ABSENT: none. */
    struct label ttl;                  /* For TTL_HEADER. Empty: none. */
    const char *hint_name, *hint_text; /* The header that a refusal calls for, such as Allow. */
    struct buffer body;
    bool for_shortage; /* The gateway's shortage_reply is sent in its place. */
};

struct exchange {
    const struct gateway *gateway;
    struct MHD_Connection *connection;
    enum method method;
    /* Repeated lines are joined with commas, so they make one list or else a malformed value. */
    struct buffer fields[FIELD_COUNT];
    const char *target_end; /* Where the request's target ends as a string. */
    bool has_query;         /* Be it only a question mark. */
    bool is_framed;         /* The body has a clear end, and no length past the limit. */
    void (*answer)(struct exchange *exchange); /* Runs once the body is here. */
    struct buffer key;
    struct buffer body;
    int64_t ttl_ms; /* For a write, as vershm_put_ttl() takes it. */
    struct reply reply;
};

/* Here and in the layers above, a function that gives false has made the reply a refusal. None may
 * reach out_of_memory() outside within_memory(), and none allocates between a write and its reply.
 */

/* Fills in the method and the fields. */
bool exchange_read_head(struct exchange *exchange, const char *method);
void exchange_free(struct exchange *exchange);

int exchange_socket(const struct exchange *exchange);

/* NULL if the request has no such header. */
const char *exchange_field(const struct exchange *exchange, enum field field);

/* Makes the reply an application/problem+json (RFC 9457). Gives false. */
PRINTF_LIKE(3) bool refuse(struct exchange *exchange, unsigned status, const char *format, ...);

/* The same for a call of the library that has just failed. */
bool refuse_for_store(struct exchange *exchange, vershm_status status);

/* The same for a lack of memory. Needs none. */
bool refuse_for_memory(struct exchange *exchange);

void reply_hint(struct exchange *exchange, const char *name, const char *text);

/* The 503 for a lack of memory, made in advance. It closes the connection. NULL without memory. */
struct MHD_Response *shortage_reply_new(void);
enum MHD_Result shortage_reply_send(const struct gateway *gateway,
                                    struct MHD_Connection *connection);

/* Hands the reply to libmicrohttpd. If that has no memory for it, sends the shortage reply; but
 * after a write, which a 503 would deny, gives MHD_NO to drop the connection. */
enum MHD_Result reply_send(struct exchange *exchange, bool then_close);

#endif
