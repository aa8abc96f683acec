/* Messages on standard error, and the exit codes that go with them. */
#ifndef BASE_MESSAGE_H
#define BASE_MESSAGE_H

#include "base/text.h"

#include <vershm.h>

enum exit_code {
    CODE_DONE = 0,
    CODE_NO_RECORD = 1,
    CODE_USAGE = 2,     /* Bad usage or bad input. */
    CODE_CONDITION = 3, /* Stale version, conflict, out of range. */
    CODE_BUSY = 4,      /* Busy, timed out, or deadlock. */
    CODE_BAD_STORE = 5, /* Not a store, incompatible, or damaged. */
    CODE_SYSTEM = 6     /* No such store, no permission, full, out of memory. */
};

/* Prints "vershm: " and one line, with its control characters escaped. Needs no memory. */
PRINTF_LIKE(1) void say(const char *format, ...);
VPRINTF_LIKE(1) void say_list(const char *format, va_list list);

/* Says the line and returns code. */
PRINTF_LIKE(2) int fail(int code, const char *format, ...);

/* The exit code for a call on an open store. */
int code_of(vershm_status status);

/* The same, after saying vershm_last_error() if the call failed. */
int report(vershm_status status);

/* As report(), for a call that takes a path: there VERSHM_NOT_FOUND means no such file. */
int report_file(vershm_status status);

#endif
