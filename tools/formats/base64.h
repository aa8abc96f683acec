/* RFC 4648 base64, with padding, from glibc's libresolv. */
#ifndef FORMATS_BASE64_H
#define FORMATS_BASE64_H

#include "base/alloc.h"

#include <stdio.h>

void write_base64(FILE *out, vershm_bytes bytes);

/* Replaces what is in bytes. Returns false if text is malformed. */
bool base64_decode(const char *text, struct buffer *bytes);

#endif
