/* What the tests of contexts share. */
#ifndef TESTS_CONTEXTS_H
#define TESTS_CONTEXTS_H

#include "harness/host.h"

#define SHARED VERSHM_PESSIMISTIC_READ
#define EXCLUSIVE VERSHM_PESSIMISTIC_WRITE

/* Their writes wait for PATIENCE_MS. */
vershm *blocking_context(vershm *db);
vershm *nonblocking_context(vershm *db);

vershm_txn *begin(vershm *db);
/* One try, with PATIENCE_MS for its timeout. */
vershm_status ask(vershm_txn *txn, const char *key, vershm_lock_mode mode);
void txn_put_text(vershm_txn *txn, const char *key, const char *text);

/* Gives this thread, and the library in it, monotonic clocks that no stall can move. They go on by
 * a microsecond at each reading, and in await_due(). Nothing may sleep until clock_resume(). */
void clock_simulate(void);
void clock_advance(int64_t step_ms);
void clock_resume(void);

void await_due(vershm *context);

/* Repeats a call whenever it is due, until it gives another status than VERSHM_PENDING. */
#define must_end_in(context, call, expected)                                        \
    do {                                                                            \
        vershm_status outcome;                                                      \
        for (int64_t first_ms = now_ms(); (outcome = (call)) == VERSHM_PENDING;     \
             await_due(context))                                                    \
            must_say(now_ms() - first_ms < PATIENCE_MS, "%s stays pending", #call); \
        must_give_at(__FILE__, __LINE__, #call, outcome, expected);                 \
    } while (0)

/* What vershm_list_locks() shows, of one key or, with NULL, of all. */
unsigned count_held(vershm *db, const char *key, vershm_lock_mode mode);
unsigned count_waiting(vershm *db);

/* Two keys, in the order in which vershm_lock_all() takes them in this store. */
struct pair {
    const char *first;
    const char *second;
    vershm_bytes keys[2];
};
struct pair pair_in_order(vershm *db);
vershm_status ask_for_pair(vershm_txn *txn, const struct pair *pair, int32_t timeout_ms);

/* Nobody holds or waits for a lock; then store_finish(). */
void finish_unlocked(vershm *db);

#endif
