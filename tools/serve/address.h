/* IP addresses in one form: an IPv4 address is held as its IPv6 mapping. */
#ifndef SERVE_ADDRESS_H
#define SERVE_ADDRESS_H

#include <netinet/in.h>
#include <sys/un.h>
#include <vershm.h>

union socket_address {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
    struct sockaddr_un local;
};

/* An IPv4 address, an IPv6 one with or without brackets, or "localhost". Looks no name up. */
bool address_parse(vershm_bytes text, struct in6_addr *address);

bool address_is_loopback(const struct in6_addr *address);

/* Gives the size of *out. */
socklen_t address_with_port(const struct in6_addr *address, uint16_t port,
                            union socket_address *out);

/* A TCP socket's own end. Gives false, and the address ::, for any other socket. */
bool address_of_socket(int fd, struct in6_addr *address, uint16_t *port);

/* As in a URL: 127.0.0.1:80 or [::1]:80. */
struct authority {
    char text[INET6_ADDRSTRLEN + sizeof "[]:65535"];
};

struct authority address_authority(const struct in6_addr *address, uint16_t port);

#endif
