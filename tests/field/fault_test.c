/* P7: each system call and each allocation fails in turn, in a process of its own.
 *
 * The call that meets the fault gives a status and a sentence, or copes. A call that failed is made
 * again and must then succeed; each names the version that it expects, so that shows that the
 * failure changed nothing. At the end the process has no more memory, descriptors or mappings than
 * one that met no fault, and the store is whole. */
#include "field.h"
#include "injector.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

TestSuite(faults, .init = need_injector);

enum { TXN_ROWS = 70, SMALL = 100, LARGE_ROW = 1000, LARGE = 200000 };

static struct injector *injector;
static vershm *db;

static void arm(void)
{
    errno = 0;
    injector->armed = true;
}

/* Returns whether the call has to be made again. */
static bool met_fault(vershm_status status, vershm_status expected, const char *call)
{
    int cause = errno;
    injector->armed = false;
    injector->lasting &= injector->failed == 0;
    if (status == expected)
        return false;

    static uint32_t failures_explained;
    bool fitting = status == VERSHM_FULL || (status == VERSHM_SYSTEM && cause != 0);
    must_say(fitting && injector->failed > failures_explained && *vershm_last_error(),
             "%s gave \"%s\" with errno %d: %s", call, vershm_strerror(status), cause,
             vershm_last_error());
    failures_explained = injector->failed;
    return true;
}

#define attempt_for(call, expected)                          \
    for (arm(); met_fault((call), (expected), #call); arm()) \
    continue
#define attempt(call) attempt_for(call, VERSHM_OK)

static void close_store(vershm *store)
{
    attempt((vershm_close(store), VERSHM_OK));
}

/* The life of a store */

static vershm_status insert_row(uint64_t row, size_t size)
{
    static char value[LARGE];
    return vershm_put(db, number_key(row), payload_fill(value, size, row), VERSHM_ABSENT, NULL);
}

static vershm_status insert_rows(vershm_txn *txn, void *context)
{
    (void)context;
    char value[SMALL];
    vershm_status status = VERSHM_OK;
    for (uint64_t row = 0; row < TXN_ROWS && status == VERSHM_OK; row++)
        status = vershm_txn_put(txn, number_key(row), payload_fill(value, sizeof value, row),
                                VERSHM_ABSENT);
    return status;
}

static vershm_status count_record(vershm_bytes key, vershm_bytes value, uint64_t version,
                                  void *count)
{
    (void)key, (void)value, (void)version;
    ++*(uint64_t *)count;
    return VERSHM_OK;
}

static void must_have_every_row(vershm *store)
{
    must_have_rows(store, 0, TXN_ROWS, SMALL);
    must_have_rows(store, LARGE_ROW, 1, LARGE);
    must_eq(must_be_clean(store).records, TXN_ROWS + 1);
}

static void create_fill_and_read(void)
{
    vershm_options read_only = VERSHM_OPTIONS_INIT;
    read_only.flags = VERSHM_RDONLY;
    vershm *reader;
    attempt(vershm_open("store", NULL, &db));
    attempt(vershm_open("store", &read_only, &reader));
    attempt(vershm_add(db, vershm_str("count"), 1, 1, 1, NULL));
    attempt(vershm_transact(db, insert_rows, NULL, NULL));
    attempt(insert_row(LARGE_ROW, LARGE));
    attempt(vershm_delete(db, vershm_str("count"), 1, NULL));

    uint64_t count;
    vershm_stats stats = VERSHM_STATS_INIT;
    attempt_for(vershm_get(reader, number_key(LARGE_ROW), NULL, 0, NULL), VERSHM_TOO_SMALL);
    attempt((count = 0, vershm_scan(reader, vershm_str(""), count_record, &count)));
    must_eq(count, TXN_ROWS + 1);
    attempt(vershm_stat(reader, 0, &stats));
    must_eq(stats.records, count);
    attempt(vershm_check(reader, NULL, NULL));
    must_have_every_row(db);
    close_store(reader);
    close_store(db);
}

static void create_and_close(void)
{
    attempt(vershm_open("store", NULL, &db));
    attempt(insert_row(LARGE_ROW, LARGE));
    close_store(db);
}

/* Ranges */

static vershm_status count_in_range(const vershm_record *record, void *count)
{
    return count_record(record->key, record->value, record->version, count);
}

static vershm_status lock_next(vershm_txn *txn, int32_t timeout_ms)
{
    char key[VERSHM_MAX_KEY_SIZE];
    size_t size;
    return vershm_lock_next(txn, NULL, VERSHM_PESSIMISTIC_WRITE, timeout_ms, key, &size);
}

static vershm_status insert_scan_and_lock(vershm_txn *txn, void *count)
{
    *(uint64_t *)count = 0;
    vershm_status status = vershm_txn_put(txn, vershm_str("b"), vershm_str(""), VERSHM_ABSENT);
    if (status == VERSHM_OK)
        status = vershm_txn_scan_range(txn, NULL, count_in_range, count);
    return status ? status : lock_next(txn, VERSHM_NOWAIT);
}

/* Other scenarios fail the opening and the closing. */
static void read_ranges(void)
{
    uint64_t count;
    vershm_range few = {.struct_size = sizeof few, .to = number_key(3)};
    db = store_open_read_only();
    attempt((count = 0, vershm_scan_range(db, &few, count_in_range, &count)));
    must_eq(count, 3);
    vershm_close(db);

    vershm_txn *txn;
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= VERSHM_ORDERED;
    db = store_open_at("store", &options);
    must_ok(vershm_begin(db, &txn));
    attempt_for(lock_next(txn, 1), VERSHM_TIMEOUT);
    vershm_abort(txn);
    attempt(insert_row(0, SMALL));
    attempt(vershm_transact(db, insert_scan_and_lock, &count, NULL));
    must_eq(count, 2);
    attempt((count = 0, vershm_scan_range(db, NULL, count_in_range, &count)));
    must_eq(count, 2);
    vershm_close(db);
}

/* Backup, restore and salvage */

static void copy_store(void)
{
    attempt(vershm_open(store_path(), NULL, &db));
    attempt(vershm_backup(db, "backup"));
    must_be_clean(db);
    close_store(db);
    attempt(vershm_restore("backup", "store", NULL, NULL));
    attempt(vershm_salvage("store", "salvaged", NULL, NULL, NULL));
    db = store_open_at("salvaged", NULL);
    must_have_rows(db, 0, TXN_ROWS, SMALL);
    store_finish(db);
    must(unlink("salvaged") == 0 && unlink("backup") == 0);
}

/* Among others, alive and dead */

static vershm_status count_client(const vershm_client *client, void *count)
{
    (void)client;
    ++*(uint64_t *)count;
    return VERSHM_OK;
}

static vershm_status lock_rows(vershm_txn *txn, void *context)
{
    (void)context;
    vershm_bytes keys[] = {number_key(0), number_key(1), vershm_str("missing")};
    vershm_status status =
        vershm_lock_all(txn, keys, COUNT_OF(keys), VERSHM_PESSIMISTIC_READ, PATIENCE_MS);
    return status ? status : vershm_lock_name(txn, keys[0], VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS);
}

/* Whatever fails, the live holder must not be taken for dead. */
static void write_beside_holder(void)
{
    attempt_for(vershm_put(db, vershm_str(LOCKED_KEY), vershm_str("x"), VERSHM_ANY, NULL),
                VERSHM_BUSY);
    attempt(vershm_transact(db, lock_rows, NULL, NULL));
    attempt(vershm_reclaim(db));
}

static void join_others(void)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.lock_timeout_ms = VERSHM_NOWAIT;
    attempt(vershm_open(store_path(), &options, &db));
    write_beside_holder();
    uint64_t clients;
    attempt((clients = 0, vershm_list_clients(db, count_client, &clients)));
    must_ge(clients, 2);
    attempt_for(vershm_wait(db, vershm_str("missing"), VERSHM_ABSENT, 1, NULL), VERSHM_TIMEOUT);

    arm();
    pid_t worker = fork();
    if (worker == 0) {
        write_beside_holder();
        child_exit();
    }
    must_ge(worker, 1);
    child_join(worker);
    close_store(db);
}

static void *do_nothing(void *nothing)
{
    return nothing;
}

/* Some faults make the library start a keeper. Libc keeps a thread's stack for the next thread, and
 * that must not pass for a leak. */
static void leave_a_spare_stack(void)
{
    pthread_attr_t attributes;
    pthread_t thread;
    must(pthread_attr_init(&attributes) == 0 && pthread_attr_setstacksize(&attributes, MIB) == 0);
    must_eq(pthread_create(&thread, &attributes, do_nothing, NULL), 0);
    must(pthread_join(thread, NULL) == 0 && pthread_attr_destroy(&attributes) == 0);
}

static void wait_in_contexts(void)
{
    vershm *outer;
    vershm *inner;
    vershm_txn *txn;
    vershm_bytes keys[] = {number_key(0), number_key(1), number_key(2), vershm_str(LOCKED_KEY)};
    leave_a_spare_stack();
    attempt(vershm_open(store_path(), NULL, &db));
    attempt(vershm_context_open(db, 0, VERSHM_NOWAIT, &outer));
    attempt(vershm_context_open(db, VERSHM_NONBLOCKING, PATIENCE_MS, &inner));
    attempt(vershm_transact(outer, lock_rows, NULL, NULL));
    attempt(vershm_context_link(inner, outer));
    attempt(vershm_begin(inner, &txn));
    attempt_for(
        vershm_lock_all(txn, keys, COUNT_OF(keys), VERSHM_PESSIMISTIC_WRITE, VERSHM_FOREVER),
        VERSHM_PENDING);
    attempt((vershm_context_sleep(inner, 1), vershm_context_cancel(inner), VERSHM_OK));
    attempt(vershm_transact(outer, lock_rows, NULL, NULL));
    attempt_for(vershm_delete(inner, vershm_str(LOCKED_KEY), VERSHM_ANY, NULL), VERSHM_PENDING);
    close_store(outer);
    close_store(db);
    close_store(inner);
}

/* The sweep */

static void prepare_and_hold(unsigned index, void *ready)
{
    (void)index;
    db = store_open();
    put_rows(db, 0, TXN_ROWS, SMALL);
    hold(db, LOCKED_KEY);
    counter_raise(ready);
    sleep_until_killed();
}

static void check_afterwards(void)
{
    if (access("store", F_OK) == 0) {
        db = store_open_at("store", NULL);
        store_finish(db);
        return;
    }
    db = store_open();
    must_give(try_lock(db, VERSHM_NOWAIT), VERSHM_BUSY);
    must_have_rows(db, 0, TXN_ROWS, SMALL);
    store_finish(db);
}

static struct holdings run_once(void (*scenario)(void), struct injector plan)
{
    static struct holdings *holdings;
    if (!holdings)
        holdings = shared_alloc(sizeof *holdings);
    *injector = plan;
    pid_t child = child_fork();
    if (child == 0) {
        *holdings = injector_run(injector, scenario);
        check_afterwards();
        child_exit();
    }
    int status = child_wait(child);
    must_say(status == (plan.fault == FAULT_DEATH && injector->failed ? SIGKILL : 0),
             "status %#x after fault %u (system call %d%s)", (unsigned)status, plan.target,
             injector->last_call, plan.lasting ? ", and those after it" : "");
    if (status != 0)
        check_afterwards();

    unlink("store");
    must_say(count_entries(".") == 0, "fault %u left a file behind", plan.target);
    return *holdings;
}

static uint32_t sweep_one_way(void (*scenario)(void), enum fault fault, bool lasting)
{
    struct holdings usual = run_once(scenario, (struct injector){.fault = fault});
    /* Lasting faults take the same first step as single ones, so a sample of them will do. */
    uint32_t single_stride = getenv("VERSHM_SAMPLE_FAULTS") ? 3 : 1;
    uint32_t stride = fault != FAULT_SYSTEM_CALL ? 1 : lasting ? 5 : single_stride;
    for (uint32_t target = 1 + (uint32_t)(test_seed() % stride);; target += stride) {
        struct holdings left = run_once(
            scenario, (struct injector){.fault = fault, .target = target, .lasting = lasting});
        if (injector->failed == 0)
            return target - 1;
        must_say(left.allocations <= usual.allocations && left.descriptors <= usual.descriptors &&
                     left.mapped_bytes <= usual.mapped_bytes,
                 "fault %u (system call %d) leaked %+" PRId64 " allocations, %+" PRId64
                 " descriptors and %+" PRId64 " mapped bytes",
                 target, injector->last_call, (int64_t)(left.allocations - usual.allocations),
                 (int64_t)(left.descriptors - usual.descriptors),
                 (int64_t)(left.mapped_bytes - usual.mapped_bytes));
    }
}

/* The test's own process leaves the library alone unless a child dies, so that each child meets
 * the library's set-up afresh. */
static void sweep(void (*scenario)(void), enum fault fault)
{
    enum { TIME_LIMIT_S = 280 };
    test_time_limit(TIME_LIMIT_S);
    injector = shared_alloc(sizeof *injector);
    must(mkdir(temp_path("work"), 0700) == 0 && chdir(temp_path("work")) == 0);
    (void)store_path();
    counter *ready = counter_new();
    pid_t holder = child_start(prepare_and_hold, 0, ready);
    counter_await(ready, 1);

    uint32_t count = sweep_one_way(scenario, fault, false);
    must_ge(count, 1);
    if (fault != FAULT_DEATH)
        sweep_one_way(scenario, fault, true);
    child_kill(holder);
    printf("# faults: %u points in %s\n", count, criterion_current_test->name);
}

Test(faults, system_calls_in_the_life_of_a_store)
{
    sweep(create_fill_and_read, FAULT_SYSTEM_CALL);
}

Test(faults, allocations_in_the_life_of_a_store)
{
    sweep(create_fill_and_read, FAULT_ALLOCATION);
}

Test(faults, system_calls_in_ranges)
{
    sweep(read_ranges, FAULT_SYSTEM_CALL);
}

Test(faults, allocations_in_ranges)
{
    sweep(read_ranges, FAULT_ALLOCATION);
}

Test(faults, deaths_from_creation_to_close)
{
    sweep(create_and_close, FAULT_DEATH);
}

Test(faults, system_calls_in_backup_restore_and_salvage)
{
    sweep(copy_store, FAULT_SYSTEM_CALL);
}

Test(faults, allocations_in_backup_restore_and_salvage)
{
    sweep(copy_store, FAULT_ALLOCATION);
}

Test(faults, system_calls_among_other_processes)
{
    sweep(join_others, FAULT_SYSTEM_CALL);
}

Test(faults, allocations_among_other_processes)
{
    sweep(join_others, FAULT_ALLOCATION);
}

Test(faults, system_calls_in_contexts)
{
    sweep(wait_in_contexts, FAULT_SYSTEM_CALL);
}

Test(faults, allocations_in_contexts)
{
    sweep(wait_in_contexts, FAULT_ALLOCATION);
}
