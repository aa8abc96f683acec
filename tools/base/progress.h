/* A line on standard error that follows long work. It shows only on a terminal. */
#ifndef BASE_PROGRESS_H
#define BASE_PROGRESS_H

#include <vershm.h>

struct progress {
    const char *activity; /* NULL: show nothing. */
    int64_t due_ms;
    bool shown;
};

struct progress progress_start(const char *activity);

/* A bar, or with a total of 0 the count of records done. Cheap enough to call for each record. */
void progress_update(struct progress *progress, uint64_t done, uint64_t total);

/* Erases the line. Call it before printing anything else. */
void progress_clear(struct progress *progress);

/* Shows a library call's progress, says its problems, and cancels it on an interrupt. */
vershm_observer progress_observer(struct progress *progress);

/* Erases the line and reports the observed call's status, as report_file() does. */
int progress_finish(struct progress *progress, vershm_status status);

#endif
