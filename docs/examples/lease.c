/* One process at a time leads. It holds a lease: a record that expires unless it is renewed. Unlike
 * a lock, a lease also passes on when its holder is frozen. That holder may wake up and act as if
 * it still led, so the lease's version serves as a fencing token, which is higher for each new
 * leader. */
#include "example.h"

enum { CANDIDATES = 4, SHORT_LEASE_MS = 50, LONG_LEASE_MS = 3600 * 1000 };

#define LEASE vershm_str("lease/leader")
#define HIGHEST_TOKEN vershm_str("printer/token")

/* Returns the token, or VERSHM_ABSENT if somebody else has the lease. */
static uint64_t acquire(vershm *db, int64_t lease_ms)
{
    uint64_t token;
    vershm_status status =
        vershm_put_ttl(db, LEASE, vershm_str(""), VERSHM_ABSENT, lease_ms, &token);
    if (status == VERSHM_STALE)
        return VERSHM_ABSENT;
    must(status);
    return token;
}

/* A touch keeps the version, so the token stays the same. */
static bool renew(vershm *db, uint64_t token, int64_t lease_ms)
{
    vershm_status status = vershm_touch(db, LEASE, token, lease_ms);
    if (status != VERSHM_STALE)
        must(status);
    return status == VERSHM_OK;
}

/* What the leader commands, here a printer, refuses any token below the highest that it has seen.
 */
static vershm_status print_job(vershm_txn *txn, void *token)
{
    int64_t offered = (int64_t) * (uint64_t *)token;
    int64_t highest;
    vershm_status status = txn_get_number(txn, HIGHEST_TOKEN, &highest);
    if (status != VERSHM_OK)
        return status;
    return offered < highest ? VERSHM_STALE : txn_put_number(txn, HIGHEST_TOKEN, offered);
}

static bool run_for_leader(vershm *db, int candidate)
{
    meet_other_workers();
    uint64_t token = acquire(db, LONG_LEASE_MS);
    if (token == VERSHM_ABSENT)
        return false;
    printf("candidate %d leads, with token %d\n", candidate, (int)token);
    expect(renew(db, token, LONG_LEASE_MS), "a leader can renew its lease");
    must(vershm_transact(db, print_job, &token, NULL));
    return true;
}

int main(void)
{
    vershm *db = example_open();
    put_number(db, HIGHEST_TOKEN, 0);

    /* This process leads first, and then stalls until its lease has run out. */
    uint64_t old_token = acquire(db, SHORT_LEASE_MS);
    must(vershm_wait(db, LEASE, old_token, VERSHM_FOREVER, NULL));
    expect(run_workers(db, CANDIDATES, run_for_leader) == 1, "exactly one takes over");

    expect(!renew(db, old_token, SHORT_LEASE_MS), "the old leader cannot renew");
    expect(vershm_transact(db, print_job, &old_token, NULL) == VERSHM_STALE,
           "and its commands are refused");
    example_close(db);
}
