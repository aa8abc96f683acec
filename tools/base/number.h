/* Numbers as people type them. Each parser takes the whole text or returns false. */
#ifndef BASE_NUMBER_H
#define BASE_NUMBER_H

#include <vershm.h>

bool parse_uint(vershm_bytes text, uint64_t *value);
bool parse_int(const char *text, int64_t *value);

/* 4096, 64M, 1.5G, 64MiB: powers of 1024. */
bool parse_size(const char *text, uint64_t *bytes);

/* 200ms, 1.5s, 1m, 2h, 1d. A bare number is seconds, as for flock(1) and timeout(1). */
bool parse_duration_ms(const char *text, int32_t *duration_ms);

/* Octal, up to 777. */
bool parse_mode(const char *text, uint32_t *mode);

#endif
