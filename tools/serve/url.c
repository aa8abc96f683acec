#include "serve/url.h"

#include <ctype.h>

bool url_decode_key(struct exchange *exchange, const char *what, const char *text,
                    struct buffer *out)
{
    /* libmicrohttpd would let a stray % stand, which gives one key two spellings. */
    for (const char *at = strchr(text, '%'); at; at = strchr(at + 1, '%')) {
        if (!isxdigit((unsigned char)at[1]) || !isxdigit((unsigned char)at[2]))
            return refuse(exchange, MHD_HTTP_BAD_REQUEST,
                          "%s has a %% without two hexadecimal digits; write it as %%25", what);
    }
    out->size = 0;
    if (!buffer_try_append(out, vershm_mem(text, strlen(text) + 1)))
        return refuse_for_memory(exchange);
    out->size = MHD_http_unescape(out->data);
    if (out->size > VERSHM_MAX_KEY_SIZE)
        return refuse(exchange, MHD_HTTP_BAD_REQUEST, "%s has %zu bytes, and the limit is %d", what,
                      out->size, VERSHM_MAX_KEY_SIZE);
    return true;
}

void url_encode(FILE *out, vershm_bytes bytes)
{
    const unsigned char *data = bytes.data;
    for (size_t i = 0; i < bytes.size; i++) {
        if (isalnum(data[i]) || (data[i] && strchr("-._~", data[i])))
            fputc(data[i], out);
        else
            fprintf(out, "%%%02X", data[i]);
    }
}
