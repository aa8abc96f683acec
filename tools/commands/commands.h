/* The subcommands. Each is one `const struct command`, named here and listed in main.c. */
#ifndef COMMANDS_COMMANDS_H
#define COMMANDS_COMMANDS_H

#include "cmdline/command.h"

extern const struct command create_command;
extern const struct command put_command;
extern const struct command get_command;
extern const struct command del_command;
extern const struct command add_command;
extern const struct command touch_command;
extern const struct command ls_command;
extern const struct command apply_command;
extern const struct command wait_command;
extern const struct command lock_command;
extern const struct command take_command;
extern const struct command stat_command;
extern const struct command locks_command;
extern const struct command top_command;
extern const struct command check_command;
extern const struct command dump_command;
extern const struct command load_command;
extern const struct command backup_command;
extern const struct command restore_command;
extern const struct command convert_command;
extern const struct command trim_command;
extern const struct command demo_command;
extern const struct command serve_command;

#endif
