#include "base/terminal.h"

#include <langinfo.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

bool on_terminal(void)
{
    return isatty(STDOUT_FILENO);
}

bool takes_escapes(int fd)
{
    const char *type = getenv("TERM");
    return isatty(fd) && !(type && strcmp(type, "dumb") == 0);
}

bool wants_colour(void)
{
    const char *refusal = getenv("NO_COLOR");
    return !(refusal && *refusal) && takes_escapes(STDOUT_FILENO);
}

bool locale_is_utf8(void)
{
    return strcmp(nl_langinfo(CODESET), "UTF-8") == 0;
}

const char *tint(enum tint which)
{
    static const char *const sequences[] = {
        [TINT_NONE] = "\033[0m",     [TINT_BOLD] = "\033[1m",   [TINT_GOOD] = "\033[32m",
        [TINT_WARNING] = "\033[33m", [TINT_BAD] = "\033[1;31m",
    };
    return wants_colour() ? sequences[which] : "";
}
