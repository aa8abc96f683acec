#include "example.h"

#include <inttypes.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { NUMBER_SIZE = sizeof "-9223372036854775808" };
enum { SAID_TRUE = 0, SAID_FALSE = 100 }; /* A worker's exit status. */

static char directory[] = "/dev/shm/vershm-example-XXXXXX";
static char path[sizeof directory + sizeof "/store"];
static pid_t creator;
static pthread_barrier_t *meeting;

void must(vershm_status status)
{
    if (status != VERSHM_OK) {
        fprintf(stderr, "%s: %s\n", vershm_strerror(status), vershm_last_error());
        exit(EXIT_FAILURE);
    }
}

void expect(bool holds, const char *claim)
{
    if (!holds) {
        fprintf(stderr, "expected that %s\n", claim);
        exit(EXIT_FAILURE);
    }
}

static void remove_store(void)
{
    if (getpid() == creator) {
        unlink(path);
        rmdir(directory);
    }
}

vershm *example_open(void)
{
    return example_open_with(0);
}

vershm *example_open_with(uint32_t flags)
{
    vershm *db;
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= flags;
    options.lock_timeout_ms = 30 * 1000; /* On a busy machine, the default may be too short. */
    setvbuf(stdout, NULL, _IOLBF, 0);    /* Otherwise fork would duplicate buffered lines. */
    expect(mkdtemp(directory) != NULL, "/dev/shm is writable");
    snprintf(path, sizeof path, "%s/store", directory);
    creator = getpid();
    atexit(remove_store);
    must(vershm_open(path, &options, &db));
    return db;
}

void example_close(vershm *db)
{
    must(vershm_check(db, NULL, NULL));
    vershm_close(db);
}

static void arrange_meeting(int count)
{
    pthread_barrierattr_t shared;
    meeting =
        mmap(NULL, sizeof *meeting, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    expect(meeting != MAP_FAILED, "there is memory");
    pthread_barrierattr_init(&shared);
    pthread_barrierattr_setpshared(&shared, PTHREAD_PROCESS_SHARED);
    pthread_barrier_init(meeting, &shared, (unsigned)count);
    pthread_barrierattr_destroy(&shared);
}

void meet_other_workers(void)
{
    if (meeting)
        pthread_barrier_wait(meeting);
    meeting = NULL;
}

int run_workers(vershm *db, int count, bool (*work)(vershm *db, int worker))
{
    arrange_meeting(count);
    for (int worker = 0; worker < count; worker++) {
        pid_t child = fork();
        expect(child >= 0, "fork works");
        if (child == 0)
            exit(work(db, worker) ? SAID_TRUE : SAID_FALSE);
    }

    int said_true = 0;
    for (int status; wait(&status) > 0;) {
        if (WIFSIGNALED(status))
            expect(WTERMSIG(status) == SIGKILL, "no worker crashes");
        else if (WEXITSTATUS(status) == SAID_TRUE)
            said_true++;
        else
            expect(WEXITSTATUS(status) == SAID_FALSE, "no worker fails");
    }
    munmap(meeting, sizeof *meeting);
    return said_true;
}

vershm_status txn_get_number(vershm_txn *txn, vershm_bytes key, int64_t *number)
{
    char text[NUMBER_SIZE];
    vershm_info info;
    vershm_status status = vershm_txn_get(txn, key, text, sizeof text - 1, &info);
    text[status == VERSHM_OK ? info.size : 0] = '\0';
    *number = strtoll(text, NULL, 10);
    return status;
}

vershm_status txn_put_number(vershm_txn *txn, vershm_bytes key, int64_t number)
{
    char text[NUMBER_SIZE];
    snprintf(text, sizeof text, "%" PRId64, number);
    return vershm_txn_put(txn, key, vershm_str(text), VERSHM_ANY);
}

int64_t get_number(vershm *db, vershm_bytes key)
{
    vershm_txn *txn;
    int64_t number;
    must(vershm_begin(db, &txn));
    must(txn_get_number(txn, key, &number));
    vershm_abort(txn);
    return number;
}

void put_number(vershm *db, vershm_bytes key, int64_t number)
{
    vershm_txn *txn;
    must(vershm_begin(db, &txn));
    must(txn_put_number(txn, key, number));
    must(vershm_commit(txn));
}
