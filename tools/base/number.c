#include "base/number.h"

#include <ctype.h>
#include <stdlib.h>
#include <strings.h>

static const char digits[] = "0123456789";

bool parse_uint(vershm_bytes text, uint64_t *value)
{
    const unsigned char *at = text.data;
    *value = 0;
    for (size_t i = 0; i < text.size; i++) {
        if (!isdigit(at[i]) || __builtin_mul_overflow(*value, 10, value) ||
            __builtin_add_overflow(*value, at[i] - '0', value))
            return false;
    }
    return text.size > 0;
}

bool parse_int(const char *text, int64_t *value)
{
    bool negative = text[0] == '-';
    uint64_t magnitude;
    if (!parse_uint(vershm_str(text + (negative || text[0] == '+')), &magnitude))
        return false;
    return !__builtin_mul_overflow(magnitude, negative ? -1 : 1, value);
}

/* A number with an optional fraction, and the suffix that follows it. */
struct quantity {
    uint64_t whole;
    uint64_t millionths;
    const char *suffix;
};

static bool parse_quantity(const char *text, struct quantity *quantity)
{
    *quantity = (struct quantity){0};
    size_t whole_size = strspn(text, digits);
    if (whole_size && !parse_uint(vershm_mem(text, whole_size), &quantity->whole))
        return false;
    const char *at = text + whole_size;
    if (at[0] == '.' && isdigit((unsigned char)at[1])) {
        at++;
        for (uint64_t weight = 100000; isdigit((unsigned char)*at); weight /= 10)
            quantity->millionths += weight * (uint64_t)(*at++ - '0');
    }
    quantity->suffix = at;
    return at > text;
}

/* Rounds up, so that a short wait does not become none. */
static bool scale(struct quantity quantity, uint64_t unit, uint64_t *value)
{
    uint64_t fraction = (quantity.millionths * unit + 999999) / 1000000;
    return !__builtin_mul_overflow(quantity.whole, unit, value) &&
           !__builtin_add_overflow(*value, fraction, value);
}

bool parse_size(const char *text, uint64_t *bytes)
{
    static const char prefixes[] = "KMGT";
    struct quantity size;
    if (!parse_quantity(text, &size))
        return false;
    const char *prefix =
        *size.suffix ? strchr(prefixes, toupper((unsigned char)*size.suffix)) : NULL;
    const char *rest = size.suffix + (prefix != NULL);
    if (*rest && strcasecmp(rest, "B") != 0 && !(prefix && strcasecmp(rest, "iB") == 0))
        return false;
    return scale(size, prefix ? (uint64_t)1024 << 10 * (prefix - prefixes) : 1, bytes);
}

bool parse_duration_ms(const char *text, int64_t max_ms, int64_t *duration_ms)
{
    static const struct {
        const char *suffix;
        uint64_t unit_ms;
    } units[] = {{"ms", 1},      {"s", 1000},   {"", 1000},    {"m", 60000},
                 {"h", 3600000}, {"d", DAY_MS}, {"y", YEAR_MS}};
    struct quantity duration;
    if (!parse_quantity(text, &duration))
        return false;
    for (size_t i = 0; i < sizeof units / sizeof units[0]; i++) {
        uint64_t value;
        if (strcmp(duration.suffix, units[i].suffix) == 0 &&
            scale(duration, units[i].unit_ms, &value) && value <= (uint64_t)max_ms) {
            *duration_ms = (int64_t)value;
            return true;
        }
    }
    return false;
}

bool parse_mode(const char *text, uint32_t *mode)
{
    unsigned long value = strtoul(text, NULL, 8);
    *mode = (uint32_t)value;
    return text[0] && !text[strspn(text, "01234567")] && value <= 0777;
}
