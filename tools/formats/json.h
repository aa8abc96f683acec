/* Writing JSON. The caller checks `out` for errors. */
#ifndef FORMATS_JSON_H
#define FORMATS_JSON_H

#include "base/alloc.h"

#include <jansson.h>

/* "name":"text", or "name_base64":"..." if bytes is not UTF-8. Safe to show on a terminal. */
void write_json_bytes(FILE *out, const char *name, vershm_bytes bytes);

/* ,"expires_at_ms":N, or nothing for VERSHM_NO_EXPIRY. */
void write_json_expiry(FILE *out, int64_t expires_at_ms);

/* One line of a dump. */
void write_json_record(FILE *out, const vershm_record *record);

/* One object of a listing, with no newline. */
void write_json_row(FILE *out, const vershm_record *record, bool with_value);

/* Appends the value as compact text. */
void append_json(struct buffer *out, const json_t *json);

#endif
