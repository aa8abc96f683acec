/* Numbers as people type them. Each parser takes the whole text or returns false. */
#ifndef BASE_NUMBER_H
#define BASE_NUMBER_H

#include <vershm.h>

bool parse_uint(vershm_bytes text, uint64_t *value);
bool parse_int(const char *text, int64_t *value);

/* 4096, 64M, 1.5G, 64MiB: powers of 1024. */
bool parse_size(const char *text, uint64_t *bytes);

#define DAY_MS ((int64_t)24 * 60 * 60 * 1000)
#define YEAR_MS (365 * DAY_MS)

/* The longest time to live, in any input. Its deadline is still exact as a double, which is how
 * many programs read JSON. */
#define MAX_TTL_YEARS 100000
#define MAX_TTL_MS (MAX_TTL_YEARS * YEAR_MS)

/* 200ms, 1.5s, 1m, 2h, 1d, 1y. A bare number is seconds, as for flock(1) and timeout(1). */
bool parse_duration_ms(const char *text, int64_t max_ms, int64_t *duration_ms);

/* Octal, up to 777. */
bool parse_mode(const char *text, uint32_t *mode);

#endif
