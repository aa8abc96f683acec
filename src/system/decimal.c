#include "system/decimal.h"

bool decimal_parse(const char *text, size_t size, int64_t *number)
{
    bool negative = size && text[0] == '-';
    size_t at = size && (negative || text[0] == '+');
    *number = 0;
    if (at == size)
        return false;
    for (; at < size; at++) {
        int digit = text[at] - '0';
        if (digit < 0 || digit > 9 || __builtin_mul_overflow(*number, 10, number) ||
            __builtin_add_overflow(*number, negative ? -digit : digit, number))
            return false;
    }
    return true;
}

vershm_bytes decimal_format(int64_t number, char text[DECIMAL_BYTES])
{
    size_t at = DECIMAL_BYTES;
    uint64_t magnitude = number < 0 ? 0 - (uint64_t)number : (uint64_t)number;
    do
        text[--at] = (char)('0' + magnitude % 10);
    while (magnitude /= 10);
    if (number < 0)
        text[--at] = '-';
    return vershm_mem(text + at, DECIMAL_BYTES - at);
}
