/* Four schedulers start the same job. An advisory lock on the job's name lets one run it, and the
 * others skip it. The lock is released if its holder dies, so a crash leaves no stale lock file. */
#include "example.h"

#include <signal.h>

enum { SCHEDULERS = 4 };

static bool crash_tonight;

static bool run_report(vershm *db, int scheduler)
{
    vershm_txn *txn;
    must(vershm_begin(db, &txn));
    vershm_status status =
        vershm_lock_name(txn, vershm_str("report"), VERSHM_PESSIMISTIC_WRITE, VERSHM_NOWAIT);
    meet_other_workers(); /* The job is still running when the last one asks. */

    if (status == VERSHM_BUSY) {
        printf("scheduler %d skips it: %s\n", scheduler, vershm_last_error());
    } else {
        must(status);
        printf("scheduler %d runs the report\n", scheduler);
        if (crash_tonight)
            raise(SIGKILL);
    }
    vershm_abort(txn); /* Releases the lock. */
    return status == VERSHM_OK;
}

int main(void)
{
    vershm *db = example_open();

    crash_tonight = true;
    expect(run_workers(db, SCHEDULERS, run_report) == 0, "the one that runs it dies");

    crash_tonight = false;
    expect(run_workers(db, SCHEDULERS, run_report) == 1, "it runs once the next night");
    example_close(db);
}
