/* The input of load and apply: a file of edits. */
#ifndef CLI_INPUT_H
#define CLI_INPUT_H

#include "edit.h"
#include "lines.h"
#include "progress.h"

struct input {
    const char *name;
    enum edit_dialect dialect;
    struct lines lines;
    uint64_t size; /* 0 if unknown. */
    uint64_t edit_count;
    struct progress progress;
    int code; /* CODE_DONE until something is refused. */
};

/* path may be NULL or "-" for standard input. On failure, says why and sets code. */
void input_open(struct input *input, const char *path, enum edit_dialect dialect);
void input_close(struct input *input);

/* Returns false at the end, or after saying what is wrong and setting code. */
bool input_next(struct input *input, struct edit *edit);

/* Says that the cause lies in that line, and sets code. Returns false. */
bool input_refuse(struct input *input, int code, uint64_t line, const char *cause);

#endif
