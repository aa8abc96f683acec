/* One line of the input of load or apply: what to do to one record. */
#ifndef FORMATS_EDIT_H
#define FORMATS_EDIT_H

#include "base/alloc.h"

enum edit_dialect {
    DIALECT_LOAD, /* key, value and an expiry; a version is passed over. */
    DIALECT_APPLY /* The same or delete, and if_version. */
};

/* Start from {0}. It can be parsed into again and again. */
struct edit {
    struct buffer key;
    struct buffer value;
    bool deletes;
    uint64_t expected; /* VERSHM_ANY if no version is named. */
    /* At most one of these two is other than VERSHM_NO_EXPIRY. */
    int64_t expires_at_ms;
    int64_t ttl_ms;
};

struct cause {
    char text[512];
};

enum edit_result { EDIT_PARSED, EDIT_BLANK, EDIT_REFUSED };

/* line is UTF-8 without a NUL. */
enum edit_result edit_parse(vershm_bytes line, enum edit_dialect dialect, struct edit *edit,
                            struct cause *cause);
void edit_free(struct edit *edit);

#endif
