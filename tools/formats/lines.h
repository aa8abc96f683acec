/* A text file as people save it, read as lines of UTF-8.
 *
 * It may be UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. Lines end with LF, CRLF or
 * CR, or with the file. Memory follows the longest line. */
#ifndef FORMATS_LINES_H
#define FORMATS_LINES_H

#include "base/alloc.h"

#include <iconv.h>

/* The largest value, with each byte as a six-character escape, and ample room for the rest. */
#define MAX_LINE_SIZE ((size_t)7 * VERSHM_MAX_VALUE_SIZE)

enum line_result {
    LINE_READ,
    LINE_END,
    LINE_TOO_LONG,
    LINE_MISENCODED,
    LINE_NO_CONVERTER,
    LINE_INTERRUPTED,
    LINE_UNREADABLE /* See errno. */
};

struct lines {
    uint64_t number; /* Of the line last read or refused, from 1. */
    uint64_t bytes_read;
    const char *encoding; /* NULL until the first bytes are seen. */

    int fd;
    bool ended;
    bool after_cr;
    bool converts;
    iconv_t converter;
    struct buffer raw;  /* Read, but not yet converted. */
    struct buffer text; /* Converted; taken up to text_taken. */
    size_t text_taken;
};

/* The descriptor stays the caller's. */
struct lines lines_open(int fd);
void lines_close(struct lines *lines);

/* Gives a line without its end or mark, valid until the next call. It holds no NUL. */
enum line_result lines_next(struct lines *lines, vershm_bytes *line);

#endif
