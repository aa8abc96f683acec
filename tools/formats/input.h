/* The input of load and apply: a file of edits. */
#ifndef FORMATS_INPUT_H
#define FORMATS_INPUT_H

#include "base/progress.h"
#include "formats/edit.h"
#include "formats/lines.h"

struct input {
    const char *name;
    enum edit_dialect dialect;
    struct lines lines;
    uint64_t size; /* 0 if unknown. */
    uint64_t edit_count;
    struct progress progress;
    int code;            /* CODE_DONE until something is refused. */
    uint64_t fault_line; /* Where that was; 0 blames no line. */
    struct cause fault;
};

/* path may be NULL or "-" for standard input. A failure sets code. */
void input_open(struct input *input, const char *path, enum edit_dialect dialect);

/* If something was refused, says so with its outcome for the store. */
void input_close(struct input *input, const char *outcome);

/* Returns false at the end, or once code is set, as it is if memory runs out. */
bool input_next(struct input *input, struct edit *edit);

/* Sets code and the fault. Returns false. */
bool input_refuse(struct input *input, int code, uint64_t line, const char *cause);

#endif
