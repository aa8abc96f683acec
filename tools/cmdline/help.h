/* The help, drawn from the table of commands. */
#ifndef CMDLINE_HELP_H
#define CMDLINE_HELP_H

#include "cmdline/command.h"

#include <stdio.h>

/* commands ends with NULL. */
void print_overview(FILE *out, const struct command *const *commands);
void print_help(const struct command *command);

#endif
