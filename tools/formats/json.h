/* Writing JSON. The caller checks `out` for errors. */
#ifndef FORMATS_JSON_H
#define FORMATS_JSON_H

#include "base/alloc.h"

#include <jansson.h>

/* "name":"text", or "name_base64":"..." if bytes is not UTF-8. Safe to show on a terminal. */
void write_json_bytes(FILE *out, const char *name, vershm_bytes bytes);

/* One line of a dump. */
void write_json_record(FILE *out, vershm_bytes key, vershm_bytes value, uint64_t version);

/* Appends the value as compact text. */
void append_json(struct buffer *out, const json_t *json);

#endif
