/* Each worker takes a job that nobody else has locked (SKIP LOCKED). One commit removes the job and
 * records its result. If a worker dies, its lock is released and its writes are discarded, so each
 * job is completed exactly once. */
#include "example.h"

#include <signal.h>
#include <unistd.h>

enum { JOBS = 20, WORKERS = 6, DOOMED = 3 };

static char names[JOBS][16];
static vershm_bytes jobs[JOBS];

static vershm_status do_one_job(vershm_txn *txn, void *worker)
{
    size_t job;
    int64_t amount, total;
    vershm_status status = vershm_lock_any(txn, jobs, JOBS, VERSHM_PESSIMISTIC_WRITE, &job);
    meet_other_workers(); /* Each holds a job of its own. */
    if (status != VERSHM_OK || (status = txn_get_number(txn, jobs[job], &amount)) != VERSHM_OK ||
        (status = vershm_txn_delete(txn, jobs[job], VERSHM_ANY)) != VERSHM_OK)
        return status;

    if (*(int *)worker < DOOMED)
        raise(SIGKILL);

    status = txn_get_number(txn, vershm_str("total"), &total);
    return status != VERSHM_OK ? status : txn_put_number(txn, vershm_str("total"), total + amount);
}

static bool work(vershm *db, int worker)
{
    vershm_status status;
    while ((status = vershm_transact(db, do_one_job, &worker, NULL)) != VERSHM_NOT_FOUND) {
        if (status == VERSHM_BUSY)
            usleep(1000); /* The remaining jobs are locked, but their workers may still die. */
        else
            must(status);
    }
    return true;
}

int main(void)
{
    vershm *db = example_open();
    put_number(db, vershm_str("total"), 0);
    for (int job = 0; job < JOBS; job++) {
        snprintf(names[job], sizeof names[job], "job/%d", job);
        jobs[job] = vershm_str(names[job]);
        put_number(db, jobs[job], INT64_C(1) << job); /* Each job is one bit of the total. */
    }

    expect(run_workers(db, WORKERS, work) == WORKERS - DOOMED, "the doomed workers die");
    expect(get_number(db, vershm_str("total")) == (1 << JOBS) - 1, "each job counts once");
    printf("%d jobs completed once each; %d workers died in the middle of one\n", JOBS, DOOMED);
    example_close(db);
}
