/* pthread_cancel() ends a thread that waits or works in the library, and nothing of it remains. */
#include "harness/host.h"

#include <fcntl.h>
#include <malloc.h>
#include <stdio.h>
#include <unistd.h>

enum { ROWS = 100, ROW_SIZE = 10000, MANY_KEYS = 40, MOST_ROUNDS = 20 };
#define OWN_KEY "own"

struct guest {
    void (*call)(struct guest *);
    vershm *db; /* Its writes wait for ever, and another process holds LOCKED_KEY. */
    vershm *read_only;
    const char *backup; /* A whole one. */
    const char *output; /* Where nothing may appear. */
    bool aborts;        /* In its cleanup handler. */
    vershm_txn *txn;    /* It holds OWN_KEY. */
    pid_t thread_id;
    counter calling;
    counter cleaned;
    _Atomic unsigned runs;
    bool restless; /* It never sleeps, and is cancelled after a few runs. */
    bool cancels_itself;
};

static void clean_up(void *context)
{
    struct guest *guest = context;
    if (guest->aborts) {
        vershm_abort(guest->txn);
        must(!is_queued(guest->db, getpid()));
        must_ok(vershm_commit(hold(guest->db, OWN_KEY)));
    }
    counter_raise(&guest->cleaned);
}

static void *be_guest(void *context)
{
    struct guest *guest = context;
    guest->thread_id = gettid();
    guest->txn = library_hold(&linked, guest->db, OWN_KEY);
    pthread_cleanup_push(clean_up, guest);
    counter_raise(&guest->calling);
    guest->call(guest);
    pthread_cleanup_pop(false);
    fail("the call returned; last error: %s", vershm_last_error());
}

static vershm_status must_be_anothers(const vershm_lock_info *lock, void *context)
{
    (void)context;
    must(lock->client->pid != getpid());
    return VERSHM_OK;
}

static void cancel_once(struct guest *guest)
{
    uint32_t round = counter_read(&guest->calling) + 1;
    guest->runs = 0;
    pthread_t thread = thread_start(be_guest, guest);
    counter_await(&guest->calling, round);
    if (!guest->cancels_itself) {
        await_until(guest->restless ? guest->runs > 3 : task_state(guest->thread_id) == 'S');
        must_eq(pthread_cancel(thread), 0);
    }
    must(thread_join(thread) == PTHREAD_CANCELED);
    must_eq(counter_read(&guest->cleaned), round);
    must_ok(vershm_list_locks(guest->db, must_be_anothers, NULL));
    must_hold(guest->db, OWN_KEY, NULL);
}

/* Both are 0 under a sanitizer, whose own leak check takes over. */
static uint64_t mapped_bytes(void)
{
    return SANITIZED ? 0 : own_size_bytes("VmSize");
}

static size_t heap_bytes(void)
{
    struct mallinfo2 heap = mallinfo2();
    return heap.uordblks + heap.hblkhd;
}

/* Caches fill in the first rounds, but a leak grows in every one. */
static void must_leak_nothing(struct guest *guest)
{
    unsigned descriptors = count_entries("/proc/self/fd");
    unsigned files = count_entries(test_dir());
    for (unsigned round = 0;; round++) {
        size_t heap = heap_bytes();
        uint64_t mapped = mapped_bytes();
        cancel_once(guest);
        must_eq(count_entries("/proc/self/fd"), descriptors);
        must_eq(count_entries(test_dir()), files);
        if (heap_bytes() <= heap && mapped_bytes() <= mapped)
            return;
        must_say(round < MOST_ROUNDS, "each round leaks; the last, %zu bytes of the heap",
                 heap_bytes() - heap);
    }
}

static void must_be_cancellable(struct guest guest)
{
    guest.db = store_open_waiting(VERSHM_FOREVER);
    guest.read_only = store_open_read_only();
    guest.backup = temp_path("backup");
    guest.output = temp_path("output");
    put_rows(guest.db, 0, ROWS, ROW_SIZE);
    put_text(guest.db, LOCKED_KEY, "1");
    must_ok(vershm_backup(guest.db, guest.backup));
    pid_t holder = holder_start(guest.db);

    must_leak_nothing(&guest);
    guest.aborts = true;
    must_leak_nothing(&guest);

    pid_t waiter = waiter_start(guest.db);
    child_kill(holder);
    child_join(waiter);
    must_hold(guest.db, LOCKED_KEY, "1");
    must_ok(vershm_backup(guest.db, guest.output));
    vershm_close(guest.read_only);
    store_finish(guest.db);
}

/* Waiting */

static void wait_for_change(struct guest *guest)
{
    vershm_wait(guest->db, vershm_str("never"), VERSHM_ABSENT, VERSHM_FOREVER, NULL);
}

Test(cancel, ends_a_wait)
{
    must_be_cancellable((struct guest){.call = wait_for_change});
}

static void poll_for_change(struct guest *guest)
{
    vershm_wait(guest->read_only, vershm_str("never"), VERSHM_ABSENT, VERSHM_FOREVER, NULL);
}

Test(cancel, ends_a_wait_on_a_read_only_handle)
{
    must_be_cancellable((struct guest){.call = poll_for_change});
}

static void lock_one(struct guest *guest)
{
    vershm_lock(guest->txn, vershm_str(LOCKED_KEY), VERSHM_PESSIMISTIC_WRITE, VERSHM_FOREVER);
}

Test(cancel, ends_a_lock)
{
    must_be_cancellable((struct guest){.call = lock_one});
}

static void lock_many(struct guest *guest)
{
    static uint64_t rows[MANY_KEYS];
    static vershm_bytes keys[MANY_KEYS];
    for (size_t i = 0; i < MANY_KEYS; i++) {
        rows[i] = i;
        keys[i] = i ? vershm_mem(&rows[i], sizeof rows[i]) : vershm_str(LOCKED_KEY);
    }
    vershm_lock_all(guest->txn, keys, MANY_KEYS, VERSHM_PESSIMISTIC_READ, VERSHM_FOREVER);
}

Test(cancel, ends_a_lock_of_many_keys)
{
    must_be_cancellable((struct guest){.call = lock_many});
}

static void write_plainly(struct guest *guest)
{
    uint32_t round = counter_read(&guest->calling);
    vershm_bytes key = vershm_str(LOCKED_KEY);
    if (round % 3 == 0)
        vershm_put(guest->db, key, key, VERSHM_ANY, NULL);
    else if (round % 3 == 1)
        vershm_add(guest->db, key, 1, 0, INT64_MAX, NULL);
    else
        vershm_delete(guest->db, key, VERSHM_ANY, NULL);
}

Test(cancel, ends_a_waiting_put_add_or_delete)
{
    must_be_cancellable((struct guest){.call = write_plainly});
}

static void commit_over_lock(struct guest *guest)
{
    must_ok(vershm_txn_put(guest->txn, number_key(0), vershm_str("claimed"), VERSHM_ANY));
    must_ok(vershm_txn_put(guest->txn, vershm_str(LOCKED_KEY), vershm_str("2"), VERSHM_ANY));
    vershm_commit(guest->txn);
}

Test(cancel, ends_a_waiting_commit)
{
    must_be_cancellable((struct guest){.call = commit_over_lock});
}

/* Ranges */

static void create_ordered_store(void)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= VERSHM_ORDERED;
    vershm_close(store_open_at(store_path(), &options));
}

static void lock_next(struct guest *guest)
{
    static char key[VERSHM_MAX_KEY_SIZE];
    static size_t key_size;
    vershm_range range = {.struct_size = sizeof range, .prefix = vershm_str(LOCKED_KEY)};
    vershm_lock_next(guest->txn, &range, VERSHM_PESSIMISTIC_WRITE, VERSHM_FOREVER, key, &key_size);
}

Test(cancel, ends_a_wait_for_the_next_record, .init = create_ordered_store)
{
    must_be_cancellable((struct guest){.call = lock_next});
}

static vershm_status wait_in_visitor(const vershm_record *record, void *guest)
{
    (void)record;
    wait_for_change(guest);
    return VERSHM_OK;
}

static void scan_range(struct guest *guest)
{
    vershm_scan_range(guest->db, NULL, wait_in_visitor, guest);
}

Test(cancel, ends_a_scan_that_sorts_in_its_visitor)
{
    must_be_cancellable((struct guest){.call = scan_range});
}

static void scan_in_txn(struct guest *guest)
{
    vershm_txn_scan_range(guest->txn, NULL, wait_in_visitor, guest);
}

Test(cancel, ends_a_scan_of_a_transaction_in_its_visitor, .init = create_ordered_store)
{
    must_be_cancellable((struct guest){.call = scan_in_txn});
}

/* Retrying */

/* The first run loses a real race, so that the later ones have a key to lock first. */
static vershm_status always_conflict(vershm_txn *txn, void *context)
{
    struct guest *guest = context;
    guest->txn = txn;
    must_ok(vershm_lock(txn, vershm_str(OWN_KEY), VERSHM_PESSIMISTIC_WRITE, VERSHM_NOWAIT));
    if (guest->runs++ == 0) {
        must_ok(vershm_lock(txn, vershm_str("raced"), VERSHM_OPTIMISTIC, VERSHM_NOWAIT));
        put_text(guest->db, "raced", "");
    }
    return VERSHM_CONFLICT;
}

static void retry_with(struct guest *guest, vershm_body *body, uint64_t delay_ns)
{
    vershm_retry retry = VERSHM_RETRY_INIT;
    retry.escalate_after = 1;
    retry.delay_ns = retry.max_delay_ns = delay_ns;
    vershm_abort(guest->txn);
    vershm_transact(guest->db, body, guest, &retry);
}

static void retry_after_long_pauses(struct guest *guest)
{
    retry_with(guest, always_conflict, UINT64_C(3600000000000));
}

Test(cancel, ends_a_pause_between_retries)
{
    must_be_cancellable((struct guest){.call = retry_after_long_pauses});
}

static void retry_without_pause(struct guest *guest)
{
    retry_with(guest, always_conflict, 0);
}

Test(cancel, ends_retries_that_never_pause)
{
    must_be_cancellable((struct guest){.call = retry_without_pause, .restless = true});
}

static vershm_status conflict_then_wait(vershm_txn *txn, void *context)
{
    struct guest *guest = context;
    vershm_status status = always_conflict(txn, guest);
    if (guest->runs > 1)
        lock_one(guest);
    return status;
}

static void retry_into_lock(struct guest *guest)
{
    retry_with(guest, conflict_then_wait, 0);
}

Test(cancel, ends_a_lock_inside_transact)
{
    must_be_cancellable((struct guest){.call = retry_into_lock});
}

/* Long work */

/* The library has to notice, unless the thread has a cleanup to do: then the callback does. */
static vershm_status cancel_midway(uint64_t done, uint64_t total, void *context)
{
    (void)done, (void)total;
    struct guest *guest = context;
    if (++guest->runs == 2)
        must_eq(pthread_cancel(pthread_self()), 0);
    if (guest->aborts)
        pthread_testcancel();
    return VERSHM_OK;
}

static void back_up(struct guest *guest)
{
    vershm_observer observer = {sizeof observer, cancel_midway, NULL, guest};
    vershm_backup_observed(guest->db, guest->output, &observer);
}

Test(cancel, ends_a_backup)
{
    must_be_cancellable((struct guest){.call = back_up, .cancels_itself = true});
}

static void restore(struct guest *guest)
{
    vershm_observer observer = {sizeof observer, cancel_midway, NULL, guest};
    vershm_restore(guest->backup, guest->output, NULL, &observer);
}

Test(cancel, ends_a_restore)
{
    must_be_cancellable((struct guest){.call = restore, .cancels_itself = true});
}

static void salvage(struct guest *guest)
{
    vershm_observer observer = {sizeof observer, cancel_midway, NULL, guest};
    vershm_salvage(store_path(), guest->output, NULL, &observer, NULL);
}

Test(cancel, ends_a_salvage)
{
    must_be_cancellable((struct guest){.call = salvage, .cancels_itself = true});
}

static char pipe_path[32];
static int pipe_ends[2];

/* The pipe brings the start of the backup, and then nothing. */
static void restore_from_pipe(struct guest *guest)
{
    static char start[4 * KIB];
    int state;
    must_eq(pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &state), 0);
    int fd = open(guest->backup, O_RDONLY | O_CLOEXEC);
    must_eq(read(fd, start, sizeof start), sizeof start);
    must_eq(write(pipe_ends[1], start, sizeof start), sizeof start);
    close(fd);
    must_eq(pthread_setcancelstate(state, &state), 0);
    vershm_restore(pipe_path, guest->output, NULL, NULL);
}

Test(cancel, ends_a_restore_that_waits_for_its_input)
{
    must_eq(pipe(pipe_ends), 0);
    snprintf(pipe_path, sizeof pipe_path, "/proc/self/fd/%d", pipe_ends[0]);
    must_be_cancellable((struct guest){.call = restore_from_pipe});
}

/* At any moment */

static vershm_status count_twice(vershm_txn *txn, void *random)
{
    const char *keys[] = {"a", "b"};
    uint64_t first = rng_below(random, 2);
    vershm_status status = VERSHM_OK;
    for (uint64_t i = 0; i < 2 && status == VERSHM_OK; i++)
        status = vershm_lock(txn, vershm_str(keys[(first + i) % 2]),
                             VERSHM_PESSIMISTIC_FORCE_INCREMENT, PATIENCE_MS);
    sleep_us((int64_t)rng_below(random, 50));
    return status;
}

struct rivalry {
    vershm *db;
    _Atomic uint64_t threads;
    counter commits;
};

static void *keep_counting(void *context)
{
    struct rivalry *rivalry = context;
    rng random = rng_new(++rivalry->threads);
    while (vershm_transact(rivalry->db, count_twice, &random, NULL) == VERSHM_OK)
        counter_raise(&rivalry->commits);
    fail("%s", vershm_last_error());
}

/* Some are cancelled just as they are woken, get their turn or become a victim. */
Test(cancel, at_random_moments_strands_nobody_and_loses_no_commit)
{
    enum { THREADS = 4 };
    struct rivalry rivalry = {.db = store_open()};
    rng random = rng_new(0);
    pthread_t threads[THREADS];
    put_text(rivalry.db, "a", "");
    put_text(rivalry.db, "b", "");
    for (size_t i = 0; i < THREADS; i++)
        threads[i] = thread_start(keep_counting, &rivalry);
    for (uint64_t left = short_or_long(150, 100000); left > 0; left--) {
        pthread_t *thread = &threads[rng_below(&random, THREADS)];
        counter_await(&rivalry.commits, counter_read(&rivalry.commits) + 1);
        sleep_us((int64_t)rng_below(&random, 200));
        must_eq(pthread_cancel(*thread), 0);
        must(thread_join(*thread) == PTHREAD_CANCELED);
        *thread = thread_start(keep_counting, &rivalry);
    }
    for (size_t i = 0; i < THREADS; i++) {
        must_eq(pthread_cancel(threads[i]), 0);
        must(thread_join(threads[i]) == PTHREAD_CANCELED);
    }
    must_ok(vershm_list_locks(rivalry.db, must_be_anothers, NULL));
    must_eq(must_hold(rivalry.db, "a", ""), 1 + counter_read(&rivalry.commits));
    must_eq(must_hold(rivalry.db, "b", ""), 1 + counter_read(&rivalry.commits));
    store_finish(rivalry.db);
}

/* Where nothing is cancelled */

static void *open_and_close_while_cancelled(void *finished)
{
    vershm *db;
    must_eq(pthread_cancel(pthread_self()), 0);
    must_give(vershm_open(test_dir(), NULL, &db), VERSHM_INCOMPATIBLE);
    must_give(vershm_open(temp_path("text"), NULL, &db), VERSHM_INCOMPATIBLE);
    vershm_close(store_open()); /* Creates it. */
    vershm_close(store_open());
    vershm_close(store_open_read_only());
    *(bool *)finished = true;
    pthread_testcancel();
    return NULL;
}

Test(cancel, is_put_off_by_open_and_close)
{
    bool finished = false;
    write_file(temp_path("text"), "This is no store.");
    unsigned descriptors = count_entries("/proc/self/fd");
    must(thread_join(thread_start(open_and_close_while_cancelled, &finished)) == PTHREAD_CANCELED);
    must(finished);
    must_eq(count_entries("/proc/self/fd"), descriptors);
    store_finish(store_open());
}

static void *wait_with_cancellation_disabled(void *db)
{
    int state;
    must_eq(pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &state), 0);
    must_eq(pthread_cancel(pthread_self()), 0);
    must_give(try_lock(db, SHORT_WAIT_MS), VERSHM_TIMEOUT);
    must_give(vershm_wait(db, vershm_str("never"), VERSHM_ABSENT, SHORT_WAIT_MS, NULL),
              VERSHM_TIMEOUT);
    must_ok(vershm_backup(db, temp_path("backup")));
    must_ok(vershm_restore(temp_path("backup"), temp_path("restored"), NULL, NULL));
    vershm_close(store_open());
    pthread_testcancel();
    return NULL;
}

Test(cancel, stays_disabled_if_the_thread_disabled_it)
{
    vershm *db = store_open();
    pid_t holder = holder_start(db);
    must(thread_join(thread_start(wait_with_cancellation_disabled, db)) == NULL);
    child_kill(holder);
    store_finish(db);
}
