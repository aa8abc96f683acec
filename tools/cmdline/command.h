/* What a subcommand is. commands/commands.h names them all. */
#ifndef CMDLINE_COMMAND_H
#define CMDLINE_COMMAND_H

#include <stdbool.h>
#include <stddef.h>

struct option_spec {
    const char *name;  /* Without its dashes. NULL ends a list. */
    const char *value; /* What the help calls its value. NULL for a flag. */
    const char *help;
    bool repeats;
};

struct given_option {
    const struct option_spec *spec;
    const char *value;
};

/* A parsed command line. */
struct call {
    const struct command *command;
    char **args; /* Ends with NULL, so the first optional argument is NULL if left out. */
    size_t arg_count;
    size_t args_before_dashes; /* arg_count if there was no `--`. */
    struct given_option *options;
    size_t option_count;
};

struct command {
    const char *name;
    const char *usage;   /* What follows the name. */
    const char *summary; /* One line for the list of commands. */
    const char *details; /* Lines of at most 80 columns, each ended. */
    const char *example; /* Likewise. */
    const struct option_spec *options;
    size_t min_args;
    size_t max_args;
    int (*run)(const struct call *call); /* Gives the exit code. */
};

#endif
