/* vershm: a lock-free shared-memory record store.
 *
 * Processes on one host open one file and contend on its records. Kill or freeze any of them at
 * any instruction: nothing is torn, lost or stuck. docs/guarantees.md states each promise.
 *
 * Caveats
 * - Linux, 64-bit, one host, a local filesystem. Whoever can write the file is trusted.
 * - Writes are not synced. A store that was in use when the machine went down, or when it was
 *   copied, is refused; see vershm_backup() and vershm_salvage().
 * - Truncating or overwriting the file under an open handle raises SIGBUS, as with any mapping.
 * - A handle survives fork() and _Fork(), but not a raw clone(). The child has none of its parent's
 *   locks or transactions. Fork handlers may call the library.
 * - A thread can be cancelled while it waits for a lock, a change or a retry, and in a backup, a
 *   restore or a salvage. Its transactions are aborted when it exits.
 * - No call is async-signal-safe. The library never prints, exits or installs a signal handler.
 *
 * Conventions
 * - The library keeps no pointer that it is given. What it passes to a callback is valid until the
 *   callback returns.
 * - Options, retry policies, observers and optional results (info, version, result, report) may be
 *   NULL, and so may a buffer of capacity 0.
 * - Beside the statuses that it names, any call may give VERSHM_INVALID, VERSHM_TOO_BIG,
 *   VERSHM_CORRUPT or VERSHM_SYSTEM, and any call that writes or locks VERSHM_READ_ONLY or
 *   VERSHM_FULL. A write that fails has changed nothing.
 * - A struct that begins with struct_size may grow at its end; start from its _INIT macro. Structs
 *   passed to callbacks may grow at their end too. */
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
#define VERSHM_MAX_TXN_RECORDS 100000  /* Keys and names that one transaction touches. */
#define VERSHM_MAX_CLIENTS 4096        /* Threads, counted once per handle, that have written. */
#define VERSHM_MIN_STORE_SIZE 2097152  /* The least max_size. */
#define VERSHM_MAX_STORE_SIZE ((uint64_t)256 << 30) /* The format's limit. */

typedef struct vershm vershm;         /* Shared by threads; stays usable in a child after fork. */
typedef struct vershm_txn vershm_txn; /* Its thread's alone. One at a time per thread and handle. */

/* Statuses */

typedef enum vershm_status {
    VERSHM_OK = 0,
    VERSHM_NOT_FOUND = 1,     /* No such record, or no such store. */
    VERSHM_STALE = 2,         /* The version that the caller named is not the record's. */
    VERSHM_CONFLICT = 3,      /* The transaction lost a race. Running it again may succeed. */
    VERSHM_BUSY = 4,          /* Locked, and the caller asked not to wait. */
    VERSHM_TIMEOUT = 5,       /* The wait ran out. An open transaction stays usable. */
    VERSHM_DEADLOCK = 6,      /* Chosen as the victim: locks are released, commit will fail. */
    VERSHM_OUT_OF_RANGE = 7,  /* vershm_add would leave [min, max]. */
    VERSHM_NOT_INTEGER = 8,   /* vershm_add met a value that is no 64-bit decimal integer. */
    VERSHM_TOO_SMALL = 9,     /* info->size is the capacity needed. */
    VERSHM_TOO_BIG = 10,      /* Past a stated limit. */
    VERSHM_FULL = 11,         /* max_size reached, or the filesystem has no room. */
    VERSHM_READ_ONLY = 12,    /* The handle was opened with VERSHM_RDONLY. */
    VERSHM_INVALID = 13,      /* Misuse of the API. */
    VERSHM_INCOMPATIBLE = 14, /* Not a store, or another format or platform. */
    VERSHM_CORRUPT = 15,      /* Damaged, or in use when it was copied or the machine went down. */
    VERSHM_SYSTEM = 16,       /* errno holds the cause. */
    VERSHM_CANCELLED = 17     /* For callbacks to return; the library never originates it. */
} vershm_status;

/* A static phrase for the status. */
const char *vershm_strerror(vershm_status status);

/* This thread's last failure, in a sentence with its particulars: key, versions, holder, path.
 * Control characters in keys are escaped. Valid until the thread's next call of the library. */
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

/* A string without its terminator. */
static inline vershm_bytes vershm_str(const char *text)
{
    return vershm_mem(text, strlen(text));
}

typedef struct vershm_info {
    size_t size;
    uint64_t version;
} vershm_info;

/* A fresh store numbers a record 1, 2, 3... A key never gets a version that it had before, even
 * after a delete, so once records have been deleted a new one may start higher. */
#define VERSHM_ABSENT ((uint64_t)0) /* Expected version: there is no such record. */
#define VERSHM_ANY UINT64_MAX       /* Expected version: do not check. */
#define VERSHM_NOWAIT 0             /* timeout_ms */
#define VERSHM_FOREVER (-1)         /* timeout_ms */

/* Opening */

enum { VERSHM_CREATE = 1, VERSHM_RDONLY = 2 }; /* RDONLY overrides CREATE. */

typedef struct vershm_options {
    uint32_t struct_size;
    uint32_t flags;
    uint64_t max_size;       /* At creation: cap on the file's size. 0 or too much: the format's. */
    uint32_t mode;           /* At creation: exact permissions, whatever the umask. */
    int32_t lock_timeout_ms; /* How long a write or commit waits for someone else's lock. */
} vershm_options;
/* clang-format off */
#define VERSHM_OPTIONS_INIT {sizeof(vershm_options), VERSHM_CREATE, 0, 0600, 3000}
/* clang-format on */

/* Opens the store at path, or creates it atomically: racing creators end up in one store. Costs
 * the same at any size and waits for no other process. On failure *db is NULL.
 * VERSHM_NOT_FOUND: no such file, and no VERSHM_CREATE. VERSHM_INCOMPATIBLE, VERSHM_CORRUPT: the
 * file is left as it was. */
vershm_status vershm_open(const char *path, const vershm_options *options, vershm **db);

/* Aborts the caller's open transaction. No other thread may be in a call or a transaction on db.
 * The last writer to close, or to exit normally, syncs the file. NULL is ignored. */
void vershm_close(vershm *db);

/* The random number that the store got when it was created, restored or salvaged. Versions can be
 * compared only under one id. */
uint64_t vershm_store_id(const vershm *db);

/* Whether the path that was opened now leads to another file, or to none: it was removed or
 * replaced, a link in it was changed, or overlayfs has copied the file up for a writer. The handle
 * goes on working, but no new process can reach its store by that path. */
bool vershm_is_unlinked(vershm *db);

/* One record
 *
 * Reads take no lock and never wait. Writes are lock-free; they wait only for a lock that someone
 * asked for, up to lock_timeout_ms (VERSHM_BUSY if that is 0, else VERSHM_TIMEOUT). A write that
 * meets its own thread's lock gives VERSHM_DEADLOCK at once, and leaves that lock held.
 * On VERSHM_STALE, *version is the record's actual version (VERSHM_ABSENT if it is gone). A thread
 * that keeps losing one record to others is held back for up to 16 microseconds first, so a retry
 * loop needs no backoff of its own. */

/* Copies one whole committed value. VERSHM_NOT_FOUND; VERSHM_TOO_SMALL, with info filled in. Bytes
 * of buffer past info->size, and all of it on failure, are unspecified. On a read-only handle, a
 * large value that is rewritten without pause can keep its reader retrying. */
vershm_status vershm_get(vershm *db, vershm_bytes key, void *buffer, size_t capacity,
                         vershm_info *info);

typedef struct vershm_read {
    vershm_bytes key;     /* In. */
    void *buffer;         /* In. */
    size_t capacity;      /* In. */
    vershm_info info;     /* Out. */
    vershm_status status; /* Out: VERSHM_OK, VERSHM_NOT_FOUND or VERSHM_TOO_SMALL. */
} vershm_read;

/* vershm_get() for each element, with their cache misses overlapped. It is no snapshot. Returns
 * VERSHM_OK unless an element fails in another way than the above. That ends the call: the elements
 * before it have been read, and it and those after it get the call's status. */
vershm_status vershm_get_many(vershm *db, vershm_read *reads, size_t count);

/* Stores value if the record is at version `expected`, and reports the new version. */
vershm_status vershm_put(vershm *db, vershm_bytes key, vershm_bytes value, uint64_t expected,
                         uint64_t *version);

/* Deleting a missing record with VERSHM_ANY or VERSHM_ABSENT gives VERSHM_NOT_FOUND; a delete that
 * succeeds reports VERSHM_ABSENT. Works in a full store. */
vershm_status vershm_delete(vershm *db, vershm_bytes key, uint64_t expected, uint64_t *version);

/* The value is a decimal integer as text; a missing record counts as 0. Never reports a conflict.
 * VERSHM_NOT_INTEGER; VERSHM_OUT_OF_RANGE, with the unchanged value in *result. */
vershm_status vershm_add(vershm *db, vershm_bytes key, int64_t delta, int64_t min, int64_t max,
                         int64_t *result);

/* Sleeps until the record's version is no longer `known` (VERSHM_ABSENT: until it appears), and
 * reports the version then. VERSHM_TIMEOUT, also with VERSHM_NOWAIT. A read-only handle polls. */
vershm_status vershm_wait(vershm *db, vershm_bytes key, uint64_t known, int32_t timeout_ms,
                          uint64_t *version);

/* Scanning */

typedef vershm_status vershm_visitor(vershm_bytes key, vershm_bytes value, uint64_t version,
                                     void *context);

/* Visits the records whose keys begin with prefix, in no order and at the cost of walking the whole
 * index. A record that exists throughout is visited exactly once, whole. The visitor may call the
 * API, vershm_close() aside; any status but VERSHM_OK ends the scan and is returned. */
vershm_status vershm_scan(vershm *db, vershm_bytes prefix, vershm_visitor *visit, void *context);

/* The same without copying values: value.data is NULL and value.size the value's size. */
vershm_status vershm_scan_keys(vershm *db, vershm_bytes prefix, vershm_visitor *visit,
                               void *context);

/* Transactions
 *
 * Writes stay private until commit, and the transaction reads its own. Whatever a call has told the
 * caller about a record is checked at commit: a value, a version, that it exists or that it is
 * missing. A commit raises each written record's version by one; until then the transaction sees
 * its own write under the version that the record had (VERSHM_ABSENT if none).
 * An `expected` that does not match at the call gives VERSHM_STALE; a change after it, a
 * VERSHM_CONFLICT at commit. Commit and abort end the transaction whatever they return.
 *
 * Each value read is whole and was committed, but only a successful commit shows that the reads
 * belong to one state. Reading a key again gives the same version or VERSHM_CONFLICT; a first read
 * never conflicts, nor does a VERSHM_ANY put of a key that was not read. A read-only handle can
 * run transactions that only read. */

/* *txn needs no freeing. Once the transaction has ended, vershm_abort() ignores it and other calls
 * give VERSHM_INVALID, whatever has begun since. VERSHM_INVALID if this thread has a transaction
 * open on db. */
vershm_status vershm_begin(vershm *db, vershm_txn **txn);

/* As vershm_get(). Getting the transaction's own put counts as a read of the record only if info is
 * given, since that tells the record's version. */
vershm_status vershm_txn_get(vershm_txn *txn, vershm_bytes key, void *buffer, size_t capacity,
                             vershm_info *info);

/* Copies value. Never waits. */
vershm_status vershm_txn_put(vershm_txn *txn, vershm_bytes key, vershm_bytes value,
                             uint64_t expected);

/* Never waits. VERSHM_NOT_FOUND as from vershm_delete(), which counts as a read of the key. With
 * VERSHM_ANY, VERSHM_OK counts as a read of its existence alone: the commit conflicts if the record
 * is gone by then, but not if it has only changed. */
vershm_status vershm_txn_delete(vershm_txn *txn, vershm_bytes key, uint64_t expected);

/* Makes all of the writes visible at one instant, or none, and releases the locks. Waits for
 * others' locks on written records as a plain write does. Obstruction-free, with backoff: frozen
 * or killed, it holds up nothing that it had not locked. VERSHM_CONFLICT, also if it keeps standing
 * still for a second in others' way; VERSHM_DEADLOCK, VERSHM_BUSY, VERSHM_TIMEOUT. */
vershm_status vershm_commit(vershm_txn *txn);

/* Commits, and on success sets versions[i] to the version in which the commit left keys[i]: the
 * one written, else the one read; VERSHM_ABSENT if deleted or missing. A key that the transaction
 * neither read nor wrote gives VERSHM_INVALID, and nothing is committed. */
vershm_status vershm_commit_versions(vershm_txn *txn, const vershm_bytes *keys, size_t count,
                                     uint64_t *versions);

/* Drops the writes and releases the locks. NULL and an ended transaction are ignored. */
void vershm_abort(vershm_txn *txn);

/* Locks
 *
 * Pessimistic locks bind every writer and no reader. They are held until the transaction ends or
 * its thread dies. Waiters sleep and are served in order of arrival; a newcomer can take a
 * free lock ahead of one only in its first millisecond. One that does not take its turn within
 * 100 ms is passed over. A request gives VERSHM_BUSY (with VERSHM_NOWAIT),
 * VERSHM_TIMEOUT, or VERSHM_DEADLOCK if its transaction is the youngest in a cycle of waits.
 * A transaction keeps its age through the retries of vershm_transact(), and a victim's passes to
 * its thread's next transaction if that asks for a lock within a second. So a victim that tries
 * again wins in the end. */

typedef enum vershm_lock_mode {
    VERSHM_OPTIMISTIC = 1,                 /* Counts as a read: checked at commit. */
    VERSHM_OPTIMISTIC_FORCE_INCREMENT = 2, /* That, and the commit raises the version. */
    VERSHM_PESSIMISTIC_READ = 3,           /* Shared. Writing or a stronger request upgrades it. */
    VERSHM_PESSIMISTIC_WRITE = 4,          /* Exclusive. */
    VERSHM_PESSIMISTIC_FORCE_INCREMENT = 5 /* That, and the commit raises the version. */
} vershm_lock_mode;

/* A missing key can be locked. Locking a record that changed since this transaction read it gives
 * VERSHM_CONFLICT. */
vershm_status vershm_lock(vershm_txn *txn, vershm_bytes key, vershm_lock_mode mode,
                          int32_t timeout_ms);

/* All of the keys, taken in one store-wide order within one timeout; on failure none is newly
 * held. */
vershm_status vershm_lock_all(vershm_txn *txn, const vershm_bytes *keys, size_t count,
                              vershm_lock_mode mode, int32_t timeout_ms);

/* SKIP LOCKED: the first key that exists and can be locked at once. VERSHM_BUSY if those that exist
 * are all locked. Keys that were skipped are not checked at commit, but VERSHM_NOT_FOUND, if none
 * exists, counts as a read of them all. They then count towards VERSHM_MAX_TXN_RECORDS, and one
 * that appears gives VERSHM_CONFLICT: poll in a new transaction each time. */
vershm_status vershm_lock_any(vershm_txn *txn, const vershm_bytes *keys, size_t count,
                              vershm_lock_mode mode, size_t *index);

/* An advisory lock, PESSIMISTIC_READ or PESSIMISTIC_WRITE. Names and record keys never collide. */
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
    uint64_t delay_ns;  /* The first pause; it grows by the multiplier, with random jitter. */
    uint64_t max_delay_ns;
} vershm_retry;
enum { VERSHM_RETRY_LOCKED = 1 };
/* clang-format off */
#define VERSHM_RETRY_INIT {sizeof(vershm_retry), 0, 0, 200, 0, VERSHM_FOREVER, 2000, 1000000}
/* clang-format on */

typedef vershm_status vershm_body(vershm_txn *txn, void *context);

/* Runs body in a transaction and commits; runs it again on VERSHM_CONFLICT, and on a
 * VERSHM_DEADLOCK unless the thread's locks under another handle are its cause. Any other status
 * from body aborts and is returned, but only once its reads prove to have been consistent: a
 * refusal such as "not enough balance" never rests on a mix of two states. As body may run many
 * times, side effects belong after the call returns. Body must not commit or abort. */
vershm_status vershm_transact(vershm *db, vershm_body *body, void *context,
                              const vershm_retry *retry);

/* Long work: backup, restore, check and salvage */

typedef struct vershm_observer {
    uint32_t struct_size;
    /* Called now and then, in units of the call's choice. Any status but VERSHM_OK ends the work
     * and is returned. May be NULL. */
    vershm_status (*progress)(uint64_t done, uint64_t total, void *context);
    /* A sentence for each fault that a check or salvage finds. May be NULL. */
    void (*problem)(const char *sentence, void *context);
    void *context;
} vershm_observer;
/* clang-format off */
#define VERSHM_OBSERVER_INIT {sizeof(vershm_observer), NULL, NULL, NULL}
/* clang-format on */

/* One point in time, checksummed and synced, while others go on writing. The file is portable, has
 * the store's permissions, and replaces an earlier file at path only once it is whole (but
 * never a store, a link or a device). Needs a writable handle. VERSHM_FULL: writers needed the
 * space that the backup was holding. Backups take turns; one that stands still for two seconds
 * loses its turn and gives VERSHM_TIMEOUT. */
vershm_status vershm_backup(vershm *db, const char *path);
vershm_status vershm_backup_observed(vershm *db, const char *path, const vershm_observer *observer);

/* Makes a store at path from a backup, with the versions kept and a new id. Options give its
 * max_size and mode. On failure there is no store. VERSHM_NOT_FOUND: no such backup.
 * VERSHM_INCOMPATIBLE: not a backup. VERSHM_CORRUPT: damaged or cut. VERSHM_SYSTEM with EEXIST:
 * path exists. */
vershm_status vershm_restore(const char *backup_path, const char *path,
                             const vershm_options *options, const vershm_observer *observer);

typedef struct vershm_report {
    uint32_t struct_size;
    uint32_t live_clients; /* Other than the caller. If any, free lists are not judged. */
    uint64_t records;      /* Found sound; by a salvage, copied. */
    uint64_t problems;     /* Faults found, lost blocks included. */
    uint64_t blocks_used;  /* Reachable from the index. */
    uint64_t blocks_free;  /* Ready for reuse. */
    uint64_t blocks_held;  /* In a client's or a backup's hands, or due to be reclaimed. */
    uint64_t blocks_lost;  /* None of the three. */
    uint64_t not_judged;   /* Blocks and index segments that changed while being looked at. */
} vershm_report;
/* clang-format off */
#define VERSHM_REPORT_INIT {sizeof(vershm_report), 0, 0, 0, 0, 0, 0, 0, 0}
/* clang-format on */

/* Verifies the store's invariants and accounts for every block. Writes nothing, so it is safe on a
 * live store and works on a read-only handle. VERSHM_CORRUPT, with the report filled in, if there
 * are problems. Values carry no checksum: a flipped bit inside one is not found. */
vershm_status vershm_check(vershm *db, const vershm_observer *observer, vershm_report *report);

/* Copies the records that look sound from a store that may be damaged, or refused after a power
 * loss, into a new store, as vershm_restore() does. Transactions in flight at a power loss may be
 * partial in the copy. Gives VERSHM_OK if the new store was made, whatever was left behind. */
vershm_status vershm_salvage(const char *damaged_path, const char *path,
                             const vershm_options *options, const vershm_observer *observer,
                             vershm_report *report);

/* Does now what the store otherwise does as it needs room: takes back dead clients' slots and
 * memory, and drops deleted records. Never required. The file does not shrink. */
vershm_status vershm_reclaim(vershm *db);

/* Looking inside. These calls write nothing and work on a read-only handle. They see a moving
 * store, not a snapshot. Any status but VERSHM_OK from a visitor ends the call and is returned. */

enum { VERSHM_STAT_QUICK = 1 }; /* Skip what takes a walk of the store; those fields are 0. */

typedef struct vershm_stats {
    uint32_t struct_size;
    uint32_t format;         /* The file's format version. */
    uint64_t file_bytes;     /* used_bytes + free_bytes */
    uint64_t max_bytes;      /* The cap on file_bytes. */
    uint64_t records;        /* Takes a walk. */
    uint64_t used_bytes;     /* Takes a walk. Records, index and the fixed control region. */
    uint64_t free_bytes;     /* Takes a walk. Deleted records count as free. */
    uint64_t fragment_bytes; /* Takes a walk. Of free_bytes, what lies in partly used pages. */
    uint64_t clients;        /* Live threads that have written. */
    /* Totals since creation. They survive the clients that they count. */
    uint64_t commits;    /* Plain writes, and transactions that wrote or locked. */
    uint64_t conflicts;  /* Stale versions, changed reads, and adds and commits retried inside. */
    uint64_t lock_waits; /* Requests that had to queue. */
    uint64_t timeouts;
    uint64_t deadlocks;
    uint64_t recoveries; /* Dead clients cleaned up after. */
} vershm_stats;
/* clang-format off */
#define VERSHM_STATS_INIT {sizeof(vershm_stats), 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0}
/* clang-format on */

vershm_status vershm_stat(vershm *db, uint32_t flags, vershm_stats *stats);

typedef struct vershm_client {
    uint32_t id;      /* Its slot, below VERSHM_MAX_CLIENTS. */
    int32_t pid;      /* In its own PID namespace. */
    bool foreign;     /* That namespace is not the caller's, so `stopped` is unknown. */
    bool stopped;     /* By a signal or a debugger. */
    char command[16]; /* Terminated, but not escaped. */
    uint64_t commits; /* Totals of the slot, earlier tenants included. */
    uint64_t conflicts;
} vershm_client;

typedef vershm_status vershm_client_visitor(const vershm_client *client, void *context);

/* The live clients. */
vershm_status vershm_list_clients(vershm *db, vershm_client_visitor *visit, void *context);

typedef struct vershm_lock_info {
    const vershm_client *client;
    vershm_bytes key;      /* Empty if a waiter's key has just left the index. */
    vershm_lock_mode mode; /* VERSHM_PESSIMISTIC_READ or VERSHM_PESSIMISTIC_WRITE. */
    bool advisory;         /* key is a name. */
    bool waiting;          /* Asked for, or a write is waiting; not held. */
    uint64_t duration_ms;  /* Held or awaited for this long. */
} vershm_lock_info;

typedef vershm_status vershm_lock_visitor(const vershm_lock_info *lock, void *context);

/* Each lock that a live client holds or waits for. */
vershm_status vershm_list_locks(vershm *db, vershm_lock_visitor *visit, void *context);

typedef vershm_status vershm_contention_visitor(vershm_bytes key, uint64_t conflicts,
                                                void *context);

/* Up to 64 keys of the store on which conflicts and lock waits were sampled, in no order, each with
 * an estimate of their number. An estimate grows until another key displaces it. */
vershm_status vershm_list_contended(vershm *db, vershm_contention_visitor *visit, void *context);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif
