/* The command line. Everything here answers bad input with usage_error(), which exits: read the
 * options before opening anything.
 *
 * getopt_long() will not do: it takes -5 for an option, and its abbreviations would make every new
 * option a break for someone's script. */
#ifndef CMDLINE_OPTIONS_H
#define CMDLINE_OPTIONS_H

#include "base/text.h"
#include "cmdline/command.h"

#include <stdint.h>

/* Says the line and where the help is, and exits with CODE_USAGE. */
PRINTF_LIKE(2) _Noreturn void usage_error(const struct command *command, const char *format, ...);

/* Parses the words after the command's name. Returns false if they ask for help. */
bool call_parse(struct call *call, const struct command *command, int count, char **words);
void call_free(struct call *call);

bool option_given(const struct call *call, const char *name);

/* Refuses the two options together. */
void options_exclude(const struct call *call, const char *first, const char *second);

/* Each gives the option's value, or `absent` (NULL for text) if it was not given. */
const char *option_text(const struct call *call, const char *name);
int64_t option_int(const struct call *call, const char *name, int64_t absent);
uint64_t option_uint(const struct call *call, const char *name, uint64_t max, uint64_t absent);
uint64_t option_size(const struct call *call, const char *name, uint64_t absent);
uint32_t option_mode(const struct call *call, const char *name, uint32_t absent);
int32_t option_duration_ms(const struct call *call, const char *name, int32_t absent);
int64_t option_ttl_ms(const struct call *call, const char *name, int64_t absent);

/* An argument, which messages call `name`. */
int64_t argument_int(const struct call *call, size_t index, const char *name);

#endif
