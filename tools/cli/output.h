/* Standard output: a closed pipe ends the command quietly, and a full disk is an error. */
#ifndef CLI_OUTPUT_H
#define CLI_OUTPUT_H

#include <stdbool.h>

/* Sets up the standard streams. Call it first. */
void output_start(void);

/* Whether a write has failed, so that the command should stop; output_finish() says why. */
bool output_failed(void);

/* Flushes, and gives the exit code: `code`, or CODE_SYSTEM if data was lost. */
int output_finish(int code);

#endif
