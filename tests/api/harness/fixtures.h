/* Contents and measurements that several of the API's tests need. */
#ifndef TESTS_API_FIXTURES_H
#define TESTS_API_FIXTURES_H

#include "support.h"

#define SHARED VERSHM_PESSIMISTIC_READ
#define EXCLUSIVE VERSHM_PESSIMISTIC_WRITE

/* The build defines SANITIZED as 0 or 1. A sanitizer sees every path in a tenth of the rounds. */
#define SCALED(count) (SANITIZED ? (count) / 10 : (count))
#define skip_if_sanitized()                                                      \
    do {                                                                         \
        if (SANITIZED)                                                           \
            cr_skip_test("too slow under a sanitizer; the plain build runs it"); \
    } while (0)

/* Long enough to measure, for a wait that is meant to run out. */
enum { SHORT_WAIT_MS = 40 };

/* The call gives VERSHM_TIMEOUT, and not before its time. If it ends late it is made again: a stall
 * spoils one call, and a wrong timeout all of them. */
#define must_time_out(call, timeout_ms)                                                 \
    do {                                                                                \
        for (int64_t tries = 1, called_ms = now_ms();; tries++, called_ms = now_ms()) { \
            must_give(call, VERSHM_TIMEOUT);                                            \
            int64_t late_ms = now_ms() - called_ms - (timeout_ms);                      \
            must_ge(late_ms, 0);                                                        \
            if (late_ms < 1000)                                                         \
                break;                                                                  \
            must_say(tries < 10, "%s ends %" PRId64 " ms late", #call, late_ms);        \
        }                                                                               \
    } while (0)

/* Text in transactions */

vershm_txn *begin(vershm *db);
void txn_put_text(vershm_txn *txn, const char *key, const char *text);
/* As must_hold(). */
uint64_t must_see(vershm_txn *txn, const char *key, const char *text);

/* Every call that takes a key or a name refuses this one with the status. */
void must_all_give(vershm *db, vershm_bytes key, vershm_status refusal);

/* Numbered records: number_key(n) holds a payload tagged n. Ranges leave out their end. */

/* The calling process's buffer for a value of any size, and one byte more. */
void *scratch(void);
vershm_status put_numbered(vershm *db, uint64_t number, size_t size);
void put_range(vershm *db, uint64_t first, uint64_t end, size_t size);
void must_hold_range(vershm *db, uint64_t first, uint64_t end, size_t size);
void delete_range(vershm *db, uint64_t first, uint64_t end);
/* Inserts from `first` on until VERSHM_FULL; returns the number that did not fit. */
uint64_t fill_up(vershm *db, uint64_t first, size_t size);
/* The keys from 0 on, lasting until the test ends. */
const vershm_bytes *number_keys(size_t count);
uint64_t key_number(vershm_bytes key);
uint64_t count_records(vershm *db, const char *prefix);
/* The stores have the same keys, values and versions. */
void must_have_same_records(vershm *first, vershm *second);

/* Amounts: decimal text, as vershm_add() keeps it */

vershm_status txn_get_amount(vershm_txn *txn, vershm_bytes key, int64_t *amount);
vershm_status txn_add_amount(vershm_txn *txn, vershm_bytes key, int64_t delta);
/* Returns the amount; version may be NULL. */
int64_t get_amount(vershm *db, vershm_bytes key, uint64_t *version);
vershm_status put_amount(vershm *db, vershm_bytes key, int64_t amount, uint64_t expected);

/* A bank: accounts number_key(0) and up, whose sum no transfer changes */

enum { OPENING_BALANCE = 1000 };

typedef struct transfer {
    uint64_t from, to;
    int64_t amount;
} transfer;

void bank_open(vershm *db, uint64_t accounts);
transfer transfer_at_random(rng *random, uint64_t accounts);
/* A vershm_body whose context is a transfer. */
vershm_status transfer_body(vershm_txn *txn, void *context);
void must_balance(vershm *db, uint64_t accounts);

/* Children that run until they are told to stop */

enum { CROWD_LIMIT = 8 };

typedef struct crowd crowd;
typedef void crowd_round(vershm *db, rng *random);
/* Returns once the members have done as many rounds as there are members. */
crowd *crowd_start(vershm *db, unsigned members, crowd_round *round);
/* Waits for this many more rounds. */
void crowd_await_rounds(crowd *all, uint32_t rounds);
/* Returns the number of rounds done. */
uint32_t crowd_stop(crowd *all);

/* Ends long work with VERSHM_CANCELLED once some of it is done. */
extern const vershm_observer cancelling_observer;

/* Files and processes */

/* A private copy, with room for one more byte, that lasts until the test ends. */
unsigned char *read_file(const char *path, size_t *size);
void write_file(const char *path, const void *data, size_t size);
bool file_exists(const char *path);
unsigned file_mode(const char *path);
unsigned files_in_test_dir(void);
int64_t cpu_time_us(pid_t pid);
/* Over some fifth of a second, the process uses next to no processor time. */
void must_be_asleep(pid_t pid);
/* The delay is under 5 ms five times running. A busy machine gets many tries; a wake-up that is
 * left to a periodic check does not manage it. */
void must_be_prompt(vershm *db, int64_t (*measure_delay_ns)(vershm *db));

#endif
