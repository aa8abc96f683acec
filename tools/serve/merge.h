/* JSON Merge Patch (RFC 7396) that keeps members in their order and numbers as they were written.
 *
 * Jansson holds a number as an int64_t or a double, which would round 0.1234567890123456789 and
 * write 19.99 back as 19.989999999999998. So it never gets the numbers: each is set aside as text,
 * and an integer that says where stands in for it until the result is written. */
#ifndef SERVE_MERGE_H
#define SERVE_MERGE_H

#include "base/alloc.h"

#include <jansson.h>

enum merge_status { MERGE_OK, MERGE_BAD_PATCH, MERGE_BAD_TARGET, MERGE_NO_MEMORY };

/* Appends the patched target to result. Bad, with the cause in *error, is whatever is not JSON and
 * whatever could not be kept: a repeated name, \u0000 in a name, half a surrogate pair, a number
 * beyond a double's range, more than 2048 levels. */
enum merge_status merge_patch(vershm_bytes target, vershm_bytes patch, struct buffer *result,
                              json_error_t *error);

#endif
