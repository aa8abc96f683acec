/* Producers put jobs under a prefix of an ordered store. Each worker sleeps until there is a job
 * that nobody else has locked, and takes the first (SKIP LOCKED). One commit removes the job and
 * records its result. If a worker dies, its lock is released and its writes are discarded, so each
 * job is completed exactly once. */
#include "example.h"

#include <inttypes.h>
#include <signal.h>

enum { PRODUCERS = 2, JOBS_EACH = 15, JOBS = PRODUCERS * JOBS_EACH, WORKERS = 6, DOOMED = 3 };

static bool produce(vershm *db)
{
    for (int i = 0; i < JOBS_EACH; i++) {
        int64_t id;
        char key[32];
        must(vershm_add(db, vershm_str("last id"), 1, 1, INT64_MAX, &id));
        snprintf(key, sizeof key, "job/%019" PRId64, id); /* At a fixed width, ids sort in order. */
        put_number(db, vershm_str(key), INT64_C(1) << (id - 1)); /* One bit of the total. */
        if (i + 1 == WORKERS)
            meet_other_workers(); /* There is a job for each of them. */
    }
    return true;
}

static vershm_status do_one_job(vershm_txn *txn, void *doomed)
{
    char key[VERSHM_MAX_KEY_SIZE];
    size_t key_size;
    vershm_range queue = VERSHM_RANGE_INIT;
    queue.prefix = vershm_str("job/");
    vershm_status status =
        vershm_lock_next(txn, &queue, VERSHM_PESSIMISTIC_WRITE, VERSHM_FOREVER, key, &key_size);
    meet_other_workers(); /* Each holds a job of its own. */
    if (status != VERSHM_OK)
        return status;

    int64_t amount;
    vershm_bytes job = vershm_mem(key, key_size);
    if ((status = txn_get_number(txn, job, &amount)) != VERSHM_OK ||
        (status = vershm_txn_delete(txn, job, VERSHM_ANY)) != VERSHM_OK)
        return status;

    if (*(bool *)doomed)
        raise(SIGKILL);

    return vershm_txn_add(txn, vershm_str("total"), amount, 0, INT64_MAX, VERSHM_NO_EXPIRY, NULL);
}

/* A real worker would go on for ever. These stop after their share, so that the example ends. */
static bool work(vershm *db, bool doomed)
{
    for (int i = 0; i < JOBS / (WORKERS - DOOMED); i++)
        must(vershm_transact(db, do_one_job, &doomed, NULL));
    return true;
}

static bool produce_or_work(vershm *db, int process)
{
    return process < PRODUCERS ? produce(db) : work(db, process < PRODUCERS + DOOMED);
}

int main(void)
{
    vershm *db = example_open_with(VERSHM_ORDERED);
    int survivors = run_workers(db, PRODUCERS + WORKERS, produce_or_work);
    expect(survivors == PRODUCERS + WORKERS - DOOMED, "the doomed workers die");
    expect(get_number(db, vershm_str("total")) == (INT64_C(1) << JOBS) - 1, "each job counts once");
    printf("%d jobs completed once each; %d workers died in the middle of one\n", JOBS, DOOMED);
    example_close(db);
}
