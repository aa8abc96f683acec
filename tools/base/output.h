/* Standard output: a closed pipe ends the command quietly, and a full disk is an error. */
#ifndef BASE_OUTPUT_H
#define BASE_OUTPUT_H

#include <stdbool.h>

/* Sets up the standard streams. Call it first. */
void output_start(void);

/* Whether a write has failed, so that the command should stop; output_finish() says why. Call it
 * while errno is still the write's. */
bool output_failed(void);

/* Names a change that has been made, for the message if the output that reports it is lost. */
void output_follows(const char *change);

/* Flushes, and gives the exit code: `code`, or CODE_SYSTEM if data was lost. */
int output_finish(int code);

#endif
