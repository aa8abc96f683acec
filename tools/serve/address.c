#include "serve/address.h"

#include <arpa/inet.h>
#include <stdio.h>
#include <strings.h>

enum { V4_OFFSET = 12 };

static struct in6_addr mapped(struct in_addr v4)
{
    struct in6_addr address = {.s6_addr = {[V4_OFFSET - 2] = 0xFF, 0xFF}};
    memcpy(&address.s6_addr[V4_OFFSET], &v4, sizeof v4);
    return address;
}

bool address_parse(vershm_bytes text, struct in6_addr *address)
{
    const char *start = text.data;
    bool bracketed = text.size >= 2 && start[0] == '[' && start[text.size - 1] == ']';
    char name[INET6_ADDRSTRLEN] = "";
    size_t size = text.size - (bracketed ? 2 : 0);
    if (size >= sizeof name)
        return false;
    memcpy(name, start + bracketed, size);
    struct in_addr v4 = {htonl(INADDR_LOOPBACK)};
    if (!bracketed && (strcasecmp(name, "localhost") == 0 || inet_pton(AF_INET, name, &v4) == 1)) {
        *address = mapped(v4);
        return true;
    }
    return inet_pton(AF_INET6, name, address) == 1;
}

bool address_is_loopback(const struct in6_addr *address)
{
    if (IN6_IS_ADDR_V4MAPPED(address))
        return address->s6_addr[V4_OFFSET] == IN_LOOPBACKNET;
    return IN6_IS_ADDR_LOOPBACK(address);
}

socklen_t address_with_port(const struct in6_addr *address, uint16_t port,
                            union socket_address *out)
{
    /* A machine without IPv6 has no socket that would take the mapping. */
    if (IN6_IS_ADDR_V4MAPPED(address)) {
        out->v4 = (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(port)};
        memcpy(&out->v4.sin_addr, &address->s6_addr[V4_OFFSET], sizeof out->v4.sin_addr);
        return sizeof out->v4;
    }
    out->v6 = (struct sockaddr_in6){
        .sin6_family = AF_INET6, .sin6_port = htons(port), .sin6_addr = *address};
    return sizeof out->v6;
}

bool address_of_socket(int fd, struct in6_addr *address, uint16_t *port)
{
    union socket_address own = {.local = {0}};
    socklen_t size = sizeof own;
    *address = in6addr_any;
    *port = 0;
    if (getsockname(fd, &own.any, &size) != 0 || own.any.sa_family == AF_UNIX)
        return false;
    bool is_v4 = own.any.sa_family == AF_INET;
    *address = is_v4 ? mapped(own.v4.sin_addr) : own.v6.sin6_addr;
    *port = ntohs(is_v4 ? own.v4.sin_port : own.v6.sin6_port);
    return true;
}

struct authority address_authority(const struct in6_addr *address, uint16_t port)
{
    bool is_v4 = IN6_IS_ADDR_V4MAPPED(address);
    char name[INET6_ADDRSTRLEN];
    inet_ntop(is_v4 ? AF_INET : AF_INET6, &address->s6_addr[is_v4 ? V4_OFFSET : 0], name,
              sizeof name);
    struct authority authority;
    snprintf(authority.text, sizeof authority.text, is_v4 ? "%s:%u" : "[%s]:%u", name, port);
    return authority;
}
