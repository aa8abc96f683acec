/* 64-bit integers as decimal text, several times faster than strtoll() and snprintf(). */
#ifndef VERSHM_DECIMAL_H
#define VERSHM_DECIMAL_H

#include "system/base.h"

enum { DECIMAL_BYTES = 64 }; /* With room for leading zeroes. */

/* An optional sign and digits, and nothing else. */
INTERNAL bool decimal_parse(const char *text, size_t size, int64_t *number);

/* The result lies at the end of `text`, and is not terminated. */
INTERNAL vershm_bytes decimal_format(int64_t number, char text[DECIMAL_BYTES]);

#endif
