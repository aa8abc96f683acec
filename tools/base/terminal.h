/* What standard output can show. */
#ifndef BASE_TERMINAL_H
#define BASE_TERMINAL_H

#include <stdbool.h>

enum tint { TINT_NONE, TINT_BOLD, TINT_GOOD, TINT_WARNING, TINT_BAD };

bool on_terminal(void);

/* Whether fd is a terminal that obeys escape sequences. */
bool takes_escapes(int fd);

/* A terminal, and no NO_COLOR. */
bool wants_colour(void);

bool locale_is_utf8(void);

/* The sequence that starts a tint, or "" where no colour is wanted. TINT_NONE ends one. */
const char *tint(enum tint which);

#endif
