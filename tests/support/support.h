/* What the test programs share. Link test_support_dep and one build of the library.
 *
 * Criterion's assertions work only in a test's own thread: they talk to the runner over a socket
 * that a forked child must not use, and leave by longjmp. The must() family works anywhere.
 *
 * The support has its own main(), which takes Criterion's options and these variables:
 *   VERSHM_SEED      the seed of every generator; otherwise random, and printed
 *   VERSHM_TEST_TMP  where temporary files go; otherwise /dev/shm if it has room, else /tmp */
#ifndef TESTS_SUPPORT_H
#define TESTS_SUPPORT_H

#include <criterion/criterion.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdnoreturn.h>
#include <sys/types.h>
#include <vershm.h>

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)

/* How long to wait for what should happen at once, on a loaded machine and under a sanitizer. */
enum { PATIENCE_MS = 30000 };

/* Assertions (must.c). In a child or another thread, a failure is printed and ends the process. */

#define fail(...) fail_at(__FILE__, __LINE__, __VA_ARGS__)
#define must(condition) ((condition) ? (void)0 : fail("%s is false", #condition))
#define must_say(condition, ...) ((condition) ? (void)0 : fail(__VA_ARGS__))
/* Integers of any type, compared as int64_t. */
#define must_eq(actual, expected) \
    must_eq_at(__FILE__, __LINE__, #actual, (int64_t)(actual), (int64_t)(expected))
#define must_le(actual, most) must_lie_in(actual, INT64_MIN, most)
#define must_ge(actual, least) must_lie_in(actual, least, INT64_MAX)
#define must_lie_in(actual, least, most)                                             \
    must_lie_in_at(__FILE__, __LINE__, #actual, (int64_t)(actual), (int64_t)(least), \
                   (int64_t)(most))
/* These print vershm_last_error() when the status is another. */
#define must_give(call, expected) must_give_at(__FILE__, __LINE__, #call, (call), (expected))
#define must_ok(call) must_give(call, VERSHM_OK)
/* vershm_last_error() holds this text. */
#define must_mention(...) must_mention_at(__FILE__, __LINE__, __VA_ARGS__)

#define PRINTF_LIKE(at) __attribute__((format(printf, at, (at) + 1)))
noreturn void fail_at(const char *file, int line, const char *format, ...) PRINTF_LIKE(3);
void must_eq_at(const char *file, int line, const char *what, int64_t actual, int64_t expected);
void must_lie_in_at(const char *file, int line, const char *what, int64_t actual, int64_t least,
                    int64_t most);
void must_give_at(const char *file, int line, const char *call, vershm_status status,
                  vershm_status expected);
void must_mention_at(const char *file, int line, const char *format, ...) PRINTF_LIKE(3);

/* The run (main.c) */

/* A test is ended after two minutes, or this long from now. Do not use Criterion's .timeout: 2.4
 * ignores --timeout, and loses deadlines when tests with different ones run side by side. */
void test_time_limit(unsigned seconds);
uint64_t test_seed(void);
/* Whether this is the test's own thread, and not a child or a thread that it started. */
bool in_test_thread(void);
/* This test's own directory. It goes with all that is in it, even if the test crashes. Other users
 * can reach what it holds, but not write there. */
const char *test_dir(void);

/* Files and stores (store.c) */

/* A path in test_dir(), valid until the test ends. Makes no file. */
const char *temp_path(const char *name);
/* temp_path("store") */
const char *store_path(void);
/* Opens or creates store_path() with the default options, but for the one named. */
vershm *store_open(void);
vershm *store_open_capped(uint64_t max_size);
vershm *store_open_waiting(int32_t lock_timeout_ms);
vershm *store_open_read_only(void);
vershm *store_open_at(const char *path, const vershm_options *options);
uint64_t file_size(const char *path);
bool test_dir_is_overlay(void);
/* Its magic number, from <linux/magic.h>. */
int64_t filesystem_of(const char *path);
vershm_stats store_stats(vershm *db);

/* vershm_check() finds no problem and no lost block. Prints each problem; returns the report. */
#define must_be_clean(db) must_be_clean_at(__FILE__, __LINE__, (db))
vershm_report must_be_clean_at(const char *file, int line, vershm *db);
/* A test's last line: must_be_clean(), then vershm_close(). */
#define store_finish(db) (must_be_clean(db), vershm_close(db))

/* Waits until vershm_list_locks() shows the process queued for a lock. */
void await_queued(vershm *db, pid_t pid);
bool is_queued(vershm *db, pid_t pid);

/* Records with text for keys and values (store.c) */

/* Writes whatever the version; returns the new one. */
uint64_t put_text(vershm *db, const char *key, const char *text);
/* The record holds text, or is missing if text is NULL. Returns its version. */
#define must_hold(db, key, text) must_hold_at(__FILE__, __LINE__, (db), (key), (text))
uint64_t must_hold_at(const char *file, int line, vershm *db, const char *key, const char *text);
/* An 8-byte key that is the number itself. */
#define number_key(number) vershm_mem(&(uint64_t){(uint64_t)(number)}, sizeof(uint64_t))

/* Processes (child.c) */

/* Like fork(). The child is killed when the thread that forked it ends. It must leave by
 * child_exit(), or by exit() to run the library's exit handler. Criterion keeps a second thread in
 * the test's own process, so whatever needs a single thread (unshare, seccomp) needs a child. */
pid_t child_fork(void);
noreturn void child_exit(void);
/* Arms that kill again, in a child that has changed its user or group. */
void child_die_with_parent(void);

typedef void child_main(unsigned index, void *context);
pid_t child_start(child_main *run, unsigned index, void *context);
/* Waits for the child, which must succeed. */
void child_join(pid_t pid);
/* Waits for the child; returns its status as waitpid() gives it. */
int child_wait(pid_t pid);
/* SIGKILL, and waits. The child must not have failed before. */
void child_kill(pid_t pid);
/* SIGSTOP, and waits until it has stopped. */
void child_freeze(pid_t pid);
/* Waits until the child has stopped itself by raise(SIGSTOP). */
void child_await_frozen(pid_t pid);
void child_thaw(pid_t pid);
/* Starts count children, lets them go at one moment and joins them. */
void children_run(unsigned count, child_main *run, void *context);

/* Shared memory, handshakes and time (sync.c) */

/* Zeroed memory that is shared with children forked later. Lasts until the test ends. */
void *shared_alloc(size_t size);

/* A count that only rises, and on which processes can sleep. Zeroed memory is a counter at 0. */
typedef struct counter {
    _Atomic uint32_t value;
    _Atomic uint32_t sleepers;
} counter;
counter *counter_new(void);
/* Adds one; returns the new count. */
uint32_t counter_raise(counter *count);
uint32_t counter_read(const counter *count);
/* Sleeps until the count is at least target. Fails after PATIENCE_MS. */
void counter_await(counter *count, uint32_t target);

/* On CLOCK_MONOTONIC. */
int64_t now_ns(void);
int64_t now_ms(void);
void sleep_us(int64_t duration_us);
void sleep_ms(int64_t duration_ms);

/* Polls until the condition holds. Fails after PATIENCE_MS. */
#define await_until(condition)                                     \
    for (int64_t since_ms = now_ms(); !(condition); sleep_us(200)) \
    must_say(now_ms() - since_ms < PATIENCE_MS, "gave up waiting until %s", #condition)

/* Random numbers and payloads (random.c) */

typedef struct rng {
    uint64_t state;
} rng;
/* A generator that depends on test_seed() and stream alone. */
rng rng_new(uint64_t stream);
uint64_t rng_next(rng *random);
/* From 0 to bound - 1. */
uint64_t rng_below(rng *random, uint64_t bound);
void rng_fill(rng *random, void *buffer, size_t size);

/* Every byte of a payload follows from its tag and its size, and the first eight are the tag. So a
 * mix of two payloads, or a cut one, is not whole; that takes PAYLOAD_MIN_SIZE bytes to show. */
enum { PAYLOAD_MIN_SIZE = 16 };
/* Fills buffer, and returns it as a value. Any size will do. */
vershm_bytes payload_fill(void *buffer, size_t size, uint64_t tag);
bool payload_matches(const void *data, size_t size, uint64_t tag);
bool payload_is_whole(const void *data, size_t size);
uint64_t payload_tag(const void *data);

#endif
