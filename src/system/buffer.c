#include "system/buffer.h"

#include "system/error.h"

#include <stdlib.h>

OUT_OF_LINE vershm_status buffer_fit(struct buffer *buffer, size_t size)
{
    if (buffer->bytes && size <= buffer->capacity)
        return VERSHM_OK;
    size_t capacity = max_u64(max_u64(size, 2 * buffer->capacity), 1024);
    unsigned char *bytes = realloc(buffer->bytes, capacity);
    if (!bytes)
        return fail_memory();
    *buffer = (struct buffer){bytes, capacity};
    return VERSHM_OK;
}
