/* Assertions that work in children and threads as well as in the test itself. */
#include "support.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { MESSAGE_SIZE = 4096 };

void fail_at(const char *file, int line, const char *format, ...)
{
    char message[MESSAGE_SIZE];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);

    if (in_test_thread())
        cr_assert_fail("%s:%d: %s (VERSHM_SEED=%" PRIu64 ")", file, line, message, test_seed());
    dprintf(STDERR_FILENO, "%s:%d: in process %d: %s\n", file, line, getpid(), message);
    _exit(EXIT_FAILURE);
}

void must_eq_at(const char *file, int line, const char *what, int64_t actual, int64_t expected)
{
    if (actual != expected)
        fail_at(file, line, "%s is %" PRId64 ", not %" PRId64, what, actual, expected);
}

void must_lie_in_at(const char *file, int line, const char *what, int64_t actual, int64_t least,
                    int64_t most)
{
    if (actual < least)
        fail_at(file, line, "%s is %" PRId64 ", less than %" PRId64, what, actual, least);
    if (actual > most)
        fail_at(file, line, "%s is %" PRId64 ", more than %" PRId64, what, actual, most);
}

void must_give_at(const char *file, int line, const char *call, vershm_status status,
                  vershm_status expected)
{
    if (status != expected)
        fail_at(file, line, "%s gave \"%s\", not \"%s\"; last error: %s", call,
                vershm_strerror(status), vershm_strerror(expected), vershm_last_error());
}

void must_mention_at(const char *file, int line, const char *format, ...)
{
    char text[MESSAGE_SIZE];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);

    if (!strstr(vershm_last_error(), text))
        fail_at(file, line, "'%s' is not in the last error: %s", text, vershm_last_error());
}
