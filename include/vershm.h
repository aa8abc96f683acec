/* vershm: a lock-free shared-memory record store.
 *
 * Processes on one host open the same file and work on its records concurrently. Killing or
 * freezing one of them at any instruction never tears a record, loses a committed write or leaves
 * the store stuck. docs/guarantees.md states each promise.
 *
 * Caveats
 * - It needs 64-bit Linux, one host and a local filesystem. Anyone who can write the file is
 *   trusted.
 * - Writes are not synced to disk. A store will not open if it was in use when the machine went
 *   down, or when it was copied; see vershm_backup() and vershm_salvage().
 * - Truncating or overwriting the file while it is open raises SIGBUS, as with any mapped file.
 * - A handle survives fork() and _Fork(), but not a raw clone(). The child does not inherit its
 *   parent's locks or transactions. Fork handlers may call the library.
 * - A thread can be cancelled while it waits for a lock, a change or a retry, and during a backup,
 *   a restore, a conversion or a salvage. Its transactions are aborted when it exits.
 * - A call may use tens of kilobytes of stack, and each nested scan 24 more, so give a thread at
 * least 128 KiB.
 * - No call is async-signal-safe. The library never prints, exits or installs a signal handler.
 *
 * Conventions
 * - The library does not keep any pointer that you pass to it. Data that it passes to a callback is
 *   valid until the callback returns.
 * - Options, retry policies, observers and optional results (info, version, result, report) may be
 *   NULL, and so may a buffer of capacity 0.
 * - In addition to the statuses documented for it, any call may return VERSHM_INVALID,
 *   VERSHM_TOO_BIG, VERSHM_CORRUPT or VERSHM_SYSTEM. Any call that writes or locks may also return
 *   VERSHM_READ_ONLY or VERSHM_FULL. A write that fails has changed nothing.
 * - Later releases may append fields to a struct that begins with struct_size, so initialise it
 *   with its _INIT macro. They may also append fields to structs that are passed to callbacks.
 * - A client is a thread, or a context, that has written to the store. A thread that writes through
 *   two handles is two clients. */
#ifndef VERSHM_H
#define VERSHM_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

#define VERSHM_MAX_KEY_SIZE 1024       /* Keys and lock names are 1 to this many bytes. */
#define VERSHM_MAX_VALUE_SIZE 16777216 /* Values are 0 to this many bytes. */
#define VERSHM_MAX_TXN_RECORDS 100000  /* Keys and lock names per transaction. */
#define VERSHM_MAX_CLIENTS 4096        /* Clients per store at one time. */
#define VERSHM_MIN_STORE_SIZE 2097152  /* The smallest allowed max_size. */
#define VERSHM_MAX_STORE_SIZE ((uint64_t)256 << 30) /* The file format's limit. */

typedef struct vershm vershm;         /* Threads may share it, and it is usable after fork. */
typedef struct vershm_txn vershm_txn; /* Belongs to one thread, which has at most one per handle. */

/* Statuses */

typedef enum vershm_status {
    VERSHM_OK = 0,
    VERSHM_NOT_FOUND = 1,     /* No such record, or no such store. */
    VERSHM_STALE = 2,         /* The record is not at the expected version. */
    VERSHM_CONFLICT = 3,      /* The transaction lost a race. Running it again may succeed. */
    VERSHM_BUSY = 4,          /* Locked, and the caller asked not to wait. */
    VERSHM_TIMEOUT = 5,       /* The wait timed out. An open transaction stays usable. */
    VERSHM_DEADLOCK = 6,      /* Deadlock victim: its locks are released, its commit will fail. */
    VERSHM_OUT_OF_RANGE = 7,  /* The result of vershm_add would be outside [min, max]. */
    VERSHM_NOT_INTEGER = 8,   /* vershm_add found a value that is not a 64-bit decimal integer. */
    VERSHM_TOO_SMALL = 9,     /* The buffer is too small; info->size is the capacity needed. */
    VERSHM_TOO_BIG = 10,      /* A documented limit was exceeded. */
    VERSHM_FULL = 11,         /* max_size reached, or the filesystem has no room. */
    VERSHM_READ_ONLY = 12,    /* The handle was opened with VERSHM_RDONLY. */
    VERSHM_INVALID = 13,      /* Misuse of the API. */
    VERSHM_INCOMPATIBLE = 14, /* Not a store; or one of another format, platform or kind. */
    VERSHM_CORRUPT = 15,      /* Damaged, or in use when it was copied or the machine went down. */
    VERSHM_SYSTEM = 16,       /* errno holds the cause. */
    VERSHM_CANCELLED = 17,    /* For callbacks to return; the library only passes it on. */
    VERSHM_PENDING = 18       /* A non-blocking context has to wait. Make the same call again. */
} vershm_status;

/* Returns a static string that describes the status. */
const char *vershm_strerror(vershm_status status);

/* Describes this thread's last failure, with details such as the key, versions, lock holder or
 * path. Control characters in keys are escaped. The string is valid until the thread next calls the
 * library. */
const char *vershm_last_error(void);

/* The library's release, such as "1.0.0". */
const char *vershm_version(void);

/* Keys, values and versions */

typedef struct vershm_bytes {
    const void *data;
    size_t size;
} vershm_bytes;

static inline vershm_bytes vershm_mem(const void *data, size_t size)
{
    vershm_bytes bytes = {data, size};
    return bytes;
}

/* The bytes of a string, without its terminating NUL. */
static inline vershm_bytes vershm_str(const char *text)
{
    return vershm_mem(text, strlen(text));
}

typedef struct vershm_info {
    size_t size;
    uint64_t version;
} vershm_info;

/* In a new store, a record's versions are 1, 2, 3... A key never gets a version that it had before,
 * even after a delete. So once any records have been deleted, a new record may start above 1. */
#define VERSHM_ABSENT ((uint64_t)0) /* As an expected version: the record must not exist. */
#define VERSHM_ANY UINT64_MAX       /* As an expected version: do not check the version. */
#define VERSHM_NOWAIT 0             /* As a timeout_ms: do not wait. */
#define VERSHM_FOREVER (-1)         /* As a timeout_ms: wait without limit. */

/* Opening */

enum {
    VERSHM_CREATE = 1,
    VERSHM_RDONLY = 2, /* Overrides CREATE. */

    /* A store's own options: see "Eviction" and "Ranges" below. They are chosen when the store is
     * made, and then bind everyone who opens it, with or without the flag. A store has at most one
     * of the first two. */
    VERSHM_EVICT = 4,          /* Needs max_size. Any record may go to make room. */
    VERSHM_EVICT_EXPIRING = 8, /* The same, but only records that have an expiry. */
    VERSHM_ORDERED = 16,       /* Keeps its keys in order too. */

    /* For this open: refuse a file that anyone may write, or whose owner is neither the caller nor
     * root. Use it in a directory that others can write, such as /dev/shm. */
    VERSHM_PRIVATE = 128,

    /* The store must not evict, or be ordered. A conversion or a restore so turns an option off. */
    VERSHM_NO_EVICT = 256,
    VERSHM_UNORDERED = 512
};

typedef struct vershm_options {
    uint32_t struct_size;
    uint32_t flags;
    uint64_t max_size;       /* New stores: file size limit. 0 or too large: the format's limit. */
    uint32_t mode;           /* New stores: exact permissions, regardless of the umask. */
    int32_t lock_timeout_ms; /* How long a write or commit waits for someone else's lock. */
} vershm_options;
/* clang-format off */
#define VERSHM_OPTIONS_INIT {sizeof(vershm_options), VERSHM_CREATE, 0, 0600, 3000}
/* clang-format on */

/* Opens the store at path. By default (NULL options, or VERSHM_OPTIONS_INIT) it creates the store
 * if it does not exist; clear VERSHM_CREATE to prevent that. Creation is atomic, so processes that
 * race to create a store all open the same one. Opening takes the same time for a store of any
 * size. It waits only for vershm_convert(), and for that as a write waits for a lock. To delete a
 * store, unlink() its file.
 *
 * On failure *db is NULL. Returns VERSHM_NOT_FOUND if there is no such file and VERSHM_CREATE does
 * not apply, VERSHM_INCOMPATIBLE if an existing store's options are not as the flags ask, and
 * VERSHM_SYSTEM with EPERM if VERSHM_PRIVATE refuses it. After those, and after VERSHM_CORRUPT, the
 * file is unchanged. */
vershm_status vershm_open(const char *path, const vershm_options *options, vershm **db);

/* Closes the handle, and aborts the calling thread's open transaction. No other thread may be in a
 * call or a transaction on db. The last writer to close the store, or to exit normally, syncs the
 * file. NULL is ignored. It also closes a context: see vershm_context_open(). */
void vershm_close(vershm *db);

/* The random id that the store got when it was created, restored or salvaged. Versions are only
 * comparable if they come from the same id. */
uint64_t vershm_store_id(const vershm *db);

/* True if the path that was opened no longer refers to this store's file. That happens when the
 * file is removed or replaced, a symbolic link in the path is changed, or overlayfs copies the file
 * up for a writer. The handle keeps working, but no new process can open its store by that path. */
bool vershm_is_unlinked(vershm *db);

/* Single records
 *
 * Reads take no lock and never wait. Writes are lock-free, and wait only if someone has explicitly
 * locked the record. They wait up to lock_timeout_ms and then return VERSHM_TIMEOUT, or VERSHM_BUSY
 * if that timeout is 0. If the calling thread itself holds the lock, the write returns
 * VERSHM_DEADLOCK immediately, and the lock stays held.
 *
 * On VERSHM_STALE, *version is the record's actual version, or VERSHM_ABSENT if it does not exist.
 * If a thread keeps losing races for one record, the library delays it for up to 16 microseconds
 * before returning, so a retry loop needs no backoff of its own. */

/* Copies a record's value, which is always complete and committed, into buffer. May return
 * VERSHM_NOT_FOUND, or VERSHM_TOO_SMALL with info filled in. The bytes of buffer past info->size
 * are unspecified, and so is the whole buffer on failure. On a read-only handle, the call can keep
 * retrying for as long as a large value is being rewritten continuously. */
vershm_status vershm_get(vershm *db, vershm_bytes key, void *buffer, size_t capacity,
                         vershm_info *info);

typedef struct vershm_read {
    vershm_bytes key;     /* In. */
    void *buffer;         /* In. */
    size_t capacity;      /* In. */
    vershm_info info;     /* Out. */
    vershm_status status; /* Out: VERSHM_OK, VERSHM_NOT_FOUND or VERSHM_TOO_SMALL. */
} vershm_read;

/* Like vershm_get() on each element, but overlaps their cache misses. The results are not a
 * snapshot. Returns VERSHM_OK unless an element fails with a status other than the three above.
 * Such a failure ends the call: the earlier elements have been read, and the failed element and all
 * later ones get the status that the call returns. */
vershm_status vershm_get_many(vershm *db, vershm_read *reads, size_t count);

/* Stores value if the record is at version `expected`, and sets *version to the new version. The
 * record then has no expiry. */
vershm_status vershm_put(vershm *db, vershm_bytes key, vershm_bytes value, uint64_t expected,
                         uint64_t *version);

/* Deletes the record if it is at version `expected`, and sets *version to VERSHM_ABSENT. Returns
 * VERSHM_NOT_FOUND if the record is missing and `expected` is VERSHM_ANY or VERSHM_ABSENT. Works
 * even when the store is full. */
vershm_status vershm_delete(vershm *db, vershm_bytes key, uint64_t expected, uint64_t *version);

/* Atomically adds delta to a value that is a decimal integer in text form. A missing record counts
 * as 0, and an existing one keeps its expiry. Never reports a conflict. May return
 * VERSHM_NOT_INTEGER, or VERSHM_OUT_OF_RANGE with the unchanged value in *result. */
vershm_status vershm_add(vershm *db, vershm_bytes key, int64_t delta, int64_t min, int64_t max,
                         int64_t *result);

/* Sleeps until the record's version is no longer `known`, and sets *version to the new one. Pass
 * VERSHM_ABSENT to wait for the record to be created. Returns VERSHM_TIMEOUT if nothing changed in
 * time, even with VERSHM_NOWAIT. It also wakes when the record expires. A read-only handle waits by
 * polling. */
vershm_status vershm_wait(vershm *db, vershm_bytes key, uint64_t known, int32_t timeout_ms,
                          uint64_t *version);

/* Deletes the records whose keys begin with prefix: one by one, not at one instant. An empty prefix
 * clears the store. Every such record that exists when the call begins is gone at some point before
 * it succeeds. It waits for each locked record as vershm_delete() does, and stops at the first
 * failure. *count is how many it deleted, also after a failure. */
vershm_status vershm_delete_prefix(vershm *db, vershm_bytes prefix, uint64_t *count);

/* Expiry
 *
 * A record may have a deadline, on the wall clock. From then on it is missing to every call, and
 * its key's next version is higher than its last. So the version of a lease can serve as a fencing
 * token. A locked record does not expire until it is unlocked. Writers take the space back as they
 * need it. Setting the clock forward expires records early. Setting it back prolongs them, and can
 * bring back an expired record that no writer has met yet.
 *
 * ttl_ms counts from the call; with 0 or less, the record has already expired. A store of format 1
 * has no expiry: asking it for one gives VERSHM_INCOMPATIBLE. See vershm_convert().
 *
 * Eviction
 *
 * When a store made with VERSHM_EVICT reaches its max_size, a write deletes other records to make
 * room, and prefers those that are seldom used. Gets and writes count as use; scans and read-only
 * handles do not. Locked records stay, and so do those in the writing thread's transaction. Any
 * other can go, even a lease or a rate limiter's count. A write still gives VERSHM_FULL if it could
 * never fit, or if a bounded search finds nothing to evict. */

#define VERSHM_NO_EXPIRY INT64_MAX   /* As a ttl_ms or an expires_at_ms: never. */
#define VERSHM_KEEP_EXPIRY INT64_MIN /* As either: that of the record that is replaced, if any. */

/* Like vershm_put(), with a time to live; or with a deadline in Unix time. */
vershm_status vershm_put_ttl(vershm *db, vershm_bytes key, vershm_bytes value, uint64_t expected,
                             int64_t ttl_ms, uint64_t *version);
vershm_status vershm_put_until(vershm *db, vershm_bytes key, vershm_bytes value, uint64_t expected,
                               int64_t expires_at_ms, uint64_t *version);

/* Like vershm_add(). ttl_ms applies only if this call creates the record, and in the same step. So
 * with a limit for max and a window for ttl_ms, this one call is a rate limiter. */
vershm_status vershm_add_ttl(vershm *db, vershm_bytes key, int64_t delta, int64_t min, int64_t max,
                             int64_t ttl_ms, int64_t *result);

/* Changes the expiry and keeps the version, so that a sliding expiry makes no writer stale. It
 * copies the value, and so needs room like a put. Returns VERSHM_NOT_FOUND or VERSHM_STALE in the
 * same cases as vershm_delete(). */
vershm_status vershm_touch(vershm *db, vershm_bytes key, uint64_t expected, int64_t ttl_ms);

/* Sets *ttl_ms to the time that the record has left, or to VERSHM_NO_EXPIRY. That is 0 only if a
 * lock is keeping it past its deadline. May return VERSHM_NOT_FOUND. */
vershm_status vershm_ttl(vershm *db, vershm_bytes key, int64_t *ttl_ms);

typedef struct vershm_record {
    uint32_t struct_size;
    vershm_bytes key;
    vershm_bytes value;
    uint64_t version;
    int64_t expires_at_ms; /* Unix time, or VERSHM_NO_EXPIRY. */
} vershm_record;
/* clang-format off */
#define VERSHM_RECORD_INIT {sizeof(vershm_record), {NULL, 0}, {NULL, 0}, 0, VERSHM_NO_EXPIRY}
/* clang-format on */

/* Like vershm_get(), but also reports the deadline of the value that it read. record->key is key,
 * and record->value lies in buffer. After VERSHM_TOO_SMALL, value.data is NULL and the rest is set.
 */
vershm_status vershm_get_record(vershm *db, vershm_bytes key, void *buffer, size_t capacity,
                                vershm_record *record);

/* Scanning */

typedef vershm_status vershm_visitor(vershm_bytes key, vershm_bytes value, uint64_t version,
                                     void *context);

/* Calls visit for each record whose key begins with prefix, in no particular order. Unless the
 * store is ordered, it walks the whole index. A record that exists throughout the scan is visited
 * exactly once, with a complete value. The visitor may call any function but vershm_close(). If it
 * returns a status other than VERSHM_OK, the scan stops and returns that status. */
vershm_status vershm_scan(vershm *db, vershm_bytes prefix, vershm_visitor *visit, void *context);

/* Like vershm_scan(), but does not copy values: value.data is NULL, and value.size is set. */
vershm_status vershm_scan_keys(vershm *db, vershm_bytes prefix, vershm_visitor *visit,
                               void *context);

/* Ranges
 *
 * Keys are ordered bytewise, as by memcmp(), and a key comes before those that it is a prefix of.
 * A store made with VERSHM_ORDERED keeps a tree of its keys, so that reading a range costs what the
 * range holds. Inserts and deletes pay for that; gets and updates do not. A scan of such a store
 * also meets the keys that are added ahead of it, so to be sure that it ends, give it an upper
 * bound or a limit. */

enum {
    VERSHM_REVERSE = 1,   /* From the highest key down. The bounds mean the same. */
    VERSHM_KEYS_ONLY = 2, /* Do not copy values: value.data is NULL, and value.size is set. */
    VERSHM_ANY_ORDER = 4 /* A store that is not ordered need not sort. An ordered one ignores it. */
};

typedef struct vershm_range {
    uint32_t struct_size;
    uint32_t flags;
    vershm_bytes prefix; /* A key must meet all three. Each may be empty, for no bound. */
    vershm_bytes from;   /* Included. */
    vershm_bytes to;     /* Left out. */
    uint64_t limit;      /* The most records to visit. 0: no limit. */
} vershm_range;
/* clang-format off */
#define VERSHM_RANGE_INIT {sizeof(vershm_range), 0, {NULL, 0}, {NULL, 0}, {NULL, 0}, 0}
/* clang-format on */

typedef vershm_status vershm_record_visitor(const vershm_record *record, void *context);

/* Like vershm_scan(), but in key order. A NULL range is the whole store. A bound may be longer than
 * any key, so to go on after a key, start from that key with a zero byte appended.
 *
 * It works on any store. Without VERSHM_ORDERED it walks the whole index, and sorts the range's
 * keys in memory: all of them, or with a limit a few times that many. */
vershm_status vershm_scan_range(vershm *db, const vershm_range *range, vershm_record_visitor *visit,
                                void *context);

/* Transactions
 *
 * A transaction sees its own writes, but others see them only after the commit. The commit checks
 * that everything the calls reported about a record is still true: its value, its version, and
 * whether it exists. It increments the version of each written record by one. Until then, the
 * transaction sees its own write with the record's old version (VERSHM_ABSENT for a new record). A
 * record that expires or is evicted has changed; one that is only touched has not.
 *
 * If `expected` does not match when you make a call, the call returns VERSHM_STALE. If the record
 * changes after the call, the commit returns VERSHM_CONFLICT. Commit and abort end the transaction,
 * whatever they return.
 *
 * Every value that a transaction reads is complete and was committed, but only a successful commit
 * proves that the reads were consistent with each other. Reading a key again returns the same
 * version or VERSHM_CONFLICT. The first read of a key never conflicts, and neither does a
 * VERSHM_ANY put of a key that was not read. A read-only handle can run read-only transactions. */

/* Starts a transaction. *txn does not need to be freed. Once the transaction has ended,
 * vershm_abort() ignores it and other calls on it return VERSHM_INVALID, even if a new transaction
 * has begun since. Returns VERSHM_INVALID if this thread already has a transaction open on db. */
vershm_status vershm_begin(vershm *db, vershm_txn **txn);

/* Like vershm_get(). Reading back the transaction's own put counts as a read of the record only if
 * info is not NULL, because info reveals the record's version. */
vershm_status vershm_txn_get(vershm_txn *txn, vershm_bytes key, void *buffer, size_t capacity,
                             vershm_info *info);

/* Like vershm_scan_range(), as a read of the range: the commit returns VERSHM_CONFLICT if a record
 * that was visited has changed, or if the part that was read has gained one. That part ends with
 * the last record visited, if the limit or the visitor stopped the scan. Constant inserts and
 * deletes just beside it can cause a conflict too.
 *
 * The scan sees the writes that the transaction made before it began. The visitor may use the
 * transaction, but not end it. Each record visited counts towards VERSHM_MAX_TXN_RECORDS. Returns
 * VERSHM_INCOMPATIBLE unless the store is ordered. */
vershm_status vershm_txn_scan_range(vershm_txn *txn, const vershm_range *range,
                                    vershm_record_visitor *visit, void *context);

/* Copies value into the transaction, to be written at commit. Never waits. */
vershm_status vershm_txn_put(vershm_txn *txn, vershm_bytes key, vershm_bytes value,
                             uint64_t expected);

/* The same with an expiry. ttl_ms counts from this call, not from the commit, and past its
 * deadline the write is missing even to its own transaction. */
vershm_status vershm_txn_put_ttl(vershm_txn *txn, vershm_bytes key, vershm_bytes value,
                                 uint64_t expected, int64_t ttl_ms);
vershm_status vershm_txn_put_until(vershm_txn *txn, vershm_bytes key, vershm_bytes value,
                                   uint64_t expected, int64_t expires_at_ms);

/* Like vershm_add_ttl(), as a get and a put in the transaction. */
vershm_status vershm_txn_add(vershm_txn *txn, vershm_bytes key, int64_t delta, int64_t min,
                             int64_t max, int64_t ttl_ms, int64_t *result);

/* Deletes the record at commit. Never waits. Returns VERSHM_NOT_FOUND in the same cases as
 * vershm_delete(), and that counts as a read of the key. With VERSHM_ANY, success counts only as a
 * read that the record exists: the commit conflicts if the record has been deleted by then, but not
 * if it has merely changed. */
vershm_status vershm_txn_delete(vershm_txn *txn, vershm_bytes key, uint64_t expected);

/* Makes all of the writes visible atomically, or none of them, and releases the locks. If someone
 * else has locked a written record, it waits as vershm_put() does. It is obstruction-free, with
 * backoff: if its thread is frozen or killed, it blocks only the records that it had locked.
 * May return VERSHM_CONFLICT, VERSHM_DEADLOCK, VERSHM_BUSY or VERSHM_TIMEOUT. It also returns
 * VERSHM_CONFLICT if it repeatedly stalls for a second while others need its records. */
vershm_status vershm_commit(vershm_txn *txn);

/* Commits, and on success sets versions[i] to the version of keys[i] as of the commit. That is the
 * version written if the key was written, otherwise the version read, or VERSHM_ABSENT if the
 * record was deleted or missing. If the transaction neither read nor wrote one of the keys, returns
 * VERSHM_INVALID and commits nothing. */
vershm_status vershm_commit_versions(vershm_txn *txn, const vershm_bytes *keys, size_t count,
                                     uint64_t *versions);

/* Discards the writes and forgets the reads, but keeps the locks, and leaves the transaction open.
 * A worker whose job has failed can so write something else without letting go of the job.
 * Forced increments are discarded too. The keys still count towards VERSHM_MAX_TXN_RECORDS. */
vershm_status vershm_txn_reset(vershm_txn *txn);

/* Discards the writes and releases the locks. Ignores NULL and a transaction that has ended. */
void vershm_abort(vershm_txn *txn);

/* Locks
 *
 * A pessimistic lock blocks every other writer of the record, but never a reader. It is held until
 * the transaction ends or its thread dies. Waiters sleep, and are served in order of arrival, with
 * two exceptions: a new request may take a free lock ahead of a waiter that has waited less than a
 * millisecond, and a waiter that does not take its turn within 100 ms is skipped.
 *
 * A request may return VERSHM_BUSY (with VERSHM_NOWAIT), VERSHM_TIMEOUT, or VERSHM_DEADLOCK if its
 * transaction is the youngest in a cycle of waits. A transaction keeps its age across the retries
 * of vershm_transact(). A deadlock victim's age also carries over to its thread's next transaction,
 * if that one requests a lock within a second. So a victim that retries eventually wins. */

typedef enum vershm_lock_mode {
    VERSHM_OPTIMISTIC = 1,                 /* Counts as a read: checked at commit. */
    VERSHM_OPTIMISTIC_FORCE_INCREMENT = 2, /* The same; commit also increments the version. */
    VERSHM_PESSIMISTIC_READ = 3,           /* Shared; a write or a stronger lock upgrades it. */
    VERSHM_PESSIMISTIC_WRITE = 4,          /* Exclusive. */
    VERSHM_PESSIMISTIC_FORCE_INCREMENT = 5 /* Exclusive; commit also increments the version. */
} vershm_lock_mode;

/* Locks a key, whether or not its record exists. Returns VERSHM_CONFLICT if the record has changed
 * since this transaction read it. */
vershm_status vershm_lock(vershm_txn *txn, vershm_bytes key, vershm_lock_mode mode,
                          int32_t timeout_ms);

/* Locks all of the keys, in a fixed order that is the same across the store. The timeout covers the
 * whole call. On failure, any locks that this call took are released. */
vershm_status vershm_lock_all(vershm_txn *txn, const vershm_bytes *keys, size_t count,
                              vershm_lock_mode mode, int32_t timeout_ms);

/* Like SQL's SKIP LOCKED: locks the first key that exists and can be locked without waiting, and
 * sets *index to its position. Skipped keys are not checked at commit. Returns VERSHM_BUSY if every
 * key that exists is locked.
 *
 * Returns VERSHM_NOT_FOUND if none of the keys exists, and that counts as a read of them all. They
 * then count towards VERSHM_MAX_TXN_RECORDS, and creating one of them causes VERSHM_CONFLICT. So if
 * you poll, start a new transaction each time. */
vershm_status vershm_lock_any(vershm_txn *txn, const vershm_bytes *keys, size_t count,
                              vershm_lock_mode mode, size_t *index);

/* Like SQL's ORDER BY key LIMIT 1 FOR UPDATE SKIP LOCKED: locks the first record of the range that
 * can be locked without waiting. It copies the key to `key`, which has room for VERSHM_MAX_KEY_SIZE
 * bytes. It skips what this transaction has locked or deleted, and does not see its new records.
 * With a limit, it looks at only that many records. Only the record that it locks counts as read.
 * VERSHM_OPTIMISTIC locks nothing, so it finds the same record again.
 *
 * If there is none, it sleeps until there is, and returns VERSHM_TIMEOUT after timeout_ms. Sleepers
 * are served in no particular order, and are no part of the search for deadlocks. If they all wait
 * for the same prefix of up to 63 bytes, with no other bound, a new record wakes only one or two.
 * The record of a holder that died is found by looking, usually within 50 ms.
 *
 * With VERSHM_NOWAIT, it returns VERSHM_NOT_FOUND if the range is empty and VERSHM_BUSY if all of
 * it is locked. Returns VERSHM_INCOMPATIBLE unless the store is ordered. */
vershm_status vershm_lock_next(vershm_txn *txn, const vershm_range *range, vershm_lock_mode mode,
                               int32_t timeout_ms, void *key, size_t *key_size);

/* Takes an advisory lock on a name. The mode is PESSIMISTIC_READ or PESSIMISTIC_WRITE. Names are
 * separate from record keys, so the two never collide. */
vershm_status vershm_lock_name(vershm_txn *txn, vershm_bytes name, vershm_lock_mode mode,
                               int32_t timeout_ms);

/* Retrying */

typedef struct vershm_retry {
    uint32_t struct_size;
    uint32_t max_attempts;   /* 1: report the first conflict. 0: no limit. */
    uint32_t escalate_after; /* After this many conflicts, lock the contended keys. 0: never. */
    uint32_t multiplier_percent;
    uint32_t flags;     /* VERSHM_RETRY_LOCKED: also retry VERSHM_BUSY and VERSHM_TIMEOUT. */
    int32_t timeout_ms; /* No new attempt starts after this long; the last status is returned. */
    uint64_t delay_ns;  /* The first delay; it grows by the multiplier, with random jitter. */
    uint64_t max_delay_ns;
} vershm_retry;
enum { VERSHM_RETRY_LOCKED = 1 };
/* clang-format off */
#define VERSHM_RETRY_INIT {sizeof(vershm_retry), 0, 0, 200, 0, VERSHM_FOREVER, 2000, 1000000}
/* clang-format on */

typedef vershm_status vershm_body(vershm_txn *txn, void *context);

/* Runs body in a transaction and commits. It retries on VERSHM_CONFLICT. It also retries on
 * VERSHM_DEADLOCK, unless the cause is a lock that this thread holds through another handle.
 *
 * If body fails with any other status, the transaction is aborted and that status is returned, but
 * only after its reads have been verified as consistent. So a result such as "not enough balance"
 * is never based on a mix of two states. Because body may run many times, perform side effects
 * after this call returns. Body must not commit or abort. */
vershm_status vershm_transact(vershm *db, vershm_body *body, void *context,
                              const vershm_retry *retry);

/* These two are for writing that loop yourself, as a binding must. The first checks that all that
 * the transaction has read belongs to one state, and returns VERSHM_CONFLICT if not. It leaves the
 * transaction open. The second says whether aborting ends the latest VERSHM_DEADLOCK of this thread
 * or context. It does not if the lock on the cycle is held by another of the caller's transactions.
 */
vershm_status vershm_validate(vershm_txn *txn);
bool vershm_deadlock_is_broken(vershm *db);

/* Contexts: transactions that belong to no thread
 *
 * A context is a handle for a coroutine, a goroutine or a task. Every call that takes a handle
 * works on it. It stands in for the thread wherever this header speaks of one: it has one
 * transaction, its own client slot from its first write on, its own error text, and its own part in
 * deadlocks. Any thread may use a context and its transaction, but only one at a time. So one
 * thread can hold many transactions and locks at once, and another can end them.
 *
 * A context's locks last until its transaction ends, it is closed, or its process dies. Waiters
 * notice that death by looking, usually within 50 ms. Slots are limited, so keep contexts in a
 * pool. A forked child can use a context, without its transaction and its pending call; if another
 * thread was in a call on it, the child may only close it. On overlayfs, the library runs a thread
 * for each 1024 contexts that have written, to show that their process is alive. So close them
 * before the last of your own threads calls pthread_exit(). */

enum { VERSHM_NONBLOCKING = 1 };

/* Makes a context on db's store. Its writes and commits wait for a lock up to lock_timeout_ms.
 * vershm_close(*context) aborts its transaction and frees it. Closing db also aborts it; calls on
 * the context then return VERSHM_INVALID, and it still has to be closed. A process can have
 * 65,536 open. On failure *context is NULL.
 *
 * With VERSHM_NONBLOCKING, a call that would sleep for a lock, a change or a record to lock returns
 * VERSHM_PENDING instead. It keeps its place in the queue, and its timeout keeps running:
 *
 *     while ((status = vershm_lock(txn, key, mode, timeout_ms)) == VERSHM_PENDING)
 *         while (!vershm_context_sleep(context, 50))
 *             do_something_else();
 *
 * A pending commit leaves its transaction open, and a pending vershm_lock_all() keeps the locks
 * that it has so far. vershm_delete_prefix() counts only what each repeat deletes. A call that is
 * not repeated within 100 ms of being due lets later waiters pass until it is. vershm_transact()
 * and backups sleep as usual. */
vershm_status vershm_context_open(vershm *db, uint32_t flags, int32_t lock_timeout_ms,
                                  vershm **context);

/* Sleeps until the pending call is due to be repeated, and returns true; or for timeout_ms at most,
 * or until a signal is handled, and returns false. With VERSHM_NOWAIT it makes no system call, so
 * an event loop can ask it of many contexts from a timer. True if no call is pending. */
bool vershm_context_sleep(vershm *context, int32_t timeout_ms);

/* Gives up the pending call, if any: its place in the queue, and the locks that a lock request has
 * so far. A commit's transaction stays open, with any shared locks that it has made exclusive. Any
 * other call that reads or writes through the context does the same, except that one which has to
 * wait too may inherit the deadline. So cancel before a context goes back into a pool. */
void vershm_context_cancel(vershm *context);

/* Says that the task which uses `context` also holds locks through the context `holder`. The two
 * then count as one in the search for deadlocks, like a thread's two handles: waiting for the
 * other's lock gives VERSHM_DEADLOCK at once. Link whichever of them is about to lock or wait. This
 * counts as a use of both, but leaves a pending call of `holder` be. A holder that has never
 * written or locked changes nothing. A NULL holder parts the context from all others: do that to
 * both, before they go back into a pool. */
vershm_status vershm_context_link(vershm *context, vershm *holder);

/* Like vershm_last_error(), for the last failure of a call on the context or on its open
 * transaction, whichever thread made it. The string is valid until the context is next used. */
const char *vershm_context_error(vershm *context);

/* Long-running operations: backup, restore, conversion, check and salvage */

typedef struct vershm_observer {
    uint32_t struct_size;
    /* Called periodically; the units depend on the operation. If it returns a status other than
     * VERSHM_OK, the operation stops and returns that status. May be NULL. */
    vershm_status (*progress)(uint64_t done, uint64_t total, void *context);
    /* Called with a description of each problem that a check or salvage finds. May be NULL. */
    void (*problem)(const char *sentence, void *context);
    void *context;
} vershm_observer;
/* clang-format off */
#define VERSHM_OBSERVER_INIT {sizeof(vershm_observer), NULL, NULL, NULL}
/* clang-format on */

/* Writes a point-in-time backup to path while others keep writing. Needs a writable handle. The
 * file is checksummed, synced and portable, and gets the store's permissions. It replaces an
 * earlier file at path only once it is complete, and never replaces a store, a link or a device.
 * It has the store's format, so release 1.0 can restore the backup of a store of format 1.
 *
 * Returns VERSHM_FULL if writers needed the space that the backup was holding on to. Backups of a
 * store run one at a time. One that makes no progress for two seconds loses its turn to a waiting
 * backup, and returns VERSHM_TIMEOUT. */
vershm_status vershm_backup(vershm *db, const char *path);
vershm_status vershm_backup_observed(vershm *db, const char *path, const vershm_observer *observer);

/* Creates a store at path from a backup. Records keep their versions and deadlines, and the store
 * gets a new id. Its max_size and mode come from options. It evicts and is ordered as the original,
 * unless the flags choose otherwise; and if it evicts, a max_size of 0 means the original's.
 * Records that do not fit give VERSHM_FULL, unless both the original and the new store may evict
 * them.
 *
 * On failure, no store is created. Returns VERSHM_NOT_FOUND if the backup does not exist,
 * VERSHM_INCOMPATIBLE if it is not a backup, VERSHM_CORRUPT if it is damaged or truncated, and
 * VERSHM_SYSTEM with EEXIST if path exists. */
vershm_status vershm_restore(const char *backup_path, const char *path,
                             const vershm_options *options, const vershm_observer *observer);

/* Rewrites the store at path in the present format, and puts the new file in the old one's place.
 * The flags may change its eviction and its order, and a max_size other than 0 replaces the
 * store's. The records, their versions and deadlines, the store's id, and the file's mode and owner
 * stay. Records that do not fit are treated as by vershm_restore(). It needs room for both files.
 *
 * Returns VERSHM_BUSY while anyone has the store open for writing. After a failure or a kill, path
 * leads to the old store or to the new one, whole. Read-only handles go on reading the old file:
 * see vershm_is_unlinked(). */
vershm_status vershm_convert(const char *path, const vershm_options *options,
                             const vershm_observer *observer);

typedef struct vershm_report {
    uint32_t struct_size;
    uint32_t live_clients; /* Other than the caller. If any, free lists are not verified. */
    uint64_t records;      /* Records found intact; for a salvage, records copied. */
    uint64_t problems;     /* Problems found, including lost blocks. */
    uint64_t blocks_used;  /* Reachable from the index. */
    uint64_t blocks_free;  /* Ready for reuse. */
    uint64_t blocks_held;  /* Held by a client or a backup, or waiting to be reclaimed. */
    uint64_t blocks_lost;  /* Not used, free or held: leaked. */
    uint64_t not_judged;   /* Blocks and index segments that changed while being checked. */
} vershm_report;
/* clang-format off */
#define VERSHM_REPORT_INIT {sizeof(vershm_report), 0, 0, 0, 0, 0, 0, 0, 0}
/* clang-format on */

/* Verifies the store's invariants and accounts for every block of its memory. It writes nothing, so
 * it is safe while the store is in use and works on a read-only handle. If there are problems, it
 * returns VERSHM_CORRUPT with the report filled in. Values have no checksum, so it cannot detect a
 * flipped bit inside one. */
vershm_status vershm_check(vershm *db, const vershm_observer *observer, vershm_report *report);

/* Copies the records that look intact from a store that may be damaged, or that will not open after
 * a power loss. They go into a new store, which is created as by vershm_restore(). Transactions
 * that were in progress at a power loss may be only partly applied in the copy. Returns VERSHM_OK
 * if the new store was created, even if some records could not be copied. */
vershm_status vershm_salvage(const char *damaged_path, const char *path,
                             const vershm_options *options, const vershm_observer *observer,
                             vershm_report *report);

/* Frees the slots and memory of dead clients, and purges deleted and expired records. You never
 * need to call this, because the store does the same, a little at a time, whenever it needs room.
 * The file does not shrink. */
vershm_status vershm_reclaim(vershm *db);

/* Does the same, packs the records into fewer pages, and gives the memory or disk space of the
 * empty pages back to the system. Others can work meanwhile. The file keeps its length, with holes
 * that are filled again when the space is needed. Returns VERSHM_INCOMPATIBLE for a store of
 * format 1. */
vershm_status vershm_trim(vershm *db);

/* Inspecting a store
 *
 * These calls write nothing and work on a read-only handle. The store can change while they run, so
 * their results are not a snapshot. If a visitor returns a status other than VERSHM_OK, the call
 * stops and returns that status. */

enum { VERSHM_STAT_QUICK = 1 }; /* Do not walk the store; fields that need a walk are 0. */

typedef struct vershm_stats {
    uint32_t struct_size;
    uint32_t format;         /* The file's format version. */
    uint64_t file_bytes;     /* used_bytes + free_bytes */
    uint64_t max_bytes;      /* The limit on file_bytes. */
    uint64_t records;        /* Needs a walk. */
    uint64_t used_bytes;     /* Needs a walk. Records, index and the fixed control region. */
    uint64_t free_bytes;     /* Needs a walk. Deleted and expired records count as free. */
    uint64_t fragment_bytes; /* Needs a walk. The part of free_bytes in partly used pages. */
    uint64_t clients;        /* Live threads that have written. */
    /* Totals since the file was created, including those of clients that have gone. */
    uint64_t commits;    /* Single-record writes, and transactions that wrote or locked. */
    uint64_t conflicts;  /* Stale versions, changed reads, internally retried adds and commits. */
    uint64_t lock_waits; /* Lock requests that had to queue. */
    uint64_t timeouts;
    uint64_t deadlocks;
    uint64_t recoveries;  /* Cleanups after dead clients. */
    uint64_t expirations; /* Counted when a writer removes the record, not at its deadline. */
    uint64_t evictions;

    uint64_t trimmed_bytes; /* Needs a walk. The part of free_bytes that the system has back. */
    uint64_t flags;         /* The store's own options, such as VERSHM_EVICT and VERSHM_ORDERED. */
    uint64_t tree_bytes;    /* Needs a walk. The part of used_bytes that keeps the keys in order. */
} vershm_stats;
/* clang-format off */
#define VERSHM_STATS_INIT \
    {sizeof(vershm_stats), 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0}
/* clang-format on */

vershm_status vershm_stat(vershm *db, uint32_t flags, vershm_stats *stats);

typedef struct vershm_client {
    uint32_t id;      /* Its slot in the table of clients, below VERSHM_MAX_CLIENTS. */
    int32_t pid;      /* In its own PID namespace. */
    bool foreign;     /* That namespace is not the caller's, so `stopped` is unknown. */
    bool stopped;     /* By a signal or a debugger. */
    char command[16]; /* NUL-terminated, but not escaped. */
    uint64_t commits; /* Totals for the slot, including earlier clients that used it. */
    uint64_t conflicts;
} vershm_client;

typedef vershm_status vershm_client_visitor(const vershm_client *client, void *context);

/* Calls visit for each live client. */
vershm_status vershm_list_clients(vershm *db, vershm_client_visitor *visit, void *context);

typedef struct vershm_lock_info {
    const vershm_client *client;
    vershm_bytes key;      /* Empty if the awaited key has just been removed from the index. */
    vershm_lock_mode mode; /* VERSHM_PESSIMISTIC_READ or VERSHM_PESSIMISTIC_WRITE. */
    bool advisory;         /* key is the name of an advisory lock. */
    bool waiting;          /* Not held: a lock request or a write is waiting for it. */
    uint64_t duration_ms;  /* How long it has been held or waited for. */
} vershm_lock_info;

typedef vershm_status vershm_lock_visitor(const vershm_lock_info *lock, void *context);

/* Calls visit for each lock that a live client holds or waits for. */
vershm_status vershm_list_locks(vershm *db, vershm_lock_visitor *visit, void *context);

typedef vershm_status vershm_contention_visitor(vershm_bytes key, uint64_t conflicts,
                                                void *context);

/* Calls visit for up to 64 contended keys, in no particular order. The keys are found by sampling
 * conflicts and lock waits, and each comes with an estimated count of those. A key's estimate keeps
 * growing until another key replaces it in the sample. */
vershm_status vershm_list_contended(vershm *db, vershm_contention_visitor *visit, void *context);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif
