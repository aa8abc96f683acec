/* usage: tsan_client [race]
 * Threads that share a store in the current directory and use all of the API, correctly. With an
 * argument they race on a variable of their own instead, which ThreadSanitizer has to report. */
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <vershm.h>

enum { THREADS = 4, WAVES = 2, ROUNDS = 24, VALUE_SIZE = 64 << 10, PATIENCE_MS = 30000 };

#define REQUIRE(condition) require(condition, #condition)

static vershm *db;
static pthread_barrier_t start;

static void require(bool holds, const char *what)
{
    if (!holds) {
        fprintf(stderr, "failed: %s: %s\n", what, vershm_last_error());
        _Exit(EXIT_FAILURE);
    }
}

static vershm *open_store(void)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.lock_timeout_ms = PATIENCE_MS;
    vershm *opened;
    REQUIRE(vershm_open("store", &options, &opened) == VERSHM_OK);
    return opened;
}

/* Odd and even threads take the locks in opposite orders, and so deadlock. */
static vershm_status lock_and_write(vershm_txn *txn, void *context)
{
    unsigned number = *(unsigned *)context;
    vershm_bytes keys[] = {vershm_str("a"), vershm_str("b")};
    vershm_status status = VERSHM_OK;
    for (unsigned i = 0; i < 2 && status == VERSHM_OK; i++)
        status = vershm_lock(txn, keys[(number + i) % 2], VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS);
    return status == VERSHM_OK ? vershm_txn_put(txn, keys[0], keys[1], VERSHM_ANY) : status;
}

/* Holds a lock for long enough that the others sleep, and some of them until their timeout. */
static void hold_name(vershm *handle, int32_t timeout_ms)
{
    vershm_txn *txn;
    REQUIRE(vershm_begin(handle, &txn) == VERSHM_OK);
    vershm_status status =
        vershm_lock_name(txn, vershm_str("name"), VERSHM_PESSIMISTIC_WRITE, timeout_ms);
    REQUIRE(status == VERSHM_OK || status == VERSHM_TIMEOUT);
    REQUIRE(vershm_wait(handle, vershm_str("never"), VERSHM_ABSENT, 2, NULL) == VERSHM_TIMEOUT);
    vershm_abort(txn);
}

static vershm_status sum_bytes(vershm_bytes key, vershm_bytes value, uint64_t version, void *sum)
{
    *(uint64_t *)sum += *(const unsigned char *)key.data + value.size + version;
    return VERSHM_OK;
}

static void run_round(vershm *handle, unsigned number, unsigned round, char *value)
{
    unsigned fresh[] = {number, round};
    vershm_bytes shared = vershm_str("shared");
    vershm_bytes large = vershm_mem(value, VALUE_SIZE);
    REQUIRE(vershm_put(handle, vershm_mem(fresh, sizeof fresh), large, VERSHM_ANY, NULL) ==
            VERSHM_OK);
    REQUIRE(vershm_put(handle, shared, large, VERSHM_ANY, NULL) == VERSHM_OK);
    REQUIRE(vershm_get(handle, shared, value, VALUE_SIZE, NULL) == VERSHM_OK);
    REQUIRE(vershm_add(handle, vershm_str("count"), 1, 0, INT64_MAX, NULL) == VERSHM_OK);
    REQUIRE(vershm_transact(handle, lock_and_write, &number, NULL) == VERSHM_OK);
    if (round % 8 == 0)
        hold_name(handle, round % 16 ? 1 : PATIENCE_MS);
    if (round % 4 == 0)
        REQUIRE(vershm_delete(handle, vershm_mem(fresh, sizeof fresh), VERSHM_ANY, NULL) ==
                VERSHM_OK);
}

static void look_around(unsigned number)
{
    uint64_t sum = 0;
    vershm_stats stats = VERSHM_STATS_INIT;
    REQUIRE(vershm_scan(db, vershm_str(""), sum_bytes, &sum) == VERSHM_OK);
    REQUIRE(vershm_stat(db, 0, &stats) == VERSHM_OK);
    REQUIRE(!vershm_is_unlinked(db));
    REQUIRE(vershm_reclaim(db) == VERSHM_OK);
    if (number < 2)
        REQUIRE(vershm_backup(db, number ? "backup" : "other backup") == VERSHM_OK);
}

static void *work(void *context)
{
    unsigned number = *(unsigned *)context;
    char *value = calloc(1, VALUE_SIZE);
    REQUIRE(value != NULL);
    pthread_barrier_wait(&start);
    vershm *own = open_store();
    for (unsigned round = 0; round < ROUNDS; round++)
        run_round(round % 3 ? db : own, number, round, value);
    vershm_close(own);
    look_around(number);
    free(value);

    /* The thread's exit ends this one. */
    vershm_txn *txn;
    REQUIRE(vershm_begin(db, &txn) == VERSHM_OK);
    REQUIRE(vershm_lock(txn, vershm_str("a"), VERSHM_PESSIMISTIC_READ, PATIENCE_MS) == VERSHM_OK);
    return NULL;
}

static void *race_after_calls(void *context)
{
    /* A word of its own: ThreadSanitizer remembers only four accesses to each. */
    static volatile uint64_t unguarded;
    static _Atomic unsigned turn;
    hold_name(db, PATIENCE_MS);
    pthread_barrier_wait(&start);
    /* One after the other, in a way that orders nothing. */
    while (atomic_load_explicit(&turn, memory_order_relaxed) != *(unsigned *)context % THREADS)
        continue;
    unguarded++;
    atomic_fetch_add_explicit(&turn, 1, memory_order_relaxed);
    /* A thread's exit would order its write before the others'. So would the barrier, for one that
     * is late in leaving its first round. */
    while (atomic_load_explicit(&turn, memory_order_relaxed) != THREADS)
        continue;
    return NULL;
}

static void run_wave(void *(*run)(void *), unsigned wave)
{
    pthread_t threads[THREADS];
    unsigned numbers[THREADS];
    for (unsigned i = 0; i < THREADS; i++) {
        numbers[i] = wave * THREADS + i;
        REQUIRE(pthread_create(&threads[i], NULL, run, &numbers[i]) == 0);
    }
    for (unsigned i = 0; i < THREADS; i++)
        REQUIRE(pthread_join(threads[i], NULL) == 0);
}

int main(int argc, char **argv)
{
    (void)argv;
    REQUIRE(pthread_barrier_init(&start, NULL, THREADS) == 0);
    db = open_store();
    if (argc > 1)
        run_wave(race_after_calls, 0);
    else
        for (unsigned wave = 0; wave < WAVES; wave++)
            run_wave(work, wave);
    REQUIRE(vershm_check(db, NULL, NULL) == VERSHM_OK);
    vershm_close(db);
}
