#include "base/message.h"

#include <limits.h>
#include <stdarg.h>
#include <stdio.h>

/* Holds two paths and a sentence. Only a line that quotes a huge argument is longer. */
enum { MAX_LINE_SIZE = 2 * PATH_MAX + 1024 };

void say_list(const char *format, va_list list)
{
    char line[MAX_LINE_SIZE];
    bool cut = vsnprintf(line, sizeof line, format, list) >= MAX_LINE_SIZE;
    flockfile(stderr);
    fputs("vershm: ", stderr);
    write_escaped(stderr, vershm_str(line), ESCAPE_SENTENCE);
    fputs(cut ? "...\n" : "\n", stderr);
    funlockfile(stderr);
}

void say(const char *format, ...)
{
    va_list list;
    va_start(list, format);
    say_list(format, list);
    va_end(list);
}

int fail(int code, const char *format, ...)
{
    va_list list;
    va_start(list, format);
    say_list(format, list);
    va_end(list);
    return code;
}

int code_of(vershm_status status)
{
    switch (status) {
    case VERSHM_OK:
        return CODE_DONE;
    case VERSHM_NOT_FOUND:
        return CODE_NO_RECORD;
    case VERSHM_NOT_INTEGER:
    case VERSHM_TOO_BIG:
    case VERSHM_INVALID:
        return CODE_USAGE;
    case VERSHM_STALE:
    case VERSHM_CONFLICT:
    case VERSHM_OUT_OF_RANGE:
        return CODE_CONDITION;
    case VERSHM_BUSY:
    case VERSHM_TIMEOUT:
    case VERSHM_DEADLOCK:
        return CODE_BUSY;
    case VERSHM_INCOMPATIBLE:
    case VERSHM_CORRUPT:
        return CODE_BAD_STORE;
    default:
        return CODE_SYSTEM;
    }
}

int report(vershm_status status)
{
    return status == VERSHM_OK ? CODE_DONE : fail(code_of(status), "%s", vershm_last_error());
}

int report_file(vershm_status status)
{
    int code = report(status);
    return code == CODE_NO_RECORD ? CODE_SYSTEM : code;
}
