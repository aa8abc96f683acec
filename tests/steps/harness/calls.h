/* The API as programs use it: on numbered keys, with values that expose a torn read, and with each
 * call written into the history. A status that the call has no right to give fails the test. */
#ifndef STEPS_CALLS_H
#define STEPS_CALLS_H

#include "harness/history.h"

/* The one key that holds an integer. All others hold payloads. */
enum { COUNTER = 7 };

/* Sizes of values. Each has a size class of its own, and the last takes three chunks. */
enum { SMALL = 200, MEDIUM = 1000, BIG = 4000, HUGE = 16000, CHUNKED = 40000 };

/* The failures that a run has cause for. The test may change them between turns. */
struct excuses {
    uint64_t locked; /* A bit for each key on which a wait may fail. */
    bool punctual;   /* But not by a timeout, as nobody is frozen. */
    bool full;
    bool cancelled_backup;
    bool rival_backup;
};
extern struct excuses *excuses;

/* Each process has one handle, on store_path(). */
void do_open(int32_t lock_timeout_ms);
void do_open_read_only(void);
void do_close(void);
vershm *own_handle(void);

/* Opens it with a non-blocking context, on which all calls are made until do_close(). A call that
 * is pending is repeated when it is due. Once the limit on repeats is used up, it stays pending. */
void do_open_context(int32_t lock_timeout_ms);
#define NO_REPEAT_LIMIT UINT32_MAX
void limit_repeats(uint32_t repeats);
void do_cancel(void);

/* Takes a client slot, and changes no record. */
void do_attach(void);

/* Those that return a number give the record's version. */
uint64_t do_get(uint32_t key);
void do_get_many(uint32_t key_count);
void do_wait(uint32_t key, uint64_t known);
void do_scan(void);
vershm_status do_put(uint32_t key, size_t size, uint64_t expected);
void do_delete(uint32_t key, uint64_t expected);
void do_add(void);
void do_reclaim(void);
void do_trim(void);

/* Moves the wall clock on by one tick. A ttl is a number of those, FOREVER or KEEP. */
void do_tick(void);
vershm_status do_put_for(uint32_t key, size_t size, uint64_t expected, uint16_t ttl);
void do_add_for(uint16_t ttl);
void do_touch(uint32_t key, uint64_t expected, uint16_t ttl);
void do_get_with_deadline(uint32_t key);

/* With the prefix that one key has, or with an empty one. */
enum { EVERY_KEY = KEYS };
void do_delete_prefix(uint32_t key);

/* Looks inside the store, which must be clean whatever others are doing. */
void do_check(void);
void do_inspect(void);

/* Reads every key of a store at rest, as one event. The first of a history is where it starts. */
void do_survey(void);

/* Yields before each common page up to that one. What the file holds becomes the event's accesses.
 */
void do_backup(uint64_t last_pause);

/* A transaction. Whatever its calls return goes into the history of its commit, and must hold at
 * that moment. Once a call has met a conflict or a deadlock, the others do nothing and txn_commit()
 * aborts. */
void txn_begin(void);
void txn_get(uint32_t key);
void txn_probe(uint32_t key); /* A get that asks for neither value nor version. */
void txn_put(uint32_t key, size_t size);
void txn_put_for(uint32_t key, size_t size, uint16_t ttl);
void txn_put_expecting(uint32_t key, size_t size, uint64_t expected);
void txn_delete(uint32_t key);
void txn_delete_expecting(uint32_t key, uint64_t expected);
void txn_lock(uint32_t key, vershm_lock_mode mode, int32_t timeout_ms);
void txn_lock_all(uint32_t key_count, vershm_lock_mode mode, int32_t timeout_ms);
void txn_lock_any(uint32_t first, uint32_t key_count, vershm_lock_mode mode);
void txn_lock_name(uint32_t name, vershm_lock_mode mode, int32_t timeout_ms);
void txn_commit(void);
void txn_abort(void);
void txn_close_context(void);

/* One attempt of vershm_transact(), whose body makes these calls and then refuses. */
void txn_refuse_after(program *calls);

/* Ranges, in an ordered store. A scan counts as a read of each key in the part that it covered. */
struct stretch {
    uint32_t first;
    uint32_t end; /* Left out. For a transaction, at most MAX_TXN_STRETCH. */
    uint32_t limit;
    bool reverse;
};
enum { MAX_TXN_STRETCH = 63 };
void do_scan_range(struct stretch stretch);
void txn_scan(struct stretch stretch);

/* Returns the key that it locked, or KEYS. The stretch has no limit. */
uint32_t txn_lock_next(struct stretch stretch, vershm_lock_mode mode, int32_t timeout_ms);

/* Just after do_survey(): a scan in either direction shows the same. */
void must_scan_as_surveyed(void);

/* The rest is for the files that implement the above. */

/* Sleeps until a pending call is due, and returns whether to repeat it. */
bool await_repeat(vershm_status status);
#define repeat_until_done(status, call) \
    do                                  \
        (status) = (call);              \
    while (await_repeat(status))

/* Goes on with the handle. */
void close_context(void);

vershm_bytes key_name(uint32_t key);
uint32_t key_number(vershm_bytes name);

int64_t ttl_in_ms(uint16_t ttl);
uint16_t deadline_in(uint16_t ttl);
void note_deadline(struct access *read, int64_t expires_at_ms);

/* A value for one write, valid until the next. Sets the access to a put of it. */
vershm_bytes fresh_value(struct access *access, size_t size);

/* A read of this value, which must be whole; or of a missing record if the version is 0. */
struct access access_of_read(uint32_t key, vershm_bytes value, uint64_t version);

/* A read with the transaction, or without if that is NULL. */
vershm_status record_get(vershm_txn *txn, uint32_t key, struct access *access);

vershm_range range_of(struct stretch stretch);

/* The reads that a scan amounts to, in its order. If it fails, there are none. */
struct scanned {
    uint32_t count;
    struct access reads[KEYS];
};

/* With the transaction, or without if that is NULL. */
vershm_status scan_stretch(vershm_txn *txn, struct stretch stretch, struct scanned *scanned);

/* Makes an event of vershm_lock_next() a read of the keys that it went past, on its way to `taken`
 * or to the end. Each was missing, unless it is among `excused` or somebody may have locked it. */
void note_skipped(struct event *event, struct stretch stretch, uint32_t taken, uint64_t excused);

/* Fails unless the status is one that a call on these keys has an excuse for. */
void must_be_excused(vershm_status status, uint64_t keys);

#endif
