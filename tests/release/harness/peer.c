/* The peer of peer.h. It may call only what release 1.0 has. */
#include "peer.h"

#include <dlfcn.h>
#include <inttypes.h>
#include <poll.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { PATIENCE_MS = 30000, DIGITS = 24 };

static vershm *db;
static vershm_txn *open_txn;

static void send_reply(vershm_status status, int64_t number, const char *text)
{
    struct reply reply = {.status = status, .number = number};
    snprintf(reply.text, sizeof reply.text, "%s", status ? vershm_last_error() : text);
    if (write(STDIN_FILENO, &reply, sizeof reply) != sizeof reply)
        exit(EXIT_FAILURE);
}

static bool has_request(void)
{
    return poll(&(struct pollfd){.fd = STDIN_FILENO, .events = POLLIN}, 1, 0) > 0;
}

static vershm_status lock(vershm_bytes key, vershm_lock_mode mode, int64_t timeout_ms)
{
    vershm_status status = open_txn ? VERSHM_OK : vershm_begin(db, &open_txn);
    return status ? status : vershm_lock(open_txn, key, mode, (int32_t)timeout_ms);
}

/* Commits if status is VERSHM_OK, and else aborts. */
static vershm_status end_txn(vershm_status status)
{
    if (status == VERSHM_OK)
        status = vershm_commit(open_txn);
    else
        vershm_abort(open_txn);
    open_txn = NULL;
    return status;
}

/* Numbers */

/* Reads and writes in txn, or without one by plain calls. Now and then it lets others run between
 * the two, so that they race on one core too. */
static vershm_status add(vershm_txn *txn, vershm_bytes key, int64_t delta, bool checked,
                         int64_t *sum)
{
    static unsigned calls;
    char text[DIGITS] = "";
    vershm_info info;
    vershm_status status = txn ? vershm_txn_get(txn, key, text, sizeof text - 1, &info)
                               : vershm_get(db, key, text, sizeof text - 1, &info);
    if (status == VERSHM_NOT_FOUND)
        info = (vershm_info){0, VERSHM_ABSENT};
    else if (status != VERSHM_OK)
        return status;
    if (++calls % 7 == 0)
        sched_yield();
    text[info.size] = '\0';
    *sum = strtoll(text, NULL, 10) + delta;
    snprintf(text, sizeof text, "%" PRId64, *sum);
    uint64_t expected = checked ? info.version : VERSHM_ANY;
    return txn ? vershm_txn_put(txn, key, vershm_str(text), expected)
               : vershm_put(db, key, vershm_str(text), expected, NULL);
}

static vershm_status count_once(enum way way, vershm_bytes key, int64_t *count)
{
    if (way == BY_ADD)
        return vershm_add(db, key, 1, 0, INT64_MAX, count);
    if (way == BY_VERSION)
        return add(NULL, key, 1, true, count);
    vershm_status status = vershm_begin(db, &open_txn);
    if (status == VERSHM_OK && way == BY_LOCK)
        status = vershm_lock(open_txn, key, VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS);
    if (status == VERSHM_OK && way == BY_NAME)
        status = vershm_lock_name(open_txn, key, VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS);
    /* Under a name, nothing but the lock guards the count. */
    if (status == VERSHM_OK)
        status = add(way == BY_NAME ? NULL : open_txn, key, 1, false, count);
    return end_txn(status);
}

static void count_until_stopped(enum way way, vershm_bytes key)
{
    enum { INTERLEAVINGS = 10 };
    int64_t share = 0;
    int64_t last = 0;
    for (unsigned interleavings = 0; !has_request();) {
        int64_t count = 0;
        vershm_status status = count_once(way, key, &count);
        if ((way == BY_VERSION && status == VERSHM_STALE) ||
            (way == BY_TRANSACTION && status == VERSHM_CONFLICT))
            continue;
        if (status != VERSHM_OK) {
            send_reply(status, share, "");
            return;
        }
        if (++share % 8 == 0)
            sched_yield();
        if (count != last + 1 && ++interleavings == INTERLEAVINGS)
            send_reply(VERSHM_OK, share, "");
        last = count;
    }
    send_reply(VERSHM_OK, share, "");
}

/* Half of the transfers lock their accounts, in no order. */
static vershm_status transfer(vershm_txn *txn, void *context)
{
    (void)context;
    uint64_t from = (uint64_t)random();
    vershm_bytes pair[] = {account_key(from),
                           account_key(from + 1 + (uint64_t)random() % (ACCOUNTS - 1))};
    int64_t amount = 1 + random() % 100;
    int64_t sum;
    bool locks = random() % 2;
    vershm_status status = VERSHM_OK;
    for (unsigned i = 0; i < 2 && status == VERSHM_OK; i++) {
        if (locks)
            status = vershm_lock(txn, pair[i], VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS);
        if (status == VERSHM_OK)
            status = add(txn, pair[i], i ? amount : -amount, false, &sum);
    }
    return status ? status : add(txn, vershm_str(TRANSFERS), 1, false, &sum);
}

static vershm_status transfer_once(void)
{
    vershm_status status = vershm_transact(db, transfer, NULL, NULL);
    return status ? status : vershm_add(db, vershm_str(ACKNOWLEDGED), 1, 0, INT64_MAX, NULL);
}

static void transfer_until_killed(int64_t seed)
{
    srandom((unsigned)seed);
    send_reply(transfer_once(), 0, "");
    while (transfer_once() == VERSHM_OK)
        continue;
    fprintf(stderr, "a transfer failed: %s\n", vershm_last_error());
    exit(EXIT_FAILURE);
}

/* Churning */

enum { CHURN_KEYS = 1500, CHURN_MAX_SIZE = 200000 };

static unsigned char churned_value[CHURN_MAX_SIZE];

/* Every byte follows from the first and from the size, so that a torn value shows. */
static unsigned char churned_byte(unsigned char first, size_t size, size_t at)
{
    return (unsigned char)(first + at * (size | 1));
}

static vershm_bytes draw_value(size_t spread)
{
    size_t size = (size_t)random() % (random() % 64 ? spread : CHURN_MAX_SIZE);
    unsigned char first = (unsigned char)random();
    for (size_t at = 0; at < size; at++)
        churned_value[at] = churned_byte(first, size, at);
    return vershm_mem(churned_value, size);
}

static vershm_bytes draw_key(void)
{
    static char key[sizeof CHURNED + DIGITS];
    snprintf(key, sizeof key, CHURNED "%ld", random() % CHURN_KEYS);
    return vershm_str(key);
}

static vershm_status read_whole(vershm_bytes key)
{
    vershm_info info;
    vershm_status status = vershm_get(db, key, churned_value, sizeof churned_value, &info);
    for (size_t at = 0; status == VERSHM_OK && at < info.size; at++) {
        if (churned_value[at] != churned_byte(churned_value[0], info.size, at)) {
            fprintf(stderr, "a peer read a torn value of %zu bytes\n", info.size);
            exit(EXIT_FAILURE);
        }
    }
    return status;
}

static vershm_status replace_record(vershm_txn *txn, void *spread)
{
    vershm_status status =
        vershm_txn_put(txn, draw_key(), draw_value(*(size_t *)spread), VERSHM_ANY);
    return status ? status : vershm_txn_delete(txn, draw_key(), VERSHM_ANY);
}

static vershm_status churn_once(size_t spread)
{
    long lot = random() % 1000;
    if (lot == 0)
        return vershm_reclaim(db);
    if (lot < 100)
        return vershm_transact(db, replace_record, &spread, NULL);
    if (lot < 300)
        return read_whole(draw_key());
    if (lot < 550)
        return vershm_delete(db, draw_key(), VERSHM_ANY, NULL);
    return vershm_put(db, draw_key(), draw_value(spread), VERSHM_ANY, NULL);
}

/* Each peer favours other sizes, so that pages must pass from one class to another. */
static void churn_until_killed(int64_t seed)
{
    enum { CALLS_BEFORE_REPLY = 300 };
    srandom((unsigned)seed);
    size_t spread = (size_t)32 << random() % 10;
    for (int64_t calls = 1, refusals = 0;; calls++) {
        vershm_status status = churn_once(spread);
        if (status != VERSHM_OK && status != VERSHM_NOT_FOUND && status != VERSHM_FULL) {
            fprintf(stderr, "churning failed: %s\n", vershm_last_error());
            exit(EXIT_FAILURE);
        }
        refusals += status == VERSHM_FULL;
        if (calls == CALLS_BEFORE_REPLY)
            send_reply(VERSHM_OK, refusals, "");
    }
}

/* Requests */

static uint64_t hash_on(uint64_t hash, vershm_bytes bytes)
{
    for (size_t at = 0; at < bytes.size; at++)
        hash = hash * 1000003 + ((const unsigned char *)bytes.data)[at] + 1;
    return hash;
}

/* A sum, as scans have no order. */
static vershm_status digest_record(vershm_bytes key, vershm_bytes value, uint64_t version,
                                   void *digest)
{
    *(uint64_t *)digest += hash_on(hash_on(version, key), value);
    return VERSHM_OK;
}

static void print_problem(const char *sentence, void *context)
{
    (void)context;
    fprintf(stderr, "a peer's check: %s\n", sentence);
}

static vershm_status check(int64_t *problems)
{
    vershm_observer observer = VERSHM_OBSERVER_INIT;
    vershm_report report = VERSHM_REPORT_INIT;
    observer.problem = print_problem;
    vershm_status status = vershm_check(db, &observer, &report);
    *problems = (int64_t)report.problems;
    return status;
}

static vershm_status open_store(const char *path, int64_t max_size)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.max_size = (uint64_t)max_size;
    options.lock_timeout_ms = PATIENCE_MS;
    return vershm_open(path, &options, &db);
}

static vershm_status restore(const char *backup)
{
    char path[PEER_TEXT_SIZE + sizeof RESTORED];
    snprintf(path, sizeof path, "%s" RESTORED, backup);
    return vershm_restore(backup, path, NULL, NULL);
}

static vershm_status call(const struct request *request, int64_t *number)
{
    vershm_bytes key = vershm_str(request->text);
    vershm_status status;
    switch (request->verb) {
    case PEER_OPEN:
        return open_store(request->text, request->number);
    case PEER_CLOSE:
        vershm_close(db);
        db = NULL;
        open_txn = NULL;
        return VERSHM_OK;
    case PEER_LOCK:
        return lock(key, VERSHM_PESSIMISTIC_WRITE, request->number);
    case PEER_SHARE:
        return lock(key, VERSHM_PESSIMISTIC_READ, request->number);
    case PEER_COMMIT:
        return end_txn(VERSHM_OK);
    case PEER_ABORT:
        end_txn(VERSHM_CANCELLED);
        return VERSHM_OK;
    case PEER_TURN:
        status = lock(key, VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS);
        return end_txn(status ? status : add(open_txn, key, 1, false, number));
    case PEER_ADD:
        return vershm_add(db, key, request->number, INT64_MIN, INT64_MAX, number);
    case PEER_DIGEST:
        return vershm_scan(db, vershm_str(""), digest_record, number);
    case PEER_BACKUP:
        return vershm_backup(db, request->text);
    case PEER_RESTORE:
        return restore(request->text);
    case PEER_RECLAIM:
        return vershm_reclaim(db);
    case PEER_CHECK:
        return check(number);
    default:
        return VERSHM_INVALID;
    }
}

/* The string lies in the library itself, whereas a function's address may be a stub of ours. */
static const char *library_path(void)
{
    Dl_info object;
    return dladdr(vershm_version(), &object) ? object.dli_fname : "";
}

int main(void)
{
    for (struct request request; read(STDIN_FILENO, &request, sizeof request) == sizeof request;) {
        int64_t number = 0;
        if (request.verb == PEER_LIBRARY) {
            send_reply(VERSHM_OK, 0, library_path());
        } else if (request.verb == PEER_COUNT) {
            count_until_stopped((enum way)request.number, vershm_str(request.text));
        } else if (request.verb == PEER_TRANSFER) {
            transfer_until_killed(request.number);
        } else if (request.verb == PEER_CHURN) {
            churn_until_killed(request.number);
        } else if (request.verb != PEER_STOP) {
            vershm_status status = call(&request, &number);
            send_reply(status, number, "");
        }
    }
    return EXIT_SUCCESS;
}
