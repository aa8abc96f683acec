#include "formats/base64.h"

#include <resolv.h>

void write_base64(FILE *out, vershm_bytes bytes)
{
    enum { GROUPS = 1024, STEP = 3 * GROUPS };
    const unsigned char *data = bytes.data;
    char text[4 * GROUPS + 1];
    for (size_t done = 0; done < bytes.size; done += STEP) {
        size_t left = bytes.size - done;
        b64_ntop(data + done, left < STEP ? left : STEP, text, sizeof text);
        fputs(text, out);
    }
}

bool base64_decode(const char *text, struct buffer *bytes)
{
    size_t capacity = strlen(text) / 4 * 3 + 3;
    bytes->size = 0;
    int size = b64_pton(text, (unsigned char *)buffer_reserve(bytes, capacity), capacity);
    bytes->size = size < 0 ? 0 : (size_t)size;
    return size >= 0;
}
