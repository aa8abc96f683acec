/* Runs a command that must not outlive this process. */
#ifndef COMMANDS_SUPERVISE_H
#define COMMANDS_SUPERVISE_H

#include <stdbool.h>
#include <stdint.h>

enum attempt { ATTEMPT_PENDING, ATTEMPT_HOLDS, ATTEMPT_FAILED };

/* For a lock that has to outlast the command even if this process is killed. Both functions run in
 * the command's parent, a child of this process. The command inherits what they set up there. */
struct holder {
    /* Repeated while it is pending, and sleeps for patience_ms at most. A failure sets *code. */
    enum attempt (*acquire)(void *context, int32_t patience_ms, int *code);
    /* Called last, whether or not the command ran. Gives the exit code. */
    int (*release)(void *context, bool succeeded, int code);
    void *context;
};

/* Runs argv, passes signals on to it, and gives its exit code as a shell would: 128 + N after
 * signal N, 127 if it is not found, 126 if it cannot be run. Returns with those signals blocked.
 *
 * holder may be NULL. A signal that comes while it waits ends the wait, and is deferred for
 * interrupt_deliver(). */
int supervise(char **argv, const struct holder *holder);

#endif
