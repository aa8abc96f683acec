/* Judges a history against promises P1, P2 and P4. */
#ifndef TESTS_CHECKER_H
#define TESTS_CHECKER_H

#include "history.h"

enum anomaly {
    ANOMALY_NONE,
    ANOMALY_DIRTY_READ,      /* A value or version that no commit made. */
    ANOMALY_VERSION_REUSED,  /* Two commits made the same version, or deleted it. */
    ANOMALY_LOST_UPDATE,     /* A write does not directly follow the version that it read. */
    ANOMALY_NOTHING_DELETED, /* More deletes succeeded than there were records for them. */
    ANOMALY_CONTRADICTION, /* A commit was told two things of one record that exclude each other. */
    ANOMALY_WRITE_MISSING, /* The final state lacks a committed write. */
    ANOMALY_NOT_LINEARIZABLE, /* One record's operations fit no instants within their calls. */
    ANOMALY_OUTLIVED,         /* A record was found past its deadline, with no lock to keep it. */
    ANOMALY_WRONG_DEADLINE,   /* A read showed a deadline that the record did not have then. */
    ANOMALY_CYCLE,            /* The commits fit no serial order that agrees with real time. */
};

struct verdict {
    enum anomaly anomaly;
    op_id op; /* One that takes part in it. */
};

/* Marks as committed each operation in doubt whose value somebody read. */
struct verdict history_check(struct history *history);

/* Fails the test, and prints the operations concerned, if the history has an anomaly. */
void history_must_be_sound(struct history *history);

#endif
