/* Entity tags, and the lists of them in If-Match and If-None-Match (RFC 9110, 8.8.3 and 13.1). */
#ifndef SERVE_ETAG_H
#define SERVE_ETAG_H

#include <vershm.h>

/* "VERSION-STORE", with its quotes. Versions mean nothing in another store, hence the id. */
struct etag {
    char text[sizeof "\"18446744073709551615-0123456789abcdef\""];
};

struct etag etag_of(uint64_t store_id, uint64_t version);

/* "*", or tags with commas between them. A number may go without quotes. */
bool etag_list_is_valid(const char *list);

enum etag_comparison {
    ETAG_STRONG, /* For If-Match: W/ tags never match, and a bare version does. */
    ETAG_WEAK    /* For If-None-Match: W/ is ignored. */
};

/* Whether a valid list matches something that exists. Its tag is empty if it has none. */
bool etag_list_matches(const char *list, const struct etag *etag, enum etag_comparison comparison);

#endif
