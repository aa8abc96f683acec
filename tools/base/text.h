/* Bytes and numbers as people read them. */
#ifndef BASE_TEXT_H
#define BASE_TEXT_H

#include <stdarg.h>
#include <stdio.h>
#include <vershm.h>

#define PRINTF_LIKE(index) __attribute__((format(printf, index, (index) + 1)))
#define VPRINTF_LIKE(index) __attribute__((format(printf, index, 0)))

/* The caller frees the text. */
PRINTF_LIKE(1) char *format_text(const char *format, ...);
VPRINTF_LIKE(1) char *format_list(const char *format, va_list list);

/* The size of the UTF-8 character that starts bytes, or 0 if it is malformed or cut. */
size_t utf8_decode(vershm_bytes bytes, uint32_t *code_point);

/* How many leading bytes are well-formed UTF-8. */
size_t utf8_prefix_size(vershm_bytes bytes);

/* C0, DEL and C1, which command a terminal, and what reorders or breaks the line around it. */
bool is_control(uint32_t c);

enum escape_style {
    ESCAPE_FIELD,    /* Backslashes too, so that printf %b gives the bytes back. */
    ESCAPE_TO_ASCII, /* As a field, and all that is not ASCII. */
    ESCAPE_SENTENCE  /* Backslashes stay: for text that is only read, or escaped already. */
};

/* Writes control characters and what is not UTF-8 as \n, \r, \t or \xHH. */
void write_escaped(FILE *out, vershm_bytes bytes, enum escape_style style);

/* The same into a string, which the caller frees. */
char *escaped(vershm_bytes bytes, enum escape_style style);

/* How many bytes of text fit in max_columns on a terminal; *columns is what they take. */
size_t fit_width(const char *text, size_t max_columns, size_t *columns);

/* Returned by value, so that several can be arguments of one printf. */
struct label {
    char text[32];
};

struct label label_count(uint64_t count);          /* 1,234,567 */
struct label label_size(uint64_t bytes);           /* 1.5 MiB */
struct label label_duration(uint64_t duration_ms); /* 250ms, 3.2s, 4m05s */

/* "" for one, else "s". */
const char *plural(uint64_t count);

#endif
