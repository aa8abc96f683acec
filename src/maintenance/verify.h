/* Judging what the index refers to, for a check and for a salvage. Neither writes to the store. */
#ifndef VERSHM_VERIFY_H
#define VERSHM_VERIFY_H

#include "index/index.h"

struct verifier {
    struct actor *actor;
    vershm_observer observer;
    vershm_report report;
    uint64_t progress_total; /* The index is the first PROGRESS_OF_INDEX of it. */
    /* Called for each sound record, unless NULL. Then the page tables are not judged: after a power
     * loss they may be older than records which are sound in themselves. */
    vershm_status (*salvage)(struct verifier *verifier, const struct key *key);
    void *context;
    uint64_t floor; /* The highest version that a missing key was seen to have had. */
};

enum { PROGRESS_OF_INDEX = 1024 };

INTERNAL void verify_problem(struct verifier *verifier, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Problems go to the report and the observer, and are no failure. */
INTERNAL vershm_status verify_index(struct verifier *verifier);

/* Fills in a caller's report, unless that is NULL. */
INTERNAL void verify_report(const struct verifier *verifier, vershm_report *report);

#endif
