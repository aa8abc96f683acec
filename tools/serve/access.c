#include "serve/access.h"

#include "serve/address.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <strings.h>

enum { MIN_TOKEN_SIZE = 16, MAX_TOKEN_SIZE = 1024 };

/* Any port will do: a tunnel or a container's port mapping changes it. */
static vershm_bytes without_port(vershm_bytes authority)
{
    const char *text = authority.data;
    size_t size = authority.size;
    while (size && isdigit((unsigned char)text[size - 1]))
        size--;
    return size && text[size - 1] == ':' ? vershm_mem(text, size - 1) : authority;
}

static bool is_allowed_name(const char *const *names, vershm_bytes host)
{
    for (; *names; names++) {
        if (strlen(*names) == host.size && strncasecmp(*names, host.data, host.size) == 0)
            return true;
    }
    return false;
}

static bool is_own_host(const struct exchange *exchange, vershm_bytes host)
{
    struct in6_addr named;
    bool is_address = address_parse(host, &named);
    if ((is_address && address_is_loopback(&named)) ||
        is_allowed_name(exchange->gateway->hosts, host))
        return true;
    struct in6_addr reached;
    uint16_t port;
    /* No browser reaches a unix socket, and its clients have to make a name up. */
    if (!address_of_socket(exchange_socket(exchange), &reached, &port))
        return true;
    return is_address && IN6_ARE_ADDR_EQUAL(&named, &reached);
}

bool access_admit_host(struct exchange *exchange, vershm_bytes authority)
{
    vershm_bytes host = without_port(authority);
    return is_own_host(exchange, host) ||
           refuse(exchange, MHD_HTTP_MISDIRECTED_REQUEST,
                  "'%.*s' is not a name of this server; --allow-host adds one", (int)host.size,
                  (const char *)host.data);
}

/* Takes a time that depends on the length of the guess alone. */
static bool is_token(const char *guess, const char *token)
{
    size_t guess_size = strlen(guess);
    size_t token_size = strlen(token);
    volatile size_t difference = guess_size ^ token_size;
    for (size_t i = 0; i < guess_size; i++)
        difference |= (unsigned char)(guess[i] ^ token[i % token_size]);
    return difference == 0;
}

bool access_admit_token(struct exchange *exchange)
{
    static const char scheme[] = "Bearer ";
    const char *token = exchange->gateway->token;
    if (!token)
        return true;
    const char *given = exchange_field(exchange, FIELD_AUTHORIZATION);
    if (given && strncasecmp(given, scheme, strlen(scheme)) == 0) {
        given += strlen(scheme);
        if (is_token(given + strspn(given, " "), token))
            return true;
    }
    reply_hint(exchange, MHD_HTTP_HEADER_WWW_AUTHENTICATE, "Bearer realm=\"vershm\"");
    return refuse(exchange, MHD_HTTP_UNAUTHORIZED,
                  "send the server's token as Authorization: Bearer TOKEN");
}

static bool is_fit_token(const char *text, size_t size)
{
    for (size_t i = 0; i < size; i++) {
        if (!isgraph((unsigned char)text[i]))
            return false;
    }
    return size >= MIN_TOKEN_SIZE && size <= MAX_TOKEN_SIZE;
}

int access_read_token(const char *path, char **token)
{
    char text[2 * MAX_TOKEN_SIZE];
    FILE *file = fopen(path, "re");
    size_t size = file ? fread(text, 1, sizeof text, file) : 0;
    bool failed = !file || ferror(file);
    int error = errno;
    if (file)
        fclose(file);
    if (failed)
        return fail(CODE_SYSTEM, "cannot read the token in %s: %s", path, strerror(error));
    while (size && isspace((unsigned char)text[size - 1]))
        size--;
    if (!is_fit_token(text, size))
        return fail(CODE_USAGE, "%s must hold one token of %d to %d ASCII characters, no spaces",
                    path, MIN_TOKEN_SIZE, MAX_TOKEN_SIZE);
    *token = memcpy(allocate(size + 1, 1), text, size);
    return CODE_DONE;
}
