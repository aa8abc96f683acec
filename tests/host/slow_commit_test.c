/* A large commit that gets little of the processor, beside a rival who rewrites one of its keys.
 *
 * The committer slows itself down: a timer interrupts it after each short burst of work, and the
 * signal's handler stalls. The rival's clock counts those bursts, so what the machine adds to a
 * stall does not try its patience. */
#include "harness/host.h"

#include <errno.h>
#include <signal.h>
#include <sys/time.h>
#include <unistd.h>

enum {
    RECORDS = VERSHM_MAX_TXN_RECORDS,
    BURST_US = 250,
    STALL_MS = 4,
    /* A rival grants this commit 65 ms without progress. Growing the file shows none, and each of
     * its nine or so system calls can end a burst. */
    RIVALS_MS_PER_BURST = 3,
};

enum work { WRITES, READS };
enum rivalry { BY_PUT, BY_COMMIT };

struct race {
    vershm *db;
    bool halting; /* Each stall lasts until the rival has got through. */
    counter rewrites;
    _Atomic bool committing;
    _Atomic unsigned stalls;
    uint64_t aborts;
    vershm_status status;
};

static struct race *race;

static void interrupt_after(long burst_us)
{
    setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = burst_us}, NULL);
}

static void stall(int signal_number)
{
    (void)signal_number;
    int cause = errno;
    if (race->halting)
        counter_await(&race->rewrites, counter_read(&race->rewrites) + 2);
    else
        sleep_ms(STALL_MS);
    race->stalls++;
    interrupt_after(BURST_US);
    errno = cause;
}

static vershm_status note_own_aborts(const vershm_client *client, void *context)
{
    (void)context;
    if (client->pid == getpid())
        race->aborts = client->conflicts;
    return VERSHM_OK;
}

/* Row 0, the rival's, is written blindly, so nothing but an abort can fail the commit. */
static void commit_slowly(unsigned work, void *context)
{
    (void)context;
    vershm_txn *txn;
    must_ok(vershm_begin(race->db, &txn));
    for (uint64_t row = 0; row < RECORDS; row++)
        if (work == WRITES || row < 2)
            must_ok(vershm_txn_put(txn, number_key(row), vershm_str("slow"), VERSHM_ANY));
        else
            must_ok(vershm_lock(txn, number_key(row), VERSHM_OPTIMISTIC, VERSHM_NOWAIT));

    must_eq(sigaction(SIGALRM, &(struct sigaction){.sa_handler = stall}, NULL), 0);
    race->committing = true;
    interrupt_after(BURST_US);
    race->status = vershm_commit(txn);
    must(signal(SIGALRM, SIG_IGN) != SIG_ERR);
    race->committing = false;
    must_ok(vershm_list_clients(race->db, note_own_aborts, NULL));
}

static vershm_status rewrite_two(vershm_txn *txn, void *context)
{
    (void)context;
    must_ok(vershm_txn_put(txn, vershm_str("other"), vershm_str("rival"), VERSHM_ANY));
    return vershm_txn_put(txn, number_key(0), vershm_str("rival"), VERSHM_ANY);
}

/* It leaves out the bursts that it missed, so it never jumps after a stall of the rival's own. */
static int64_t read_rivals_clock_us(bool coarse)
{
    static int64_t time_us = 1;
    static unsigned stalls_seen;
    if (coarse)
        return 0;
    usleep(100); /* The kernel takes each of its deadlines for long past, so this is the sleep. */
    unsigned stalls = race->stalls;
    if (stalls != stalls_seen || !race->committing)
        time_us += (int64_t)RIVALS_MS_PER_BURST * 1000;
    stalls_seen = stalls;
    return time_us;
}

static void keep_rewriting(unsigned rivalry, void *context)
{
    (void)context;
    if (!race->halting)
        clock_replace(read_rivals_clock_us);
    for (;; sleep_us(200)) {
        must_ok(rivalry == BY_COMMIT
                    ? vershm_transact(race->db, rewrite_two, NULL, NULL)
                    : vershm_put(race->db, number_key(0), vershm_str("rival"), VERSHM_ANY, NULL));
        counter_raise(&race->rewrites);
    }
}

/* Returns the version of a row that only the slow commit writes. */
static uint64_t run_race(enum work work, enum rivalry rivalry, bool halting)
{
    race = shared_alloc(sizeof *race);
    race->db = store_open();
    race->halting = halting;
    put_rows(race->db, 0, RECORDS, PAYLOAD_MIN_SIZE);
    pid_t rival = child_start(keep_rewriting, rivalry, NULL);
    counter_await(&race->rewrites, 1);
    in_child(commit_slowly, work, NULL);
    counter_await(&race->rewrites, counter_read(&race->rewrites) + 1);
    child_kill(rival);

    char value[PAYLOAD_MIN_SIZE];
    vershm_info info;
    must_ok(vershm_get(race->db, number_key(1), value, sizeof value, &info));
    store_finish(race->db);
    must_eq(unlink(store_path()), 0);
    return info.version;
}

/* On a loaded machine a run of bursts can end before any work is done. A commit that showed no
 * progress would be aborted in every try. */
static void must_get_through(enum work work, enum rivalry rivalry)
{
    enum { MOST_TRIES = 3 };
    uint64_t version = run_race(work, rivalry, false);
    for (unsigned tries = 1; race->aborts > 0 && tries < MOST_TRIES; tries++)
        version = run_race(work, rivalry, false);
    must_eq(race->aborts, 0);
    must_ok(race->status);
    must_eq(version, 2);
    must_ge(race->stalls, 1);
}

Test(slow_commit, is_not_aborted_by_a_put_while_it_claims)
{
    must_get_through(WRITES, BY_PUT);
}

Test(slow_commit, is_not_aborted_by_a_commit_while_it_claims)
{
    must_get_through(WRITES, BY_COMMIT);
}

Test(slow_commit, is_not_aborted_while_it_validates)
{
    must_get_through(READS, BY_PUT);
}

Test(slow_commit, that_keeps_being_aborted_reports_a_conflict)
{
    enum { MOST_ABORTS = 16 };
    uint64_t version = run_race(WRITES, BY_PUT, true);
    must_give(race->status, VERSHM_CONFLICT);
    must_eq(version, 1);
    must_lie_in(race->aborts, 2, MOST_ABORTS);
}
