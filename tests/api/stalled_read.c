/* A reader that stalls in the middle of its copy, while the value is replaced and its space reused.
 *
 * The second half of the reader's buffer is protected. The fault's handler holds the reader there
 * until a writer has done its work. */
#include "harness/fixtures.h"

#include <signal.h>
#include <sys/mman.h>
#include <unistd.h>

enum { REWRITES = 10, STALLED = 1, REWRITTEN = 2 };

typedef vershm_status getter(vershm *db, vershm_read *read);

static counter *stage;
static unsigned char *far_half;
static size_t half_size;

static void stall(int signal_number)
{
    (void)signal_number;
    counter_raise(stage);
    counter_await(stage, REWRITTEN);
    mprotect(far_half, half_size, PROT_READ | PROT_WRITE);
}

static void read_with_a_stall(vershm *db, getter *get, size_t size)
{
    size_t page_size = (size_t)sysconf(_SC_PAGESIZE);
    half_size = (size / page_size + 1) * page_size;
    far_half = (unsigned char *)shared_alloc(2 * half_size) + half_size;
    struct sigaction action = {.sa_handler = stall, .sa_flags = (int)SA_RESETHAND};
    must_eq(sigaction(SIGSEGV, &action, NULL), 0);
    must_eq(mprotect(far_half, half_size, PROT_NONE), 0);

    vershm_read read = {.key = vershm_str("x"), .buffer = far_half - size / 2, .capacity = size};
    must_ok(get(db, &read));
    must_eq(read.info.size, size);
    must_say(payload_matches(read.buffer, size, read.info.version),
             "the read of %zu bytes is not version %" PRIu64, size, read.info.version);
}

/* Each value's tag is its version. */
static void write_next(vershm *db, size_t size, uint64_t *version)
{
    vershm_bytes value = payload_fill(scratch(), size, *version + 1);
    must_ok(vershm_put(db, vershm_str("x"), value, *version, version));
}

static void must_read_whole(getter *get)
{
    const size_t sizes[] = {2000, 100 * KIB, MIB};
    vershm *db = store_open();
    uint64_t version = VERSHM_ABSENT;
    for (size_t i = 0; i < 2 * COUNT_OF(sizes); i++) {
        size_t size = sizes[i / 2];
        write_next(db, size, &version);
        stage = counter_new();
        pid_t reader = child_fork();
        if (reader == 0) {
            read_with_a_stall(i % 2 ? store_open_read_only() : db, get, size);
            child_exit();
        }
        counter_await(stage, STALLED);
        for (int round = 0; round < REWRITES; round++)
            write_next(db, size, &version);
        counter_raise(stage);
        child_join(reader);
    }
    store_finish(db);
}

static vershm_status get_plainly(vershm *db, vershm_read *read)
{
    return vershm_get(db, read->key, read->buffer, read->capacity, &read->info);
}

Test(stalled_read, get_returns_one_whole_value)
{
    must_read_whole(get_plainly);
}

static vershm_status get_in_a_batch(vershm *db, vershm_read *read)
{
    must_ok(vershm_get_many(db, read, 1));
    return read->status;
}

Test(stalled_read, get_many_returns_one_whole_value)
{
    must_read_whole(get_in_a_batch);
}

static vershm_status get_in_a_transaction(vershm *db, vershm_read *read)
{
    return vershm_txn_get(begin(db), read->key, read->buffer, read->capacity, &read->info);
}

Test(stalled_read, txn_get_returns_one_whole_value)
{
    must_read_whole(get_in_a_transaction);
}
