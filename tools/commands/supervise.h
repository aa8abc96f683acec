/* Runs a command that must not outlive this process. */
#ifndef COMMANDS_SUPERVISE_H
#define COMMANDS_SUPERVISE_H

/* Runs argv, passes signals on to it, and gives its exit code as a shell would: 128 + N after
 * signal N, 127 if it is not found, 126 if it cannot be run. Returns with those signals blocked. */
int supervise(char **argv);

#endif
