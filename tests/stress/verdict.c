/* Puts the checker's verdict into words. */
#include "checker.h"

void history_must_be_sound(struct history *history)
{
    enum { NEIGHBOURS = 12 };
    static const char *const names[] = {
        [ANOMALY_DIRTY_READ] = "a read of what no commit made",
        [ANOMALY_VERSION_REUSED] = "a version made or deleted twice",
        [ANOMALY_LOST_UPDATE] = "a lost update",
        [ANOMALY_NOTHING_DELETED] = "a delete that succeeded with no record to remove",
        [ANOMALY_CONTRADICTION] = "a commit that was told of two states of one record",
        [ANOMALY_WRITE_MISSING] = "a committed write missing at the end",
        [ANOMALY_NOT_LINEARIZABLE] = "a record that is not linearizable",
        [ANOMALY_OUTLIVED] = "a record that outlived its deadline",
        [ANOMALY_WRONG_DEADLINE] = "a record with a deadline that it was not given",
        [ANOMALY_CYCLE] = "a cycle among commits",
    };
    struct verdict verdict = history_check(history);
    if (verdict.anomaly == ANOMALY_NONE)
        return;
    for (op_id id = verdict.op > NEIGHBOURS ? verdict.op - NEIGHBOURS : 0;
         id <= verdict.op + NEIGHBOURS && id < history->length; id++)
        op_print(history, id);
    fail("the history has %s, at op %u", names[verdict.anomaly], verdict.op);
}
