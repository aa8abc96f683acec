/* One round of the demo: processes make transfers as fast as they can. */
#ifndef DEMO_RACE_H
#define DEMO_RACE_H

#include "demo/bank.h"

enum { WORKER_COUNT = 4 };

struct race_rules {
    vershm_status (*transfer)(vershm *db, struct transfer *transfer);
    bool violent; /* Kill and freeze workers at random. */
};

struct race_result {
    uint64_t transfers; /* That a worker saw succeed. */
    uint64_t retries;
    uint64_t kills;
    uint64_t freezes;
    uint64_t transfers_while_frozen;
    int64_t elapsed_ms;
    struct books books;
};

/* Starts from fresh accounts. Says what failed, and gives the exit code. */
int race(vershm *db, const struct race_rules *rules, int32_t duration_ms,
         struct race_result *result);

#endif
