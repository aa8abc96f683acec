#include "formats/lines.h"

#include "base/interrupt.h"
#include "base/text.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

enum { READ_SIZE = 65536, SIGNATURE_SIZE = 4 };

struct lines lines_open(int fd)
{
    return (struct lines){.fd = fd};
}

void lines_close(struct lines *lines)
{
    if (lines->converts)
        iconv_close(lines->converter);
    free(lines->raw.data);
    free(lines->text.data);
}

/* Without a mark the zeros tell, as JSON begins with an ASCII character. NULL: UTF-8. */
static const char *wide_encoding(vershm_bytes start)
{
    if (start.size < 2)
        return NULL;
    const unsigned char *b = start.data;
    bool little = (b[0] == 0xff && b[1] == 0xfe) || (b[0] && !b[1]);
    bool big = (b[0] == 0xfe && b[1] == 0xff) || (!b[0] && b[1]);
    if (start.size >= 4 && little && !b[2] && !b[3])
        return "UTF-32LE";
    if (start.size >= 4 && !b[0] && !b[1] && b[3])
        return "UTF-32BE";
    return little ? "UTF-16LE" : big ? "UTF-16BE" : NULL;
}

static enum line_result choose_encoding(struct lines *lines)
{
    const char *wide = wide_encoding(buffer_bytes(&lines->raw));
    lines->encoding = wide ? wide : "UTF-8";
    if (!wide)
        return LINE_READ;
    lines->converter = iconv_open("UTF-8", wide);
    lines->converts = (intptr_t)lines->converter != -1;
    return lines->converts ? LINE_READ : LINE_NO_CONVERTER;
}

static void drop_front(struct buffer *buffer, size_t size)
{
    if (size == 0)
        return;
    buffer->size -= size;
    memmove(buffer->data, buffer->data + size, buffer->size);
}

static enum line_result read_raw(struct lines *lines)
{
    if (!await_input(lines->fd))
        return LINE_INTERRUPTED;
    ssize_t size = read(lines->fd, buffer_reserve(&lines->raw, READ_SIZE), READ_SIZE);
    if (size < 0)
        return errno == EINTR || errno == EAGAIN ? LINE_READ : LINE_UNREADABLE;
    lines->raw.size += (size_t)size;
    lines->bytes_read += (size_t)size;
    lines->ended = size == 0;
    return LINE_READ;
}

/* Moves what it can from raw to text. A fault counts only once all before it has been taken, so
 * that it is blamed on the right line. */
static enum line_result convert(struct lines *lines)
{
    if (!lines->converts) {
        buffer_append(&lines->text, buffer_bytes(&lines->raw));
        lines->raw.size = 0;
        return LINE_READ;
    }
    char *in = lines->raw.data;
    size_t in_left = lines->raw.size;
    size_t room = 2 * in_left;
    char *out = buffer_reserve(&lines->text, room);
    bool failed = iconv(lines->converter, &in, &in_left, &out, &room) == (size_t)-1;
    if (failed && in_left == lines->raw.size && (errno != EINVAL || lines->ended))
        return LINE_MISENCODED;
    lines->text.size = (size_t)(out - lines->text.data);
    drop_front(&lines->raw, lines->raw.size - in_left);
    return LINE_READ;
}

/* Takes one step towards more text. */
static enum line_result refill(struct lines *lines)
{
    drop_front(&lines->text, lines->text_taken);
    lines->text_taken = 0;
    enum line_result result = lines->ended ? LINE_READ : read_raw(lines);
    if (result == LINE_READ && !lines->encoding &&
        (lines->ended || lines->raw.size >= SIGNATURE_SIZE))
        result = choose_encoding(lines);
    return result == LINE_READ && lines->encoding ? convert(lines) : result;
}

/* Measures the next line, which then starts at text_taken. */
static enum line_result find_end(struct lines *lines, size_t *size)
{
    for (*size = 0;;) {
        const char *text = buffer_bytes(&lines->text).data;
        if (lines->after_cr && lines->text_taken < lines->text.size) {
            lines->text_taken += text[lines->text_taken] == '\n';
            lines->after_cr = false;
        }
        text += lines->text_taken;
        size_t available = lines->text.size - lines->text_taken;
        while (*size < available && text[*size] != '\n' && text[*size] != '\r') {
            if (text[(*size)++] == '\0')
                return LINE_MISENCODED;
        }
        if (*size > MAX_LINE_SIZE)
            return LINE_TOO_LONG;
        if (*size < available)
            return LINE_READ;
        if (lines->ended && lines->raw.size == 0)
            return *size ? LINE_READ : LINE_END;
        enum line_result result = refill(lines);
        if (result != LINE_READ)
            return result;
    }
}

enum line_result lines_next(struct lines *lines, vershm_bytes *line)
{
    static const char mark[] = "\xef\xbb\xbf";
    lines->number++;
    size_t size;
    enum line_result result = interrupted() ? LINE_INTERRUPTED : find_end(lines, &size);
    if (result != LINE_READ)
        return result;
    const char *start = lines->text.data + lines->text_taken;
    lines->text_taken += size;
    if (lines->text_taken < lines->text.size)
        lines->after_cr = lines->text.data[lines->text_taken++] == '\r';
    /* Files that were joined have a mark on later lines too. */
    for (; size >= strlen(mark) && memcmp(start, mark, strlen(mark)) == 0; size -= strlen(mark))
        start += strlen(mark);
    *line = vershm_mem(start, size);
    return utf8_prefix_size(*line) == size ? LINE_READ : LINE_MISENCODED;
}
