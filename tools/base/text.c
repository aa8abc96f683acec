#include "base/text.h"

#include "base/alloc.h"

#include <inttypes.h>
#include <stdlib.h>
#include <wchar.h>

char *format_list(const char *format, va_list list)
{
    char *text;
    if (vasprintf(&text, format, list) < 0)
        out_of_memory();
    return text;
}

char *format_text(const char *format, ...)
{
    va_list list;
    va_start(list, format);
    char *text = format_list(format, list);
    va_end(list);
    return text;
}

size_t utf8_decode(vershm_bytes bytes, uint32_t *code_point)
{
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
    const unsigned char *at = bytes.data;
    *code_point = at[0];
    if (at[0] < 0x80)
        return 1;
    size_t size = at[0] >= 0xf0 ? 4 : at[0] >= 0xe0 ? 3 : 2;
    if (at[0] < 0xc0 || at[0] > 0xf4 || size > bytes.size)
        return 0;
    uint32_t value = at[0] & (0x7fU >> size);
    for (size_t i = 1; i < size; i++) {
        if ((at[i] & 0xc0) != 0x80)
            return 0;
        value = value << 6 | (at[i] & 0x3fU);
    }
    *code_point = value;
    bool surrogate = value >= 0xd800 && value <= 0xdfff;
    return value < least[size] || value > 0x10ffff || surrogate ? 0 : size;
}

size_t utf8_prefix_size(vershm_bytes bytes)
{
    const char *data = bytes.data;
    size_t done = 0;
    while (done < bytes.size) {
        uint32_t code_point;
        size_t size = utf8_decode(vershm_mem(data + done, bytes.size - done), &code_point);
        if (size == 0)
            break;
        done += size;
    }
    return done;
}

bool is_control(uint32_t c)
{
    return c < 0x20 || (c >= 0x7f && c <= 0x9f) || (c >= 0x2028 && c <= 0x202e) ||
           (c >= 0x2066 && c <= 0x2069);
}

static void write_byte_escape(FILE *out, unsigned char byte)
{
    static const char named[] = "\n\r\t\\";
    const char *found = memchr(named, byte, sizeof named - 1);
    if (found)
        fprintf(out, "\\%c", "nrt\\"[found - named]);
    else
        fprintf(out, "\\x%02x", byte);
}

void write_escaped(FILE *out, vershm_bytes bytes, enum escape_style style)
{
    const char *data = bytes.data;
    size_t written = 0;
    size_t at = 0;
    while (at < bytes.size) {
        uint32_t c;
        size_t size = utf8_decode(vershm_mem(data + at, bytes.size - at), &c);
        bool special =
            (c == '\\' && style != ESCAPE_SENTENCE) || (c > 0x7f && style == ESCAPE_TO_ASCII);
        if (size && !special && !is_control(c)) {
            at += size;
            continue;
        }
        fwrite(data + written, 1, at - written, out);
        write_byte_escape(out, (unsigned char)data[at]);
        written = ++at;
    }
    if (written < at)
        fwrite(data + written, 1, at - written, out);
}

struct escaping {
    vershm_bytes bytes;
    enum escape_style style;
};

static void print_escaped(FILE *out, const void *context)
{
    const struct escaping *escaping = context;
    write_escaped(out, escaping->bytes, escaping->style);
    fputc('\0', out);
}

char *escaped(vershm_bytes bytes, enum escape_style style)
{
    struct buffer text = {0};
    if (buffer_try_print(&text, print_escaped, &(struct escaping){bytes, style}))
        return text.data;
    free(text.data);
    out_of_memory();
}

size_t fit_width(const char *text, size_t max_columns, size_t *columns)
{
    size_t size = strlen(text);
    size_t at = 0;
    *columns = 0;
    while (at < size) {
        uint32_t c;
        size_t step = utf8_decode(vershm_mem(text + at, size - at), &c);
        int known = wcwidth((wchar_t)c);
        size_t width = known < 0 ? 1 : (size_t)known;
        if (width > max_columns - *columns)
            break;
        *columns += width;
        at += step ? step : 1;
    }
    return at;
}

struct label label_count(uint64_t count)
{
    char digits[21];
    int size = snprintf(digits, sizeof digits, "%" PRIu64, count);
    struct label label = {0};
    char *end = label.text;
    for (int i = 0; i < size; i++) {
        if (i > 0 && (size - i) % 3 == 0)
            *end++ = ',';
        *end++ = digits[i];
    }
    return label;
}

struct label label_size(uint64_t bytes)
{
    static const char *const units[] = {"B", "KiB", "MiB", "GiB", "TiB"};
    double value = (double)bytes;
    size_t unit = 0;
    for (; value >= 1024 && unit + 1 < COUNT_OF(units); unit++)
        value /= 1024;
    struct label label;
    snprintf(label.text, sizeof label.text, "%.*f %s", unit > 0, value, units[unit]);
    return label;
}

struct label label_duration(uint64_t duration_ms)
{
    uint64_t seconds = duration_ms / 1000;
    struct label label;
    if (seconds == 0)
        snprintf(label.text, sizeof label.text, "%" PRIu64 "ms", duration_ms);
    else if (seconds < 60)
        snprintf(label.text, sizeof label.text, "%" PRIu64 ".%" PRIu64 "s", seconds,
                 duration_ms % 1000 / 100);
    else if (seconds < 3600)
        snprintf(label.text, sizeof label.text, "%" PRIu64 "m%02" PRIu64 "s", seconds / 60,
                 seconds % 60);
    else
        snprintf(label.text, sizeof label.text, "%" PRIu64 "h%02" PRIu64 "m", seconds / 3600,
                 seconds / 60 % 60);
    return label;
}

const char *plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}
